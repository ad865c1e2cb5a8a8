//! Serving HTTP to clients that may be slow, broken or hostile. Shared by every listener.

mod body;
pub mod config;
mod connections;
pub mod inherited;
mod limits;
mod listener;
pub mod memory;
mod peer;
mod problem;
mod request;
mod router;
mod serve;
mod socket;
mod streams;
mod wakeups;

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response};

pub use self::body::{Patience, RequestBody};
pub use self::connections::Connections;
pub use self::limits::Input;
pub use self::listener::{Lane, Listener, Security};
pub use self::peer::{Peer, address_header};
pub use self::problem::{ErrorFormat, RequestId, X_REQUEST_ID, problem, set_rate_headers};
pub use self::router::{Routed, serve_router};
pub use self::socket::Socket;
use crate::base::refusal::Refusal;

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What stands behind a listener.
pub trait Service: Send + Sync + 'static {
    type Body: hyper::body::Body<Data = Bytes, Error: Into<BoxError>> + From<Bytes> + Send + Unpin;

    fn input(&self) -> Arc<Input>;

    /// Whether many clients stand behind this address, so that no cap per address fits it.
    fn is_proxy(&self, _address: IpAddr) -> bool {
        false
    }

    fn handle(
        self: Arc<Self>,
        request: Request<RequestBody>,
        peer: Arc<Peer>,
    ) -> BoxFuture<'static, Response<Self::Body>>;

    /// Answers a request that never reached [`Self::handle`].
    fn turn_away(&self, refusal: &Refusal, peer: &Peer) -> Response<Bytes>;
}
