//! Who may do what, and how often. Facts and the time go in and a verdict comes out: no I/O.

pub mod breaker;
pub mod bucket;
pub mod caller;
pub mod limits;
pub mod lockout;
pub mod memory;
pub mod path;
pub mod refusal;
pub mod routes;
pub mod token;
pub mod verdict;
