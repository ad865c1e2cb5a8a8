//! What shows a running gateway to its operator, and takes their commands.

mod advice;
pub mod control;
mod diagnosis;
pub mod doctor;
pub mod explain;
pub mod http;
pub mod metrics;
pub mod report;
pub mod reporter;
mod status;
mod warnings;
