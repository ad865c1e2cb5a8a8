//! An answer's body on its way from the cloud.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use http::header::CONNECTION;
use http::{HeaderMap, Response};
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::failure::Failure;
use super::http2;
use super::pool::{Http1, Pool};
use super::sending::Supply;
use super::upload::AgentSide;
use super::watch::{Awaited, Watch};
use crate::net::confirmed::Confirmed;
use crate::net::headers::lists;
use crate::net::meter::Meter;
use crate::net::server::BoxError;

/// Dropping it ends the whole exchange, and with it an upload that is still under way.
pub struct Download {
    /// Boxed, since an answer is moved many times on its way.
    source: Box<Source>,
    ahead: Option<Box<Ahead>>,
}

struct Source {
    transport: Transport,
    watch: Watch,
    agent: AgentSide,
    has_ended: bool,
}

enum Transport {
    Http1 {
        body: Incoming,
        /// Held until both directions have ended.
        connection: Option<Http1>,
        next_use: NextUse,
    },
    Http2(Confirmed<http2::Download>),
}

/// What becomes of an HTTP/1 connection.
enum NextUse {
    Pool(Arc<Pool>),
    None,
    /// RFC 9112, 9.5: a refusal that closes the connection wants no more of the body.
    NotEvenThisUpload,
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
    pub(super) fn http1(
        answer: Response<Incoming>,
        connection: Http1,
        pool: &Arc<Pool>,
        watch: Watch,
    ) -> Response<Self> {
        let next_use = if !answer.status().is_success() && lists(answer.headers(), CONNECTION, "close") {
            NextUse::NotEvenThisUpload
        } else {
            NextUse::Pool(pool.clone())
        };
        answer.map(|body| Self::new(Transport::Http1 { body, connection: Some(connection), next_use }, watch))
    }

    pub(super) fn http2(body: http2::Download, watch: Watch) -> Self {
        Self::new(Transport::Http2(Confirmed::new(body)), watch)
    }

    fn new(transport: Transport, watch: Watch) -> Self {
        Self {
            source: Box::new(Source { transport, watch, agent: AgentSide::default(), has_ended: false }),
            ahead: None,
        }
    }

    pub(super) fn answers(&mut self, agent: AgentSide) {
        self.source.agent = agent;
    }

    pub fn meter(&self) -> &Arc<Meter> {
        &self.source.watch.sending.meter
    }

    /// Keeps later requests off its connection.
    pub fn retire_connection(&mut self) {
        match &mut self.source.transport {
            Transport::Http1 { next_use: next_use @ NextUse::Pool(_), .. } => *next_use = NextUse::None,
            Transport::Http1 { .. } => {}
            Transport::Http2(body) => body.get_ref().retire_connection(),
        }
    }

    /// Whether some of the request has yet to reach the cloud, which has not turned it down.
    pub fn is_uploading(&mut self) -> bool {
        self.source.is_uploading()
    }

    /// Whether the cloud has sent all of its answer.
    pub fn has_ended(&self) -> bool {
        self.source.is_end_stream()
    }

    /// Waits until the request has reached the cloud, or either side has ended it. Meanwhile it reads ahead, since a
    /// cloud that echoes would otherwise stop reading.
    pub async fn finish_upload(&mut self, most_ahead: usize) -> Result<(), Failure> {
        if self.source.watch.is_delivered() {
            return Ok(());
        }
        self.source.watch.await_end_of_upload();
        poll_fn(|cx| {
            self.source.watch.sending.wake_when_over(cx);
            let _ = self.poll_ahead(cx, most_ahead, Source::poll_transport);
            let stalled = self.source.poll_stalled(cx, Awaited::EndOfUpload);
            if !self.is_uploading() {
                return Poll::Ready(Ok(()));
            }
            stalled.map(|()| Err(Failure::Silent))
        })
        .await?;
        if self.source.watch.is_delivered() {
            return Ok(());
        }
        let has_declined_the_rest = match &self.source.transport {
            Transport::Http1 { next_use: NextUse::NotEvenThisUpload, .. } => true,
            Transport::Http1 { .. } => self.meter().was_ended_by_peer(),
            Transport::Http2(body) => body.get_ref().has_declined_the_rest(),
        };
        if !has_declined_the_rest {
            return Err(Failure::Broken(
                "the connection failed before the cloud had the whole request".into(),
            ));
        }
        // The cloud has ended the upload. Its answer stands only if that is whole.
        self.read_ahead(most_ahead).await;
        self.ahead().and_then(Ahead::failure).map_or(Ok(()), Err)
    }

