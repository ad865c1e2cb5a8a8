//! Taking requests in: one transaction and one sync for all that are waiting.

use anyhow::{Result, anyhow};
use tokio::sync::oneshot;

use super::Clerk;
use crate::base::clock::uptime;
use crate::base::refusal::Refusal;
use crate::gateway::spool::database::{Entry, OVERHEAD, PAGE};
use crate::gateway::spool::recovery::Opened;
use crate::gateway::spool::schedule::Slot;
use crate::gateway::spool::{CANNOT_WRITE, Claim, Intake, NO_TICKET};

/// The pages that an empty database has.
const EMPTY: u64 = 8 * PAGE;

type Reply = oneshot::Sender<Result<Claim, Refusal>>;

impl Clerk {
    pub(super) fn keep(&mut self, intakes: Vec<Intake>) {
        if intakes.is_empty() {
            return;
        }
        let (mut accepted, mut refused) = (Vec::new(), Vec::new());
        let outcome = self.write_intakes(intakes, &mut accepted, &mut refused);
        for (entry, ..) in accepted.iter().filter(|_| outcome.is_err()) {
            self.discharge(entry.lane.holder, entry.size);
        }
        let mut kept = Vec::new();
        for (entry, is_claimed, reply) in accepted.into_iter().filter(|_| outcome.is_ok()) {
            let lane = self.lanes.entry(entry.lane.clone()).or_default();
            lane.add(entry.ticket);
            *self.board.backlogs.lock().entry(entry.lane.holder).or_default() += 1;
            (self.stats.queued, self.stats.taken) = (self.stats.queued + 1, self.stats.taken + 1);
            if is_claimed {
                lane.begin(entry.ticket);
                self.under_way.insert(entry.ticket, (entry.lane, Slot::new(entry.ticket, entry.size)));
            }
            kept.push((if is_claimed { entry.ticket } else { NO_TICKET }, reply));
        }
        if !refused.is_empty() {
            self.refused_at = Some(uptime());
            self.stats.refused_lately = true;
        }
        if outcome.is_err() || !kept.is_empty() {
            self.note(outcome);
        }
        self.board.stats.lock().clone_from(&self.stats);
        kept.into_iter().for_each(|(ticket, reply)| drop(reply.send(Ok(Claim::new(ticket, &self.own)))));
        refused.into_iter().for_each(|(refusal, reply)| drop(reply.send(Err(refusal))));
    }

    /// A reply that is dropped unsent tells its request that the disk failed.
    fn write_intakes(
        &mut self,
        intakes: Vec<Intake>,
        accepted: &mut Vec<(Entry, bool, Reply)>,
        refused: &mut Vec<(Refusal, Reply)>,
    ) -> Result<()> {
        let Some(Opened { database, seal }) = &self.opened else { return Ok(()) };
        let (in_use, reusable) = database.space()?;
        let (mut used, mut room) = (self.stats.bytes.max(in_use.saturating_sub(EMPTY)), self.reserve.room());
        room = room.saturating_add(if room > 0 { reusable } else { 0 });
        let mut disk_is_full = false;
        database.transact(true, || {
            for Intake { label, parcel, is_claimed, reply } in intakes {
                let sealed = seal.seal(&label.id, parcel.encode()?)?;
                let (size, own) =
                    (sealed.len() as u64 + OVERHEAD, self.bytes_by_holder.get(&label.lane.holder).copied());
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
                    (used, room, self.last_ticket, self.stats.bytes) =
                        (used + size, room - size, self.last_ticket + 1, self.stats.bytes + size);
                    *self.bytes_by_holder.entry(label.lane.holder).or_default() += size;
                    let entry = Entry {
                        ticket: self.last_ticket,
                        id: label.id.clone(),
                        lane: label.lane.clone(),
                        size,
                        label: Some(label),
                        dead: None,
                    };
                    let inserted = database.insert(&entry, &sealed);
                    accepted.push((entry, is_claimed, reply));
                    inserted?;
                }
            }
            Ok(())
        })?;
        if disk_is_full && accepted.is_empty() { Err(anyhow!("the disk is full")) } else { Ok(()) }
    }
}
