//! Whose turn it is, among the queues for one upstream. No I/O: the time and the answers are passed in.

mod pace;
mod queue;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
mod timing;

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use self::pace::{Pace, Start};
pub use self::queue::{Changes, Fate, Item, Queue};
use self::queue::{InFlight, Origin, RUN};
use self::timing::Probing;
use super::answer::{Meaning, Verdict};
use super::request::{Position, QueueId};
use crate::gateway::upstream::link::Reach;

/// A request that has stood still for this long waits for the cloud, and takes up no more of the link.
const STALLED: Duration = Duration::from_secs(2);

pub struct Schedule {
    queues: HashMap<QueueId, Queue>,
    /// Whoever has waited longest for a turn comes first.
    turns: VecDeque<QueueId>,
    flights: HashMap<Position, Flight>,
    pace: Pace,
    /// While no connection can be made.
    unreachable: Option<Probing>,
    /// A tenant's troubled queues share one pace of probes, and hold up no other tenant's.
    probing: HashMap<u64, Probing>,
    /// The queues that have met answers that may be anybody's, since the last one that was the cloud's own.
    ambiguous_queues: Vec<QueueId>,
    reach: Reach,
    rng: fastrand::Rng,
}

struct Flight {
    queue: QueueId,
    attempt: InFlight,
    start: Start,
    is_probe: bool,
    is_stalled: bool,
}

pub enum Next {
    Send(Turn),
    /// Nothing can go before this time, unless an answer comes.
    Wait(Duration),
}

pub struct Turn {
    pub queue: QueueId,
    pub item: Item,
    pub is_probe: bool,
    pub has_failed_before: bool,
}

impl Schedule {
    pub fn new(rng: fastrand::Rng) -> Self {
        Self {
            queues: HashMap::new(),
            turns: VecDeque::new(),
            flights: HashMap::new(),
            pace: Pace::default(),
            unreachable: None,
            probing: HashMap::new(),
            ambiguous_queues: Vec::new(),
            reach: Reach::Up,
            rng,
        }
    }

    pub fn queues(&self) -> &HashMap<QueueId, Queue> {
        &self.queues
    }

    /// The queue, which is made if there is none. It must be given a request.
    pub fn queue(&mut self, id: QueueId, tenant: u64, ordered: bool) -> &mut Queue {
        self.queues.entry(id).or_insert_with(|| {
            self.turns.push_back(id);
            Queue::new(tenant, ordered)
        })
    }

    /// After reading a queue from disk, with the reason for its last dead letter.
    pub fn resume(&mut self, id: QueueId, why: &str, now: Duration) {
        if let Some(queue) = self.queues.get_mut(&id) {
            queue.resume(&Meaning { why: why.into(), ..Meaning::default() }, now);
        }
    }

