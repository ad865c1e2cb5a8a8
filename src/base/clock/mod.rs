//! The one source of time. Everything else is handed a [`Time`] or an [`uptime`].

mod time;

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use rustls::pki_types::UnixTime;
use serde::{Deserialize, Serialize};

pub use self::time::Time;
use self::time::millis;

/// A clock that jumps ahead by more than this may be wrong, so it is believed if it later goes back.
const LEAP: Duration = Duration::from_secs(30 * 86_400);
/// A file may have been dated in another time zone.
const FILE_DATE_ERROR: Duration = Duration::from_secs(86_400);
/// Two clocks that differ by less than this agree.
pub const TOLERANCE: Duration = Duration::from_secs(120);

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
    /// Where the last run left off. A box with no battery boots at some earlier date, and seldom at 1970.
    last_seen: Running,
    /// The same, leaving out any leap of the system clock that nobody has confirmed.
    steady: Running,
    /// For a first run, which has neither.
    config_date: Running,
    /// Whether the last reading was later than the system clock's.
    is_ahead: AtomicBool,
    /// The latest deadline that a refusal has rested on.
    passed: AtomicI64,
}

/// What a clock needs to carry on after a restart.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SavedClock {
    pub floor: Option<Time>,
    pub last_seen: Time,
    /// What the time would be if the system clock had not leapt ahead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub before_leap: Option<Time>,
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
        let earliest = floor.max(self.remembered(system, uptime));
        let is_ahead = earliest > Some(system);
        if self.is_ahead.load(Relaxed) != is_ahead {
            self.is_ahead.store(is_ahead, Relaxed);
        }
        earliest.map_or(system, |earliest| system.max(earliest))
    }

    /// The earliest that it can be, by what this box has seen itself.
    fn remembered(&self, system: Time, uptime: Duration) -> Option<Time> {
        let Some(last_seen) = self.last_seen.at(uptime) else {
            return self.config_date.at(uptime).filter(|date| system + FILE_DATE_ERROR < *date);
        };
        let undoes_a_leap = Some(system) >= self.steady.at(uptime) && system + LEAP < last_seen;
        (!undoes_a_leap).then_some(last_seen)
    }

    /// Whether another computer's word on the time would be of use.
    pub fn wants_confirming(&self) -> bool {
        self.is_ahead.load(Relaxed)
    }

    /// Takes another computer's time. If it agrees with the system clock, then the last run was wrong.
    pub fn confirm(&self, other: Time, system: Time, uptime: Duration) {
        if other.since(system).max(system.since(other)) < TOLERANCE {
            self.last_seen.set(system, uptime);
            self.steady.set(system, uptime);
        }
    }

    /// Follows a time from the store that is provably fresh, in either direction.
    pub fn set(&self, time: Time, uptime: Duration) {
        self.floor.set(time, uptime);
        self.steady.set(time, uptime);
        self.synced.store(true, Relaxed);
        self.is_ahead.store(false, Relaxed);
    }

    /// Takes in a time that may be stale, and so can only move the clock forward.
    pub fn not_before(&self, time: Time, uptime: Duration) {
        self.floor.raise(time, uptime);
    }

    pub fn set_config_date(&self, time: Time, uptime: Duration) {
        // A reload must not count the running time twice.
        if self.config_date.at(uptime).is_none() {
            self.config_date.set(time, uptime);
        }
    }

    /// Whether neither the store nor the system has said what time it is.
    pub fn is_uncertain(&self) -> bool {
        !self.synced.load(Relaxed) && (self.now() < Time::PLAUSIBLE || self.is_ahead.load(Relaxed))
    }

    /// What the time would be by the store alone, and by the system alone.
    pub fn other_estimates(&self) -> [Option<Time>; 2] {
        [self.floor.at(uptime()), Some(Time::system()).filter(|time| *time >= Time::PLAUSIBLE)]
    }

    /// Asks for the time to be saved soon, so that no restart takes the clock back before `deadline`.
    /// Returns whether `deadline` has passed, and is later than any given before.
    pub fn keep_past(&self, deadline: Time, now: Time) -> bool {
        deadline <= now && self.passed.fetch_max(deadline.0, Relaxed) < deadline.0
    }

    pub fn saved(&self, now: Moment) -> SavedClock {
        let steady = self.steady.at(now.uptime).or(self.config_date.at(now.uptime));
        let before_leap = steady.filter(|steady| *steady + LEAP < now.time);
        SavedClock { floor: self.floor.at(now.uptime), last_seen: now.time, before_leap }
    }

    pub fn restore(&self, saved: SavedClock, uptime: Duration) {
        if let Some(floor) = saved.floor {
            self.floor.set(floor, uptime);
        }
        self.last_seen.set(saved.last_seen, uptime);
        self.steady.set(saved.before_leap.unwrap_or(saved.last_seen), uptime);
    }

    /// Whether what was saved at the uptime `saved_at` would now mislead a restart.
    pub fn needs_saving(&self, saved: SavedClock, saved_at: Duration, now: Moment) -> bool {
        let floors = [self.floor.at(saved_at), saved.floor].map(Option::unwrap_or_default);
        let passed = Time(self.passed.load(Relaxed));
        let expected = saved.last_seen + now.uptime.saturating_sub(saved_at);
        let has_jumped = now.time.0.abs_diff(expected.0) > 5000;
        has_jumped
            || floors[0].0.abs_diff(floors[1].0) > 5000
            || saved.last_seen < passed && passed <= now.time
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
    fn a_stale_clock_goes_by_the_config_only_if_nothing_is_stored() {
        let clock = Clock::default();
        clock.set_config_date(year(2030), HOUR);
        assert_eq!(clock.read(|| year(1970), 2 * HOUR), year(2030) + HOUR);
        assert_eq!(clock.read(|| year(2025), 2 * HOUR), year(2030) + HOUR);
        clock.restore(SavedClock { floor: Some(year(2027)), last_seen: year(2027), before_leap: None }, HOUR);
        assert_eq!(clock.read(|| year(1970), 2 * HOUR), year(2027) + HOUR);
    }

    /// A clock that starts again after a run in which the system clock said `system`.
    fn restarted(clock: &Clock, system: Time) -> Clock {
        let next = Clock::default();
        next.restore(clock.saved(Moment { time: clock.read(|| system, HOUR), uptime: HOUR }), HOUR);
        next
    }

    #[test]
    fn a_boot_at_any_earlier_date_carries_on_from_the_last_run() {
        let clock = restarted(&restarted(&Clock::default(), year(2027)), year(2030));
        for stale in [year(1970), year(2026), year(2029) + 360 * 24 * HOUR] {
            assert_eq!(restarted(&clock, stale).read(|| stale, 2 * HOUR), year(2030) + HOUR);
        }
    }

    #[test]
    fn a_leap_ahead_is_undone_by_a_later_run() {
        let clock = restarted(&restarted(&Clock::default(), year(2027)), year(2040));
        assert_eq!(clock.read(|| year(2028), HOUR), year(2028));
    }

    #[test]
    fn a_last_run_that_was_a_little_ahead_is_undone_by_a_second_opinion() {
        let clock = restarted(&Clock::default(), year(2027) + 2 * HOUR);
        clock.confirm(year(2026), year(2027), HOUR);
        assert_eq!(clock.read(|| year(2027), HOUR), year(2027) + 2 * HOUR);
        clock.confirm(year(2027), year(2027), HOUR);
        assert_eq!(clock.read(|| year(2027), HOUR), year(2027));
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
