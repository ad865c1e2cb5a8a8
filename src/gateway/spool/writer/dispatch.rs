//! Starting the deliveries that the schedules allow, under the ceilings that all upstreams share.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use http::HeaderName;

use super::{Place, UnderWay, Writer};
use crate::gateway::spool::answer::{Meaning, Verdict};
use crate::gateway::spool::database::{Entry, is_damage};
use crate::gateway::spool::messages::{Attempt, Delivery, Lease, Outcome};
use crate::gateway::spool::request::{Marks, Position, QueuedRequest};
use crate::gateway::spool::schedule::{Next, Origin, Queue, Turn};
use crate::gateway::upstream::link::Reach;
use crate::gateway::upstream::progress::Progress;
use crate::gateway::upstream::upload::SMALL;

const RECEIVED_AT: HeaderName = HeaderName::from_static("x-tollgate-received-at");
/// No further request starts while this much is in memory.
const MAX_BYTES_UNDER_WAY: u64 = 16 << 20;
/// How soon a link that has come back is noticed.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Every so many probes carry their body anyway, in case it is only HEAD that fails.
const PROBES_PER_BODY: u32 = 8;

impl Writer {
    /// Returns how long the thread can rest.
    pub(super) fn dispatch(&mut self, now: Duration) -> Duration {
        if self.stopping.is_some() || self.opened.is_none() || self.is_rearranging() {
            return POLL_INTERVAL;
        }
        for (position, UnderWay { place, progress, .. }) in &self.under_way {
            if let (Some(place), Some(progress)) = (place, progress) {
                self.sinks[place.sink].schedule.note_still(*position, progress.still_for());
            }
        }
        let mut rest = if self.queued() == 0 && self.unwritten.is_empty() {
            Duration::from_secs(1)
        } else {
            POLL_INTERVAL
        };
        let mut open: Vec<_> = (0..self.sinks.len()).collect();
        // The upstream with the least under way goes next, so that a stuck one cannot take every place.
        while let Some(sink) = open.iter().copied().min_by_key(|at| self.sinks[*at].schedule.under_way()) {
            if self.is_at_ceiling() {
                break;
            }
            let reach = self.sinks[sink].upstream.link.reach();
            let schedule = &mut self.sinks[sink].schedule;
            let next = match self.config.drain_rate.map(|rate| self.drain_budget.peek(&rate, now)) {
                Some(Err(wait)) if !schedule.is_in_a_hurry(now) => Next::Wait(now + wait),
                _ => schedule.next(reach, now),
            };
            match next {
                Next::Send(turn) => self.start(sink, turn, reach, now),
                Next::Wait(until) => {
                    rest = rest.min(until.saturating_sub(now));
                    open.retain(|at| *at != sink);
                }
            }
        }
        rest
    }

    fn is_at_ceiling(&self) -> bool {
        let each = self.sinks.iter().map(|sink| sink.schedule.under_way());
        let (count, bytes) = each.fold((0, 0), |sum, own| (sum.0 + own.0, sum.1 + own.1));
        count >= self.config.parallel.get() || bytes >= MAX_BYTES_UNDER_WAY
    }

    fn start(&mut self, sink: usize, turn: Turn, reach: Reach, now: Duration) {
        if let Some(rate) = &self.config.drain_rate {
            let _ = self.drain_budget.take(rate, now);
        }
        let position = turn.item.position;
        let loaded = self.load(position);
        let (place, progress) = (Some(Place { sink, queue: turn.queue }), Arc::<Progress>::default());
        let under_way = match &loaded {
            Ok((entry, _)) => UnderWay::of(entry, place, Some(progress.clone())),
            Err(_) => UnderWay { place, ..UnderWay::default() },
        };
        let pattern_id = under_way.pattern_id;
        self.under_way.insert(position, UnderWay { origin: turn.origin, ..under_way });
        let is_probe = matches!(turn.origin, Origin::Probe | Origin::SecondOpinion);
        let lease = Lease::new(position, &self.channels.own);
        let (entry, request) = match loaded {
            Ok(loaded) => loaded,
            Err(error) => {
                // A disk that merely fails to read says nothing against the request.
                let may_pass = error.is::<rusqlite::Error>() && !is_damage(&error);
                let (verdict, state) = if may_pass {
                    (Verdict::Deferred, "cannot be read from")
                } else {
                    (Verdict::Damaged, "is damaged on")
                };
                let meaning =
                    Meaning { verdict, why: format!("it {state} disk: {error:#}"), ..Meaning::default() };
                return lease.settle(Outcome { meaning, ..Outcome::default() });
            }
        };
        // A large body is not worth sending on the off chance. And an ordered one that fails in an outage may be overtaken as that ends.
        let is_costly = request.body.len() as u64 > SMALL
            || place.and_then(|place| self.queue_at(place)).is_some_and(Queue::is_ordered);
        let sink = &self.sinks[sink];
        let attempt = Attempt {
            upstream: sink.upstream.clone(),
            config: self.config.clone(),
            request: Arc::new(request),
            pattern_id,
            progress,
            has_failed_before: is_probe || turn.item.failures > 0 || turn.item.marks != Marks::default(),
            token_ends_at: entry.metadata.and_then(|metadata| metadata.token_ends_at),
        };
        let asks_first =
            turn.origin == Origin::Probe && is_costly && !sink.outages.is_multiple_of(PROBES_PER_BODY);
        let _ = self.channels.deliveries.send(Delivery {
            attempt,
            lease,
            needs_new_connection: reach == Reach::Down,
            asks_first,
        });
    }

    fn load(&self, position: Position) -> Result<(Entry, QueuedRequest)> {
        let opened = self.opened.as_ref().context("the spool is not open")?;
        let entry = opened.database.by_position(position)?.context("it is gone")?;
        let mut request = opened.request(&entry)?;
        if let Some(metadata) = entry.metadata.as_ref().filter(|metadata| metadata.knew_time) {
            request.headers.insert(RECEIVED_AT, metadata.queued_at.to_string().try_into()?);
        }
        Ok((entry, request))
    }
}
