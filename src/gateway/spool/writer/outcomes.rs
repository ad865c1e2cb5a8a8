//! Entering what came of each attempt, in the accounts at once and in the database soon after.

use std::time::Duration;

use super::{Writer, destination, reduce};
use crate::base::clock::uptime;
use crate::gateway::spool::Position;
use crate::gateway::spool::outcome::Outcome;
use crate::gateway::spool::recovery::Opened;

/// Dead letters' answers that may wait in memory for a disk that cannot be written.
const MAX_ANSWERS_HELD: usize = 64;

impl Writer {
    pub(super) fn settle(&mut self, position: Position, outcome: Outcome) {
        let Some((key, slot)) = self.under_way.remove(&position) else { return };
        let link_is_down = destination(&self.upstreams, &key).is_some_and(|upstream| upstream.link.is_down());
        let Some(queue) = self.queues.get_mut(&key) else { return };
        let dead = match outcome {
            Outcome::NotTried => return queue.put_back(slot, None, link_is_down, uptime()),
            Outcome::Again(retry) => return queue.put_back(slot, Some(retry), link_is_down, uptime()),
            Outcome::Done => None,
            Outcome::Dead { why, .. }
                if self.stats.problem.is_some() && self.unwritten.len() > MAX_ANSWERS_HELD =>
            {
                Some((why, Vec::new()))
            }
            Outcome::Dead { why, answer } => Some((why, answer)),
        };
        queue.finish(position);
        if queue.queued == 0 {
            self.queues.remove(&key);
        }
        reduce(&mut self.published.backlogs.lock(), key.holder, 1);
        self.stats.queued = self.stats.queued.saturating_sub(1);
        match &dead {
            Some((why, _)) => {
                self.stats.dead += 1;
                if self.stats.dead.is_power_of_two() || self.stats.dead < 20 {
                    tracing::warn!(
                        "a queued request is now dead letter number {}: {why}; see `tollgate spool list --dead`",
                        self.stats.dead
                    );
                }
            }
            None => {
                self.stats.delivered += 1;
                self.discharge(key.holder, slot.size);
            }
        }
        self.unwritten.insert(position, dead);
    }

    /// These need no sync: losing one to a power cut costs only a duplicate.
    pub(super) fn write_outcomes(&mut self, now: Duration) {
        while let Some(Opened { database, seal }) =
            self.opened.as_ref().filter(|_| !self.unwritten.is_empty() && now >= self.next_write)
        {
            // Deliveries go first and by themselves, since they free the space that dead letters need.
            let has_deliveries = self.unwritten.values().any(Option::is_none);
            let batch = self
                .unwritten
                .iter()
                .filter(|(_, dead)| dead.is_none() == has_deliveries)
                .map(|(position, _)| *position);
            let batch: Vec<_> = batch.take(if self.stats.problem.is_some() { 8 } else { 256 }).collect();
            let write =
                |position: &Position| match (&self.unwritten[position], database.by_position(*position)?) {
                    (Some((why, answer)), Some(entry)) => {
                        database.mark_dead(*position, why, &seal.seal(&entry.id, answer.clone())?)
                    }
                    _ => database.delete(*position),
                };
            let Err(error) = database.transact(false, || batch.iter().try_for_each(write)) else {
                batch.iter().for_each(|position| drop(self.unwritten.remove(position)));
                continue;
            };
            self.reserve.release();
            let _ = database.checkpoint();
            self.next_write = uptime() + Duration::from_millis(200);
            if self.stats.queued + self.stats.dead == 0 {
                // All that it holds has been delivered, and removing a file needs no space.
                self.remove_files();
            }
            return self.note(Err(error));
        }
    }
}
