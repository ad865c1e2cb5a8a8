//! Which queue each request on disk belongs in, also after an edit to the config.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use anyhow::Result;

use super::{Place, Sink, Writer};
use crate::auth::policy::pattern::Pattern;
use crate::gateway::config::spool::SpoolConfig;
use crate::gateway::spool::database::Summary;
use crate::gateway::spool::entry::{Entry, Lane, LaneId, Span};
use crate::gateway::spool::groups::Groups;
use crate::gateway::spool::request::{Destination, Marks, QueueId};
use crate::gateway::spool::schedule::{Change, Item, Queue, Shape};
use crate::gateway::spool::stats::QueueState;
use crate::gateway::upstream::Upstream;

/// How many packs are read between two looks at the agents that wait. A plain one needs no reading.
const SLICE: usize = 16;
const PLAIN_PER_READ: usize = 64;

impl Writer {
    /// Pauses and the pace carry on, unless requests now belong in other queues.
    pub(super) fn configure(&mut self, config: Arc<SpoolConfig>, upstreams: Vec<Arc<Upstream>>) {
        let old = std::mem::replace(&mut self.config, config.clone());
        let same_upstreams = upstreams.len() == self.sinks.len()
            && upstreams.iter().zip(&self.sinks).all(|(new, old)| Arc::ptr_eq(&new.link, &old.upstream.link));
        let stays = |(id, is_ordered): (QueueId, bool)| match id.route_of_its_own() {
            Some(route) => {
                config.order_of(route) == old.order_of(route)
                    && (!is_ordered || config.rivals_of(route) == old.rivals_of(route))
            }
            // It holds several routes' requests.
            None => config.orders_like(&old),
        };
        self.note_ordered_routes();
        self.save_routes();
        if config.keep_dead != old.keep_dead {
            self.expiry = Default::default();
        }
        if !config
            .routes
            .iter()
            .map(|route| &route.settings.merge)
            .eq(old.routes.iter().map(|route| &route.settings.merge))
        {
            self.groups = Groups::default();
        }
        let queues = self
            .sinks
            .iter()
            .flat_map(|sink| sink.schedule.queues())
            .map(|(id, queue)| (*id, queue.is_ordered()));
        if same_upstreams
            && self.to_regroup.is_none()
            && queues.chain(self.held.keys().map(|place| (place.queue, true))).all(stays)
        {
            return self
                .sinks
                .iter_mut()
                .zip(upstreams)
                .for_each(|(sink, upstream)| sink.upstream = upstream);
        }
        self.sinks = upstreams.into_iter().map(Sink::new).collect();
        self.forget_queues();
        self.begin_regrouping();
    }

    pub(super) fn forget_queues(&mut self) {
        self.sinks.iter_mut().for_each(|sink| *sink = Sink::new(sink.upstream.clone()));
        self.under_way.values_mut().for_each(|under_way| under_way.place = None);
        self.jobs.iter_mut().for_each(|job| job.touched.clear());
        self.places.clear();
        self.held.clear();
        self.last_failures.clear();
        self.to_regroup = None;
    }

    pub(super) fn begin_regrouping(&mut self) {
        let Some(database) = &self.database else { return };
        let packs = database.directory.spans(|_, _| true);
        let tried = BTreeSet::from_iter(
            packs.iter().filter(|(_, pack)| pack.ended < pack.count).map(|(span, _)| span.lane),
        );
        // These come first, so that all of their holder's ordered requests join them, earlier ones too.
        for lane in tried.into_iter().filter_map(|lane| database.directory.lane(lane)) {
            let (queue, _) = self.queue_by_config(lane);
            if let Some(sink) = self.sink_for(&lane.destination).filter(|_| queue == queue.former()) {
                self.sinks[sink].schedule.queue(queue, true);
            }
        }
        self.to_regroup = Some(packs.into_iter().map(|(span, _)| span).collect());
    }

