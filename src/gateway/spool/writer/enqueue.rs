//! Taking requests in: one transaction and one sync for all that are waiting.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::sync::oneshot;

use super::queues::item_of;
use super::{UnderWay, Writer};
use crate::auth::policy::pattern::Pattern;
use crate::base::refusal::Refusal;
use crate::gateway::config::spool::RouteSpool;
use crate::gateway::spool::database::{Arrival, estimate};
use crate::gateway::spool::entry::{Entry, Form, LaneId, Span};
use crate::gateway::spool::messages::{CANNOT_WRITE, Lease, NewRequest};
use crate::gateway::spool::schedule::Shape;

/// With this much waiting, a sync has enough to share.
const ENOUGH: usize = 16 * 1024;

type Reply = oneshot::Sender<Result<Option<Lease>, Refusal>>;

/// The requests that wait for the next sync. A reply that is dropped unsent tells its request that the disk failed.
#[derive(Default)]
pub struct Intake {
    waiting: Vec<(NewRequest, Reply)>,
    bytes: usize,
    pub due: Option<Duration>,
    /// When each agent was last acknowledged, if that was a moment ago.
    acknowledged: HashMap<(u64, IpAddr), Duration>,
}

/// A request that has found room.
struct Accepted {
    new: NewRequest,
    settings: RouteSpool,
    reply: Reply,
}

/// What has been accepted, and is not written yet.
#[derive(Default)]
struct Batch {
    arrivals: Vec<Arrival>,
    accepted: Vec<Accepted>,
    bytes: u64,
}

impl Intake {
    pub fn add(&mut self, new: NewRequest, reply: Reply, sync_wait: Duration, now: Duration) {
        self.bytes += new.request.body.len();
        // An agent that sends again at once would be slowed by waiting.
        let is_fast = |agent: &IpAddr| {
            self.acknowledged.get(&(new.lane.holder, *agent)).is_some_and(|at| now < *at + sync_wait)
        };
        let can_wait = new.patient_agent.is_some_and(|agent| !is_fast(&agent)) && self.bytes < ENOUGH;
        self.due = Some(self.due.unwrap_or(Duration::MAX).min(if can_wait { now + sync_wait } else { now }));
        self.waiting.push((new, reply));
    }

    pub fn forget_before(&mut self, time: Duration) {
        self.acknowledged.retain(|_, at| *at >= time);
    }
}

impl Writer {
    pub(super) fn enqueue(&mut self) {
        let waiting = std::mem::take(&mut self.intake.waiting);
        (self.intake.bytes, self.intake.due) = (0, None);
        if waiting.is_empty() || self.database.is_none() {
            return;
        }
        self.upkeep.busy_at = Some(self.now);
        let (taken, mut refused) = (self.stats.taken, Vec::new());
        let mut outcome = self.take_in(waiting, &mut refused);
        if !refused.is_empty() {
            (self.upkeep.refused_at, self.stats.refused_lately) = (Some(self.now), true);
        }
        if self.stats.taken == taken && refused.iter().any(|(refusal, _)| *refusal == CANNOT_WRITE) {
            outcome = outcome.and(Err(anyhow!("the disk is full")));
        }
        if outcome.is_err() || self.stats.taken > taken {
            self.note(outcome);
        }
        self.publish_stats();
        refused.into_iter().for_each(|(refusal, reply)| drop(reply.send(Err(refusal))));
    }

    fn take_in(
        &mut self,
        waiting: Vec<(NewRequest, Reply)>,
        refused: &mut Vec<(Refusal, Reply)>,
    ) -> Result<()> {
        let (mut batch, mut room) = (Batch::default(), self.room()?);
        for (new, reply) in waiting {
            let request = new.request.encode(&new.id)?;
            let (holder, bytes) = (new.lane.holder, estimate(request.size()));
            let settings =
                self.config.for_request(Pattern::id_of(&new.lane.route), &new.request.method).clone();
            // The whole batch counts as this holder's, which is cheap and errs on the safe side.
            if self.shortage(room, holder, batch.bytes + bytes).is_some()
                || batch.bytes > 0 && batch.bytes + bytes > self.config.share.0
            {
                self.write(std::mem::take(&mut batch))?;
                room = self.make_room(&new.lane, bytes, settings.when_full)?;
                if let Some((refusal, _)) = self.shortage(room, holder, bytes) {
                    refused.push((refusal, reply));
                    continue;
                }
            }
            let position = self.database.as_ref().context("it is closed")?.last_position
                + 1
                + batch.arrivals.len() as i64;
            let (id, size, state) = (new.id.clone(), request.size(), new.state.clone().into());
            let entry = Entry { position, id, queued_at: new.queued_at, size, state };
            batch.arrivals.push(Arrival { lane: new.lane.clone(), entry, request });
            batch.accepted.push(Accepted { new, settings, reply });
            batch.bytes += bytes;
        }
        self.write(batch)
    }

    fn write(&mut self, Batch { arrivals, accepted, .. }: Batch) -> Result<()> {
        let Some(database) = self.database.as_mut().filter(|_| !arrivals.is_empty()) else { return Ok(()) };
        let entries = Vec::from_iter(arrivals.iter().map(|arrival| arrival.entry.clone()));
        let lanes = database.append(arrivals, self.config.max_size.0)?;
        self.upkeep.fresh_since = database.has_fresh().then(|| self.upkeep.fresh_since.unwrap_or(self.now));
        let mut replies = Vec::new();
        for ((lane, entry), Accepted { new, settings, reply }) in lanes.into_iter().zip(entries).zip(accepted)
        {
            replies.push((self.schedule_new(lane, &entry, &new, &settings)?, reply));
            self.intake
                .acknowledged
                .extend(new.patient_agent.map(|agent| ((new.lane.holder, agent), self.now)));
            self.stats.taken += 1;
        }
        self.publish_stats();
        replies.into_iter().for_each(|(lease, reply)| drop(reply.send(Ok(lease))));
        Ok(())
    }

    fn schedule_new(
        &mut self,
        lane: LaneId,
        entry: &Entry,
        new: &NewRequest,
        settings: &RouteSpool,
    ) -> Result<Option<Lease>> {
        let (item, span) = (item_of(lane, entry), Span::of(lane, entry.position));
        let pattern_id = Pattern::id_of(&new.lane.route);
        // Its form was set only for this attempt.
        let was = (new.state.form == Form::Alone).then_some(Shape::Run);
        let lease =
            new.is_leased.then(|| self.lease(UnderWay { item, was, pattern_id, ..UnderWay::default() }));
        match self.place_of(lane) {
            _ if self.to_regroup.is_some() => self.regroup_later(span, &new.lane),
            Some(place) if settings.hold.is_some() && !new.is_leased => {
                self.hold(place, span, pattern_id, new.request.method.clone())
            }
            Some(place) => {
                // It must not overtake what another route of its queue holds back.
                self.release(place)?;
                self.take_up(span, None)?;
                self.publish_queue(place.queue);
            }
            None => {}
        }
        Ok(lease)
    }
}
