//! The one source of time. Everything else is handed a [`Time`] or an [`uptime`].

mod time;

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use rustls::pki_types::UnixTime;
use serde::{Deserialize, Serialize};

pub use self::time::Time;
use self::time::millis;

/// Time since boot. It never jumps, and it counts time spent suspended.
pub fn uptime() -> Duration {
    Duration::try_from(rustix::time::clock_gettime(rustix::time::ClockId::Boottime)).unwrap_or_default()
}

/// One reading of both clocks, taken once for a request.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub time: Time,
    pub uptime: Duration,
}

impl Moment {
    /// By whichever clock says longer, so that a clock set back hides nothing.
    pub fn since(self, earlier: Moment) -> Duration {
        self.time.since(earlier.time).max(self.uptime.saturating_sub(earlier.uptime))
    }
}

/// The gateway's idea of the time, which outlasts a wrong system clock.
#[derive(Debug, Default)]
pub struct Clock {
    /// The store's last time, plus the running time since.
    floor: Running,
    /// Whether the store has vouched for the floor in this run, so that the system clock is ignored.
    synced: AtomicBool,
    /// For a system clock that was never set: where the last run left off, and the config's date.
    last_seen: Running,
    config_date: Running,
    /// The latest deadline that a refusal has rested on.
    passed: AtomicI64,
}

/// What a clock needs to carry on after a restart.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SavedClock {
    pub floor: Option<Time>,
    pub last_seen: Time,
}

/// A time that advances with the uptime, kept as its reading at boot. Zero is unset.
#[derive(Debug, Default)]
struct Running(AtomicI64);

impl Running {
    fn at(&self, uptime: Duration) -> Option<Time> {
        Some(self.0.load(Relaxed)).filter(|at_boot| *at_boot != 0).map(|at_boot| Time(at_boot) + uptime)
    }

    fn set(&self, time: Time, uptime: Duration) {
        self.0.store(time.0.saturating_sub(millis(uptime)), Relaxed);
    }

    fn raise(&self, time: Time, uptime: Duration) {
        self.0.fetch_max(time.0.saturating_sub(millis(uptime)), Relaxed);
    }
}

impl Clock {
    pub fn now(&self) -> Time {
        self.moment().time
    }

    pub fn moment(&self) -> Moment {
        let uptime = uptime();
        Moment { time: self.read(Time::system, uptime), uptime }
    }

    fn read(&self, system: impl FnOnce() -> Time, uptime: Duration) -> Time {
        let floor = self.floor.at(uptime);
        if let Some(floor) = floor
            && self.synced.load(Relaxed)
        {
            return floor;
        }
        let system = system();
        let mut earliest = floor;
        if system < Time::PLAUSIBLE {
            earliest = floor.or(self.config_date.at(uptime)).max(self.last_seen.at(uptime));
        }
        earliest.map_or(system, |earliest| system.max(earliest))
    }

    /// Follows a time from the store that is provably fresh, in either direction.
    pub fn set(&self, time: Time, uptime: Duration) {
        self.floor.set(time, uptime);
        self.synced.store(true, Relaxed);
    }

    /// Takes in a time that may be stale, and so can only move the clock forward.
    pub fn not_before(&self, time: Time, uptime: Duration) {
        self.floor.raise(time, uptime);
    }

    pub fn set_config_date(&self, time: Time, uptime: Duration) {
        self.config_date.raise(time, uptime);
    }

    /// Whether neither the store nor the system has said what time it is.
    pub fn is_uncertain(&self) -> bool {
        !self.synced.load(Relaxed)
            && Time::system() < self.floor.at(uptime()).unwrap_or_default().max(Time::PLAUSIBLE)
    }

    /// What the time would be by the store alone, and by the system alone.
    pub fn other_estimates(&self) -> [Option<Time>; 2] {
        [self.floor.at(uptime()), Some(Time::system()).filter(|time| *time >= Time::PLAUSIBLE)]
    }

    /// Asks for the time to be saved soon, so that no restart takes the clock back before `deadline`.
    pub fn keep_past(&self, deadline: Time, now: Time) {
        if deadline <= now {
            self.passed.fetch_max(deadline.0, Relaxed);
        }
    }

    pub fn saved(&self, now: Moment) -> SavedClock {
        SavedClock { floor: self.floor.at(now.uptime), last_seen: now.time }
    }

    pub fn restore(&self, saved: SavedClock, uptime: Duration) {
        if let Some(floor) = saved.floor {
            self.floor.set(floor, uptime);
        }
        self.last_seen.set(saved.last_seen, uptime);
    }

    /// Whether what was saved at the uptime `saved_at` would now mislead a restart.
    pub fn needs_saving(&self, saved: SavedClock, saved_at: Duration, now: Moment) -> bool {
        let floors = [self.floor.at(saved_at), saved.floor].map(Option::unwrap_or_default);
        let passed = Time(self.passed.load(Relaxed));
        floors[0].0.abs_diff(floors[1].0) > 5000 || saved.last_seen < passed && passed <= now.time
    }
}

impl From<Time> for UnixTime {
    fn from(time: Time) -> Self {
        UnixTime::since_unix_epoch(time.since(Time(0)))
    }
}

impl rustls::time_provider::TimeProvider for Clock {
    fn current_time(&self) -> Option<UnixTime> {
        Some(self.now().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn year(year: u32) -> Time {
        format!("{year}-01-01T00:00:00Z").parse().unwrap()
    }

    #[test]
    fn an_unset_clock_goes_by_the_config_only_if_nothing_is_stored() {
        let clock = Clock::default();
        clock.set_config_date(year(2030), HOUR);
        assert_eq!(clock.read(|| year(1970), 2 * HOUR), year(2030) + HOUR);
        assert_eq!(clock.read(|| year(2025), 2 * HOUR), year(2025));
        clock.restore(SavedClock { floor: Some(year(2027)), last_seen: year(2027) }, HOUR);
        assert_eq!(clock.read(|| year(1970), 2 * HOUR), year(2027) + HOUR);
    }

    #[test]
    fn offline_it_takes_the_system_clock_but_never_below_the_floor() {
        let clock = Clock::default();
        clock.not_before(year(2027), HOUR);
        clock.not_before(year(2021), HOUR);
        assert_eq!(clock.read(|| year(2024), 3 * HOUR), year(2027) + 2 * HOUR);
        assert_eq!(clock.read(|| year(2040), 3 * HOUR), year(2040));
        assert_eq!(clock.read(|| year(2028), 3 * HOUR), year(2028), "a jump forward leaves no trace");
    }

    #[test]
    fn a_fresh_time_resets_it_either_way_and_jumps_are_then_ignored() {
        let clock = Clock::default();
        clock.not_before(year(2099), HOUR);
        clock.set(year(2027), HOUR);
        for system in [1970, 2040] {
            assert_eq!(clock.read(|| year(system), 2 * HOUR), year(2027) + HOUR);
        }
    }
}
