//! Bodies to and from a client, with the limits that hyper leaves to us.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::{Instant, Sleep};

use super::activity::Close;
use super::peer::{Busy, Peer};
use super::stream_wait::StreamWait;
use super::streams::{STREAM, StreamMemory, Unsent};
use crate::base::refusal::Refusal;
use crate::base::settings::units::Size;
use crate::net::confirmed::Confirmed;

/// An unwanted body up to this size is read and thrown away, which keeps its connection usable.
const WORTH_DISCARDING: u64 = 1 << 20;
const CUT_OFF: Refusal = Refusal::BadRequest("The request's body was cut off or malformed.");

/// Times a silence. It sets no timer unless there is something to wait for.
#[derive(Default)]
struct StallTimer {
    timer: Option<Pin<Box<Sleep>>>,
    waiting: bool,
}

impl StallTimer {
    fn reset(&mut self) {
        self.waiting = false;
    }

    /// Whoever waits is not woken, and goes on waiting for the whole `length`.
    fn restart(&mut self, length: Duration) {
        if let Some(timer) = &mut self.timer {
            timer.as_mut().reset(Instant::now() + length);
        }
    }

    fn poll_expired(&mut self, cx: &mut Context<'_>, length: Duration) -> Poll<()> {
        let timer = match (&mut self.timer, std::mem::replace(&mut self.waiting, true)) {
            (Some(timer), true) => timer,
            (Some(timer), false) => {
                timer.as_mut().reset(Instant::now() + length);
                timer
            }
            (unset, _) => unset.insert(Box::pin(tokio::time::sleep(length))),
        };
        timer.as_mut().poll(cx)
    }
}

pub struct RequestBody {
    /// Absent once the body has ended or failed. Until then its connection is busy, even if it has been answered.
    incoming: Option<Confirmed<Incoming>>,
    peer: Arc<Peer>,
    /// Present for HTTP/2.
    stream: Option<Arc<StreamWait>>,
    /// Its number on the connection.
    request: u32,
    /// The client sends nothing until the body is first polled.
    awaits_continue: bool,
    most: Size,
    seen: u64,
    stall_timeout: Duration,
    stall_timer: StallTimer,
}

impl RequestBody {
    pub(super) fn new(
        incoming: Incoming,
        peer: Arc<Peer>,
        stream: Option<Arc<StreamWait>>,
        awaits_continue: bool,
    ) -> Self {
        let incoming = (!incoming.is_end_stream()).then(|| Confirmed::new(incoming));
        let request = peer.activity.begin_body(incoming.is_none());
        if incoming.is_some() {
            peer.activity.begin_job();
        }
        let most = peer.limits().max_body;
        let stall_timeout = peer.limits().stall_timeout.0;
        Self {
            incoming,
            peer,
            stream,
            request,
            awaits_continue,
            most,
            seen: 0,
            stall_timeout,
            stall_timer: StallTimer::default(),
        }
    }

    /// Sets the largest size, and refuses a body that is declared to be larger.
    pub fn limit(&mut self, most: Size) -> Result<(), Refusal> {
        self.most = most;
        if self.size_hint().lower() > most.0 { Err(Refusal::BodyTooLarge(most)) } else { Ok(()) }
    }

    /// Lets a body of unknown length, which may be a stream, stay silent for at least this long.
    pub fn allow_silence(&mut self, length: Duration) {
        if self.size_hint().exact().is_none() {
            self.stall_timeout = self.stall_timeout.max(length);
        }
    }

    /// The silence so far does not count against the client.
    pub fn excuse_silence(&mut self) {
        self.stall_timer.restart(self.stall_timeout);
    }

    /// Has the 100 that the client waits for sent now. No data can come before it.
    pub fn send_continue(&mut self) {
        if let Some(incoming) = &mut self.incoming
            && std::mem::take(&mut self.awaits_continue)
        {
            let _ = Pin::new(incoming).poll_frame(&mut Context::from_waker(Waker::noop()));
        }
    }

    /// Reads it all, telling `on_growth` of each piece. Trailers are dropped.
    pub async fn whole(
        mut self,
        mut on_growth: impl FnMut(u64) -> Result<(), Refusal>,
    ) -> Result<Bytes, Refusal> {
        let mut whole = BytesMut::new();
        while let Some(frame) = self.frame().await {
            let Ok(piece) = frame?.into_data() else { continue };
            on_growth(piece.len() as u64)?;
            if whole.is_empty() && self.is_end_stream() {
                return Ok(piece);
            }
            whole
                .reserve(piece.len().saturating_add(Size(self.size_hint().lower().min(self.most.0)).bytes()));
            whole.extend_from_slice(&piece);
        }
        Ok(whole.freeze())
    }

