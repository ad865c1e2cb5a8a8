//! What is counted while serving.

pub mod agents;
pub mod refusing;
pub mod strays;
pub mod throttle;
pub mod traffic;
