//! How much of a request's body one try has sent.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Context;

use bytes::{Buf, Bytes};
use crossbeam_utils::atomic::AtomicCell;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use crate::net::meter::{Mark, Meter};

/// Shared between a try's body, its pieces, and whoever waits for its answer.
pub(super) struct Sending {
    pub meter: Arc<Meter>,
    /// Where the body ends in the connection, once all of it has been written.
    end: Mutex<Option<Mark>>,
    supply: AtomicCell<Supply>,
    /// Bytes that the connection has been given and not yet written out, and those that it has.
    pending: AtomicU64,
    written: AtomicU64,
    awaiting_its_end: AtomicWaker,
}

/// Where the rest of the body is.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Supply {
    /// The connection can have more as soon as it asks.
    #[default]
    Ready,
    AwaitsAgent,
    /// The connection has been given all of it.
    Ended,
    /// Some of it will never be sent. This is final.
    Cut,
}

impl Sending {
    pub fn new(meter: Arc<Meter>) -> Self {
        let (supply, pending, written, awaiting_its_end) = Default::default();
        Self { meter, end: Mutex::default(), supply, pending, written, awaiting_its_end }
    }

    /// Whether the other end's TCP has acknowledged all of the body. It may cost a system call.
    pub fn is_delivered(&self) -> bool {
        self.end.lock().as_mut().is_some_and(|end| self.meter.has_delivered(end))
    }

    pub fn supply(&self) -> Supply {
        self.supply.load()
    }

    pub fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    pub fn is_whole(&self) -> bool {
        self.supply() == Supply::Ended && self.pending.load(Relaxed) == 0
    }

    pub fn is_over(&self) -> bool {
        self.is_whole() || self.supply() == Supply::Cut
    }

    /// Whether there are bytes that wait for the connection alone.
    pub fn has_bytes_waiting(&self) -> bool {
        self.supply() == Supply::Ready || self.pending.load(Relaxed) > 0
    }

    pub fn wake_when_over(&self, cx: &Context<'_>) {
        self.awaiting_its_end.register(cx.waker());
    }

    pub fn set_supply(&self, supply: Supply) {
        if self.supply() != Supply::Cut {
            self.supply.store(supply);
            self.note_if_over();
        }
    }

    pub fn track(self: &Arc<Self>, bytes: Bytes) -> Piece {
        self.pending.fetch_add(bytes.len() as u64, Relaxed);
        Piece { bytes, sending: self.clone() }
    }

    fn note_if_over(&self) {
        if self.is_whole() {
            *self.end.lock() = Some(self.meter.mark());
        }
        if self.is_over() {
            self.awaiting_its_end.wake();
        }
    }
}

/// Part of a body, which notes when the connection writes it out or throws it away.
pub struct Piece {
    bytes: Bytes,
    sending: Arc<Sending>,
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
        self.sending.pending.fetch_sub(count as u64, Relaxed);
        self.sending.written.fetch_add(count as u64, Relaxed);
        self.sending.note_if_over();
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        if !self.bytes.is_empty() {
            self.sending.pending.fetch_sub(self.bytes.len() as u64, Relaxed);
            self.sending.set_supply(Supply::Cut);
        }
    }
}
