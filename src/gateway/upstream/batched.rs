//! A socket on which many requests leave in one write.
//!
//! h2 flushes after each body, which would cost every request a TLS record and a system call.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf};

use crate::net::meter::Meter;
use crate::net::tcp::Socket;

/// Its clones stay in one task, so the lock is never contended.
#[derive(Clone)]
pub struct Batched(Arc<Mutex<Buffered>>);

struct Buffered {
    socket: BufWriter<Box<dyn Socket>>,
    meter: Arc<Meter>,
    has_read: bool,
}

impl Batched {
    pub fn new(socket: Box<dyn Socket>, meter: Arc<Meter>) -> Self {
        Self(Arc::new(Mutex::new(Buffered {
            socket: BufWriter::with_capacity(63 * 1024, socket),
            meter,
            has_read: false,
        })))
    }

    pub fn has_read(&self) -> bool {
        self.0.lock().has_read
    }

    /// The real flush, for when the connection has no more to say.
    pub fn poll_send(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().socket).poll_flush(cx)
    }

    fn write(
        &self,
        write: impl FnOnce(Pin<&mut BufWriter<Box<dyn Socket>>>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let mut buffered = self.0.lock();
        let count = ready!(write(Pin::new(&mut buffered.socket)))?;
        buffered.meter.note_buffered(count);
        Poll::Ready(Ok(count))
    }
}

impl AsyncRead for Batched {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let mut buffered = self.0.lock();
        let outcome = Pin::new(&mut buffered.socket).poll_read(cx, buf);
        buffered.has_read |= outcome.is_ready();
        outcome
    }
}

impl AsyncWrite for Batched {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.write(|socket| socket.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.write(|socket| socket.poll_write_vectored(cx, parts))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().socket).poll_shutdown(cx)
    }
}