    /// For a request that arrives meanwhile.
    pub(super) fn regroup_later(&mut self, span: Span, lane: &Lane) {
        self.to_regroup.iter_mut().for_each(|todo| todo.push_back(span));
        let (queue, is_ordered) = self.queue_by_config(lane);
        self.publish_state(queue, Some(QueueState { is_waiting: true, is_ordered }));
    }

    pub(super) fn regroup_a_slice(&mut self) -> Result<()> {
        let mut work = 0;
        while work < SLICE * PLAIN_PER_READ {
            let Some(&span) = self.to_regroup.as_ref().and_then(|todo| todo.front()) else {
                self.finish_regrouping();
                break;
            };
            let summary = self.database.as_ref().and_then(|database| database.directory.summary_of(span));
            if summary.is_none_or(|summary| summary.ended < summary.count) {
                self.take_up(span, summary)?;
            }
            work += if summary.is_some_and(|summary| summary.plain.is_some()) { 1 } else { PLAIN_PER_READ };
            self.to_regroup.as_mut().and_then(VecDeque::pop_front);
        }
        Ok(())
    }

    fn finish_regrouping(&mut self) {
        self.to_regroup = None;
        for Sink { schedule, .. } in &mut self.sinks {
            Vec::from_iter(schedule.queues().keys().copied())
                .into_iter()
                .for_each(|id| schedule.forget_if_finished(id));
        }
        let all = self.sinks.iter().flat_map(|sink| sink.schedule.queues().keys());
        let states: BTreeMap<_, _> = all.filter_map(|id| Some((*id, self.state_of(*id)?))).collect();
        let published = &self.channels.published;
        published.has_queues.store(!states.is_empty(), Release);
        *published.queues.lock() = states;
        self.stats.stranded = self.stranded();
        if self.stats.stranded > 0 {
            tracing::warn!(
                "{} queued requests are for an upstream that is gone; they wait for it, or for `tollgate spool retry --upstream`",
                self.stats.stranded
            );
        }
    }

    /// Brings a queue in step with requests that have changed on disk, and returns its place.
    pub(super) fn refresh(&mut self, mut span: Span) -> Result<Option<Place>> {
        if self.to_regroup.is_some() {
            self.forget_queues();
            self.begin_regrouping();
            return Ok(None);
        }
        let before = self.places.get(&span.lane).copied();
        if let Some(place) = before {
            span = self.sinks[place.sink].schedule.remove(place.queue, span);
        }
        self.forget_failures(span);
        let after = self.take_up(span, None)?;
        for place in before.into_iter().chain(after) {
            self.sinks[place.sink].schedule.forget_if_finished(place.queue);
            self.publish_queue(place.queue);
        }
        Ok(after)
    }

    /// Puts requests in their queue, unless nothing more is to be tried, and returns its place. `summary` is of exactly this span.
    pub(super) fn take_up(&mut self, span: Span, summary: Option<Summary>) -> Result<Option<Place>> {
        let (Some(place), Some(database)) = (self.place_of(span.lane), &mut self.database) else {
            return Ok(None);
        };
        let flights =
            Vec::from_iter(self.under_way.values_mut().filter(|sent| sent.item.span().overlaps(span)));
        let mut follows = database.before(span.lane, span.first)?;
        let mut runs = Vec::<(Item, _)>::new();
        if let Some(Summary { plain: Some(credential), count, .. }) = summary.filter(|_| flights.is_empty()) {
            runs.push((
                Item {
                    lane: span.lane,
                    position: span.first,
                    last: span.last,
                    count,
                    credential,
                    ..Item::default()
                },
                follows,
            ));
        } else {
            for entry in database.entries(span)? {
                let item = item_of(span.lane, &entry);
                let is_waiting = entry.state.is_tried()
                    && !flights.iter().any(|sent| sent.item.span().holds(entry.position));
                if is_waiting
                    && !runs.last_mut().is_some_and(|(run, _)| Some(run.last) == follows && run.extend(&item))
                {
                    runs.push((item, follows));
                }
                follows = Some(entry.position);
            }
        }
        let Some(lane) = database.directory.lane(span.lane).filter(|_| runs.len() + flights.len() > 0) else {
            return Ok(Some(place));
        };
        let is_ordered = is_ordered(&self.config, lane);
        let schedule = &mut self.sinks[place.sink].schedule;
        schedule.queue(place.queue, is_ordered);
        self.places.insert(span.lane, place);
        for sent in flights.into_iter().filter(|sent| sent.place.is_none()) {
            sent.place = Some(place);
            schedule.adopt(place.queue, sent.item, sent.origin, self.now);
        }
        let queue = schedule.queue(place.queue, is_ordered);
        for (mut item, follows) in runs {
            // In an ordered queue, a dead letter is final. What is still being tried keeps its place.
            if queue.is_ordered() && item.marks.may_revive {
                item.marks = Marks { is_paused: true, ..Marks::default() };
                self.changes.push_back(Change::marked(item, &Arc::default()));
            }
            queue.add(item, follows);
        }
        Ok(Some(place))
    }

