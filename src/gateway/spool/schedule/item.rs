//! A request as the schedule knows it, and what can become of it.

use std::sync::Arc;
use std::time::Duration;

use crate::gateway::spool::answer::Meaning;
use crate::gateway::spool::request::{Marks, Position};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Item {
    pub position: Position,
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
pub struct Change {
    pub item: Item,
    pub fate: Fate,
    /// The answer that it is about.
    pub cause: Arc<Meaning>,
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
