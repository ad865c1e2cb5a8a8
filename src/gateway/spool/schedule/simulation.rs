//! A schedule, a link and a cloud in virtual time.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Changes, Fate, Item, Next, Schedule};
use crate::gateway::spool::answer::{Meaning, Verdict};
use crate::gateway::spool::request::{Marks, Position, QueueId};
use crate::gateway::upstream::link::Reach;

/// The default of `parallel`.
const CEILING: usize = 160;
const TICK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Link {
    pub bytes_per_second: f64,
    pub round_trip: Duration,
    pub jitter: Duration,
}

impl Link {
    pub fn of(kbit: u32, round_trip_ms: u64) -> Self {
        Self {
            bytes_per_second: f64::from(kbit) * 125.0,
            round_trip: Duration::from_millis(round_trip_ms),
            jitter: Duration::ZERO,
        }
    }
}

/// One request's journey.
#[derive(Clone, Copy, Debug)]
pub struct Try {
    pub position: Position,
    pub agent: u64,
    pub sent: Duration,
    pub answered: Duration,
    /// How many others were under way as it left.
    pub others: usize,
    pub verdict: Verdict,
}

/// What the cloud says, and after how long.
#[derive(Default)]
pub struct Reply {
    pub verdict: Verdict,
    pub delay: Duration,
    pub retry_after: Option<Duration>,
}

impl From<Verdict> for Reply {
    fn from(verdict: Verdict) -> Self {
        Self { verdict, ..Self::default() }
    }
}

struct Stored {
    agent: u64,
    item: Item,
    fate: Fate,
}

struct Flight {
    journey: Try,
    uploaded: Duration,
    retry_after: Option<Duration>,
}

/// Each agent is a tenant of its own, with one queue.
pub struct Simulation {
    pub now: Duration,
    pub link: Link,
    pub ordered: bool,
    pub tries: Vec<Try>,
    schedule: Schedule,
    disk: BTreeMap<Position, Stored>,
    flights: Vec<Flight>,
    link_free_at: Duration,
    rng: fastrand::Rng,
}

impl Simulation {
    pub fn new(link: Link) -> Self {
        Self {
            now: Duration::ZERO,
            link,
            ordered: false,
            tries: Vec::new(),
            schedule: Schedule::new(fastrand::Rng::with_seed(1)),
            disk: BTreeMap::new(),
            flights: Vec::new(),
            link_free_at: Duration::ZERO,
            rng: fastrand::Rng::with_seed(2),
        }
    }

    /// Positions count from 0.
    pub fn queue(&mut self, agent: u64, count: usize, size: u32) {
        for _ in 0..count {
            let item = Item { position: self.disk.len() as Position, size, marks: Marks::default() };
            self.disk.insert(item.position, Stored { agent, item, fate: Fate::Queued });
            self.schedule.queue(queue_of(agent), agent, self.ordered).add(item);
        }
    }

    pub fn live_success(&mut self, agent: u64) {
        let changes = self.schedule.live_success(queue_of(agent), self.now);
        self.write(changes);
    }

    /// Forgets everything but the disk.
    pub fn restart(&mut self) {
        self.schedule = Schedule::new(self.rng.fork());
        self.flights.clear();
        for Stored { agent, item, fate } in self.disk.values() {
            if *fate == Fate::Queued || *fate == Fate::Dead && item.marks.may_revive {
                self.schedule.queue(queue_of(*agent), *agent, self.ordered).add(*item);
            }
        }
        for id in self.schedule.queues().keys().copied().collect::<Vec<_>>() {
            self.schedule.resume(id, "", self.now);
        }
    }

    /// Stops early if the schedule has nothing left.
    pub fn run<R: Into<Reply>>(&mut self, seconds: u64, mut cloud: impl FnMut(&Try) -> R) {
        let end = self.now + Duration::from_secs(seconds);
        while self.now < end && !self.schedule.queues().is_empty() {
            let wake = self.send(&mut cloud);
            let answer = self.flights.iter().map(|flight| flight.journey.answered.min(self.now + TICK)).min();
            self.now = wake.min(answer.unwrap_or(end)).min(end);
            self.receive();
        }
    }

    pub fn with_fate(&self, fate: Fate) -> Vec<Position> {
        self.disk.values().filter(|stored| stored.fate == fate).map(|stored| stored.item.position).collect()
    }

    pub fn tries_of(&self, position: Position) -> usize {
        self.tries.iter().filter(|journey| journey.position == position).count()
    }

    /// How many requests the schedule knows to be queued or under way.
    pub fn scheduled(&self) -> usize {
        self.schedule.queues().values().map(super::Queue::len).sum()
    }

    pub fn dead_under_way(&self) -> usize {
        self.flights.iter().filter(|flight| self.disk[&flight.journey.position].fate == Fate::Dead).count()
    }

    /// Returns when more can be sent.
    fn send<R: Into<Reply>>(&mut self, cloud: &mut impl FnMut(&Try) -> R) -> Duration {
        for flight in &self.flights {
            self.schedule.note_still(flight.journey.position, self.now.saturating_sub(flight.uploaded));
        }
        while self.flights.len() < CEILING {
            let turn = match self.schedule.next(Reach::Up, self.now) {
                Next::Send(turn) => turn,
                Next::Wait(until) => return until,
            };
            let upload = Duration::from_secs_f64(f64::from(turn.item.size) / self.link.bytes_per_second);
            self.link_free_at = self.link_free_at.max(self.now) + upload;
            let travel = self.link.round_trip + self.link.jitter.mul_f64(self.rng.f64());
            let mut journey = Try {
                position: turn.item.position,
                agent: turn.queue.holder,
                sent: self.now,
                answered: self.link_free_at + travel,
                others: self.flights.len(),
                verdict: Verdict::NotTried,
            };
            let reply = cloud(&journey).into();
            journey.verdict = reply.verdict;
            journey.answered += reply.delay;
            self.tries.push(journey);
            self.flights.push(Flight {
                journey,
                uploaded: self.link_free_at,
                retry_after: reply.retry_after,
            });
        }
        Duration::MAX
    }

    fn receive(&mut self) {
        while let Some(at) = self.flights.iter().position(|flight| flight.journey.answered <= self.now) {
            let Flight { journey, retry_after, .. } = self.flights.remove(at);
            let meaning = Meaning { verdict: journey.verdict, retry_after, ..Meaning::default() };
            let changes = self.schedule.settle(journey.position, &meaning, self.now - journey.sent, self.now);
            self.write(changes);
        }
    }

    fn write(&mut self, changes: Changes) {
        for (item, fate) in changes {
            let stored = self.disk.get_mut(&item.position).unwrap();
            assert_ne!(stored.fate, Fate::Delivered, "request {} was deleted already", item.position);
            stored.item = item;
            stored.fate = fate;
        }
    }
}

fn queue_of(agent: u64) -> QueueId {
    QueueId { holder: agent, route: 0 }
}
