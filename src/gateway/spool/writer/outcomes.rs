//! Entering what came of each attempt: in the schedule at once, and in the database soon after.

use std::time::Duration;

use anyhow::Result;

use super::Writer;
use super::usage::DiskUsage;
use crate::base::clock::uptime;
use crate::gateway::config::spool::SpoolConfig;
use crate::gateway::spool::answer::Verdict;
use crate::gateway::spool::database::Durability;
use crate::gateway::spool::messages::Outcome;
use crate::gateway::spool::recovery::Opened;
use crate::gateway::spool::request::{Marks, Position, QueueId};
use crate::gateway::spool::schedule::{Changes, Fate};

/// Dead letters' answers that may wait in memory for a disk that cannot be written.
const MAX_ANSWERS_HELD: usize = 64;
/// What is kept of an answer once room is scarce.
const SHORT_ANSWER: usize = 200;

pub struct Unwritten {
    pub fate: Fate,
    pub marks: Marks,
    /// For a dead letter, why and the answer. Absent where those stay as they are.
    pub cause: Option<(String, String)>,
}

/// What a write did to the counts.
struct Written {
    holder: u64,
    size_before: u64,
    size_after: u64,
    was_dead: bool,
    is_dead: bool,
}

impl Writer {
    pub(super) fn settle(&mut self, position: Position, Outcome { meaning, mut answer, took }: Outcome) {
        let Some(under_way) = self.under_way.remove(&position) else { return };
        let sink = &mut self.sinks[under_way.sink];
        sink.outages = if meaning.verdict == Verdict::Outage { sink.outages.wrapping_add(1) } else { 0 };
        let was_held = sink.schedule.queues().get(&under_way.queue).is_some_and(|queue| queue.hold.is_some());
        let changes = sink.schedule.settle(position, &meaning, took, uptime());
        if !was_held
            && let Some(hold) =
                sink.schedule.queues().get(&under_way.queue).and_then(|queue| queue.hold.as_ref())
            && hold.is_pause
        {
            tracing::warn!("a queue is paused, and is probed until the cloud accepts again: {}", hold.cause);
        }
        if meaning.verdict == Verdict::Delivered {
            self.stats.delivered += 1;
            self.channels.published.plain_routes.pin().insert(under_way.pattern_id);
        }
        let has_died =
            changes.first().is_some_and(|(item, fate)| item.position == position && *fate == Fate::Dead);
        self.apply(under_way.queue, changes);
        if self.stats.problem.is_some() && self.unwritten.len() > MAX_ANSWERS_HELD {
            answer = String::new();
        }
        if has_died && let Some(change) = self.unwritten.get_mut(&position) {
            change.cause = Some((meaning.why, answer));
        }
    }

    pub(super) fn live_success(&mut self, queue: QueueId) {
        let now = uptime();
        let changes = self.sinks.iter_mut().flat_map(|sink| sink.schedule.live_success(queue, now)).collect();
        self.apply(queue, changes);
    }

    fn apply(&mut self, queue: QueueId, changes: Changes) {
        for (item, fate) in changes {
            let cause = self.unwritten.remove(&item.position).and_then(|earlier| earlier.cause);
            self.unwritten.insert(item.position, Unwritten { fate, marks: item.marks, cause });
        }
        self.publish_queue(queue);
    }

    /// These need no sync: losing one to a power cut costs only a duplicate.
    pub(super) fn write_outcomes(&mut self, now: Duration) {
        while let Some(opened) = &self.opened
            && !self.unwritten.is_empty()
            && now >= self.next_write
        {
            // Deliveries go first and by themselves, since they free the space that dead letters need.
            let is_delivery = |change: &Unwritten| change.fate == Fate::Delivered;
            let has_deliveries = self.unwritten.values().any(is_delivery);
            let batch = self.unwritten.iter().filter(|(_, change)| is_delivery(change) == has_deliveries);
            let batch: Vec<_> = batch
                .map(|(position, _)| *position)
                .take(if self.stats.problem.is_some() { 8 } else { 256 })
                .collect();
            let mut written = Vec::new();
            let outcome = opened.database.transact(Durability::Unsynced, || {
                for position in &batch {
                    let Some(one) =
                        write(opened, *position, &self.unwritten[position], &self.usage, &self.config)?
                    else {
                        continue;
                    };
                    self.usage.change(one.holder, one.size_before, one.size_after);
                    written.push((*position, one));
                }
                Ok(())
            });
            if let Err(error) = outcome {
                for (_, one) in written {
                    self.usage.change(one.holder, one.size_after, one.size_before);
                }
                return self.cannot_write(error);
            }
            for (position, one) in written {
                self.count_dead(position, &one);
            }
            for position in &batch {
                self.unwritten.remove(position);
            }
        }
    }

    fn count_dead(&mut self, position: Position, written: &Written) {
        self.stats.dead =
            (self.stats.dead + u64::from(written.is_dead)).saturating_sub(written.was_dead.into());
        let number = self.stats.dead;
        if written.is_dead
            && !written.was_dead
            && (number.is_power_of_two() || number < 20)
            && let Some((why, _)) = &self.unwritten[&position].cause
        {
            tracing::warn!(
                "a queued request is now dead letter number {number}: {why}; see `tollgate spool list --dead`"
            );
        }
    }

    fn cannot_write(&mut self, error: anyhow::Error) {
        self.reserve.release();
        if let Some(opened) = &self.opened {
            let _ = opened.database.checkpoint();
        }
        self.next_write = uptime() + Duration::from_millis(200);
        if self.queued() + self.stats.dead == 0
            && self.unwritten.values().all(|change| change.fate == Fate::Delivered)
        {
            // All that it holds has been delivered, and removing a file needs no space.
            self.remove_files();
        }
        self.note(Err(error));
    }
}

fn write(
    Opened { database, seal }: &Opened,
    position: Position,
    change: &Unwritten,
    usage: &DiskUsage,
    config: &SpoolConfig,
) -> Result<Option<Written>> {
    let Some(entry) = database.by_position(position)? else { return Ok(None) };
    match (change.fate, &change.cause) {
        (Fate::Delivered, _) => database.delete(position)?,
        (Fate::Queued, _) => database.requeue(position, &entry.destination)?,
        (Fate::Dead, Some((why, answer))) => {
            // A dead letter keeps its whole answer only while the spool and the caller's share are under half full.
            let fits = |bytes: usize, part: u64| {
                usage.fits_share(entry.holder, bytes as u64, config)
                    && usage.of(entry.holder) + bytes as u64 <= config.share.0 / part
                    && usage.total + bytes as u64 <= config.max_size.0 / part
            };
            let length = if fits(answer.len(), 2) {
                answer.len()
            } else if fits(4 * SHORT_ANSWER, 1) {
                answer.floor_char_boundary(SHORT_ANSWER)
            } else {
                0
            };
            database.mark_dead(position, why, &seal.seal(&entry.id, answer[..length].into())?)?;
        }
        (Fate::Dead, None) => {}
    }
    if change.fate != Fate::Delivered {
        database.set_marks(&entry, change.marks)?;
    }
    let after = if change.fate == Fate::Delivered { None } else { database.by_position(position)? };
    Ok(Some(Written {
        holder: entry.holder,
        size_before: database.footprint(&entry),
        size_after: after.as_ref().map_or(0, |after| database.footprint(after)),
        was_dead: entry.dead.is_some(),
        is_dead: after.is_some_and(|after| after.dead.is_some()),
    }))
}
