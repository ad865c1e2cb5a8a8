//! Starting the deliveries that the schedules allow, under the ceilings that all upstreams share.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use http::HeaderName;

use super::cut::{Cutter, Outgoing};
use super::{Place, UnderWay, Writer};
use crate::gateway::spool::answer::{Meaning, Verdict};
use crate::gateway::spool::database::{Durability, is_damage};
use crate::gateway::spool::messages::{Attempt, Delivery, Outcome};
use crate::gateway::spool::request::Marks;
use crate::gateway::spool::schedule::{Next, Origin, Queue, Turn};
use crate::gateway::upstream::link::Reach;
use crate::gateway::upstream::progress::Progress;
use crate::gateway::upstream::upload::SMALL;

const RECEIVED_AT: HeaderName = HeaderName::from_static("x-tollgate-received-at");
/// No further request starts while this much is in memory.
const MAX_BYTES_UNDER_WAY: u64 = 16 << 20;
/// Once this much has been read for sending, the agents that wait have their turn.
const BYTES_PER_TURN: u64 = 256 * 1024;
/// A probe is likely to be sent in vain, so a new group is no larger than this.
const PROBE_BYTES: usize = 16 * 1024;
/// How soon a link that has come back is noticed.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Every so many probes carry their body anyway, in case it is only HEAD that fails.
const PROBES_PER_BODY: u32 = 8;

impl Writer {
    /// Returns how long the thread can rest.
    pub(super) fn dispatch(&mut self) -> Duration {
        if self.stopping.is_some()
            || self.database.is_none()
            || self.is_rearranging()
            || self.now < self.upkeep.next_dispatch
        {
            return POLL_INTERVAL;
        }
        for (position, UnderWay { place, progress, .. }) in &self.under_way {
            if let (Some(place), Some(progress)) = (place, progress) {
                self.sinks[place.sink].schedule.note_still(*position, progress.still_for());
            }
        }
        let is_idle = self.sinks.iter().all(|sink| !sink.schedule.queues().values().any(Queue::has_backlog));
        let mut rest = if is_idle && !self.has_unwritten() { Duration::from_secs(1) } else { POLL_INTERVAL };
        let (mut open, mut deliveries, mut bytes) = (Vec::from_iter(0..self.sinks.len()), Vec::new(), 0);
        let mut has_new_forms = false;
        // The upstream with the least under way goes next, so that a stuck one cannot take every place.
        while let Some(sink) = open.iter().copied().min_by_key(|at| self.sinks[*at].schedule.under_way())
            && !self.is_at_ceiling()
        {
            if bytes >= BYTES_PER_TURN {
                rest = Duration::ZERO;
                break;
            }
            match self.next(sink) {
                (Next::Send(turn), Some(outgoing)) => {
                    bytes += u64::from(turn.item.size);
                    has_new_forms |= outgoing.as_ref().is_ok_and(|outgoing| outgoing.was.is_some());
                    deliveries.extend(self.start(sink, turn, outgoing));
                }
                (next, _) => {
                    let until = if let Next::Wait(until) = next { until } else { self.now };
                    rest = rest.min(until.saturating_sub(self.now));
                    open.retain(|at| *at != sink);
                }
            }
        }
        // On a full disk they go all the same. Only a crash could then give them another form.
        if let Some(Err(error)) = self
            .database
            .as_mut()
            .filter(|_| has_new_forms)
            .map(|database| database.commit(Durability::Synced))
        {
            self.cannot_write(error);
        }
        deliveries.into_iter().for_each(|delivery| drop(self.channels.deliveries.send(delivery)));
        rest
    }

    fn is_at_ceiling(&self) -> bool {
        let each = self.sinks.iter().map(|sink| sink.schedule.under_way());
        let (count, bytes) = each.fold((0, 0), |sum, own| (sum.0 + own.0, sum.1 + own.1));
        count >= self.config.parallel.get() || bytes >= MAX_BYTES_UNDER_WAY
    }

