//! How far a TCP connection's bytes have got.
//!
//! A write only fills a buffer. On a thin link the bytes may leave minutes later, and only the
//! kernel knows whether they are still moving.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;

use crossbeam_utils::atomic::AtomicCell;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::bytes::Purpose;

pub struct Meter {
    written: AtomicU64,
    received: AtomicU64,
    last_write: AtomicCell<Write>,
    socket: Mutex<SocketState>,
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
        written.saturating_sub(match *self.socket.lock() {
            SocketState::Open(socket) => unacknowledged(socket),
            SocketState::Closed { unacknowledged } => unacknowledged,
        })
    }

    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    /// Whether the kernel refused the last write, so that more is waiting in this process.
    pub fn is_blocked(&self) -> bool {
        self.last_write.load() == Write::Blocked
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
            socket: Mutex::new(SocketState::Open(stream.as_raw_fd())),
        }))
    }

    pub fn note_write(&self, outcome: &Poll<std::io::Result<usize>>) {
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
