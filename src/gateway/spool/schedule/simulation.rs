//! A schedule, a link and a cloud in virtual time.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Change, Cut, Fate, Item, Next, Origin, Pick, Schedule};
use crate::gateway::spool::answer::{Meaning, Verdict};
use crate::gateway::spool::entry::LaneId;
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
    pub origin: Origin,
    pub credential: u32,
    pub blames_credential: bool,
    /// How many answers had come as it left.
    pub answers_before: usize,
}

/// What the cloud says, and after how long.
#[derive(Default)]
pub struct Reply {
    pub verdict: Verdict,
    pub delay: Duration,
    pub retry_after: Option<Duration>,
    pub blames_credential: bool,
}

impl From<Verdict> for Reply {
    fn from(verdict: Verdict) -> Self {
        Self { verdict, ..Self::default() }
    }
}

#[derive(Clone, Copy)]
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
    /// The agents whose queues are ordered.
    pub ordered: Vec<u64>,
    pub tries: Vec<Try>,
    /// The credential that new requests come with.
    pub credential: u32,
    /// Each answer so far, in the order in which they came.
    pub answers: Vec<Try>,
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
            ordered: Vec::new(),
            tries: Vec::new(),
            credential: 1,
            answers: Vec::new(),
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
            let position = self.disk.len() as Position;
            let (lane, credential) = (LaneId(agent as u32), self.credential);
            let item = Item { lane, position, last: position, count: 1, size, credential, ..Item::default() };
            self.disk.insert(position, Stored { agent, item, fate: Fate::Queued });
            self.take_up(position);
        }
    }

    /// Neighbours join in runs, as the requests of a pack do.
    fn take_up(&mut self, position: Position) {
        let Stored { agent, item, .. } = self.disk[&position];
        let follows = self
            .disk
            .range(..position)
            .rfind(|(_, other)| other.agent == agent)
            .map(|(position, _)| *position);
        self.schedule.queue(queue_of(agent), self.ordered.contains(&agent)).add(item, follows);
    }

    pub fn live_success(&mut self, agent: u64) {
        self.schedule.live_success(queue_of(agent), self.credential, self.now);
    }

    /// Forgets everything but the disk.
    pub fn restart(&mut self) {
        self.flights.clear();
        self.reload();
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

    pub fn fate(&self, position: Position) -> Fate {
        self.disk[&position].fate
    }

    pub fn tries_of(&self, position: Position) -> usize {
        self.tries.iter().filter(|journey| journey.position == position).count()
    }

    /// As `spool retry --dead`.
    pub fn retry_dead(&mut self) {
        for position in self.with_fate(Fate::Dead) {
            let stored = self.disk.get_mut(&position).unwrap();
            (stored.fate, stored.item.marks) = (Fate::Queued, Marks::default());
            let (id, span) = (queue_of(stored.agent), stored.item.span());
            let span = self.schedule.remove(id, span);
            self.take_up_all(|item| item.span().overlaps(span));
            self.schedule.start_afresh(id);
        }
    }

    /// As an edit to the config, which builds the queues anew while requests are under way.
    pub fn reload(&mut self) {
        self.schedule = Schedule::new(self.rng.fork());
        self.take_up_all(|_| true);
        for Flight { journey, .. } in &self.flights {
            let (id, item) = (queue_of(journey.agent), self.disk[&journey.position].item);
            self.schedule.queue(id, self.ordered.contains(&journey.agent));
            self.schedule.adopt(id, item, journey.origin, self.now);
        }
    }

    fn take_up_all(&mut self, is_wanted: impl Fn(&Item) -> bool) {
        let is_tried = |stored: &&Stored| stored.fate == Fate::Queued || stored.item.marks.may_revive;
        let is_flying =
            |item: &Item| self.flights.iter().any(|flight| flight.journey.position == item.position);
        let items = self.disk.values().filter(is_tried).map(|stored| stored.item);
        let positions = Vec::from_iter(
            items.filter(|item| is_wanted(item) && !is_flying(item)).map(|item| item.position),
        );
        positions.into_iter().for_each(|position| self.take_up(position));
    }

    pub fn is_paused(&self, agent: u64) -> bool {
        self.schedule.queues().get(&queue_of(agent)).is_some_and(|queue| queue.pause().is_some())
    }

    /// Returns when more can be sent.
    fn send<R: Into<Reply>>(&mut self, cloud: &mut impl FnMut(&Try) -> R) -> Duration {
        for flight in &self.flights {
            self.schedule.note_still(flight.journey.position, self.now.saturating_sub(flight.uploaded));
        }
        while self.flights.len() < CEILING {
            let turn =
                match self.schedule.next(Reach::Up, self.now, |_, _, pick, _| cut_one(pick, &self.disk)) {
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
                origin: turn.origin,
                credential: turn.item.credential,
                blames_credential: false,
                answers_before: self.answers.len(),
            };
            let reply = cloud(&journey).into();
            (journey.verdict, journey.blames_credential) = (reply.verdict, reply.blames_credential);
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
            let Try { verdict, blames_credential, .. } = journey;
            let meaning = Meaning { verdict, retry_after, blames_credential, ..Meaning::default() };
            self.answers.push(journey);
            let changes = self.schedule.settle(
                journey.position,
                None,
                &meaning.into(),
                self.now - journey.sent,
                self.now,
            );
            self.write(changes);
        }
    }

    fn write(&mut self, changes: Vec<Change>) {
        for Change { item, fate, .. } in changes {
            for stored in self.disk.range_mut(item.position..=item.last).map(|(_, stored)| stored) {
                if stored.item.lane == item.lane {
                    assert_ne!(
                        stored.fate,
                        Fate::Delivered,
                        "request {} was deleted already",
                        stored.item.position
                    );
                    (stored.item.marks, stored.fate) = (item.marks, fate);
                }
            }
        }
    }
}

/// Takes one request out of a run.
fn cut_one(Pick { item: run, nth, .. }: Pick, disk: &BTreeMap<Position, Stored>) -> Cut {
    let members = disk
        .range(run.position..=run.last)
        .map(|(_, stored)| stored.item)
        .filter(|item| item.lane == run.lane);
    let members = Vec::from_iter(members);
    assert_eq!(members.len(), run.count as usize);
    let part = |part: &[Item]| {
        let (first, last) = part.first().zip(part.last())?;
        Some(Item {
            position: first.position,
            last: last.position,
            count: part.len() as u32,
            size: first.size,
            ..run
        })
    };
    let (before, rest) = members.split_at(nth as usize);
    Cut {
        request: part(&rest[..1]),
        used: Vec::new(),
        rest: [before, &rest[1..]].into_iter().filter_map(part).collect(),
    }
}

fn queue_of(agent: u64) -> QueueId {
    QueueId { holder: agent, route: 0 }
}
