//! Taking requests in: one transaction and one sync for all that are waiting.

use anyhow::{Result, anyhow};
use tokio::sync::oneshot;

use super::{UnderWay, Writer};
use crate::base::clock::uptime;
use crate::base::refusal::Refusal;
use crate::gateway::spool::database::{Durability, Entry, OVERHEAD};
use crate::gateway::spool::messages::{CANNOT_WRITE, Lease, NewRequest};
use crate::gateway::spool::recovery::Opened;
use crate::gateway::spool::stats::QueueState;

/// What an empty database takes at most.
const EMPTY: u64 = 32 * 1024;
const FULL: Refusal = Refusal::SpoolFull("The cloud is out of reach, and the gateway's spool is full.");
const SHARE_FULL: Refusal =
    Refusal::SpoolFull("The cloud is out of reach, and this caller's share of the spool is full.");

type Reply = oneshot::Sender<Result<Option<Lease>, Refusal>>;

struct Accepted {
    entry: Entry,
    footprint: u64,
    is_leased: bool,
    reply: Reply,
}

/// A reply that is dropped unsent tells its request that the disk failed.
#[derive(Default)]
struct Batch {
    accepted: Vec<Accepted>,
    refused: Vec<(Refusal, Reply)>,
}

impl Writer {
    pub(super) fn enqueue(&mut self, arrivals: Vec<(NewRequest, Reply)>) {
        if arrivals.is_empty() {
            return;
        }
        let mut batch = Batch::default();
        let outcome = self.write(arrivals, &mut batch);
        if outcome.is_err() {
            for Accepted { entry, footprint, .. } in batch.accepted.drain(..) {
                self.usage.change(entry.holder, footprint, 0);
            }
        }
        let mut replies = Vec::new();
        for Accepted { entry, footprint, is_leased, reply } in batch.accepted {
            if is_leased {
                self.under_way.insert(entry.position, UnderWay::of(&entry, None, None));
            }
            if self.regrouped_to.is_some() {
                // The regrouping will come to it.
                let (queue, is_ordered) = self.queue_by_config(&entry);
                self.publish_state(queue, Some(QueueState { is_waiting: true, is_ordered }));
                self.stats.queued += 1;
            } else {
                self.take_up([(&entry, footprint)]).iter().for_each(|place| self.publish_queue(place.queue));
            }
            self.stats.taken += 1;
            replies.push((Ok(is_leased.then(|| Lease::new(entry.position, &self.channels.own))), reply));
        }
        if !batch.refused.is_empty() {
            self.refused_at = Some(uptime());
            self.stats.refused_lately = true;
        }
        if outcome.is_err() || !replies.is_empty() {
            self.note(outcome);
        }
        self.publish_stats();
        replies.extend(batch.refused.into_iter().map(|(refusal, reply)| (Err(refusal), reply)));
        for (outcome, reply) in replies {
            let _ = reply.send(outcome);
        }
    }

    fn write(&mut self, arrivals: Vec<(NewRequest, Reply)>, batch: &mut Batch) -> Result<()> {
        let Some(Opened { database, seal }) = &self.opened else { return Ok(()) };
        let (in_use, reusable) = database.space()?;
        // Footprints are estimates, and pages that are half empty must not let the file outgrow its bound.
        let unaccounted = in_use.saturating_sub(EMPTY).saturating_sub(self.usage.total);
        let mut room = self.reserve.room();
        if room > 0 {
            room = room.saturating_add(reusable);
        }
        let mut disk_is_full = false;
        database.transact(Durability::Synced, || {
            for (NewRequest { holder, destination, metadata, request, is_leased }, reply) in arrivals {
                let sealed = seal.seal(&metadata.id, request.encode()?)?;
                let entry = Entry {
                    position: self.last_position + 1,
                    id: metadata.id.clone(),
                    holder,
                    destination,
                    size: sealed.len() as u64 + OVERHEAD,
                    metadata: Some(metadata),
                    dead: None,
                    answer_size: None,
                };
                let footprint = database.footprint(&entry);
                if self.usage.total + unaccounted + footprint > self.config.max_size.0 {
                    batch.refused.push((FULL, reply));
                } else if !self.usage.fits_share(holder, footprint, &self.config) {
                    batch.refused.push((SHARE_FULL, reply));
                } else if footprint > room {
                    disk_is_full = true;
                    batch.refused.push((CANNOT_WRITE, reply));
                } else {
                    room -= footprint;
                    self.last_position += 1;
                    self.usage.change(holder, 0, footprint);
                    let inserted = database.insert(&entry, &sealed);
                    batch.accepted.push(Accepted { entry, footprint, is_leased, reply });
                    inserted?;
                }
            }
            Ok(())
        })?;
        if disk_is_full && batch.accepted.is_empty() { Err(anyhow!("the disk is full")) } else { Ok(()) }
    }
}
