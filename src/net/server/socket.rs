//! A client's socket as hyper sees it: it notes progress, and closes without losing the answer.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::activity::{Activity, Close, Stage};
use super::connections::Slot;
use crate::base::refusal::Refusal;
use crate::net::tcp::Socket;

/// The most that hyper holds for a connection, in each direction.
pub(super) const BUFFER: usize = 64 * 1024;

/// After reading this much without a pause, a connection lets the others have a turn.
const MAX_BURST: usize = 64 * 1024;

/// A client that is still sending a refused body gets more time for each this much of it.
const LINGER_STEP: u64 = 4096;

pub(super) const HEAD_TOO_LARGE: &str = "The request's head is too large, or has too many headers.";

pub(super) type Explain = Box<dyn Fn(&Refusal) -> Bytes + Send>;

pub(super) struct ClientSocket {
    socket: Box<dyn Socket>,
    slot: Slot,
    /// Read already, and not yet handed to hyper.
    peeked: Bytes,
    /// Present for HTTP/1, where hyper answers a head that it cannot parse with a bare status.
    /// That is the only thing it ever writes unasked, and a full refusal goes out in its place.
    explain: Option<Explain>,
    explanation: Bytes,
    /// Whether the kernel is set to reset it, even if the process is killed.
    resets: bool,
    burst: usize,
    /// What has been read and thrown away while closing.
    wasted: u64,
}

impl ClientSocket {
    pub fn new(socket: Box<dyn Socket>, slot: Slot, peeked: Bytes, explain: Option<Explain>) -> Self {
        Self { socket, slot, peeked, explain, explanation: Bytes::new(), resets: false, burst: 0, wasted: 0 }
    }

    /// Hands `bytes` out again, before anything else.
    pub fn put_back(&mut self, bytes: &[u8]) {
        self.peeked = [bytes, &self.peeked].concat().into();
    }

    /// Ready once a read would not have to wait. The end of input shows again at that read.
    pub fn poll_input(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.peeked.is_empty() {
            let mut space = [MaybeUninit::uninit(); 2048];
            let mut first = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut *self).poll_read(cx, &mut first))?;
            self.put_back(first.filled());
        }
        Poll::Ready(Ok(()))
    }

    fn activity(&self) -> &Activity {
        &self.slot.peer.activity
    }

    fn note<T>(&self, poll: Poll<T>) -> Poll<T> {
        self.activity().note_write(poll.is_pending());
        poll
    }

    fn reset_on_close(&mut self, wanted: bool) {
        if std::mem::replace(&mut self.resets, wanted) != wanted {
            let _ = socket2::SockRef::from(self.socket.tcp()).set_linger(wanted.then_some(Duration::ZERO));
        }
    }

    /// Many clients read no answer until they have sent all of their body.
    fn note_waste(&mut self, count: u64) {
        let steps = self.wasted / LINGER_STEP;
        self.wasted += count;
        if self.wasted / LINGER_STEP > steps && self.wasted / 4 <= self.slot.peer.limits().max_body.0 {
            self.activity().note_progress();
        }
    }

    fn replace_bare_refusal(&mut self, written: &[u8]) -> bool {
        if !self.activity().owes_nothing() {
            return false;
        }
        let why = match written.get(..12) {
            Some(b"HTTP/1.1 400" | b"HTTP/1.0 400") => {
                "The request is not valid HTTP. If its URL holds a space, a double quote, < or >, percent-encode that."
            }
            Some(b"HTTP/1.1 431" | b"HTTP/1.0 431" | b"HTTP/1.1 414" | b"HTTP/1.0 414") => HEAD_TOO_LARGE,
            _ => return false,
        };
        let Some(explain) = self.explain.take() else { return false };
        self.explanation = explain(&Refusal::BadRequest(why));
        self.activity().abandon_input();
        true
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let burst = std::mem::take(&mut self.burst);
        if burst >= MAX_BURST {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if self.peeked.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_read(cx, buf)) {
                // Requests carry their own length, so a missing TLS goodbye hides nothing.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Poll::Ready(Ok(())),
                other => other?,
            }
        } else {
            let count = self.peeked.len().min(buf.remaining());
            buf.put_slice(&self.peeked.split_to(count));
        }
        self.burst = burst + buf.filled().len() - before;
        // Some clients send an empty line after a body, which begins no request.
        let is_text = || buf.filled()[before..].iter().any(|byte| !b"\r\n".contains(byte));
        if self.explain.is_some() && self.activity().expects_head() && is_text() {
            self.activity().begin_head();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if self.replace_bare_refusal(bytes) {
            return Poll::Ready(Ok(bytes.len()));
        }
        let must_reset = self.activity().close() == Close::Reset;
        self.reset_on_close(must_reset);
        let poll = Pin::new(&mut self.socket).poll_write(cx, bytes);
        self.note(poll)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while !this.explanation.is_empty() {
            match ready!(Pin::new(&mut this.socket).poll_write(cx, &this.explanation))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => this.explanation.advance(written),
            }
        }
        let poll = Pin::new(&mut this.socket).poll_flush(cx);
        ready!(this.note(poll))?;
        this.activity().note_flushed();
        Poll::Ready(Ok(()))
    }

    /// Closing a socket with unread input resets it, which can destroy an answer that the client
    /// has not read yet. So the input is read to its end first.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.activity().close() == Close::Reset {
            return Poll::Ready(Ok(()));
        }
        if self.activity().stage() != Stage::Lingering {
            ready!(self.as_mut().poll_flush(cx))?;
            let poll = Pin::new(&mut self.socket).poll_shutdown(cx);
            ready!(self.note(poll))?;
            if !self.activity().has_abandoned_input() {
                return Poll::Ready(Ok(()));
            }
            self.activity().enter(Stage::Lingering);
        }
        let mut waste = [0; 16 * 1024];
        loop {
            ready!(self.socket.tcp().poll_read_ready(cx))?;
            match self.socket.tcp().try_read(&mut waste) {
                Ok(count @ 1..) => {
                    self.note_waste(count as u64);
                    ready!(tokio::task::coop::poll_proceed(cx)).made_progress();
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                _ => return Poll::Ready(Ok(())),
            }
        }
    }
}

impl Drop for ClientSocket {
    fn drop(&mut self) {
        // A reset also frees what the kernel holds for a client that stopped reading.
        self.reset_on_close(self.activity().close() == Close::Reset || self.activity().is_blocked());
    }
}
