//! How the gateway is doing: what it counts, what it reports, and finding out what is wrong.

pub mod agents;
pub mod doctor;
pub mod explain;
pub mod metrics;
pub mod status;
pub mod traffic;
mod warnings;
