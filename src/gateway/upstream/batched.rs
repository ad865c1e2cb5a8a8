//! A socket on which many requests leave in one write.
//!
//! h2 flushes after each body, which would cost every request a TLS record and a system call.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf};

use crate::net::tcp::Socket;

/// Its clones stay in one task, so the lock is never contended.
#[derive(Clone)]
pub struct Batched(Arc<Mutex<BufWriter<Box<dyn Socket>>>>);

impl Batched {
    pub fn new(socket: Box<dyn Socket>) -> Self {
        Self(Arc::new(BufWriter::with_capacity(63 * 1024, socket).into()))
    }

    /// Runs the connection that writes to this socket, and flushes whenever it has no more to say.
    pub async fn drive<C: Future>(&self, connection: C) {
        let mut connection = std::pin::pin!(connection);
        std::future::poll_fn(|cx| {
            let has_ended = connection.as_mut().poll(cx).is_ready();
            let has_failed = matches!(Pin::new(&mut *self.0.lock()).poll_flush(cx), Poll::Ready(Err(_)));
            if has_ended || has_failed { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

impl AsyncRead for Batched {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_read(cx, buf)
    }
}

impl AsyncWrite for Batched {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.0.lock()).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.0.lock()).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_shutdown(cx)
    }
}
