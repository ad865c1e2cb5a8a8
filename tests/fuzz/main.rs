//! libFuzzer on the target that `TOLLGATE_FUZZ` names. `tests/fuzz/run` builds and starts it.
#![no_main]

use std::sync::LazyLock;

use tollgate::internals::fuzz::TARGETS;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let wanted = std::env::var("TOLLGATE_FUZZ").unwrap_or_default();
    let found = TARGETS.iter().find(|(name, _)| *name == wanted);
    found.unwrap_or_else(|| panic!("there is no fuzz target `{wanted}`")).1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
