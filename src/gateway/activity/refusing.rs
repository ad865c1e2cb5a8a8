//! Routes on which the cloud refuses or redirects every reading. Nothing is queued then, so nothing else would show it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::auth::policy::pattern::Pattern;

/// Fewer may be one bad batch and its repeats.
const IN_A_ROW: u64 = 10;
/// A route that nobody uses any more is no fault for ever.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct RefusingRoutes {
    /// Spares the usual request the lock.
    has_any: AtomicBool,
    /// By pattern, each with the uptime of its last refusal.
    runs: Mutex<HashMap<u64, (RefusingRoute, Duration)>>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RefusingRoute {
    pub route: String,
    pub count: u64,
    /// The last one.
    pub answer: String,
}

impl RefusingRoutes {
    pub fn note_success(&self, pattern: &Pattern) {
        if self.has_any.load(Relaxed) {
            let mut runs = self.runs.lock();
            runs.remove(&pattern.id);
            self.has_any.store(!runs.is_empty(), Relaxed);
        }
    }

    pub fn note_refusal(&self, pattern: &Pattern, answer: impl FnOnce() -> String, now: Duration) {
        let mut runs = self.runs.lock();
        let count = runs.get(&pattern.id).map_or(0, |(run, _)| run.count) + 1;
        runs.insert(
            pattern.id,
            (RefusingRoute { route: pattern.text.to_string(), count, answer: answer() }, now),
        );
        self.has_any.store(true, Relaxed);
    }

    pub fn all(&self, now: Duration) -> Vec<RefusingRoute> {
        let mut runs = self.runs.lock();
        runs.retain(|_, (_, last)| now < *last + FORGOTTEN_AFTER);
        let mut all =
            Vec::from_iter(runs.values().map(|(run, _)| run).filter(|run| run.count >= IN_A_ROW).cloned());
        all.sort_by(|a, b| a.route.cmp(&b.route));
        all
    }
}
