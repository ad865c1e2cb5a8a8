//! Requests as the schedule knows them, and what can become of them.

use std::sync::Arc;
use std::time::Duration;

use crate::gateway::spool::answer::{Kind, Meaning};
use crate::gateway::spool::entry::{LaneId, Span};
use crate::gateway::spool::request::{Marks, Position};

/// Memory goes by runs, so these are long. But an edit to one reads all of it again.
const LONGEST_RUN: u32 = 512;

/// A request, or a run of them that follow each other in their lane. Once it is sent, it is one request.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Item {
    pub lane: LaneId,
    /// Of its first request, and of its last.
    pub position: Position,
    pub last: Position,
    pub count: u32,
    pub shape: Shape,
    /// Once it is sent.
    pub size: u32,
    /// The same for requests that came with one key or token.
    pub credential: u32,
    pub marks: Marks,
    /// Since the gateway started: how often it has failed, and how often it was swept after a pause.
    pub failures: u8,
    pub sweeps: u8,
    /// How often it was turned away, unblamed, while others succeeded.
    pub deferrals: u8,
}

/// How the requests of an item go.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Shape {
    /// One at a time, or merged with their neighbours.
    #[default]
    Run,
    /// Together, and with no others: they are a part of a group that was split.
    Part,
    /// The same, of a group that kept failing though it may have been stored.
    Suspect,
    /// Exactly as they have gone before, under this number.
    Group(u32),
}

/// The item whose turn it is, and which of its requests should go if not all can.
#[derive(Clone, Copy)]
pub struct Pick {
    pub item: Item,
    pub nth: u32,
    pub origin: Origin,
}

/// What the owner of the requests has made of a pick.
#[derive(Default)]
pub struct Cut {
    /// Absent if they have all gone.
    pub request: Option<Item>,
    /// Other waiting items that it has taken requests from, and what is left of those and of the pick.
    pub used: Vec<Position>,
    pub rest: Vec<Item>,
}

/// A request that is under way.
#[derive(Clone, Copy)]
pub struct Attempt {
    pub item: Item,
    pub sent_at: Duration,
    pub origin: Origin,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Origin {
    /// It was sent as it arrived, and queued meanwhile.
    #[default]
    Live,
    Queue,
    /// It left straight after a success, so a failure is likely its own.
    AfterSuccess,
    Probe,
    /// It overtakes requests of an ordered queue that keep failing.
    SecondOpinion,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Delivered,
    Queued,
    Dead,
}

/// What has become of a request, to be written to disk.
#[derive(Clone)]
pub struct Change {
    pub item: Item,
    pub fate: Fate,
    /// The answer that it is about.
    pub cause: Arc<Meaning>,
}

impl Item {
    pub fn span(&self) -> Span {
        Span { lane: self.lane, first: self.position, last: self.last }
    }

    /// Whether the requests of both could be sent as one, for all that the schedule knows.
    pub fn is_like(&self, other: &Self) -> bool {
        let gist =
            |item: &Self| (item.lane, item.shape, item.credential, item.marks.strikes, item.marks.may_revive);
        gist(self) == gist(other)
    }

    /// Takes in the item that follows it in its lane, and returns whether it could.
    pub fn extend(&mut self, next: &Self) -> bool {
        let has_room = match self.shape {
            Shape::Run => self.count + next.count <= LONGEST_RUN && self.failures == 0,
            Shape::Group(_) => true,
            Shape::Part | Shape::Suspect => false,
        };
        if has_room && self.is_like(next) {
            (self.last, self.count) = (next.last, self.count + next.count);
        }
        self.last == next.last
    }

    /// Nothing is held against a group. It is split, until the bad request stands alone.
    pub(super) fn blame(&self, cause: &Meaning) -> Kind {
        match cause.verdict.kind() {
            Kind::Doubtful | Kind::Bad if self.count > 1 => Kind::Down,
            kind => kind,
        }
    }

    pub(super) fn whole(self, origin: Origin) -> Pick {
        Pick { item: self, nth: 0, origin }
    }
}

impl Change {
    /// Nothing more is tried.
    pub fn last(item: Item, cause: &Arc<Meaning>) -> Self {
        let fate = if cause.verdict.is_delivery() { Fate::Delivered } else { Fate::Dead };
        Self { item: Item { marks: Marks::default(), ..item }, fate, cause: cause.clone() }
    }

    /// It has new marks, and is still tried.
    pub fn marked(item: Item, cause: &Arc<Meaning>) -> Self {
        Self {
            item,
            fate: if item.marks.may_revive { Fate::Dead } else { Fate::Queued },
            cause: cause.clone(),
        }
    }
}
