//! One caller's budget under one rate: governor's algorithm over a state that we own.
//!
//! Owning the state lets it outlive a reload or a change of tier, and lets a request be tried
//! against several limits before it spends from any.

use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use governor::middleware::StateInformationMiddleware;
use governor::nanos::Nanos;
use governor::state::{NotKeyed, StateStore};
use governor::{Quota, RateLimiter};

use crate::base::settings::units::Rate;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Allowance {
    pub count: u32,
    quota: Quota,
}

impl Allowance {
    pub fn new(rate: Rate, burst: Option<NonZeroU32>) -> Self {
        let interval = (rate.period / rate.count.get()).max(Duration::from_nanos(1));
        // Keeps governor's nanosecond arithmetic far from overflow.
        let deepest =
            u32::try_from(u64::MAX / 8 / nanos(interval)).map_or(Some(NonZeroU32::MAX), NonZeroU32::new);
        let burst = burst.unwrap_or(rate.count).min(deepest.unwrap_or(NonZeroU32::MIN));
        let quota = Quota::with_period(interval).unwrap_or(Quota::per_second(rate.count));
        Self { count: rate.count.get(), quota: quota.allow_burst(burst) }
    }

    pub fn burst(&self) -> u32 {
        self.quota.burst_size().get()
    }

    /// How long an empty bucket takes to fill.
    pub fn time_to_fill(&self) -> Duration {
        self.quota.burst_size_replenished_in()
    }

    /// One more each `period`, up to `burst`.
    pub fn one_each(period: Duration, burst: u32) -> Self {
        Self::new(Rate { count: NonZeroU32::MIN, period }, NonZeroU32::new(burst))
    }

    pub const fn per_second(count: u32) -> Self {
        let count = NonZeroU32::MIN.saturating_add(count.saturating_sub(1));
        Self { count: count.get(), quota: Quota::per_second(count) }
    }
}

#[derive(Debug, Default)]
pub struct Bucket {
    /// The uptime, in nanoseconds, at which the bucket is full again.
    full_at: AtomicU64,
    /// Its allowance when it was last used: what one request costs, and how many it holds.
    interval: AtomicU64,
    burst: AtomicU32,
}

impl Bucket {
    pub const fn new() -> Self {
        Self { full_at: AtomicU64::new(0), interval: AtomicU64::new(0), burst: AtomicU32::new(0) }
    }

    /// Spends one request. Returns how many are left, or how long to wait.
    pub fn take(&self, allowance: &Allowance, now: Duration) -> Result<u32, Duration> {
        self.check(allowance, now, true)
    }

    /// As [`Self::take`], but spends nothing.
    pub fn peek(&self, allowance: &Allowance, now: Duration) -> Result<u32, Duration> {
        self.check(allowance, now, false)
    }

    pub fn is_full(&self, now: Duration) -> bool {
        self.full_at.load(Relaxed) <= nanos(now)
    }

    /// `stated`, but with the pace and the burst that the bucket was last used with.
    pub fn last_allowance(&self, stated: Allowance) -> Allowance {
        match self.interval.load(Relaxed) {
            0 => stated,
            interval => Allowance {
                count: stated.count,
                ..Allowance::one_each(Duration::from_nanos(interval), self.burst.load(Relaxed))
            },
        }
    }

    /// Changes the allowance as of `at`. What was spent by then stays spent, up to the new burst.
    pub fn adopt(&self, allowance: &Allowance, at: Duration) {
        let (interval, burst) = (nanos(allowance.quota.replenish_interval()), allowance.burst());
        if self.interval.load(Relaxed) == interval && self.burst.load(Relaxed) == burst {
            return;
        }
        self.burst.store(burst, Relaxed);
        let old = self.interval.swap(interval, Relaxed);
        let _ = self.full_at.fetch_update(Relaxed, Relaxed, |full_at| {
            let owed = u128::from(full_at.checked_sub(nanos(at))?) * u128::from(interval);
            let owed = u64::try_from(owed.checked_div(old.into())?).unwrap_or(u64::MAX);
            Some(nanos(at) + owed.min(u64::from(burst) * interval))
        });
    }

    fn check(&self, allowance: &Allowance, now: Duration, spend: bool) -> Result<u32, Duration> {
        self.adopt(allowance, now);
        let now = nanos(now);
        let state = FromNow { full_at: &self.full_at, now, spend };
        let limiter =
            RateLimiter::<_, _, _, StateInformationMiddleware>::new(allowance.quota, state, Stopped);
        match limiter.check() {
            Ok(state) => Ok(state.remaining_burst_capacity()),
            Err(refused) => Err(refused.wait_time_from(Nanos::new(0))),
        }
    }
}

/// governor sees a clock that stands at zero, and a state that is counted from now.
struct Stopped;

impl governor::clock::Clock for Stopped {
    type Instant = Nanos;
    fn now(&self) -> Nanos {
        Nanos::new(0)
    }
}

struct FromNow<'a> {
    full_at: &'a AtomicU64,
    now: u64,
    spend: bool,
}

impl StateStore for FromNow<'_> {
    type Key = NotKeyed;

    fn measure_and_replace<T, F, E>(&self, _: &NotKeyed, decide: F) -> Result<T, E>
    where
        F: Fn(Option<Nanos>) -> Result<(T, Nanos), E>,
    {
        let mut seen = self.full_at.load(Relaxed);
        loop {
            let (outcome, next) = decide(Some(Nanos::new(seen.saturating_sub(self.now))))?;
            if !self.spend {
                return Ok(outcome);
            }
            match self.full_at.compare_exchange_weak(seen, self.now + next.as_u64(), Relaxed, Relaxed) {
                Ok(_) => return Ok(outcome),
                Err(newer) => seen = newer,
            }
        }
    }
}

fn nanos(span: Duration) -> u64 {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}
