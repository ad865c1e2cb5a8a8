//! When to try again: after an outage, after a request's own failure, and under a cloud's rate limit.

use std::time::Duration;

use crate::base::backoff::Backoff;

const SECOND: Duration = Duration::from_secs(1);
const PROBES: Backoff = Backoff::new(SECOND, Duration::from_secs(60));

/// Probes slow down as an outage lasts: the wait is a third of its age, from a second to a minute.
#[derive(Clone, Copy)]
pub struct Probing {
    pub since: Duration,
    pub failed_at: Duration,
    pub next: Duration,
}

impl Probing {
    pub fn new(now: Duration) -> Self {
        Self { since: now, failed_at: now, next: now + SECOND }
    }

    pub fn failed(&mut self, now: Duration, rng: &mut fastrand::Rng) {
        self.failed_at = now;
        self.next = now + PROBES.in_outage(now.saturating_sub(self.since), rng);
    }
}

/// How long a request waits after failing by itself so many times.
pub fn retry_delay(failures: u32) -> Duration {
    let longest = if failures < 10 { 10 * SECOND } else { 300 * SECOND };
    Backoff::new(SECOND, longest).after(failures)
}

/// Spaces a queue's requests a little below the rate at which the cloud last said 429, which leaves
/// the rest to live requests. The spacing then fades, in case the limit has risen.
#[derive(Default)]
pub struct Spacing {
    gap: Duration,
    pub next: Duration,
    throttled_at: Option<Duration>,
    successes: u32,
}

impl Spacing {
    pub fn sent(&mut self, now: Duration) {
        // Counted from when it was due, so that a late wake-up does not lower the rate.
        self.next = self.next.max(now.saturating_sub(self.gap)) + self.gap;
    }

    pub fn succeeded(&mut self) {
        self.successes = self.successes.saturating_add(1);
        self.gap = self.gap.mul_f64(1.0 - f64::from(self.successes.min(20)) / 200.0);
    }

    pub fn throttled(&mut self, now: Duration) {
        if let Some(last) = self.throttled_at
            && self.successes > 0
        {
            self.gap = (now.saturating_sub(last) / self.successes).mul_f64(1.5).min(10 * SECOND);
        }
        self.throttled_at = Some(now);
        self.successes = 0;
    }
}
