//! Taking requests in: one transaction and one sync for all that are waiting.

use anyhow::{Result, anyhow};
use tokio::sync::oneshot;

use super::Writer;
use crate::base::clock::uptime;
use crate::base::refusal::Refusal;
use crate::gateway::spool::database::{Entry, OVERHEAD, PAGE};
use crate::gateway::spool::recovery::Opened;
use crate::gateway::spool::schedule::Slot;
use crate::gateway::spool::{CANNOT_WRITE, Enqueue, Lease, NO_POSITION};

/// The pages that an empty database has.
const EMPTY: u64 = 8 * PAGE;

type Reply = oneshot::Sender<Result<Lease, Refusal>>;

impl Writer {
    pub(super) fn keep(&mut self, intakes: Vec<Enqueue>) {
        if intakes.is_empty() {
            return;
        }
        let mut accepted = Vec::new();
        let mut refused = Vec::new();
        let outcome = self.write_intakes(intakes, &mut accepted, &mut refused);
        for (entry, ..) in accepted.iter().filter(|_| outcome.is_err()) {
            self.discharge(entry.queue.holder, entry.size);
        }
        let mut kept = Vec::new();
        for (entry, is_leased, reply) in accepted.into_iter().filter(|_| outcome.is_ok()) {
            let queue = self.queues.entry(entry.queue.clone()).or_default();
            queue.add(entry.position);
            *self.published.backlogs.lock().entry(entry.queue.holder).or_default() += 1;
            (self.stats.queued, self.stats.taken) = (self.stats.queued + 1, self.stats.taken + 1);
            if is_leased {
                queue.begin(entry.position);
                self.under_way.insert(entry.position, (entry.queue, Slot::new(entry.position, entry.size)));
            }
            kept.push((if is_leased { entry.position } else { NO_POSITION }, reply));
        }
        if !refused.is_empty() {
            self.refused_at = Some(uptime());
            self.stats.refused_lately = true;
        }
        if outcome.is_err() || !kept.is_empty() {
            self.note(outcome);
        }
        self.published.stats.lock().clone_from(&self.stats);
        kept.into_iter().for_each(|(position, reply)| drop(reply.send(Ok(Lease::new(position, &self.own)))));
        refused.into_iter().for_each(|(refusal, reply)| drop(reply.send(Err(refusal))));
    }

    /// A reply that is dropped unsent tells its request that the disk failed.
    fn write_intakes(
        &mut self,
        intakes: Vec<Enqueue>,
        accepted: &mut Vec<(Entry, bool, Reply)>,
        refused: &mut Vec<(Refusal, Reply)>,
    ) -> Result<()> {
        let Some(Opened { database, seal }) = &self.opened else { return Ok(()) };
        let (in_use, reusable) = database.space()?;
        let mut used = self.stats.bytes.max(in_use.saturating_sub(EMPTY));
        let mut room = self.reserve.room();
        room = room.saturating_add(if room > 0 { reusable } else { 0 });
        let mut disk_is_full = false;
        database.transact(true, || {
            for Enqueue { metadata, request, is_leased, reply } in intakes {
                let sealed = seal.seal(&metadata.id, request.encode()?)?;
                let size = sealed.len() as u64 + OVERHEAD;
                let own = self.bytes_by_holder.get(&metadata.queue.holder).copied();
                if used + size > self.settings.max_size.0 {
                    refused.push((
                        Refusal::SpoolFull("The cloud is out of reach, and the gateway's spool is full."),
                        reply,
                    ));
                } else if own.is_some_and(|own| own + size > self.settings.share.0) {
                    refused.push((
                        Refusal::SpoolFull(
                            "The cloud is out of reach, and this caller's share of the spool is full.",
                        ),
                        reply,
                    ));
                } else if size > room {
                    disk_is_full = true;
                    refused.push((CANNOT_WRITE, reply));
                } else {
                    (used, room, self.last_position, self.stats.bytes) =
                        (used + size, room - size, self.last_position + 1, self.stats.bytes + size);
                    *self.bytes_by_holder.entry(metadata.queue.holder).or_default() += size;
                    let entry = Entry {
                        position: self.last_position,
                        id: metadata.id.clone(),
                        queue: metadata.queue.clone(),
                        size,
                        metadata: Some(metadata),
                        dead: None,
                    };
                    let inserted = database.insert(&entry, &sealed);
                    accepted.push((entry, is_leased, reply));
                    inserted?;
                }
            }
            Ok(())
        })?;
        if disk_is_full && accepted.is_empty() { Err(anyhow!("the disk is full")) } else { Ok(()) }
    }
}
