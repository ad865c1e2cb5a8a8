//! Whose turn it is, among the queues for one upstream. No I/O: the time and the answers are passed in.
//!
//! Queues share the link, and nothing else: its pace, and the probes while no connection can be made.

mod item;
#[cfg(test)]
mod laws;
mod pace;
mod queue;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
mod throttle;
mod timing;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use self::item::Attempt;
pub use self::item::{Change, Cut, Fate, Item, Origin, Pick, Shape};
use self::pace::{Pace, Start};
pub use self::queue::{LANES_PER_QUEUE, Queue, Waiting};
use self::timing::Probing;
use super::answer::{Kind, Meaning, Verdict};
use super::entry::Span;
use super::request::{Position, QueueId};
use crate::gateway::upstream::link::Reach;

/// A request that has stood still for this long waits for the cloud, and takes up no more of the link.
const STALLED: Duration = Duration::from_secs(2);
/// With this many of a queue's requests stalled, and none of its later ones answered, the cloud is busy with them.
const MOST_STALLED: usize = 3;

pub struct Schedule {
    queues: HashMap<QueueId, Queue>,
    /// Whoever has waited longest for a turn comes first.
    turns: VecDeque<QueueId>,
    flights: HashMap<Position, Flight>,
    pace: Pace,
    /// While no connection can be made.
    unreachable: Option<Probing>,
    reach: Reach,
    rng: fastrand::Rng,
}

struct Flight {
    queue: QueueId,
    attempt: Attempt,
    start: Start,
    is_stalled: bool,
    /// A later request of its queue has been answered.
    is_overtaken: bool,
}

/// One queue's own requests under way.
#[derive(Clone, Copy, Default)]
struct Load {
    moving: usize,
    stalled: usize,
}

pub enum Next {
    Send(Turn),
    /// Nothing can go before this time, unless an answer comes.
    Wait(Duration),
}

pub struct Turn {
    pub queue: QueueId,
    pub item: Item,
    pub origin: Origin,
}

impl Schedule {
    pub fn new(rng: fastrand::Rng) -> Self {
        let (queues, turns, flights, pace, unreachable, reach) = Default::default();
        Self { queues, turns, flights, pace, unreachable, reach, rng }
    }

    pub fn queues(&self) -> &HashMap<QueueId, Queue> {
        &self.queues
    }

    /// The queue, which is made if there is none. It must be given a request.
    pub fn queue(&mut self, id: QueueId, is_ordered: bool) -> &mut Queue {
        self.queues.entry(id).or_insert_with(|| {
            self.turns.push_back(id);
            Queue::new(is_ordered)
        })
    }

    /// Takes on an attempt that began elsewhere. Its queue must exist.
    pub fn adopt(&mut self, id: QueueId, item: Item, origin: Origin, now: Duration) {
        if let Some(queue) = self.queues.get_mut(&id) {
            let attempt = queue.begin(item, origin, now);
            self.fly(id, attempt, Start::ELSEWHERE);
        }
    }

    /// As [`Queue::remove`]. The queue stays, even if it is empty, until [`Self::forget_if_finished`].
    pub fn remove(&mut self, id: QueueId, span: Span) -> Span {
        self.queues.get_mut(&id).map_or(span, |queue| queue.remove(span))
    }

    /// For a request under way, once its answer has come.
    pub fn set_shape(&mut self, position: Position, shape: Shape) {
        self.flights.entry(position).and_modify(|flight| flight.attempt.item.shape = shape);
    }

    /// The operator has mended something.
    pub fn start_afresh(&mut self, id: QueueId) {
        self.queues.entry(id).and_modify(Queue::start_afresh);
        self.unreachable = None;
    }

    /// The requests that the schedule itself has under way, and their bytes.
    pub fn under_way(&self) -> (usize, u64) {
        let sizes = self.own_flights().map(|flight| u64::from(flight.attempt.item.size));
        sizes.fold((0, 0), |(count, bytes), size| (count + 1, bytes + size))
    }

    pub fn note_still(&mut self, position: Position, still_for: Duration) {
        if let Some(flight) = self.flights.get_mut(&position) {
            flight.is_stalled = still_for >= STALLED.max(3 * self.pace.quickest());
        }
    }

    /// The next request is a second opinion, which no pace may hold up.
    pub fn is_in_a_hurry(&self, now: Duration) -> bool {
        let first = self.turns.front().and_then(|id| self.queues.get(id));
        first.is_some_and(|queue| queue.is_in_a_hurry() && queue.ready_at(0, now).is_some_and(|at| at <= now))
    }