    /// Takes on an attempt that began elsewhere. Its queue must exist.
    pub fn adopt(&mut self, id: QueueId, item: Item) {
        if let Some(queue) = self.queues.get_mut(&id) {
            let attempt =
                queue.begin(item, if item.marks.may_revive { Origin::DeadLetter } else { Origin::Live });
            self.flights.insert(
                item.position,
                Flight { queue: id, attempt, start: Start::ELSEWHERE, is_probe: false, is_stalled: false },
            );
        }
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

    pub fn next(&mut self, reach: Reach, now: Duration) -> Next {
        self.follow(reach);
        let moving = self.own_flights().filter(|flight| !flight.is_stalled).count();
        if moving >= self.pace.limit() {
            return Next::Wait(Duration::MAX);
        }
        let stalled: Vec<_> =
            self.own_flights().filter(|flight| flight.is_stalled).map(|flight| flight.queue).collect();
        let probes: Vec<_> = self.flights.values().filter(|flight| flight.is_probe).collect();
        let mut earliest = Duration::MAX;
        let turn = self.turns.iter().position(|id| {
            let at = if stalled.contains(id) { None } else { self.ready_at(id, &probes) };
            earliest = earliest.min(at.unwrap_or(Duration::MAX));
            earliest <= now
        });
        let Some(id) = turn.and_then(|turn| self.turns.remove(turn)) else { return Next::Wait(earliest) };
        self.turns.push_back(id);
        let Some(queue) = self.queues.get_mut(&id) else { return Next::Wait(now) };
        let is_probe = queue.hold.is_some() || reach.is_down_for(id.holder);
        let Some(attempt) = queue.take(now) else { return Next::Wait(now + STALLED) };
        let item = attempt.item;
        let start = self.pace.begin(moving + 1);
        self.flights.insert(item.position, Flight { queue: id, attempt, start, is_probe, is_stalled: false });
        Next::Send(Turn {
            queue: id,
            item,
            is_probe,
            has_failed_before: queue.last_failure(item.position).is_some(),
        })
    }

    /// `took` is how long the answer took to come. The first change, if any, is to this request.
    pub fn settle(
        &mut self,
        position: Position,
        meaning: &Meaning,
        took: Duration,
        now: Duration,
    ) -> Changes {
        let Some(flight) = self.flights.remove(&position) else { return Vec::new() };
        let Some(queue) = self.queues.get_mut(&flight.queue) else { return Vec::new() };
        let was_held = queue.hold.is_some();
        let changes = queue.settle(flight.attempt, meaning, now, &mut self.rng);
        let tenant = queue.tenant;
        match meaning.verdict {
            Verdict::NotTried | Verdict::Damaged => {}
            Verdict::Unreachable => {
                self.unreachable.get_or_insert(Probing::new(now)).failed(now, &mut self.rng);
                if flight.attempt.origin != Origin::Live {
                    // It has not had its turn.
                    self.turns.retain(|id| *id != flight.queue);
                    self.turns.push_front(flight.queue);
                }
            }
            Verdict::Delivered | Verdict::Rejects | Verdict::Refused => {
                self.pace.answered(flight.start, flight.attempt.item.size, took);
                self.cloud_answered(tenant);
            }
            verdict => {
                self.unreachable = None;
                if matches!(verdict, Verdict::Ambiguous | Verdict::Page) {
                    self.note_ambiguous(flight.queue, meaning, now);
                } else if !was_held {
                    self.pace.failed(flight.start);
                }
                if flight.is_probe || verdict == Verdict::Outage && meaning.retry_after.is_some() {
                    let probing = self.probing.entry(tenant).or_insert(Probing::new(now));
                    probing.failed(now, &mut self.rng);
                    if verdict == Verdict::Outage {
                        probing.next = probing.next.max(now + meaning.retry_after.unwrap_or_default());
                    }
                }
            }
        }
        self.forget_if_finished(flight.queue);
        changes
    }

    pub fn live_success(&mut self, id: QueueId, now: Duration) -> Changes {
        let Some(queue) = self.queues.get_mut(&id) else { return Vec::new() };
        let changes = queue.live_success(now);
        let tenant = queue.tenant;
        self.cloud_answered(tenant);
        self.forget_if_finished(id);
        changes
    }

    fn own_flights(&self) -> impl Iterator<Item = &Flight> {
        self.flights.values().filter(|flight| flight.attempt.origin != Origin::Live)
    }

    /// When the link comes back its speed may differ, so the pace and the backoff start afresh.
    fn follow(&mut self, reach: Reach) {
        if reach == Reach::Up {
            self.unreachable = None;
        }
        if std::mem::replace(&mut self.reach, reach) == Reach::Down && reach == Reach::Up {
            self.probing.clear();
            self.pace.restart();
        }
    }

    fn ready_at(&self, id: &QueueId, probes: &[&Flight]) -> Option<Duration> {
        let queue = self.queues.get(id)?;
        let own = queue.ready_at()?;
        if queue.hold.is_none() && !self.reach.is_down_for(id.holder) {
            return Some(own);
        }
        let is_same_tenant =
            |probe: &Flight| self.queues.get(&probe.queue).is_some_and(|other| other.tenant == queue.tenant);
        if probes.iter().any(|probe| !probe.is_stalled || is_same_tenant(probe)) {
            return None;
        }
        let of_tenant = if queue.is_second_opinion() { None } else { self.probing.get(&queue.tenant) };
        Some(
            of_tenant
                .into_iter()
                .chain(&self.unreachable)
                .map(|probing| probing.next)
                .fold(own, Duration::max),
        )
    }

    fn cloud_answered(&mut self, tenant: u64) {
        self.unreachable = None;
        self.probing.remove(&tenant);
        self.ambiguous_queues.clear();
    }

    /// Counts answers such as 404 across queues. A run of them pauses those queues, even if each held one request.
    fn note_ambiguous(&mut self, id: QueueId, cause: &Meaning, now: Duration) {
        self.ambiguous_queues.push(id);
        if self.ambiguous_queues.len() >= RUN as usize {
            for id in &self.ambiguous_queues {
                if let Some(queue) = self.queues.get_mut(id).filter(|queue| queue.is_failing()) {
                    queue.pause(cause, now);
                }
            }
            self.ambiguous_queues.remove(0);
        }
    }

    fn forget_if_finished(&mut self, id: QueueId) {
        if self.queues.get(&id).is_some_and(Queue::is_finished) {
            self.queues.remove(&id);
            self.turns.retain(|other| *other != id);
        }
        if self.queues.is_empty() {
            self.probing.clear();
            self.pace.restart();
        }
    }
}
