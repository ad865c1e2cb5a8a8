//! What lives in a running gateway.

pub mod identify;
