//! How many bytes this process has sent out and received, by purpose.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy)]
pub enum Purpose {
    Cloud,
    Feed,
    Reports,
    Issuers,
}

const NAMES: [&str; 4] = ["cloud", "feed", "reports", "issuers"];

static COUNTS: [[AtomicU64; 2]; NAMES.len()] = [const { [const { AtomicU64::new(0) }; 2] }; NAMES.len()];

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Bytes {
    pub sent: u64,
    pub received: u64,
}

impl Purpose {
    pub fn sent(self, bytes: usize) {
        COUNTS[self as usize][0].fetch_add(bytes as u64, Relaxed);
    }

    pub fn received(self, bytes: usize) {
        COUNTS[self as usize][1].fetch_add(bytes as u64, Relaxed);
    }
}

pub fn totals() -> BTreeMap<String, Bytes> {
    let read = |[sent, received]: &[AtomicU64; 2]| Bytes {
        sent: sent.load(Relaxed),
        received: received.load(Relaxed),
    };
    NAMES.iter().zip(&COUNTS).map(|(name, counts)| ((*name).into(), read(counts))).collect()
}
