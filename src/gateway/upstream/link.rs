//! Whether the link to an upstream is known to be down.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::backoff::Backoff;
use crate::gateway::config::upstream::UpstreamConfig;

/// One bad answer may be that request's fault. This many in a row are the link's.
const IN_A_ROW: u32 = 3;

/// What an attempt showed about the link.
pub enum Evidence<'a> {
    Answered,
    CouldNotConnect(&'a str),
    /// This credential's request met an outage's status, or got no answer.
    Failed {
        holder: u64,
        cause: &'a str,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Reach {
    #[default]
    Up,
    /// Only this credential has failed so far, so others are still worth trying.
    DownFor(u64),
    Down,
}

impl Reach {
    pub fn is_down_for(self, holder: u64) -> bool {
        self == Self::Down || self == Self::DownFor(holder)
    }
}

#[derive(Default)]
pub struct LinkState {
    /// Spares the usual request the lock.
    has_failures: AtomicBool,
    failures: Mutex<Failures>,
    /// How often the cloud has complained of too many pings.
    ping_complaints: AtomicU32,
}

#[derive(Default)]
struct Failures {
    count: u32,
    /// Whom they point at, once there are enough.
    reach: Reach,
    cause: String,
}

impl LinkState {
    pub fn reach(&self) -> Reach {
        if !self.has_failures.load(Relaxed) {
            return Reach::Up;
        }
        let failures = self.failures.lock();
        if failures.count >= IN_A_ROW { failures.reach } else { Reach::Up }
    }

    pub fn problem(&self) -> Option<String> {
        let failures = self.failures.lock();
        (failures.count >= IN_A_ROW).then(|| failures.cause.clone())
    }

    pub fn note(&self, upstream: &UpstreamConfig, evidence: Evidence<'_>) {
        let (weight, reach, cause) = match evidence {
            Evidence::Answered => return self.clear(upstream),
            Evidence::CouldNotConnect(cause) => (IN_A_ROW, Reach::Down, cause),
            Evidence::Failed { holder, cause } => (1, Reach::DownFor(holder), cause),
        };
        let mut failures = self.failures.lock();
        self.has_failures.store(true, Relaxed);
        failures.reach = if failures.count == 0 || failures.reach == reach { reach } else { Reach::Down };
        cause.clone_into(&mut failures.cause);
        let was_down = failures.count >= IN_A_ROW;
        failures.count = (failures.count + weight).min(IN_A_ROW);
        if !was_down && failures.count >= IN_A_ROW {
            tracing::warn!("the link to {} is down: {cause}", upstream.url);
        }
    }

    /// The configured interval, doubled for each complaint.
    pub(super) fn ping_interval(&self, configured: Duration) -> Duration {
        Backoff::new(configured, configured.saturating_mul(32)).after(self.ping_complaints.load(Relaxed) + 1)
    }

    pub(super) fn note_ping_complaint(&self) {
        self.ping_complaints.fetch_add(1, Relaxed);
    }

    fn clear(&self, upstream: &UpstreamConfig) {
        if !self.has_failures.load(Relaxed) {
            return;
        }
        let mut failures = self.failures.lock();
        self.has_failures.store(false, Relaxed);
        if std::mem::take(&mut *failures).count >= IN_A_ROW {
            tracing::info!("the link to {} is up again", upstream.url);
        }
    }
}