    fn next(&mut self, at: usize) -> (Next, Option<Result<Outgoing>>) {
        let Self { database: Some(database), sinks, config, groups, drain_budget, now, .. } = self else {
            return (Next::Wait(Duration::MAX), None);
        };
        let (reach, schedule) = (sinks[at].upstream.link.reach(), &mut sinks[at].schedule);
        if let Some(Err(wait)) = config.drain_rate.map(|rate| drain_budget.peek(&rate, *now))
            && !schedule.is_in_a_hurry(*now)
        {
            return (Next::Wait(*now + wait), None);
        }
        let (mut outgoing, mut cut_from) = (None, None);
        let next = schedule.next(reach, *now, |queue, is_ordered, pick, waiting| {
            let limit = groups.limit(queue);
            let is_a_probe = pick.origin == Origin::Probe || reach == Reach::Down;
            let limit_for_new = if is_a_probe { limit.min(PROBE_BYTES) } else { limit };
            let cut;
            (cut, outgoing) =
                Cutter { database, config, waiting, is_ordered, limit, limit_for_new }.cut(pick);
            cut_from = Some(queue);
            cut
        });
        if let Some(queue) = cut_from.filter(|_| outgoing.is_none()) {
            self.publish_queue(queue);
        }
        (next, outgoing)
    }

    fn start(
        &mut self,
        sink: usize,
        Turn { queue, item, origin }: Turn,
        outgoing: Result<Outgoing>,
    ) -> Option<Delivery> {
        if let Some(rate) = &self.config.drain_rate {
            let _ = self.drain_budget.take(rate, self.now);
        }
        self.upkeep.busy_at = Some(self.now);
        let (place, progress) = (Place { sink, queue }, Arc::<Progress>::default());
        let (was, pattern_id) =
            outgoing.as_ref().map_or((None, 0), |outgoing| (outgoing.was, outgoing.pattern_id));
        let under_way = UnderWay {
            item,
            origin,
            was,
            place: Some(place),
            pattern_id,
            progress: Some(progress.clone()),
            ..UnderWay::default()
        };
        let lease = self.lease(under_way);
        let Outgoing { mut request, first, .. } = match outgoing {
            Ok(outgoing) => outgoing,
            Err(error) => {
                lease.settle(Outcome { meaning: of_a_failed_read(&error), ..Outcome::default() });
                if is_damage(&error) {
                    self.note(Err(error));
                }
                return None;
            }
        };
        if first.state.knew_time {
            request
                .headers
                .extend(first.queued_at.to_string().try_into().ok().map(|time| (RECEIVED_AT, time)));
        }
        // A large body is not worth sending on the off chance. And what fails in an outage may be overtaken, or split, as that ends.
        let is_costly = request.body.len() as u64 > SMALL
            || item.count > 1
            || self.queue_at(place).is_some_and(Queue::is_ordered);
        let sink = &self.sinks[sink];
        let attempt = Attempt {
            upstream: sink.upstream.clone(),
            config: self.config.clone(),
            request: Arc::new(request),
            pattern_id,
            progress,
            has_failed_before: matches!(origin, Origin::Probe | Origin::SecondOpinion)
                || item.failures > 0
                || item.marks != Marks::default(),
            token_ends_at: first.state.token_ends_at,
        };
        let asks_first =
            origin == Origin::Probe && is_costly && !sink.outages.is_multiple_of(PROBES_PER_BODY);
        Some(Delivery {
            attempt,
            lease,
            needs_new_connection: sink.upstream.link.reach() == Reach::Down,
            asks_first,
        })
    }
}

/// A disk that merely fails to read says nothing against the request.
fn of_a_failed_read(error: &anyhow::Error) -> Meaning {
    let (verdict, state) = match error.is::<rusqlite::Error>() {
        true => (Verdict::Deferred, "cannot be read from"),
        false => (Verdict::Damaged, "is damaged on"),
    };
    Meaning { verdict, why: format!("it {state} disk: {error:#}"), ..Meaning::default() }
}
