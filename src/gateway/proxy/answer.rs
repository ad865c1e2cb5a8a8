//! An answer's body on its way to the client.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body, Frame, SizeHint};

use crate::gateway::upstream::download::Download;
use crate::gateway::upstream::upload::STREAM_MEMORY;
use crate::net::server::memory::{Bounds, Reservation};
use crate::net::server::{BoxError, StallTimer};

pub enum ResponseBody {
    Own(Bytes),
    WithTrailers(Bytes, Option<Box<HeaderMap>>),
    Relayed(Box<Relay>),
}

pub struct Relay {
    body: Download,
    timeout: Duration,
    stall_timer: StallTimer,
    _reservation: Reservation,
}

impl ResponseBody {
    pub fn relay(body: Download, reservation: Reservation, timeout: Duration) -> Self {
        Self::Relayed(Box::new(Relay {
            body,
            timeout,
            stall_timer: StallTimer::default(),
            _reservation: reservation,
        }))
    }
}

/// Counts what an answer will hold on to while a slow client reads it. Returns whether that fits.
pub fn make_room(body: &Download, reservation: &mut Reservation, bounds: Bounds) -> bool {
    /// A request's own reservation covers this much.
    const SMALL: u64 = 4096;
    let size = body.size_hint().exact().unwrap_or(u64::MAX).min(STREAM_MEMORY);
    size <= SMALL || body.is_end_stream() || reservation.add_answer(size, bounds)
}

impl From<Bytes> for ResponseBody {
    fn from(bytes: Bytes) -> Self {
        Self::Own(bytes)
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let relay = match self.get_mut() {
            Self::Own(bytes) => {
                return Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))));
            }
            Self::WithTrailers(bytes, trailers) if bytes.is_empty() => {
                return Poll::Ready(trailers.take().map(|trailers| Ok(Frame::trailers(*trailers))));
            }
            Self::WithTrailers(bytes, _) => return Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Relayed(relay) => relay,
        };
        let Poll::Ready(next) = Pin::new(&mut relay.body).poll_frame(cx) else {
            ready!(relay.stall_timer.poll_expired(cx, relay.timeout));
            return Poll::Ready(Some(Err("the cloud's answer stalled".into())));
        };
        relay.stall_timer.reset();
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Own(bytes) => bytes.is_empty(),
            Self::WithTrailers(_, trailers) => trailers.is_none(),
            Self::Relayed(relay) => relay.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Own(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::WithTrailers(..) => SizeHint::new(),
            Self::Relayed(relay) => relay.body.size_hint(),
        }
    }
}
