//! How a request to the cloud is getting on, for whoever paces such requests.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::base::clock::uptime;

#[derive(Default)]
pub struct Progress {
    /// The uptime at which the last try began, and how long nothing has moved, in microseconds.
    began: AtomicU64,
    still_for: AtomicU64,
    is_moving: AtomicBool,
    was_repeated_in_doubt: AtomicBool,
}

impl Progress {
    /// How long the last try has taken, not counting the time to connect.
    pub fn elapsed(&self) -> Duration {
        uptime().saturating_sub(Duration::from_micros(self.began.load(Relaxed)))
    }

    /// Whether bytes were seen to leave at the last look.
    pub fn is_moving(&self) -> bool {
        self.is_moving.load(Relaxed)
    }

    pub fn still_for(&self) -> Duration {
        Duration::from_micros(self.still_for.load(Relaxed))
    }

    /// Whether it was sent again after a try that the cloud may have acted on.
    pub fn was_repeated_in_doubt(&self) -> bool {
        self.was_repeated_in_doubt.load(Relaxed)
    }

    pub(super) fn note_doubt(&self) {
        self.was_repeated_in_doubt.store(true, Relaxed);
    }

    pub(super) fn begin(&self) {
        self.began.store(uptime().as_micros() as u64, Relaxed);
    }

    pub(super) fn note_look(&self, still_for: Duration) {
        self.is_moving.store(still_for.is_zero(), Relaxed);
        self.still_for.store(still_for.as_micros() as u64, Relaxed);
    }
}
