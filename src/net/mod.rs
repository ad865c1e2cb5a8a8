//! Sockets, TLS and HTTP. Shared by the gateway and the store.

pub mod bytes;
pub mod client;
pub mod confirmed;
pub mod grpc;
pub mod headers;
pub mod meter;
pub mod server;
pub mod tcp;
pub mod tls;
pub mod web_page;
