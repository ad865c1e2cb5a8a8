//! Who may do what, and how often. Facts and the time go in and a verdict comes out: no I/O.

pub mod bucket;
pub mod caller;
pub mod doubts;
pub mod limit_check;
pub mod limiter;
pub mod limits;
pub mod limits_config;
pub mod lockout;
mod path;
pub mod pattern;
pub mod query;
pub mod revocation;
pub mod rewrite;
pub mod routes;
pub mod token;
pub mod verdict;
pub mod worked;
