//! Whether the link to an upstream is known to be down.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

/// One bad answer may be that request's fault. This many in a row are the link's.
const IN_A_ROW: u32 = 3;

#[derive(Default)]
pub struct LinkState {
    failures: AtomicU32,
    cause: Mutex<String>,
}

impl LinkState {
    pub fn is_down(&self) -> bool {
        self.failures.load(Relaxed) >= IN_A_ROW
    }

    pub fn problem(&self) -> Option<String> {
        self.is_down().then(|| self.cause.lock().clone())
    }

    /// Returns whether this brings the link back up.
    pub fn succeeded(&self) -> bool {
        self.failures.load(Relaxed) > 0 && self.failures.swap(0, Relaxed) >= IN_A_ROW
    }

    /// Returns whether this takes the link down. Failing to connect at all does so at once.
    pub fn failed(&self, cause: &str, could_not_connect: bool) -> bool {
        cause.clone_into(&mut self.cause.lock());
        let weight = if could_not_connect { IN_A_ROW } else { 1 };
        let before =
            self.failures.fetch_update(Relaxed, Relaxed, |failures| Some((failures + weight).min(IN_A_ROW)));
        before.is_ok_and(|before| before < IN_A_ROW && before + weight >= IN_A_ROW)
    }
}
