//! A request's body on its way to the cloud, kept so that it can be sent again.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use super::headers::clean_trailers;
use super::sending::{Piece, Sending, Supply};
use crate::auth::identity::credential::Places;
use crate::base::refusal::Refusal;
use crate::net::meter::Meter;
use crate::net::server::RequestBody;
use crate::net::server::memory::{Bounds, Reservation};

/// A body up to this size is read whole, so that it leaves in one write.
pub const SMALL: u64 = 64 * 1024;
/// What any request under way is counted as, body or not.
pub const MIN_MEMORY: u64 = 16 * 1024;
/// The buffers that a streamed body fills on its way through.
pub const STREAM_MEMORY: u64 = 2 * SMALL;
/// A cloud that turns a stream down has let it send one window at most, and few open a larger one.
const MAX_KEPT: usize = 2 << 20;

/// What to set aside before reading a body. One of unknown length is counted as it comes.
pub fn memory_for(body: &RequestBody) -> u64 {
    match body.size_hint().exact() {
        Some(size) if size > SMALL => STREAM_MEMORY,
        size => size.unwrap_or(0).max(MIN_MEMORY),
    }
}

#[derive(Clone)]
pub enum Payload {
    Whole(Bytes),
    Streamed(Arc<Mutex<Stream>>),
}

impl Payload {
    pub async fn from_client(
        mut body: RequestBody,
        reservation: &Reservation,
        bounds: Bounds,
        places: &Arc<Places>,
    ) -> Result<Self, Refusal> {
        body.send_continue();
        if body.size_hint().exact().is_some_and(|size| size <= SMALL) {
            return Ok(Self::Whole(body.whole(|_| Ok(())).await?));
        }
        Ok(Self::streamed(Vec::new(), body, reservation, bounds, places))
    }

    /// `start` has been read from the body already, under the reservation.
    pub fn streamed(
        start: Vec<u8>,
        rest: RequestBody,
        reservation: &Reservation,
        bounds: Bounds,
        places: &Arc<Places>,
    ) -> Self {
        let stream = Stream {
            length: rest.size_hint().exact().map(|length| length + start.len() as u64),
            body: rest,
            places: places.clone(),
            read: start.len(),
            kept: start,
            keeps: true,
            trailers: None,
            failure: None,
            reader: 0,
            covered: reservation.bytes(),
            memory: reservation.sibling(),
            bounds,
        };
        Self::Streamed(Arc::new(Mutex::new(stream)))
    }

    /// The body from its start, unless too much of it has gone by.
    pub(super) fn upload(&self, meter: &Arc<Meter>) -> Option<Upload> {
        let source = match self {
            Self::Whole(bytes) => Reader::Whole(bytes.clone()),
            Self::Streamed(shared) => {
                let mut stream = shared.lock();
                if !stream.keeps {
                    return None;
                }
                stream.reader += 1;
                Reader::Streamed {
                    stream: shared.clone(),
                    reader: stream.reader,
                    offset: 0,
                    has_ended: false,
                }
            }
        };
        let upload = Upload { source, sending: Sending::new(meter.clone()).into() };
        upload.sending.set_supply(upload.supply());
        Some(upload)
    }

    pub(super) fn can_repeat(&self) -> bool {
        match self {
            Self::Whole(_) => true,
            Self::Streamed(stream) => stream.lock().keeps,
        }
    }

    /// Why the client's side of it failed, if it did.
    pub(super) fn failure(&self) -> Option<Refusal> {
        if let Self::Streamed(stream) = self { stream.lock().failure.clone() } else { None }
    }

    /// The answer has begun, so no further try will be made.
    pub(super) fn note_answer(&self) -> AgentSide {
        let Self::Streamed(shared) = self else { return AgentSide::default() };
        let mut stream = shared.lock();
        stream.keeps = false;
        let bytes = stream.memory.bytes();
        stream.memory.become_answer(bytes);
        AgentSide(Arc::downgrade(shared))
    }
}

/// The body that an agent may still be sending, as its answer sees it.
#[derive(Default)]
pub(super) struct AgentSide(Weak<Mutex<Stream>>);

impl AgentSide {
    /// An agent may stay silent for as long as the answer moves.
    pub fn excuse_silence(&self) {
        if let Some(stream) = self.0.upgrade() {
            stream.lock().body.excuse_silence();
        }
    }
}

/// A client's body, and what has been read of it so far.
pub struct Stream {
    places: Arc<Places>,
    body: RequestBody,
    length: Option<u64>,
    read: usize,
    kept: Vec<u8>,
    keeps: bool,
    trailers: Option<HeaderMap>,
    failure: Option<Refusal>,
    /// The try that may read. A connection that failed can still hold an earlier one.
    reader: u32,
    /// What the request's own reservation covers, and what is counted beyond that.
    covered: u64,
    memory: Reservation,
    bounds: Bounds,
}

