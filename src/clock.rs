//! The one source of time. Everything else is handed a [`Time`] or an [`uptime`].

use std::fmt;
use std::ops::Add;
use std::str::FromStr;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::input::from_text;

/// A wall-clock instant, in milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

impl Time {
    /// A clock that reads earlier than 2020 was never set.
    pub const PLAUSIBLE: Time = Time::from_secs(1_577_836_800);

    pub const fn from_secs(seconds: i64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    pub fn secs(self) -> i64 {
        self.0.div_euclid(1000)
    }

    pub fn whole_secs(self) -> Self {
        Self::from_secs(self.secs())
    }

    /// How long after `earlier` this is; zero if it is not.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).max(0).unsigned_abs())
    }

    #[expect(clippy::disallowed_methods, reason = "the one place that reads the system clock")]
    pub fn system() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Time(0) + time.duration_since(UNIX_EPOCH).unwrap_or_default()
    }
}

impl Add<Duration> for Time {
    type Output = Time;
    fn add(self, span: Duration) -> Time {
        Time(self.0.saturating_add(millis(span)))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let edge = if self.0 < 0 { jiff::Timestamp::MIN } else { jiff::Timestamp::MAX };
        jiff::Timestamp::from_millisecond(self.0).unwrap_or(edge).fmt(f)
    }
}

impl FromStr for Time {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        // 9999-12-31 is a common way to write "never", and lies just past what jiff can hold.
        let held = text.trim().replacen("9999-12-31", "9999-12-29", 1);
        match held.parse::<jiff::Timestamp>() {
            Ok(time) => Ok(Time(time.as_millisecond())),
            Err(_) => Err(format!("`{text}` is not a time with a zone, such as 2027-01-31T00:00:00Z")),
        }
    }
}

from_text!(Time);

impl serde::Serialize for Time {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Time since boot. It never jumps, and it counts time spent suspended.
pub fn uptime() -> Duration {
    Duration::try_from(rustix::time::clock_gettime(rustix::time::ClockId::Boottime)).unwrap_or_default()
}

fn millis(span: Duration) -> i64 {
    i64::try_from(span.as_millis()).unwrap_or(i64::MAX)
}

/// One reading of both clocks, taken once for a request.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub time: Time,
    pub uptime: Duration,
}

/// The gateway's idea of the time, which outlasts a wrong system clock.
#[derive(Debug, Default)]
pub struct Clock {
    /// When the box booted, going by the config file's date.
    fallback_boot: AtomicI64,
}

impl Clock {
    pub fn now(&self) -> Time {
        self.moment().time
    }

    pub fn moment(&self) -> Moment {
        let uptime = uptime();
        Moment { time: self.read(Time::system(), uptime), uptime }
    }

    /// Gives a system clock that was never set something better to go by.
    pub fn fall_back_on(&self, time: Time, uptime: Duration) {
        self.fallback_boot.fetch_max(time.0.saturating_sub(millis(uptime)), Relaxed);
    }

    fn read(&self, system: Time, uptime: Duration) -> Time {
        if system >= Time::PLAUSIBLE {
            return system;
        }
        system.max(Time(self.fallback_boot.load(Relaxed)) + uptime)
    }
}

impl rustls::time_provider::TimeProvider for Clock {
    fn current_time(&self) -> Option<rustls::pki_types::UnixTime> {
        Some(rustls::pki_types::UnixTime::since_unix_epoch(self.now().since(Time(0))))
    }
}
