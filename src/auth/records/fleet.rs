//! What a box and its store tell each other besides records: the box's report, and central limits.

use serde::{Deserialize, Serialize};

use crate::base::clock::Time;

const MAX_ITEMS: usize = 20;
const MAX_TEXT: usize = 300;

/// To the store this is untrusted text. Fields that it does not know are dropped.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub version: String,
    pub faults: Vec<String>,
    pub backlog: Backlog,
    pub dead_letters: u64,
    pub agents: AgentCounts,
    /// Of the listener's certificate that expires first.
    pub certificate_expires_at: Option<Time>,
    pub limits: LimitsInForce,
    /// The box is shutting down.
    pub is_stopping: bool,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Backlog {
    pub count: u64,
    pub bytes: u64,
    pub age_seconds: u64,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct AgentCounts {
    pub active: usize,
    /// Silent, refused, or unable to connect.
    pub in_trouble: usize,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LimitsInForce {
    pub revision: Option<i64>,
    /// Central limits that no route of this box names.
    pub unused: Vec<String>,
    /// Why some could not be applied.
    pub problem: Option<String>,
    pub opted_out: bool,
}

impl Report {
    pub fn cut_short(&mut self) {
        self.faults.truncate(MAX_ITEMS);
        self.limits.unused.truncate(MAX_ITEMS);
        let texts = self.faults.iter_mut().chain(&mut self.limits.unused).chain(&mut self.limits.problem);
        for text in texts.chain([&mut self.version]) {
            text.truncate(text.floor_char_boundary(MAX_TEXT));
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CentralLimits {
    /// Whether they are for this box alone, and so beat those for all.
    pub is_own: bool,
    pub revision: i64,
    /// `[limits.NAME]` tables.
    pub text: String,
}
