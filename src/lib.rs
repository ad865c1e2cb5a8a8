//! Tollgate is a program, not a library: its interface is the command line, its files and HTTP.

mod auth;
mod base;
mod cli;
mod gateway;
#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;
mod net;
mod store;

pub use cli::main;

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
