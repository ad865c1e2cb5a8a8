//! Counting and logging failed TLS handshakes, by cause and address.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use parking_lot::Mutex;

use crate::net::tls::trouble::{self, Trouble};

const MAX_SOURCES: usize = 100;
/// A source is logged again after this long.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct FailedHandshakes(Mutex<State>);

#[derive(Default)]
struct State {
    by_cause: BTreeMap<&'static str, u64>,
    /// The latest first.
    sources: VecDeque<Source>,
    /// Keeps a flood from many addresses to two lines a second.
    quiet_until: Duration,
}

/// One address's failures of one kind.
#[derive(Clone)]
pub struct Source {
    pub address: IpAddr,
    pub trouble: Trouble,
    pub count: u64,
    pub first: Duration,
    pub last: Duration,
    next_log: Duration,
}

impl FailedHandshakes {
    pub(super) fn note(&self, address: IpAddr, error: &io::Error, now: Duration) {
        let trouble = trouble::with_a_client(error);
        let mut state = self.0.lock();
        *state.by_cause.entry(trouble.cause).or_default() += 1;
        let known =
            state.sources.iter().position(|source| source.address == address && source.trouble == trouble);
        let mut source = known.and_then(|at| state.sources.remove(at)).unwrap_or(Source {
            address,
            trouble,
            count: 0,
            first: now,
            last: now,
            next_log: now,
        });
        source.count += 1;
        source.last = now;
        if now >= source.next_log && now + LOG_INTERVAL / 6 >= state.quiet_until {
            source.next_log = now + LOG_INTERVAL;
            state.quiet_until = state.quiet_until.max(now) + Duration::from_millis(500);
            tracing::info!(%address, cause = trouble.cause, count = source.count, "a TLS handshake failed: {trouble} ({error})");
        }
        state.sources.push_front(source);
        state.sources.truncate(MAX_SOURCES);
    }

    pub fn by_cause(&self) -> BTreeMap<&'static str, u64> {
        self.0.lock().by_cause.clone()
    }

    pub fn sources(&self) -> Vec<Source> {
        self.0.lock().sources.iter().cloned().collect()
    }
}
