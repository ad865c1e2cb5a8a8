//! `keep_dead`. A sweep notes when it first sees each dead letter, and a later one deletes it.

use std::time::Duration;

use anyhow::Result;

use super::Writer;
use crate::gateway::spool::database::{Durability, Edit};
use crate::gateway::spool::entry::{Span, State};

/// How many packs are read between two looks at the agents that wait.
const SLICE: usize = 4;
const SWEEPS_PER_PERIOD: u32 = 20;
const BETWEEN_SWEEPS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(3600));

#[derive(Default)]
pub struct Expiry {
    next_slice: Duration,
    /// What is left of a sweep.
    todo: Vec<Span>,
}

impl Writer {
    pub(super) fn is_expiry_due(&self) -> bool {
        self.config.keep_dead.is_some()
            && self.stats.dead > 0
            && self.now >= self.expiry.next_slice
            && !self.clock.is_uncertain()
    }

    pub(super) fn expire_a_slice(&mut self) -> Result<()> {
        let (kept_for, Expiry { next_slice, todo }) =
            (self.config.keep_dead.unwrap_or(Duration::MAX), &mut self.expiry);
        *next_slice = self.now + (kept_for / SWEEPS_PER_PERIOD).clamp(BETWEEN_SWEEPS.0, BETWEEN_SWEEPS.1);
        let Some(database) = &mut self.database else { return Ok(()) };
        if todo.is_empty() {
            todo.extend(database.directory.spans(|_, pack| pack.ended > 0).into_iter().map(|(span, _)| span));
        }
        let time = self.clock.saved(self.clock.moment());
        // A clock that has leapt ahead may be wrong, and must delete nothing early.
        let earliest = time.before_leap.unwrap_or(time.last_seen);
        let mut expired = 0;
        for span in todo.split_off(todo.len().saturating_sub(SLICE)) {
            database.edit(span, |entry| match entry.state.dead_since {
                _ if entry.state.is_tried() => Edit::Keep,
                None => Edit::Set(State { dead_since: Some(time.last_seen), ..State::clone(&entry.state) }),
                Some(since) if earliest.since(since) < kept_for => Edit::Keep,
                Some(_) => {
                    expired += 1;
                    Edit::Erase
                }
            })?;
        }
        if !todo.is_empty() {
            *next_slice = self.now;
        }
        if expired > 0 {
            tracing::info!("deleted {expired} dead letters that were older than `keep_dead`");
        }
        self.stats.expired += expired;
        database.commit(Durability::Unsynced)
    }
}
