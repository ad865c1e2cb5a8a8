//! Connections to the cloud.

mod batched;
pub mod breaker;
pub mod dial;
pub mod exchange;
pub mod http2;
pub mod pool;
pub mod upload;
