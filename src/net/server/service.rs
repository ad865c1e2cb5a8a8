//! What stands behind a listener.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response};

use super::body::RequestBody;
use super::peer::Peer;
use crate::base::refusal::Refusal;

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

pub trait Service: Send + Sync + 'static {
    type Body: hyper::body::Body<Data = Bytes, Error: Into<BoxError>> + From<Bytes> + Send + Unpin;

    /// Whether many clients stand behind this address, so that no cap per address fits it.
    fn is_trusted_proxy(&self, _address: IpAddr) -> bool {
        false
    }

    fn handle(
        self: Arc<Self>,
        request: Request<RequestBody>,
        peer: Arc<Peer>,
    ) -> BoxFuture<'static, Response<Self::Body>>;

    /// Answers a request that never reached [`Self::handle`].
    fn refuse(&self, refusal: &Refusal, peer: &Peer) -> Response<Bytes>;
}