    fn take_incoming(&mut self) -> Option<Confirmed<Incoming>> {
        self.incoming.take().inspect(|_| self.peer.activity.end_job())
    }

    fn finish(&mut self) {
        self.take_incoming();
        self.peer.activity.end_body(self.request);
    }

    fn fail<T>(&mut self, refusal: Refusal) -> Poll<Option<Result<T, Refusal>>> {
        self.take_incoming();
        self.peer.activity.abandon_input();
        Poll::Ready(Some(Err(refusal)))
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let this = self.get_mut();
        let Some(incoming) = &mut this.incoming else { return Poll::Ready(None) };
        this.awaits_continue = false;
        let Poll::Ready(next) = Pin::new(&mut *incoming).poll_frame(cx) else {
            ready!(this.stall_timer.poll_expired(cx, this.stall_timeout));
            return this.fail(Refusal::BodyTimeout);
        };
        this.stall_timer.reset();
        // A client may leave its answer unread for as long as it is sending.
        this.peer.activity.note_progress();
        if let Some(stream) = &this.stream {
            stream.excuse();
        }
        match next {
            Some(Ok(frame)) => {
                this.seen += frame.data_ref().map_or(0, |data| data.len() as u64);
                if this.seen > this.most.0 {
                    return this.fail(Refusal::BodyTooLarge(this.most));
                }
                if incoming.is_end_stream() {
                    this.finish();
                }
                Poll::Ready(Some(Ok(frame)))
            }
            None if incoming.size_hint().lower() == 0 => {
                this.finish();
                Poll::Ready(None)
            }
            _ => this.fail(CUT_OFF),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.as_ref().map_or(SizeHint::with_exact(0), Confirmed::size_hint)
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        let Some(mut incoming) = self.take_incoming() else { return };
        if self.awaits_continue || incoming.size_hint().lower() > WORTH_DISCARDING {
            return self.peer.activity.abandon_input();
        }
        // A small body has usually arrived with its head.
        let arrived = Pin::new(&mut incoming).poll_frame(&mut Context::from_waker(Waker::noop()));
        match arrived {
            Poll::Ready(Some(Err(_))) => return,
            Poll::Ready(None) => return self.finish(),
            _ if incoming.is_end_stream() => return self.finish(),
            _ => {}
        }
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(discard(
                incoming,
                self.request,
                Busy::new(self.peer.clone()),
                StreamMemory::new(&self.peer, STREAM),
            ));
        }
    }
}

async fn discard(incoming: Confirmed<Incoming>, request: u32, busy: Busy, _memory: StreamMemory) {
    let peer = &busy.0;
    let mut rest = http_body_util::Limited::new(incoming, Size(WORTH_DISCARDING).bytes());
    let read = async {
        while rest.frame().await.transpose().ok()?.is_some() {}
        Some(())
    };
    match tokio::time::timeout(peer.limits().head_timeout.0, read).await {
        Ok(Some(())) => peer.activity.end_body(request),
        _ => peer.activity.abandon_input(),
    }
}

/// An answer's body, which keeps its connection busy and shows when the client stops reading.
pub(super) struct Tracked<B> {
    pub body: B,
    pub busy: Busy,
    /// HTTP/1.0 marks the end of a body of unknown length by closing, so until then a close must be a reset.
    pub ends_by_closing: bool,
    /// Present for HTTP/2.
    pub stream: Option<(StreamMemory, Arc<StreamWait>)>,
}

impl<B: Body<Data = Bytes> + Unpin> Body for Tracked<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let mut next = Pin::new(&mut self.body).poll_frame(cx);
        if let Some((_, wait)) = &self.stream {
            wait.set(next.is_ready());
            next = next.map_ok(|frame| frame.map_data(|piece| Unsent::track(piece, &self.busy.0)));
        }
        let next = ready!(next);
        let is_last = |frame: &Frame<_>| frame.is_trailers() || self.body.is_end_stream();
        if self.ends_by_closing && next.as_ref().is_none_or(|next| next.as_ref().is_ok_and(is_last)) {
            self.busy.0.activity.close_by(Close::Clean);
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
