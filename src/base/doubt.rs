//! Something that is valid, but probably not what its author meant.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Doubt {
    /// Each of these is a whole sentence.
    pub state: String,
    pub consequence: String,
    pub next_step: String,
}

impl Doubt {
    pub fn new(state: String, consequence: &str, next_step: &str) -> Self {
        Self { state, consequence: consequence.into(), next_step: next_step.into() }
    }
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.state, self.consequence, self.next_step)
    }
}
