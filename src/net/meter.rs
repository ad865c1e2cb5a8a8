//! How far a TCP connection's bytes have got.
//!
//! A write only fills a buffer. On a thin link the bytes may leave minutes later, and only the
//! kernel knows whether they are still moving.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::Poll;

use crossbeam_utils::atomic::AtomicCell;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::bytes::Purpose;

pub struct Meter {
    written: AtomicU64,
    received: AtomicU64,
    last_write: AtomicCell<Write>,
    /// How often the buffers in front of the socket have been emptied, and what had been written by the last time.
    flushes: AtomicU64,
    flushed: AtomicU64,
    /// An estimate, from above, of what those buffers have been given since. Zero where nobody counts that.
    buffered: AtomicU64,
    /// The most that was ever seen delivered. The kernel counts our own close as one more byte that is not.
    delivered: AtomicU64,
    was_ended_by_peer: AtomicBool,
    socket: Mutex<SocketState>,
}

/// A place in what the connection has been given to send.
#[derive(Clone, Copy)]
pub struct Mark {
    flushes: u64,
    /// It lies before this many written bytes.
    before: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Write {
    Taken,
    Blocked,
    /// It failed, or the socket has been closed since.
    Impossible,
}

enum SocketState {
    Open(RawFd),
    Closed { unacknowledged: u64 },
}

impl Meter {
    /// The bytes that the kernel has taken.
    pub fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    /// The bytes that the other end's TCP has acknowledged. It costs a system call.
    pub fn delivered(&self) -> u64 {
        let written = self.written();
        let delivered = written.saturating_sub(match *self.socket.lock() {
            SocketState::Open(socket) => unacknowledged(socket),
            SocketState::Closed { unacknowledged } => unacknowledged,
        });
        self.delivered.fetch_max(delivered, Relaxed).max(delivered)
    }

    pub fn mark(&self) -> Mark {
        /// What HTTP/2 may still hold of a frame, in a buffer of its own.
        const LAST_FRAME: u64 = 2048;
        let buffered = self.buffered.load(Relaxed);
        let before =
            if buffered == 0 { u64::MAX } else { self.flushed.load(Relaxed) + buffered + LAST_FRAME };
        Mark { flushes: self.flushes.load(Relaxed), before }
    }

    /// Whether the other end's TCP has acknowledged all that came before the mark. It costs a system call.
    pub fn has_delivered(&self, mark: &mut Mark) -> bool {
        if self.flushes.load(Relaxed) > mark.flushes {
            mark.before = mark.before.min(self.flushed.load(Relaxed));
        }
        self.delivered() >= mark.before
    }

    /// For a connection that many streams share, whose buffers may never be empty.
    pub fn note_buffered(&self, count: usize) {
        let with_tls = count + count / 512 + 32;
        self.buffered.fetch_add(with_tls as u64, Relaxed);
    }

    pub fn note_flush(&self) {
        self.flushed.store(self.written(), Relaxed);
        self.buffered.store(0, Relaxed);
        self.flushes.store(self.flushes.load(Relaxed) + 1, Relaxed);
    }

    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    /// Whether the kernel refused the last write, so that more is waiting in this process.
    pub fn is_blocked(&self) -> bool {
        self.last_write.load() == Write::Blocked
    }

    /// Whether the other end closed or reset it, as opposed to this end or the network.
    pub fn was_ended_by_peer(&self) -> bool {
        self.was_ended_by_peer.load(Relaxed)
    }

    /// With the error that ended it, or none for a close.
    pub fn note_end(&self, error: Option<io::ErrorKind>) {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        let is_the_peers = matches!(error, None | Some(BrokenPipe | ConnectionReset | UnexpectedEof));
        self.was_ended_by_peer.store(is_the_peers, Relaxed);
    }

    pub fn is_dead(&self) -> bool {
        self.last_write.load() == Write::Impossible
    }
}

/// Keeps a meter up to date. It must be dropped before its socket is closed.
pub(super) struct Recorder(pub Arc<Meter>);

impl Recorder {
    pub fn new(stream: &TcpStream) -> Self {
        Self(Arc::new(Meter {
            written: AtomicU64::new(0),
            received: AtomicU64::new(0),
            last_write: AtomicCell::new(Write::Taken),
            flushes: AtomicU64::new(0),
            flushed: AtomicU64::new(0),
            buffered: AtomicU64::new(0),
            delivered: AtomicU64::new(0),
            was_ended_by_peer: AtomicBool::new(false),
            socket: Mutex::new(SocketState::Open(stream.as_raw_fd())),
        }))
    }

    pub fn note_write(&self, outcome: &Poll<io::Result<usize>>) {
        self.0.last_write.store(match outcome {
            Poll::Ready(Ok(_)) => Write::Taken,
            Poll::Ready(Err(_)) => Write::Impossible,
            Poll::Pending => Write::Blocked,
        });
        if let Poll::Ready(Ok(count)) = outcome {
            self.0.written.fetch_add(*count as u64, Relaxed);
            Purpose::Cloud.sent(*count);
        }
    }

    pub fn note_read(&self, count: usize) {
        self.0.received.fetch_add(count as u64, Relaxed);
        Purpose::Cloud.received(count);
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.0.last_write.store(Write::Impossible);
        let mut state = self.0.socket.lock();
        if let SocketState::Open(socket) = *state {
            *state = SocketState::Closed { unacknowledged: unacknowledged(socket) };
        }
    }
}

#[allow(unsafe_code, reason = "no crate offers SIOCOUTQ safely")]
fn unacknowledged(socket: RawFd) -> u64 {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one int, or nothing if it fails.
    unsafe { libc::ioctl(socket, libc::TIOCOUTQ, &raw mut bytes) };
    bytes.try_into().unwrap_or(0)
}
