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

    /// A holder's only request may exceed its share. Keys that only the cloud knows may be any customer's,
    /// so together they get half of the spool, and each gets at most half of that.
    pub fn fits_share(&self, holder: u64, bytes: u64, config: &SpoolConfig) -> bool {
        let own = self.of(holder);
        let mut share = config.share.0;
        if Caller::is_vouched_holder(holder) {
            if self.vouched > 0 && self.vouched + bytes > config.max_size.0 / 2 {
                return false;
            }
            share = share.min(config.max_size.0 / 4);
        }
        own == 0 || own + bytes <= share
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
