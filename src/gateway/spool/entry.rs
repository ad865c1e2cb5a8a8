//! What the spool knows of a request besides its bytes.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::request::{Destination, Marks, Position};
use crate::base::clock::Time;
use crate::gateway::config::spool::{Joining, Promise};

/// What the requests of one pack have in common: whose they are, and where they go. It is stored in the clear.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Lane {
    pub holder: u64,
    pub destination: Destination,
    pub route: String,
    pub subject: Option<String>,
    pub tenant: Option<String>,
    #[serde(default, skip_serializing_if = "Promise::is_none")]
    pub promise: Promise,
}

/// Stands for a lane while the database is open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LaneId(pub u32);

/// All requests of one lane from one position to another.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Span {
    pub lane: LaneId,
    pub first: Position,
    pub last: Position,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub position: Position,
    pub id: Arc<str>,
    pub queued_at: Time,
    /// Of its head and body, as they came.
    pub size: u32,
    /// Neighbours mostly share it.
    pub state: Arc<State>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    /// Tells the keys and tokens of one caller apart. Zero where that is not known.
    pub credential: u32,
    /// Whether `queued_at` is more than a guess.
    pub knew_time: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_ends_at: Option<Time>,
    #[serde(skip_serializing_if = "Marks::is_empty")]
    pub marks: Marks,
    pub form: Form,
    /// Why it is a dead letter, if it is one, and the length of the answer that is kept with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dead: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub answer_size: Option<u32>,
    /// When `keep_dead` first saw it as a dead letter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dead_since: Option<Time>,
}

/// What may have been stored is sent again in the same form.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Form {
    /// The cloud has not stored it.
    #[default]
    Free,
    /// By itself, and as it came.
    Alone,
    /// Joined with all others that have this number.
    Group { number: u32, joining: Joining },
}

impl Span {
    pub fn of(lane: LaneId, position: Position) -> Self {
        Self { lane, first: position, last: position }
    }

    pub fn holds(self, position: Position) -> bool {
        (self.first..=self.last).contains(&position)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.lane == other.lane && self.first <= other.last && other.first <= self.last
    }

    pub fn with(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last), ..self }
    }
}

impl State {
    /// It is queued, or shown as a dead letter only meanwhile.
    pub fn is_tried(&self) -> bool {
        self.dead.is_none() || self.marks.may_revive
    }

    pub fn group(&self) -> Option<u32> {
        if let Form::Group { number, .. } = self.form { Some(number) } else { None }
    }
}
