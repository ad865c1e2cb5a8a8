//! How much of the disk the spool takes, and whose that is.

use std::collections::HashMap;

#[derive(Default)]
pub struct Usage {
    pub total: u64,
    by_holder: HashMap<u64, u64>,
}

impl Usage {
    pub fn of(&self, holder: u64) -> u64 {
        self.by_holder.get(&holder).copied().unwrap_or(0)
    }

    /// Something of this holder's has gone from one size to another.
    pub fn change(&mut self, holder: u64, from: u64, to: u64) {
        self.total = (self.total + to).saturating_sub(from);
        match (self.of(holder) + to).saturating_sub(from) {
            0 => self.by_holder.remove(&holder),
            own => self.by_holder.insert(holder, own),
        };
    }
}
