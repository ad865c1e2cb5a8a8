//! When to try again while failures go on.

use std::time::Duration;

use crate::base::backoff::Backoff;

const SECOND: Duration = Duration::from_secs(1);
const OF_A_BACKLOG: Backoff = Backoff::new(SECOND, Duration::from_secs(60));
const OF_DEAD_LETTERS: Backoff = Backoff::new(SECOND, Duration::from_secs(3600));

/// Probes slow down as trouble lasts: the wait is a third of its age.
#[derive(Clone, Copy, Default)]
pub struct Probing {
    since: Option<Duration>,
    pub next: Duration,
}

impl Probing {
    pub fn failed(&mut self, holds_up_a_backlog: bool, now: Duration, rng: &mut fastrand::Rng) {
        let backoff = if holds_up_a_backlog { OF_A_BACKLOG } else { OF_DEAD_LETTERS };
        self.next = now + backoff.in_outage(now.saturating_sub(*self.since.get_or_insert(now)), rng);
    }
}
