//! Whether the store's system clock can be believed.

use anyhow::Result;

use super::db::{Sql, schema};
use crate::base::clock::{Moment, TOLERANCE, Time, uptime};

const LATEST_TIME: &str = "latest_time";

/// Detects that the system clock has gone back, as after a boot with no battery.
pub struct StoreClock {
    /// The latest time that any replica had seen when this one started.
    latest: Time,
    /// The earlier of that and the system's time, at the start.
    start: Moment,
}

impl StoreClock {
    pub fn read(sql: &mut dyn Sql) -> Result<Self> {
        let now = Time::system();
        let latest = schema::read_state(sql, LATEST_TIME)?.unwrap_or(now);
        Ok(Self { latest, start: Moment { time: latest.min(now), uptime: uptime() } })
    }

    /// For a clock that was wrong before, and is right now.
    pub fn reset(sql: &mut dyn Sql) -> Result<()> {
        Self::save(sql, Time::system())
    }

    pub(super) fn save(sql: &mut dyn Sql, now: Time) -> Result<()> {
        schema::write_state(sql, LATEST_TIME, &now)
    }

    /// Absent while the system clock is earlier than it has been.
    pub fn now(&self) -> Option<Time> {
        Some(Time::system()).filter(|now| *now + TOLERANCE > self.latest && *now + TOLERANCE > self.steady())
    }

    /// A time that no jump ahead has moved, so that a wrong clock deletes nothing.
    pub(super) fn steady(&self) -> Time {
        self.start.time + uptime().saturating_sub(self.start.uptime)
    }
}
