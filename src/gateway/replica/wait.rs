//! How long to let a poll wait, where something on the way cuts long ones. No I/O.

use std::time::Duration;

const LONGEST: Duration = Duration::from_secs(90);
const SHORTEST: Duration = Duration::from_secs(1);
/// A longer wait is tried again after this long, since the cut may have been chance.
const RETRY_AFTER: Duration = Duration::from_secs(3600);

pub struct PollWait {
    length: Duration,
    changed_at: Duration,
    /// The wait to go on with if a poll that does not wait now succeeds.
    after_cut: Option<Duration>,
}

impl Default for PollWait {
    fn default() -> Self {
        Self { length: LONGEST, changed_at: Duration::ZERO, after_cut: None }
    }
}

impl PollWait {
    pub fn next(&self) -> Duration {
        if self.after_cut.is_some() { Duration::ZERO } else { self.length }
    }

    /// Returns whether the failure may only mean that the poll was too long.
    pub fn failed(&mut self, waited_for: Duration, took: Duration) -> bool {
        let may_be_cut = !waited_for.is_zero() && took >= SHORTEST / 2;
        // A firewall that drops a connection in silence does not tell when it did.
        let shorter = if took < waited_for { took * 3 / 4 } else { waited_for / 2 };
        self.after_cut = may_be_cut.then_some(shorter.max(SHORTEST));
        may_be_cut
    }

    pub fn succeeded(&mut self, now: Duration) {
        if let Some(shorter) = self.after_cut.take() {
            tracing::info!("something cuts long polls of the feed, so they now wait {} s", shorter.as_secs());
            self.length = shorter;
            self.changed_at = now;
        } else if now > self.changed_at + RETRY_AFTER {
            self.length = LONGEST.min(self.length * 2);
            self.changed_at = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn only_a_cut_that_the_next_poll_survives_shortens_the_wait() {
        let mut wait = PollWait::default();
        assert!(wait.failed(LONGEST, 8 * SECOND) && !wait.failed(wait.next(), 8 * SECOND));
        wait.succeeded(SECOND);
        assert_eq!(wait.next(), LONGEST);

        assert!(wait.failed(LONGEST, 8 * SECOND));
        wait.succeeded(SECOND);
        assert_eq!(wait.next(), 6 * SECOND);
        wait.succeeded(2 * RETRY_AFTER);
        assert_eq!(wait.next(), 12 * SECOND);

        assert!(wait.failed(12 * SECOND, 27 * SECOND));
        wait.succeeded(2 * RETRY_AFTER);
        assert_eq!(wait.next(), 6 * SECOND);
    }
}
