//! Whether a request is still getting somewhere. Only one that is not can time out.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Buf, Bytes};
use crossbeam_utils::atomic::AtomicCell;
use tokio::time::Instant;

use crate::base::clock::uptime;
use crate::net::meter::Meter;

/// What the buffers of HTTP and TLS can hold in front of a socket that is full.
const BUFFERED: u64 = 256 * 1024;
/// How much of other requests may go first on a shared connection.
const OTHERS_TURN: u64 = 4 << 20;
const LOOKS_PER_TIMEOUT: u32 = 4;
const LONGEST_INTERVAL: Duration = Duration::from_secs(1);

/// Shared between a request's body, whoever waits for its answer, and the spool.
#[derive(Default)]
pub struct Progress {
    /// Bytes of the body that the connection has been given and not yet written out, and those that it has.
    pending: AtomicU64,
    written: AtomicU64,
    supply: AtomicCell<Supply>,
    /// The uptime at which the last try began, and how long nothing has moved, in microseconds.
    began: AtomicU64,
    still_for: AtomicU64,
    is_moving: AtomicBool,
}

/// Where the rest of a request's body is.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Supply {
    /// The connection can have more as soon as it asks.
    Ready,
    AwaitsAgent,
    /// The connection has been given all of it.
    #[default]
    Ended,
}

impl Progress {
    /// How long the last try has taken, not counting the time to connect.
    pub fn elapsed(&self) -> Duration {
        uptime().saturating_sub(Duration::from_micros(self.began.load(Relaxed)))
    }

    /// Whether bytes were seen to leave at the last look.
    pub fn is_moving(&self) -> bool {
        self.is_moving.load(Relaxed)
    }

    pub fn still_for(&self) -> Duration {
        Duration::from_micros(self.still_for.load(Relaxed))
    }

    pub(super) fn begin(&self) {
        self.began.store(uptime().as_micros() as u64, Relaxed);
    }

    pub(super) fn set_supply(&self, supply: Supply) {
        self.supply.store(supply);
    }

    pub(super) fn track(self: &Arc<Self>, bytes: Bytes) -> Piece {
        self.pending.fetch_add(bytes.len() as u64, Relaxed);
        Piece { bytes, progress: self.clone() }
    }

    /// Waits for the answer until nothing has moved for `timeout`.
    pub(super) async fn wait<F: Future>(
        &self,
        mut answer: Pin<&mut F>,
        meter: &Meter,
        timeout: Duration,
    ) -> Option<F::Output> {
        let interval = (timeout / LOOKS_PER_TIMEOUT).min(LONGEST_INTERVAL);
        let mut moved_at = Instant::now();
        let mut looked_at = moved_at;
        let mut timer = pin!(tokio::time::sleep_until(moved_at + interval));
        let mut last = None;
        loop {
            tokio::select! {
                biased;
                outcome = answer.as_mut() => return Some(outcome),
                () = timer.as_mut() => {}
            }
            let look = self.look(meter, last);
            if look.has_moved {
                moved_at = looked_at;
            }
            looked_at = Instant::now();
            self.is_moving.store(look.has_moved, Relaxed);
            self.still_for.store((looked_at - moved_at).as_micros() as u64, Relaxed);
            if looked_at >= moved_at + timeout {
                return None;
            }
            last = Some(look);
            timer.as_mut().reset((looked_at + interval).min(moved_at + timeout));
        }
    }

    /// What TCP delivers counts as this request's progress for as long as part of it may lie behind that.
    fn look(&self, meter: &Meter, last: Option<Look>) -> Look {
        let written = self.written.load(Relaxed);
        let delivered = meter.delivered();
        let end = match last {
            Some(last) if last.written == written => last.end,
            _ if self.supply.load() != Supply::Ended || self.pending.load(Relaxed) > 0 => {
                meter.written() + OTHERS_TURN
            }
            _ if meter.is_blocked() => meter.written() + BUFFERED,
            _ => meter.written(),
        };
        let has_moved = match last {
            Some(last) => written > last.written || delivered > last.delivered && last.delivered < last.end,
            None => delivered < end,
        };
        Look { written, delivered, end, has_moved: has_moved || self.supply.load() == Supply::AwaitsAgent }
    }
}

#[derive(Clone, Copy)]
struct Look {
    /// Of the body.
    written: u64,
    /// Of the connection, and where in it this request ends at the latest.
    delivered: u64,
    end: u64,
    has_moved: bool,
}

/// Part of a body, which notes when the connection writes it out.
pub struct Piece {
    bytes: Bytes,
    progress: Arc<Progress>,
}

impl Buf for Piece {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        self.progress.pending.fetch_sub(count as u64, Relaxed);
        self.progress.written.fetch_add(count as u64, Relaxed);
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        if !self.bytes.is_empty() {
            self.progress.pending.fetch_sub(self.bytes.len() as u64, Relaxed);
        }
    }
}
