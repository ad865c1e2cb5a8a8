//! Entering what came of each attempt: in the schedule at once, and in the database soon after.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::usage::DiskUsage;
use super::{Place, Writer};
use crate::base::clock::uptime;
use crate::gateway::config::spool::SpoolConfig;
use crate::gateway::spool::answer::{Kind, Meaning, Verdict};
use crate::gateway::spool::database::Durability;
use crate::gateway::spool::messages::Outcome;
use crate::gateway::spool::recovery::Opened;
use crate::gateway::spool::request::{Marks, Position, QueueId};
use crate::gateway::spool::schedule::{Change, Fate};

/// Dead letters' answers that may wait in memory for a disk that cannot be written.
const MAX_ANSWERS_HELD: usize = 64;
const LONGEST_WRITING: Duration = Duration::from_millis(20);
/// What is kept of an answer once room is scarce.
const SHORT_ANSWER: usize = 200;

pub struct Unwritten {
    pub fate: Fate,
    pub marks: Marks,
    /// What makes it a dead letter. Absent where that stays as it is.
    pub cause: Option<Arc<Meaning>>,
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
    pub(super) fn settle(&mut self, position: Position, Outcome { mut meaning, took }: Outcome) {
        let Some(under_way) = self.under_way.remove(&position) else { return };
        meaning.blames_credential &= under_way.knows_credential;
        let (verdict, meaning) = (meaning.verdict, Arc::new(meaning));
        if verdict == Verdict::Delivered {
            self.stats.delivered += 1;
            self.channels.published.plain_routes.pin().insert(under_way.pattern_id);
            self.stranded.remove(&position);
            self.unwritten
                .insert(position, Unwritten { fate: Fate::Delivered, marks: Marks::default(), cause: None });
        }
        let Some(place) = under_way.place else { return };
        let is_paused = |writer: &Self| writer.queue_at(place).is_some_and(|queue| queue.pause().is_some());
        let was_paused = is_paused(self);
        let sink = &mut self.sinks[place.sink];
        sink.outages = if verdict.is_outage() { sink.outages.wrapping_add(1) } else { 0 };
        // A failure from before the operator's change says nothing about the request as it is now.
        let is_outdated = under_way.is_retried && verdict.kind() != Kind::Stored;
        let counted = if is_outdated { &Arc::default() } else { &meaning };
        if let Kind::Down | Kind::Doubtful = counted.verdict.kind() {
            self.last_failures.insert(position, meaning.why.as_str().into());
        }
        for Change { item, fate, cause } in sink.schedule.settle(position, counted, took, uptime()) {
            if fate != Fate::Queued && !item.marks.may_revive {
                self.last_failures.remove(&item.position);
            }
            let is_short_of_memory = self.stats.problem.is_some() && self.unwritten.len() > MAX_ANSWERS_HELD;
            let cause = Some(if is_short_of_memory { cause.brief() } else { cause });
            self.unwritten.insert(item.position, Unwritten { fate, marks: item.marks, cause });
        }
        if is_outdated {
            self.take_up_afresh(place, position);
        }
        if !was_paused && is_paused(self) && verdict.is_refusal() {
            tracing::warn!("a queue is paused, and is probed until the cloud accepts again: {}", meaning.why);
        }
        self.publish_queue(place.queue);
    }

    fn take_up_afresh(&mut self, from: Place, position: Position) {
        let Some(Opened { database, .. }) = &self.opened else { return };
        let Ok(Some(entry)) = database.by_position(position) else { return };
        let footprint = database.footprint(&entry);
        self.sinks[from.sink].schedule.remove(from.queue, &[position]);
        for place in self.take_up([(&entry, footprint)]) {
            self.sinks[place.sink].schedule.start_afresh(place.queue);
            self.publish_queue(place.queue);
        }
        self.sinks[from.sink].schedule.forget_if_finished(from.queue);
    }

    pub(super) fn live_success(&mut self, queue: QueueId, credential: u32) {
        if !self.is_rearranging() {
            self.sinks.iter_mut().for_each(|sink| sink.schedule.live_success(queue, credential, uptime()));
        }
    }

    pub(super) fn write_all_outcomes(&mut self) {
        let mut left = usize::MAX;
        while self.unwritten.len() < std::mem::replace(&mut left, self.unwritten.len()) {
            self.write_outcomes(Duration::MAX);
        }
    }

    /// These need no sync: losing one to a power cut costs only a duplicate.
    pub(super) fn write_outcomes(&mut self, now: Duration) {
        let until = uptime() + LONGEST_WRITING;
        while let Some(opened) = &self.opened
            && !self.unwritten.is_empty()
            && now >= self.next_write
            && uptime() < until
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
            && let Some(Meaning { why, .. }) = self.unwritten[&position].cause.as_deref()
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
    match (change.fate, change.cause.as_deref()) {
        (Fate::Delivered, _) => database.delete(position)?,
        (Fate::Queued, _) => database.requeue(position, &entry.destination)?,
        (Fate::Dead, Some(Meaning { why, answer, .. })) => {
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
        database.edit_metadata(&entry, |metadata| metadata.marks = change.marks)?;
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
