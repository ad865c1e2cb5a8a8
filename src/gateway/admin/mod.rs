//! What shows a running gateway to its operator, and takes their commands.

pub mod control;
pub mod doctor;
pub mod explain;
pub mod http;
pub mod metrics;
pub mod report;
mod status;
mod warnings;