impl Stream {
    fn poll_at(
        &mut self,
        offset: usize,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        if let Some(again @ [_, ..]) = self.kept.get(offset..) {
            let piece = Bytes::copy_from_slice(&again[..again.len().min(SMALL as usize)]);
            return Poll::Ready(Some(Ok(Frame::data(piece))));
        }
        if let Some(trailers) = &self.trailers {
            return Poll::Ready(Some(Ok(Frame::trailers(trailers.clone()))));
        }
        let Some(mut frame) = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()? else {
            return Poll::Ready(None);
        };
        if let Some(trailers) = frame.trailers_mut() {
            clean_trailers(trailers, &self.places);
            self.trailers = Some(trailers.clone());
        }
        if let Some(piece) = frame.data_ref() {
            self.take_in(piece)?;
        }
        Poll::Ready(Some(Ok(frame)))
    }

    fn take_in(&mut self, piece: &[u8]) -> Result<(), Refusal> {
        self.read = self.read.saturating_add(piece.len());
        let counted = self.covered + self.memory.bytes();
        let needed = (self.read as u64).min(STREAM_MEMORY);
        if needed > counted {
            self.memory.grow(needed - counted, self.bounds)?;
        }
        let more = (self.read as u64).saturating_sub(counted.max(needed));
        self.keeps =
            self.keeps && self.read <= MAX_KEPT && (more == 0 || self.memory.try_grow(more, self.bounds));
        if self.keeps {
            self.kept.extend_from_slice(piece);
        } else {
            self.kept = Vec::new();
            self.memory.give_back(self.memory.bytes().min(counted.saturating_sub(STREAM_MEMORY)));
        }
        Ok(())
    }
}

/// One try's reading of a payload.
pub struct Upload {
    source: Reader,
    pub(super) sending: Arc<Sending>,
}

enum Reader {
    Whole(Bytes),
    Streamed { stream: Arc<Mutex<Stream>>, reader: u32, offset: usize, has_ended: bool },
}

impl Upload {
    /// All of it at once, if it is in memory.
    pub(super) fn take_whole(&mut self) -> Option<Piece> {
        let Reader::Whole(bytes) = &mut self.source else { return None };
        let whole = self.sending.track(std::mem::take(bytes));
        self.sending.set_supply(Supply::Ended);
        Some(whole)
    }

    fn supply(&self) -> Supply {
        if self.is_end_stream() { Supply::Ended } else { Supply::Ready }
    }

    pub(super) fn empty_piece(&self) -> Piece {
        self.sending.track(Bytes::new())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if self.sending.supply() != Supply::Ended {
            self.sending.set_supply(Supply::Cut);
        }
    }
}

impl Reader {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        match self {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            // In slices, since hyper copies each into its buffer.
            Self::Whole(bytes) => {
                Poll::Ready(Some(Ok(Frame::data(bytes.split_to(bytes.len().min(SMALL as usize))))))
            }
            Self::Streamed { has_ended: true, .. } => Poll::Ready(None),
            Self::Streamed { stream, reader, offset, has_ended } => {
                let mut stream = stream.lock();
                if *reader != stream.reader {
                    return Poll::Ready(Some(Err(Refusal::UpstreamUnreachable)));
                }
                let next = ready!(stream.poll_at(*offset, cx));
                match &next {
                    Some(Ok(frame)) if let Some(piece) = frame.data_ref() => {
                        *offset = offset.saturating_add(piece.len())
                    }
                    Some(Err(refusal)) => stream.failure = Some(refusal.clone()),
                    _ => *has_ended = true,
                }
                Poll::Ready(next)
            }
        }
    }
}

impl Body for Upload {
    type Data = Piece;
    type Error = Refusal;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Piece>, Refusal>>> {
        let next =
            self.source.poll_next(cx).map_ok(|frame| frame.map_data(|bytes| self.sending.track(bytes)));
        self.sending.set_supply(if next.is_pending() { Supply::AwaitsAgent } else { self.supply() });
        next
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Reader::Whole(bytes) => bytes.is_empty(),
            Reader::Streamed { stream, offset, has_ended, .. } => {
                let stream = stream.lock();
                let is_read =
                    *offset == stream.read && stream.body.is_end_stream() && stream.trailers.is_none();
                *has_ended || is_read && stream.failure.is_none()
            }
        }
    }

    fn size_hint(&self) -> SizeHint {
        let left = match &self.source {
            Reader::Whole(bytes) => Some(bytes.len() as u64),
            Reader::Streamed { stream, offset, .. } => {
                stream.lock().length.map(|length| length.saturating_sub(*offset as u64))
            }
        };
        left.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
