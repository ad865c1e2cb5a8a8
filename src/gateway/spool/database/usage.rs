//! How much of the disk the spool takes, and whose that is.

use std::collections::HashMap;

use crate::auth::policy::caller::Caller;
use crate::gateway::config::spool::SpoolConfig;

#[derive(Default)]
pub struct DiskUsage {
    pub total: u64,
    /// Of all keys that only the cloud knows.
    vouched: u64,
    by_holder: HashMap<u64, u64>,
}

impl DiskUsage {
    pub fn of(&self, holder: u64) -> u64 {
        self.by_holder.get(&holder).copied().unwrap_or(0)
    }

    /// How much too large these bytes are for the holder's share. A holder's only request may exceed that. Keys that only
    /// the cloud knows may be any customer's, so together they get half of the spool, and each gets at most half of that.
    pub fn beyond_share(&self, holder: u64, bytes: u64, config: &SpoolConfig) -> u64 {
        let beyond = |held: u64, share: u64| if held == 0 { 0 } else { (held + bytes).saturating_sub(share) };
        let (own, max_size) = (self.of(holder), config.max_size.0);
        if Caller::is_vouched_holder(holder) {
            beyond(own, config.share.0.min(max_size / 4)).max(beyond(self.vouched, max_size / 2))
        } else {
            beyond(own, config.share.0)
        }
    }

    /// Something of this holder's has gone from one size to another.
    pub fn change(&mut self, holder: u64, from: u64, to: u64) {
        self.total = (self.total + to).saturating_sub(from);
        if Caller::is_vouched_holder(holder) {
            self.vouched = (self.vouched + to).saturating_sub(from);
        }
        match (self.of(holder) + to).saturating_sub(from) {
            0 => self.by_holder.remove(&holder),
            own => self.by_holder.insert(holder, own),
        };
    }
}
