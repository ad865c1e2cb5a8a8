//! Keeps the log at a rate that a flood cannot raise.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::auth::policy::bucket::{Allowance, Bucket};

const ALL_TOPICS: Allowance = Allowance::per_second(20);

pub struct LogThrottle {
    /// The topic and the second that each slot last logged.
    topics: [AtomicU64; 1024],
    all: Bucket,
    hasher: foldhash::quality::RandomState,
}

impl Default for LogThrottle {
    fn default() -> Self {
        Self { topics: [const { AtomicU64::new(0) }; 1024], all: Bucket::new(), hasher: Default::default() }
    }
}

impl LogThrottle {
    /// Each topic is due once a second.
    pub fn is_due(&self, topic: impl Hash, now: Duration) -> bool {
        let topic = self.hasher.hash_one(topic);
        let stamp = topic ^ now.as_secs();
        self.topics[topic as usize % self.topics.len()].swap(stamp, Relaxed) != stamp
            && self.all.take(&ALL_TOPICS, now).is_ok()
    }
}
