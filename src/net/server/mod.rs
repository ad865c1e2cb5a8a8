//! Serving HTTP to clients that may be slow, broken or hostile. Shared by every listener.

mod activity;
mod body;
pub mod config;
mod connections;
pub mod handshakes;
mod http1;
pub mod inherited;
mod limits;
mod listener;
pub mod memory;
pub mod pages;
mod peer;
mod problem;
mod request;
mod router;
mod serve;
mod service;
mod socket;
mod stream_wait;
mod streams;

pub use self::body::RequestBody;
pub use self::connections::Connections;
pub use self::limits::ClientLimits;
pub use self::listener::{Listener, Security, WorkerHandle};
pub use self::peer::{Peer, address_header};
pub use self::problem::{
    ErrorFormat, Headroom, RequestId, X_REQUEST_ID, problem, restate_in_grpc, set_rate_headers,
};
pub use self::router::{RouterService, serve_router};
pub use self::service::{BoxError, Service};
