//! How long to wait before something that failed is tried again.

use std::time::Duration;

/// Waits that grow from `first` to `longest`. They vary at random, so that a fleet does not retry in step.
#[derive(Clone, Copy)]
pub struct Backoff {
    first: Duration,
    pub longest: Duration,
    failures: u32,
}

impl Backoff {
    /// For what this machine itself lacks for a moment, such as a free file descriptor.
    pub const LOCAL: Self = Self::new(Duration::from_millis(10), Duration::from_millis(100));
    /// For a database, and for a lock that another process holds.
    pub const DATABASE: Self = Self::new(Duration::from_millis(250), Duration::from_millis(750));

    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, failures: 0 }
    }

    /// Since the last success.
    pub fn failures(&self) -> u32 {
        self.failures
    }

    pub fn succeeded(&mut self) {
        self.failures = 0;
    }

    /// Counts a failure, and returns the wait.
    pub fn failed(&mut self) -> Duration {
        self.failures = self.failures.saturating_add(1);
        self.after(self.failures).mul_f64(0.5 + fastrand::f64() / 2.0)
    }

    /// Counts a failure, and waits.
    pub async fn wait(&mut self) {
        tokio::time::sleep(self.failed()).await;
    }

    /// The full wait after so many failures in a row. It doubles with each.
    pub fn after(&self, failures: u32) -> Duration {
        self.first.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(self.longest)
    }

    /// For an outage that many requests fail in at once, so that their number says nothing: a third of its age.
    pub fn in_outage(&self, age: Duration, rng: &mut fastrand::Rng) -> Duration {
        (age / 3).max(self.first).min(self.longest).mul_f64(0.9 + rng.f64() / 5.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_the_longest_and_start_again_after_a_success() {
        let second = Duration::from_secs(1);
        let mut backoff = Backoff::new(second, 5 * second);
        for _ in 0..2 {
            for full in [1, 2, 4, 5, 5].map(|seconds| seconds * second) {
                assert!((full / 2..=full).contains(&backoff.failed()));
            }
            backoff.succeeded();
        }
        assert_eq!(backoff.after(u32::MAX), 5 * second);
    }
}
