//! Refused requests that named no known caller. Their address or their key's start may still show whose they were.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::clock::Time;

const MAX_STRAYS: usize = 100;
/// As much of a key as any record's prefix has.
const START: usize = 16;
const LOOKS_A_SECOND: u64 = 50;

#[derive(Clone)]
pub struct Stray {
    pub address: IpAddr,
    /// Empty for a request with no key. It is never shown or saved.
    pub key_start: Vec<u8>,
    pub code: &'static str,
    pub detail: String,
    pub first: Time,
    pub last: Time,
}

#[derive(Default)]
pub struct Strays {
    /// The latest first.
    recent: Mutex<VecDeque<Stray>>,
    /// The second of uptime, times `LOOKS_A_SECOND`, plus the looks taken in it.
    looks: AtomicU64,
}

impl Strays {
    /// Keeps the cost of a flood of refusals to one read each.
    pub fn may_look(&self, now: Duration) -> bool {
        let first = now.as_secs() * LOOKS_A_SECOND;
        let next = |looks: u64| (looks < first + LOOKS_A_SECOND).then(|| looks.max(first) + 1);
        self.looks.fetch_update(Relaxed, Relaxed, next).is_ok()
    }

    pub fn note(&self, address: IpAddr, key: &[u8], code: &'static str, detail: String, now: Time) {
        let key_start = key[..key.len().min(START)].to_vec();
        let mut recent = self.recent.lock();
        let same = recent.iter().position(|stray| stray.address == address && stray.key_start == key_start);
        let first = same.and_then(|at| recent.remove(at)).map_or(now, |earlier| earlier.first);
        recent.push_front(Stray { address, key_start, code, detail, first, last: now });
        recent.truncate(MAX_STRAYS);
    }

    pub fn all(&self) -> Vec<Stray> {
        self.recent.lock().iter().cloned().collect()
    }
}
