//! How hard one queue may press a cloud that says that it is overloaded.

use std::time::Duration;

use super::item::{Attempt, Origin};
use crate::gateway::spool::answer::{Kind, Meaning, Verdict};

const SECOND: Duration = Duration::from_secs(1);
/// After a failure, the window grows by one for this many successes.
const SUCCESSES_PER_STEP: usize = 8;
/// A queue that has sent nothing for this long, though it could have, has not been testing the cloud's limit.
const IDLE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Throttle {
    /// From `Retry-After`.
    pub not_before: Duration,
    window: Option<Window>,
    spacing: Spacing,
}

/// How many requests may be under way, once some have failed.
struct Window {
    halved_to: usize,
    halved_at: Duration,
    successes: usize,
}

/// Spaces requests a little below the rate at which the cloud last said 429, which leaves
/// the rest to live requests. The spacing then fades, in case the limit has risen.
#[derive(Default)]
struct Spacing {
    gap: Duration,
    next: Duration,
    throttled_at: Option<Duration>,
    successes: u32,
}

impl Throttle {
    pub fn ready_at(&self) -> Duration {
        self.not_before.max(self.spacing.next)
    }

    pub fn must_wait(&self, now: Duration) -> bool {
        now < self.not_before
    }

    pub fn window(&self) -> usize {
        self.window
            .as_ref()
            .map_or(usize::MAX, |window| window.halved_to + window.successes / SUCCESSES_PER_STEP)
    }

    /// After an outage, the cloud's load is not what it was.
    pub fn forget_the_load(&mut self) {
        (self.window, self.spacing) = Default::default();
    }

    pub fn sent(&mut self, now: Duration) {
        if now > self.ready_at() + IDLE {
            self.spacing.throttled_at = None;
        }
        let Spacing { gap, next, .. } = &mut self.spacing;
        // Counted from when it was due, so that a late wake-up does not lower the rate.
        *next = (*next).max(now.saturating_sub(*gap)) + *gap;
    }

    pub fn succeeded(&mut self) {
        self.window.iter_mut().for_each(|window| window.successes += 1);
        self.spacing.fade();
    }

    /// `under_way` includes the request that failed.
    pub fn failed(&mut self, attempt: Attempt, meaning: &Meaning, under_way: usize, now: Duration) {
        let Attempt { item, origin, sent_at } = attempt;
        // One request that fails again and again among successes, such as a batch above the burst, is no sign of load.
        if origin == Origin::AfterSuccess && item.deferrals > 0 {
            self.not_before = self.not_before.max(now + meaning.retry_after.unwrap_or_default());
            return;
        }
        let is_throttled = meaning.verdict == Verdict::Throttled;
        self.not_before =
            self.not_before.max(now + meaning.retry_after.unwrap_or(SECOND * u32::from(is_throttled)));
        if is_throttled {
            self.spacing.throttled(now);
        } else if meaning.verdict.kind() == Kind::Doubtful {
            self.spacing.fade();
        }
        // Requests that left together count as one sign of load.
        if !meaning.verdict.is_refusal()
            && self.window.as_ref().is_none_or(|window| sent_at >= window.halved_at)
        {
            let halved_to = under_way.min(self.window()).div_ceil(2);
            self.window = Some(Window { halved_to, halved_at: now, successes: 0 });
        }
    }
}

impl Spacing {
    /// A request has got past the limit.
    fn fade(&mut self) {
        self.successes = self.successes.saturating_add(1);
        self.gap = self.gap.mul_f64(1.0 - f64::from(self.successes.min(20)) / 200.0);
    }

    fn throttled(&mut self, now: Duration) {
        if let Some(last) = self.throttled_at
            && self.successes > 0
        {
            // The rate since the last 429 may have been held down by other things than the limit, so the gap grows by steps.
            let widest = (4 * self.gap).clamp(SECOND / 4, 10 * SECOND);
            self.gap = (now.saturating_sub(last) / self.successes).mul_f64(1.5).min(widest);
        }
        self.throttled_at = Some(now);
        self.successes = 0;
    }
}
