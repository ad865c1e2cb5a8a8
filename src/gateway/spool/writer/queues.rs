//! Which queue each request on disk belongs in, also after an edit to the config.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use anyhow::Result;

use super::outcomes::Unwritten;
use super::{Place, Sink, Writer};
use crate::auth::policy::pattern::Pattern;
use crate::base::clock::uptime;
use crate::gateway::config::spool::SpoolConfig;
use crate::gateway::spool::database::{Entry, SLICE};
use crate::gateway::spool::request::{Destination, Marks, Position, QueueId};
use crate::gateway::spool::schedule::{Fate, Item, Queue};
use crate::gateway::spool::stats::QueueState;
use crate::gateway::upstream::Upstream;

impl Writer {
    /// Pauses and the pace carry on, unless requests now belong in other queues.
    pub(super) fn configure(&mut self, config: Arc<SpoolConfig>, upstreams: Vec<Arc<Upstream>>) {
        let old = std::mem::replace(&mut self.config, config.clone());
        let same_upstreams = upstreams.len() == self.sinks.len()
            && upstreams.iter().zip(&self.sinks).all(|(new, old)| Arc::ptr_eq(&new.link, &old.upstream.link));
        let stays = |(id, queue): (&QueueId, &Queue)| match id.route_of_its_own() {
            Some(route) => {
                config.order_of(route) == old.order_of(route)
                    && (!queue.is_ordered() || config.rivals_of(route) == old.rivals_of(route))
            }
            // It holds several routes' requests.
            None => config.orders_like(&old),
        };
        if config.keep_dead != old.keep_dead {
            self.expiry = Default::default();
        }
        if same_upstreams
            && self.regrouped_to.is_none()
            && self.sinks.iter().flat_map(|sink| sink.schedule.queues()).all(stays)
        {
            return self
                .sinks
                .iter_mut()
                .zip(upstreams)
                .for_each(|(sink, upstream)| sink.upstream = upstream);
        }
        self.stats.queued = self.queued();
        self.sinks = upstreams.into_iter().map(Sink::new).collect();
        self.forget_queues();
        self.regrouped_to = Some(Position::MIN);
    }

    pub(super) fn forget_queues(&mut self) {
        self.sinks.iter_mut().for_each(|sink| *sink = Sink::new(sink.upstream.clone()));
        self.under_way.values_mut().for_each(|under_way| under_way.place = None);
        self.jobs.iter_mut().for_each(|job| job.touched.clear());
        self.stranded.clear();
        self.last_failures.clear();
    }

    pub(super) fn regroup_a_slice(&mut self) -> Result<()> {
        let after = self.regrouped_to.take();
        let (Some(after), Some(opened)) = (after, &self.opened) else { return Ok(()) };
        let entries =
            opened.database.after(after, None, 4 * SLICE).inspect_err(|_| self.regrouped_to = Some(after))?;
        let sized = Vec::from_iter(entries.iter().map(|entry| (entry, opened.database.footprint(entry))));
        self.take_up(sized);
        match entries.last() {
            Some(last) => self.regrouped_to = Some(last.position),
            None => self.finish_regrouping(),
        }
        Ok(())
    }

    pub(super) fn finish_regrouping(&mut self) {
        self.regrouped_to = None;
        let all = self.sinks.iter().flat_map(|sink| sink.schedule.queues().keys());
        let states: BTreeMap<_, _> = all.filter_map(|id| Some((*id, self.state_of(*id)?))).collect();
        let published = &self.channels.published;
        published.has_queues.store(!states.is_empty(), Release);
        *published.queues.lock() = states;
        if !self.stranded.is_empty() {
            tracing::warn!(
                "{} queued requests are for an upstream that is gone; they wait for it, or for `tollgate spool retry --upstream`",
                self.stranded.len()
            );
        }
    }

