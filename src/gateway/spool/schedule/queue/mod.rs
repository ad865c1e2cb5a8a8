//! One credential's requests on one route.

mod pick;
mod settle;

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::timing::{Probing, Spacing};
use crate::gateway::spool::answer::Meaning;
use crate::gateway::spool::request::{Marks, Position};

/// This many failures in a row are not the requests' own.
pub const RUN: u32 = 3;
/// How often a request is sent that the cloud may be storing each time.
const MAX_UNPROVEN: u8 = 3;

/// All that memory holds of a request that has not failed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Item {
    pub position: Position,
    pub size: u32,
    pub marks: Marks,
}

/// What has become of a request, to be written to disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Delivered,
    Queued,
    Dead,
}

pub type Changes = Vec<(Item, Fate)>;

/// A request that is under way.
#[derive(Clone, Copy)]
pub struct InFlight {
    pub item: Item,
    /// Counts this queue's attempts. Answers come back in any order.
    turn: u64,
    pub origin: Origin,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// It was sent as it arrived, and queued meanwhile.
    Live,
    Queue,
    /// It died in the current run, and serves as a probe.
    DeadLetter,
}

/// A queue that sends only probes.
pub struct Hold {
    /// Paused by answers that may be anybody's, and else backed off.
    pub is_pause: bool,
    pub cause: String,
    pub blames_credential: bool,
    pub probing: Probing,
}

struct Failures {
    count: u32,
    server_errors: u32,
    since: Duration,
    due: Duration,
    why: String,
    /// The queue's successes at its first failure, and at its last.
    successes_at_first: u64,
    successes_at_last: u64,
}

/// Failures since the last success.
#[derive(Default)]
struct Streak {
    length: u32,
    first_turn: u64,
    last_death: Option<u64>,
    /// Whether its dead letters are a run, and so get another try.
    is_run: bool,
}

/// A success has shown that the requests before it were failing for reasons of their own.
#[derive(Clone, Copy)]
struct Proof {
    position: Position,
    ended_a_pause: bool,
}

#[derive(Default)]
pub struct Queue {
    pub tenant: u64,
    pub ordered: bool,
    pub hold: Option<Hold>,
    /// Oldest first.
    waiting: VecDeque<Item>,
    /// Those that have failed, in the order in which they did.
    retries: VecDeque<Item>,
    failures: HashMap<Position, Failures>,
    /// Dead letters of the current streak, oldest first.
    died: VecDeque<Item>,
    /// Dead letters that may have met a second outage, by the one of them that is being tried again to tell.
    awaiting_sample: HashMap<Position, VecDeque<Item>>,
    under_way: usize,
    turn: u64,
    successes: u64,
    streak: Streak,
    proof: Option<Proof>,
    /// From `Retry-After`.
    not_before: Duration,
    spacing: Spacing,
    /// In an ordered queue: the oldest has just failed again, so the next one is asked for a second opinion.
    skips_oldest: bool,
}

impl Queue {
    pub fn new(tenant: u64, ordered: bool) -> Self {
        Self { tenant, ordered, ..Self::default() }
    }

    /// Requests that are not dead letters.
    pub fn len(&self) -> usize {
        self.waiting.len() + self.retries.len() + self.under_way
    }

    /// Whether it has had failures since its last success, other than those put down to the requests themselves.
    pub fn is_failing(&self) -> bool {
        self.streak.length > 0
    }

    pub fn has_run(&self) -> bool {
        self.streak.is_run && !self.died.is_empty()
    }

    pub fn is_finished(&self) -> bool {
        self.len() == 0 && self.died.is_empty()
    }

    pub fn any_position(&self) -> Option<Position> {
        self.waiting
            .front()
            .or(self.died.front())
            .map(|item| item.position)
            .or_else(|| self.failures.keys().next().copied())
    }

    pub fn last_failure(&self, position: Position) -> Option<&str> {
        self.failures.get(&position).map(|failures| &*failures.why)
    }

    /// Takes in a queued request, or a dead letter that may yet get another try.
    pub fn add(&mut self, item: Item) {
        insert_sorted(if item.marks.may_revive { &mut self.died } else { &mut self.waiting }, item);
    }

    /// After reading the queue from disk: several such dead letters mean that it was paused.
    pub fn resume(&mut self, cause: &Meaning, now: Duration) {
        if self.died.len() > 1 {
            self.pause(cause, now);
        }
    }
}

fn insert_sorted(items: &mut VecDeque<Item>, item: Item) {
    items.insert(items.partition_point(|other| other.position < item.position), item);
}