    pub(super) fn forget_failures(&mut self, Span { lane, first, last }: Span) {
        self.last_failures.extract_if((lane, first)..=(lane, last), |_, _| true).for_each(drop);
    }

    /// Absent if its upstream is gone.
    pub(super) fn place_of(&self, id: LaneId) -> Option<Place> {
        self.place_for(id, self.database.as_ref()?.directory.lane(id)?)
    }

    /// An ordered request waits behind a backlog whose route has been edited.
    pub(super) fn place_for(&self, id: LaneId, lane: &Lane) -> Option<Place> {
        if let Some(place) = self.places.get(&id).filter(|place| self.queue_at(**place).is_some()) {
            return Some(*place);
        }
        let sink = self.sink_for(&lane.destination)?;
        let (own, is_ordered) = self.queue_by_config(lane);
        let queues = self.sinks[sink].schedule.queues();
        let joins_the_former = is_ordered && !queues.contains_key(&own) && queues.contains_key(&own.former());
        Some(Place { sink, queue: if joins_the_former { own.former() } else { own } })
    }

    /// How many requests are queued for an upstream that is gone.
    pub(super) fn stranded(&self) -> u64 {
        let lanes = self.database.iter().flat_map(|database| database.directory.lanes());
        lanes
            .filter(|(_, lane, _)| self.sink_for(&lane.destination).is_none())
            .map(|(.., queued)| queued)
            .sum()
    }

    /// And whether that is ordered.
    fn queue_by_config(&self, lane: &Lane) -> (QueueId, bool) {
        let pattern_id = Pattern::id_of(&lane.route);
        let queue = QueueId::new(&self.config, lane.holder, pattern_id, lane.promise);
        // It was queued before its route became ordered, and that route is gone.
        if queue.route_of_its_own().is_some()
            && !self.config.has_route(pattern_id)
            && self.upkeep.ordered_routes.contains(&pattern_id)
        {
            return (queue.former(), true);
        }
        (queue, is_ordered(&self.config, lane))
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
        let is_held = (0..self.sinks.len()).any(|sink| self.held.contains_key(&Place { sink, queue: id }));
        (is_held || found().next().is_some()).then(|| QueueState {
            is_waiting: is_held || found().any(Queue::has_backlog),
            is_ordered: found().any(Queue::is_ordered),
        })
    }
}

pub fn item_of(lane: LaneId, Entry { position, size, state, .. }: &Entry) -> Item {
    let (credential, marks, shape) =
        (state.credential, state.marks, state.group().map_or(Shape::Run, Shape::Group));
    Item {
        lane,
        position: *position,
        last: *position,
        count: 1,
        shape,
        size: *size,
        credential,
        marks,
        ..Item::default()
    }
}

fn is_ordered(config: &SpoolConfig, lane: &Lane) -> bool {
    !lane.promise.is_none() || !config.order_of(Pattern::id_of(&lane.route)).is_any()
}
