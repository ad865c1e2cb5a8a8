//! `keep_dead`. A sweep notes when it first sees each dead letter, and a later one deletes it.

use std::time::Duration;

use anyhow::Result;

use super::Writer;
use crate::gateway::spool::database::{Durability, Edit, Entry, SLICE};
use crate::gateway::spool::request::Position;

const SWEEPS_PER_PERIOD: u32 = 20;
const BETWEEN_SWEEPS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(3600));

#[derive(Default)]
pub struct Expiry {
    next_slice: Duration,
    /// Present while a sweep goes on.
    swept_to: Option<Position>,
}

impl Writer {
    pub(super) fn is_expiry_due(&self, now: Duration) -> bool {
        self.config.keep_dead.is_some()
            && self.stats.dead > 0
            && now >= self.expiry.next_slice
            && !self.clock.is_uncertain()
    }

    pub(super) fn expire_a_slice(&mut self, now: Duration) -> Result<()> {
        let kept_for = self.config.keep_dead.unwrap_or(Duration::MAX);
        let after = self.expiry.swept_to.take().unwrap_or(Position::MIN);
        self.expiry.next_slice =
            now + (kept_for / SWEEPS_PER_PERIOD).clamp(BETWEEN_SWEEPS.0, BETWEEN_SWEEPS.1);
        let Some(database) = self.opened.as_ref().map(|opened| &opened.database) else { return Ok(()) };
        let time = self.clock.saved(self.clock.moment());
        // A clock that has leapt ahead may be wrong, and must delete nothing early.
        let earliest = time.before_leap.unwrap_or(time.last_seen);
        let entries = database.after(after, Some(true), SLICE)?;
        let last = entries.last().map(|entry| entry.position);
        let is_final =
            |entry: &Entry| !entry.marks().may_revive && !self.unwritten.contains_key(&entry.position);
        let edits = database.transact(Durability::Unsynced, || {
            let mut edits = Vec::new();
            for entry in entries.into_iter().filter(is_final) {
                match entry.metadata.as_ref().and_then(|metadata| metadata.dead_since) {
                    None => database
                        .edit_metadata(&entry, |metadata| metadata.dead_since = Some(time.last_seen))?,
                    Some(since) if earliest.since(since) < kept_for => {}
                    Some(_) => {
                        database.delete(entry.position)?;
                        edits.push(Edit { before: Some(entry), after: None });
                    }
                }
            }
            Ok(edits)
        })?;
        if last.is_some() {
            self.expiry = Expiry { next_slice: now, swept_to: last };
        }
        if !edits.is_empty() {
            tracing::info!("deleted {} dead letters that were older than `keep_dead`", edits.len());
        }
        self.stats.expired += edits.len() as u64;
        self.follow(&edits);
        Ok(())
    }
}
