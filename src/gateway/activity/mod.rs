//! What is counted while serving.

pub mod agents;
pub mod throttle;
pub mod traffic;
