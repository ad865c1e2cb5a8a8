//! Tollgate is a program, not a library: its interface is the command line, its files and HTTP.

mod admin;
mod cli;
mod clock;
mod config;
mod demo;
mod files;
mod gateway;
mod health;
mod heap;
mod identity;
mod input;
#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;
mod log;
mod net;
mod policy;
mod proxy;
mod records;
mod replica;
mod secret;
mod service;
mod spool;
mod store;
mod tls;
mod watched;

pub use cli::main;

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
