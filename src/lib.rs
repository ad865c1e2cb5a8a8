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

/// A simulation's seeds: those that the variable names as `FROM..TO`, or else the quick set and those that once failed.
#[cfg(test)]
fn seeds(variable: &str, quick: std::ops::Range<u64>, failed_once: &[u64]) -> anyhow::Result<Vec<u64>> {
    let Ok(range) = std::env::var(variable) else {
        return Ok(quick.chain(failed_once.iter().copied()).collect());
    };
    let (from, to) = range.split_once("..").ok_or(anyhow::anyhow!("write {variable} as FROM..TO"))?;
    Ok((from.parse()?..to.parse()?).collect())
}