    /// Puts entries in their queues, unless nothing more is to be tried. Each comes with its footprint.
    pub(super) fn take_up<'e>(&mut self, entries: impl IntoIterator<Item = (&'e Entry, u64)>) -> Vec<Place> {
        let mut places = Vec::new();
        for (entry, footprint) in entries {
            let Some(mut item) = self.item_of(entry, footprint) else { continue };
            let Some(place) = self.place_of(entry) else {
                self.stranded.extend((!item.marks.may_revive).then_some(item.position));
                continue;
            };
            let is_ordered = self.queue_by_config(entry).1;
            let schedule = &mut self.sinks[place.sink].schedule;
            // In an ordered queue, a dead letter is final. What is still being tried keeps its place.
            if schedule.queue(place.queue, is_ordered).is_ordered() && item.marks.may_revive {
                item.marks = Marks { is_paused: true, ..Marks::default() };
                self.unwritten
                    .insert(item.position, Unwritten { fate: Fate::Queued, marks: item.marks, cause: None });
            }
            places.extend((!places.contains(&place)).then_some(place));
            match self.under_way.get_mut(&item.position) {
                Some(under_way) => {
                    under_way.place = Some(place);
                    schedule.adopt(place.queue, item, under_way.origin, uptime());
                }
                None => schedule.queue(place.queue, is_ordered).add(item),
            }
        }
        places
    }

    fn item_of(&self, entry: &Entry, footprint: u64) -> Option<Item> {
        let stored = (if entry.dead.is_some() { Fate::Dead } else { Fate::Queued }, entry.marks());
        let (fate, marks) =
            self.unwritten.get(&entry.position).map_or(stored, |change| (change.fate, change.marks));
        (fate == Fate::Queued || fate == Fate::Dead && marks.may_revive).then(|| Item {
            position: entry.position,
            size: footprint.try_into().unwrap_or(u32::MAX),
            credential: entry.metadata.as_ref().map_or(0, |metadata| metadata.credential),
            marks,
            ..Item::default()
        })
    }

    /// Absent if its upstream is gone. An ordered request waits behind a backlog whose route has been edited.
    pub(super) fn place_of(&self, entry: &Entry) -> Option<Place> {
        let sink = self.sink_for(&entry.destination)?;
        let (own, is_ordered) = self.queue_by_config(entry);
        let queues = self.sinks[sink].schedule.queues();
        let joins_the_former = is_ordered && !queues.contains_key(&own) && queues.contains_key(&own.former());
        Some(Place { sink, queue: if joins_the_former { own.former() } else { own } })
    }

    /// And whether that is ordered.
    pub(super) fn queue_by_config(&self, entry: &Entry) -> (QueueId, bool) {
        let pattern_id = Pattern::id_of(entry.route());
        let promised = entry.metadata.as_ref().map(|metadata| metadata.promise).unwrap_or_default();
        let is_ordered = !promised.is_none() || !self.config.order_of(pattern_id).is_any();
        (QueueId::new(&self.config, entry.holder, pattern_id, promised), is_ordered)
    }

    /// The upstream with the URL that a request was queued for, or else the one with its name.
    fn sink_for(&self, destination: &Destination) -> Option<usize> {
        let likeness = |at: &usize| {
            let config = &self.sinks[*at].upstream.config;
            (config.url.0.as_str() == destination.url, *config.name == *destination.name)
        };
        (0..self.sinks.len()).filter(|at| likeness(at) != (false, false)).max_by_key(likeness)
    }

    pub(super) fn queue_at(&self, place: Place) -> Option<&Queue> {
        self.sinks[place.sink].schedule.queues().get(&place.queue)
    }

    /// Tells live requests whether this queue exists, and whether they would overtake something in it.
    pub(super) fn publish_queue(&self, id: QueueId) {
        self.publish_state(id, self.state_of(id));
    }

    pub(super) fn publish_state(&self, id: QueueId, state: Option<QueueState>) {
        let mut queues = self.channels.published.queues.lock();
        match state {
            Some(state) => queues.insert(id, state),
            None => queues.remove(&id),
        };
        self.channels.published.has_queues.store(!queues.is_empty(), Release);
    }

    fn state_of(&self, id: QueueId) -> Option<QueueState> {
        let found = || self.sinks.iter().filter_map(|sink| sink.schedule.queues().get(&id));
        Some(QueueState {
            is_waiting: found().map(|queue| queue.len() > 0).max()?,
            is_ordered: found().any(Queue::is_ordered),
        })
    }
}
