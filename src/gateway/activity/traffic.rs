//! Counts of requests. Each worker has its own, so counting touches nothing shared.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::base::clock::Time;

/// The upper ends of the histogram's buckets, in milliseconds.
pub const BUCKETS: [u64; 8] = [1, 5, 25, 100, 250, 1000, 5000, 30_000];
pub const SAMPLE_INTERVAL: Duration = Duration::from_secs(10);
const SAMPLES: usize = 360;

#[derive(Default)]
pub struct WorkerCounts {
    counts: Mutex<Counts>,
    /// The uptime, in seconds, at which its worker was last seen to turn.
    pub alive_at: AtomicU64,
}

#[derive(Clone, Default)]
pub struct Counts {
    /// The cloud's answers, from 1xx to 5xx.
    pub forwarded: [u64; 5],
    pub queued: u64,
    pub refused: BTreeMap<&'static str, u64>,
    /// The last one is for whatever took longer than every bucket.
    pub durations: [u64; BUCKETS.len() + 1],
    pub total_duration: Duration,
}

#[derive(Clone, Copy)]
pub enum Disposition {
    Forwarded(http::StatusCode),
    Queued,
    Refused(&'static str),
}

impl WorkerCounts {
    pub fn count(&self, disposition: Disposition, took: Duration) {
        let mut counts = self.counts.lock();
        match disposition {
            Disposition::Forwarded(status) => {
                counts.forwarded[usize::from(status.as_u16() / 100).clamp(1, 5) - 1] += 1
            }
            Disposition::Queued => counts.queued += 1,
            Disposition::Refused(code) => *counts.refused.entry(code).or_default() += 1,
        }
        counts.durations[BUCKETS.partition_point(|end| Duration::from_millis(*end) < took)] += 1;
        counts.total_duration += took;
    }
}

/// Totals since the start, and the backlog of the moment.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Sample {
    pub at: Time,
    pub accepted: u64,
    pub refused: u64,
    pub backlog: u64,
    pub backlog_bytes: u64,
    #[serde(default)]
    pub is_link_down: bool,
}

#[derive(Default)]
pub struct Traffic {
    workers: Mutex<Vec<Arc<WorkerCounts>>>,
    history: Mutex<VecDeque<Sample>>,
}

impl Traffic {
    pub fn add_worker(&self) -> Arc<WorkerCounts> {
        let counts = Arc::<WorkerCounts>::default();
        self.workers.lock().push(counts.clone());
        counts
    }

    pub fn workers_alive_since(&self, uptime: Duration) -> bool {
        self.workers.lock().iter().all(|counts| counts.alive_at.load(Relaxed) >= uptime.as_secs())
    }

    pub fn totals(&self) -> Counts {
        let mut totals = Counts::default();
        for counts in self.workers.lock().iter().map(|counts| counts.counts.lock().clone()) {
            let sums = totals.forwarded.iter_mut().chain(&mut totals.durations);
            for (sum, count) in sums.zip(counts.forwarded.into_iter().chain(counts.durations)) {
                *sum += count;
            }
            for (code, count) in counts.refused {
                *totals.refused.entry(code).or_default() += count;
            }
            totals.queued += counts.queued;
            totals.total_duration += counts.total_duration;
        }
        totals
    }

    pub fn remember(&self, sample: Sample) {
        let mut history = self.history.lock();
        history.push_back(sample);
        if history.len() > SAMPLES {
            history.pop_front();
        }
    }

    pub fn history(&self) -> Vec<Sample> {
        self.history.lock().iter().copied().collect()
    }
}
