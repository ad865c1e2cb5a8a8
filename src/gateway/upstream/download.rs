//! An answer's body on its way from the cloud.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::http2;
use super::pool::{Http1, Pool};
use crate::net::confirmed::Confirmed;
use crate::net::server::BoxError;

pub struct Download {
    source: Transport,
    ahead: Option<Box<Ahead>>,
}

enum Transport {
    /// The connection goes back to its pool once the body has been read to its end.
    Http1(Incoming, Option<(Http1, Arc<Pool>)>),
    Http2(Confirmed<http2::Download>),
}

/// What has been read to judge the answer, and is still to be passed on.
#[derive(Default)]
pub struct Ahead {
    pub data: BytesMut,
    pub trailers: Option<HeaderMap>,
    pub is_whole: bool,
    failure: Option<BoxError>,
}

impl Download {
    pub(super) fn http1(body: Incoming, connection: Http1, pool: Arc<Pool>) -> Self {
        Self { source: Transport::Http1(body, Some((connection, pool))), ahead: None }
    }

    pub(super) fn http2(body: http2::Download) -> Self {
        Self { source: Transport::Http2(Confirmed::new(body)), ahead: None }
    }

    /// Keeps later requests off its connection.
    pub fn retire_connection(&mut self) {
        match &mut self.source {
            Transport::Http1(_, lease) => *lease = None,
            Transport::Http2(body) => body.get_ref().retire_connection(),
        }
    }

    /// Reads until `enough` bytes are at hand, or the body ends. It may be cancelled.
    pub async fn read_ahead(&mut self, enough: usize) {
        let ahead = self.ahead.get_or_insert_default();
        while ahead.data.len() < enough && !ahead.is_whole && ahead.failure.is_none() {
            match std::future::poll_fn(|cx| self.source.poll_frame(cx)).await {
                Some(Ok(frame)) => {
                    ahead.is_whole = frame.is_trailers() || self.source.is_end_stream();
                    match frame.into_data() {
                        Ok(piece) => ahead.data.extend_from_slice(&piece),
                        Err(frame) => ahead.trailers = frame.into_trailers().ok(),
                    }
                }
                Some(Err(error)) => ahead.failure = Some(error),
                None => ahead.is_whole = true,
            }
        }
    }

    pub fn ahead(&self) -> Option<&Ahead> {
        self.ahead.as_deref()
    }
}

impl Transport {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let next = match self {
            Self::Http1(body, _) => ready!(Pin::new(body).poll_frame(cx)).transpose()?,
            // As text, or hyper would pass the cloud's reset code on, and some mean "ended well".
            Self::Http2(body) => {
                return Pin::new(body).poll_frame(cx).map_err(|error| error.to_string().into());
            }
        };
        if next.as_ref().is_none_or(Frame::is_trailers) {
            self.give_back();
        }
        Poll::Ready(next.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body, _) => body.is_end_stream(),
            Self::Http2(body) => body.is_end_stream(),
        }
    }

    fn give_back(&mut self) {
        if let Self::Http1(_, lease) = self
            && let Some((connection, pool)) = lease.take()
        {
            pool.give_back(connection);
        }
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        if self.is_end_stream() {
            self.give_back();
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Some(ahead) = &mut self.ahead {
            if !ahead.data.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(ahead.data.split().freeze()))));
            }
            if let Some(error) = ahead.failure.take() {
                return Poll::Ready(Some(Err(error)));
            }
            if ahead.is_whole {
                return Poll::Ready(ahead.trailers.take().map(Frame::trailers).map(Ok));
            }
        }
        self.source.poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        let holds_more =
            |ahead: &Ahead| !ahead.data.is_empty() || ahead.trailers.is_some() || ahead.failure.is_some();
        self.source.is_end_stream() && !self.ahead().is_some_and(holds_more)
    }

    fn size_hint(&self) -> SizeHint {
        let rest = match &self.source {
            Transport::Http1(body, _) => body.size_hint(),
            Transport::Http2(body) => body.size_hint(),
        };
        let held = self.ahead().map_or(0, |ahead| ahead.data.len() as u64);
        rest.exact().map_or_else(SizeHint::new, |rest| SizeHint::with_exact(rest.saturating_add(held)))
    }
}