    /// `cut` makes one request of what a queue has picked. It is told whether that queue is ordered.
    pub fn next(
        &mut self,
        reach: Reach,
        now: Duration,
        cut: impl FnOnce(QueueId, bool, Pick, &Waiting) -> Cut,
    ) -> Next {
        self.follow(reach);
        let moving = self.own_flights().filter(|flight| !flight.is_stalled).count();
        let mut earliest = match self.unreachable {
            _ if self.is_in_a_hurry(now) => now,
            _ if moving >= self.pace.limit() => Duration::MAX,
            Some(_) if moving > 0 => Duration::MAX,
            probing => probing.map_or(now, |probing| probing.next),
        };
        if earliest > now {
            return Next::Wait(earliest);
        }
        let loads = self.loads();
        earliest = Duration::MAX;
        let turn = self.turns.iter().position(|id| {
            let Load { moving, stalled } = loads.get(id).copied().unwrap_or_default();
            let queue = self.queues.get(id).filter(|_| stalled < MOST_STALLED);
            earliest =
                earliest.min(queue.and_then(|queue| queue.ready_at(moving, now)).unwrap_or(Duration::MAX));
            earliest <= now
        });
        let Some(id) = turn.and_then(|turn| self.turns.remove(turn)) else { return Next::Wait(earliest) };
        self.turns.push_back(id);
        let take = |queue: &mut Queue| {
            let is_ordered = queue.is_ordered();
            queue.take(now, |pick, waiting| cut(id, is_ordered, pick, waiting))
        };
        let Some(attempt) = self.queues.get_mut(&id).and_then(take) else {
            self.forget_if_finished(id);
            return Next::Wait(now);
        };
        let start = self.pace.begin(moving + 1);
        self.fly(id, attempt, start);
        Next::Send(Turn { queue: id, item: attempt.item, origin: attempt.origin })
    }

    /// `parts` take the place of a group that is split. `took` is how long the answer took to come.
    pub fn settle(
        &mut self,
        position: Position,
        parts: Option<[Item; 2]>,
        meaning: &Arc<Meaning>,
        took: Duration,
        now: Duration,
    ) -> Vec<Change> {
        let Some(Flight { queue: id, attempt, start, is_stalled, is_overtaken }) =
            self.flights.remove(&position)
        else {
            return Vec::new();
        };
        let Some(queue) = self.queues.get_mut(&id) else { return Vec::new() };
        let changes = queue.settle(attempt, parts, meaning, now, &mut self.rng);
        let has_not_had_its_turn = meaning.verdict == Verdict::Unreachable && attempt.origin != Origin::Live;
        if has_not_had_its_turn || queue.is_in_a_hurry() {
            self.turns.retain(|other| *other != id);
            self.turns.push_front(id);
        }
        match meaning.verdict {
            Verdict::NotTried | Verdict::Damaged => {}
            Verdict::Unreachable => {
                self.unreachable.get_or_insert_default().failed(true, now, &mut self.rng);
            }
            _ => self.unreachable = None,
        }
        if matches!(meaning.verdict.kind(), Kind::Stored | Kind::Bad) {
            // One that others have passed while it stood still was slow by itself, and says nothing about the link.
            if !(is_stalled && is_overtaken) {
                self.pace.answered(start, attempt.item.size, took);
            }
            for flight in self.flights.values_mut().filter(|flight| flight.queue == id && flight.is_stalled) {
                flight.is_overtaken |= flight.attempt.sent_at < attempt.sent_at;
            }
        }
        self.forget_if_finished(id);
        changes
    }

    pub fn live_success(&mut self, id: QueueId, credential: u32, now: Duration) {
        self.queues.entry(id).and_modify(|queue| queue.succeeded(credential, now, now));
        self.unreachable = None;
    }

    fn fly(&mut self, queue: QueueId, attempt: Attempt, start: Start) {
        let flight = Flight { queue, attempt, start, is_stalled: false, is_overtaken: false };
        self.flights.insert(attempt.item.position, flight);
    }

    fn own_flights(&self) -> impl Iterator<Item = &Flight> {
        self.flights.values().filter(|flight| flight.attempt.origin != Origin::Live)
    }

    fn loads(&self) -> HashMap<QueueId, Load> {
        let mut loads = HashMap::<_, Load>::new();
        for flight in self.own_flights() {
            let load = loads.entry(flight.queue).or_default();
            load.moving += usize::from(!flight.is_stalled);
            load.stalled += usize::from(flight.is_stalled && !flight.is_overtaken);
        }
        loads
    }

    /// When connections can be made again the link's speed may differ, so the pace starts afresh.
    fn follow(&mut self, reach: Reach) {
        let is_back = std::mem::replace(&mut self.reach, reach) == Reach::Down && reach == Reach::Up;
        if is_back && self.unreachable.take().is_some() {
            self.pace.restart();
        }
    }

    pub fn forget_if_finished(&mut self, id: QueueId) {
        if self.queues.get(&id).is_some_and(Queue::is_finished) {
            self.queues.remove(&id);
            self.turns.retain(|other| *other != id);
        }
        if self.queues.is_empty() {
            self.pace.restart();
        }
    }
}