    /// Reads until `enough` bytes are at hand, or the body ends. It may be cancelled.
    pub async fn read_ahead(&mut self, enough: usize) {
        poll_fn(|cx| self.poll_ahead(cx, enough, Source::poll_frame)).await;
    }

    /// Reads to the end, shows each further piece, and keeps no more than is at hand already.
    pub async fn discard_the_rest(&mut self, mut look: impl FnMut(&[u8])) {
        let kept = self.ahead().map_or(0, |ahead| ahead.data.len());
        while self.ahead().is_none_or(|ahead| !ahead.is_whole && ahead.failure.is_none()) {
            self.read_ahead(kept + 1).await;
            self.ahead.iter_mut().for_each(|ahead| look(&ahead.data.split_off(kept)));
        }
    }

    fn poll_ahead(
        &mut self,
        cx: &mut Context<'_>,
        enough: usize,
        poll_next: fn(&mut Source, &mut Context<'_>) -> Poll<Next>,
    ) -> Poll<()> {
        let ahead = self.ahead.get_or_insert_default();
        while ahead.data.len() < enough && !ahead.is_whole && ahead.failure.is_none() {
            match ready!(poll_next(&mut self.source, cx)) {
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
        Poll::Ready(())
    }

    pub fn ahead(&self) -> Option<&Ahead> {
        self.ahead.as_deref()
    }
}

impl Ahead {
    pub fn failure(&self) -> Option<Failure> {
        self.failure.as_ref().map(|error| Failure::Broken(format!("the cloud's answer broke off: {error}")))
    }
}

type Next = Option<Result<Frame<Bytes>, BoxError>>;

impl Source {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        if let Poll::Ready(next) = self.poll_transport(cx) {
            return Poll::Ready(next);
        }
        ready!(self.poll_stalled(cx, Awaited::AnswerBody));
        Poll::Ready(Some(Err("the cloud's answer stalled".into())))
    }

    fn poll_transport(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        let next = ready!(match &mut self.transport {
            Transport::Http1 { body, .. } => Pin::new(body).poll_frame(cx).map_err(BoxError::from),
            // As text, or hyper would pass the cloud's reset code on, and some mean "ended well".
            Transport::Http2(body) => Pin::new(body).poll_frame(cx).map_err(|error| error.to_string().into()),
        }?);
        self.watch.note_answer();
        self.agent.excuse_silence();
        if next.as_ref().is_none_or(Frame::is_trailers) {
            self.has_ended = true;
            self.release_connection();
        }
        Poll::Ready(next.map(Ok))
    }

    fn poll_stalled(&mut self, cx: &mut Context<'_>, awaited: Awaited) -> Poll<()> {
        match &self.transport {
            Transport::Http1 { .. } => self.watch.poll_stalled(cx, awaited, 0),
            Transport::Http2(body) => body.get_ref().poll_stalled(cx, &mut self.watch, awaited),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.has_ended
            || match &self.transport {
                Transport::Http1 { body, .. } => body.is_end_stream(),
                Transport::Http2(body) => body.is_end_stream(),
            }
    }

    fn is_uploading(&mut self) -> bool {
        let is_turned_down =
            matches!(self.transport, Transport::Http1 { next_use: NextUse::NotEvenThisUpload, .. });
        let is_cut = self.watch.sending.supply() == Supply::Cut || self.watch.sending.meter.is_dead();
        !is_turned_down && !is_cut && !self.watch.is_delivered()
    }

    /// An HTTP/1 connection serves again only if both directions have ended well.
    fn release_connection(&mut self) {
        let has_ended_well = matches!(self.transport, Transport::Http1 { connection: Some(_), .. })
            && self.is_end_stream()
            && !self.watch.sending.meter.is_dead()
            && self.watch.is_delivered();
        if has_ended_well
            && let Transport::Http1 { connection, next_use, .. } = &mut self.transport
            && let Some(mut idle) = connection.take()
        {
            idle.connection.end_exchange();
            if let NextUse::Pool(pool) = next_use {
                pool.give_back(idle);
            }
        }
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        self.release_connection();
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
        let rest = match &self.source.transport {
            Transport::Http1 { body, .. } => body.size_hint(),
            Transport::Http2(body) => body.size_hint(),
        };
        let held = self.ahead().map_or(0, |ahead| ahead.data.len() as u64);
        rest.exact().map_or_else(SizeHint::new, |rest| SizeHint::with_exact(rest.saturating_add(held)))
    }
}
