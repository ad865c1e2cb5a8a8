//! A socket that is read to its end even after a write has failed, and is not closed on bytes that are still on their way.
//!
//! A cloud that refuses a large body answers, and closes with the rest unread. That fails our next write, and HTTP
//! would give up there, with the answer still in the kernel.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

use super::watch::TAIL_INTERVAL;
use crate::net::meter::Meter;
use crate::net::tcp::Socket;

pub(super) struct ReadOn {
    socket: Box<dyn Socket>,
    meter: Arc<Meter>,
    write_failure: Option<io::ErrorKind>,
    next_look: Option<Pin<Box<Sleep>>>,
}

impl ReadOn {
    pub fn new(socket: Box<dyn Socket>, meter: Arc<Meter>) -> Self {
        Self { socket, meter, write_failure: None, next_look: None }
    }

    /// An early answer may ask for a close while the kernel still holds the body's end. Only an open socket says whether that arrives.
    fn poll_delivered(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while self.meter.delivered() < self.meter.written() {
            if let Ok(Some(error)) = self.tcp().take_error() {
                self.meter.note_end(Some(error.kind()));
            }
            if self.tcp().peer_addr().is_err() {
                break;
            }
            ready!(self.next_look.get_or_insert_with(|| Box::pin(sleep(TAIL_INTERVAL))).as_mut().poll(cx));
            self.next_look = None;
        }
        Poll::Ready(())
    }

    /// From the first failure on, writes are thrown away, and give `None`. The connection is dead, so its reads end
    /// soon, and that ends the exchange.
    fn write<T>(
        &mut self,
        write: impl FnOnce(Pin<&mut Box<dyn Socket>>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<Option<T>>> {
        if self.write_failure.is_some() {
            return Poll::Ready(Ok(None));
        }
        Poll::Ready(match ready!(write(Pin::new(&mut self.socket))) {
            Err(error)
                if matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) =>
            {
                self.write_failure = Some(error.kind());
                self.meter.note_end(self.write_failure);
                Ok(None)
            }
            outcome => outcome.map(Some),
        })
    }
}

impl Socket for ReadOn {
    fn tcp(&self) -> &TcpStream {
        self.socket.tcp()
    }
}

impl AsyncRead for ReadOn {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let outcome = ready!(Pin::new(&mut self.socket).poll_read(cx, buf));
        if buf.filled().len() == before {
            self.meter.note_end(outcome.as_ref().err().map(io::Error::kind));
        }
        outcome?;
        // The kernel reports a reset once. If a write took that, the input would seem to end cleanly.
        if buf.filled().len() == before && self.write_failure == Some(io::ErrorKind::ConnectionReset) {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ReadOn {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.write(|socket| socket.poll_write(cx, bytes)).map_ok(|count| count.unwrap_or(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if ready!(self.write(|socket| socket.poll_flush(cx)))?.is_some() {
            self.meter.note_flush();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.write_failure.is_some() {
            return Poll::Ready(Ok(()));
        }
        ready!(self.poll_delivered(cx));
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
