//! Feeding a request's body to its HTTP/2 stream.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Buf;
use h2::{Reason, SendStream};
use hyper::body::Body;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::sending::{Piece, Sending};
use super::upload::Upload;

/// The upload goes on for as long as this is kept.
pub(super) enum Uploader {
    /// h2 has been given the whole body.
    Queued(Mutex<Outgoing>),
    /// The task's result holds the stream, until h2 has written what it was given.
    Pumping { _task: AbortOnDropHandle<Outgoing> },
}

/// Resets its stream if it is dropped with part of the body unsent. h2 would keep that until the window opens.
pub(super) struct Outgoing {
    stream: SendStream<Piece>,
    sending: Arc<Sending>,
}

impl Uploader {
    pub fn start(mut upload: Upload, stream: SendStream<Piece>) -> Self {
        let mut out = Outgoing { stream, sending: upload.sending.clone() };
        if let Some(whole) = upload.take_whole() {
            // A failure here shows in the answer.
            let _ = out.stream.send_data(whole, true);
            return Self::Queued(out.into());
        }
        let pumping = tokio::spawn(async move {
            if pump(upload, &mut out.stream).await.is_none() {
                out.stream.send_reset(Reason::CANCEL);
            }
            out
        });
        Self::Pumping { _task: AbortOnDropHandle::new(pumping) }
    }

    /// Whether the cloud has reset the stream to say that it needs no more. Only a whole body is ever sent again.
    pub fn is_declined(&self) -> bool {
        let Self::Queued(out) = self else { return true };
        let reset = out.lock().stream.poll_reset(&mut Context::from_waker(Waker::noop()));
        matches!(reset, Poll::Ready(Ok(Reason::NO_ERROR | Reason::CANCEL | Reason::STREAM_CLOSED)))
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        if !self.sending.is_whole() {
            self.stream.send_reset(Reason::CANCEL);
        }
    }
}

/// `None` if either the agent or the cloud cut it short.
async fn pump(mut upload: Upload, out: &mut SendStream<Piece>) -> Option<()> {
    loop {
        let next = poll_fn(|cx| match out.poll_reset(cx) {
            Poll::Ready(_) => Poll::Ready(None),
            Poll::Pending => Pin::new(&mut upload).poll_frame(cx).map(Some),
        });
        let Some(frame) = next.await?.transpose().ok()? else {
            return out.send_data(upload.empty_piece(), true).ok();
        };
        let piece = match frame.into_data() {
            Ok(piece) => piece,
            Err(frame) => return out.send_trailers(frame.into_trailers().ok()?).ok(),
        };
        // Waiting for the window keeps h2 from buffering the whole body.
        out.reserve_capacity(piece.remaining());
        while piece.has_remaining() && out.capacity() == 0 {
            poll_fn(|cx| out.poll_capacity(cx)).await?.ok()?;
        }
        let is_last = upload.is_end_stream();
        out.send_data(piece, is_last).ok()?;
        if is_last {
            return Some(());
        }
    }
}
