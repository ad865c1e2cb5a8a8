//! The cloud's answer on its way to the client.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use hyper::body::{Body, Frame, SizeHint};

use super::admit::Admitted;
use super::context::RequestContext;
use super::headers;
use super::recheck::Recheck;
use super::relocate::Relocation;
use crate::base::refusal::Refusal;
use crate::gateway::config::upstream::UpstreamConfig;
use crate::gateway::upstream::download::Download;
use crate::gateway::upstream::failure::Failure;
use crate::gateway::upstream::upload::STREAM_MEMORY;
use crate::net::grpc;
use crate::net::server::memory::{Bounds, Reservation};
use crate::net::server::{BoxError, StallTimer};

const STREAM_TYPES: [&str; 5] = [
    "text/event-stream",
    "application/grpc",
    "application/connect+",
    "application/x-ndjson",
    "multipart/x-mixed-replace",
];

pub enum ResponseBody {
    Own(Bytes),
    WithTrailers(Bytes, Option<Box<HeaderMap>>),
    Relayed(Box<Relay>),
}

pub struct Relay {
    body: Download,
    timeout: Duration,
    stall_timer: StallTimer,
    /// For a stream, which ends when its credential does.
    refused: Option<BoxFuture<'static, Refusal>>,
    is_grpc: bool,
    _reservation: Reservation,
}

impl RequestContext<'_> {
    /// Makes the cloud's answer fit for the client, and passes it on.
    pub(super) fn answer(
        &mut self,
        Admitted { upstream, head, tunnel, mut reservation, .. }: Admitted<'_>,
        mut response: Response<Download>,
    ) -> Result<Response<ResponseBody>, Refusal> {
        if response.status() == StatusCode::TOO_MANY_REQUESTS {
            // Our headroom would contradict the cloud's refusal.
            self.headroom = None;
        }
        let is_upgraded = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        if is_upgraded {
            response.body_mut().retire_connection();
        }
        headers::for_client(&mut response, tunnel.is_some())
            .map_err(|why| self.explain(Failure::Broken(why.into()), upstream))?;
        if is_upgraded && let Some(tunnel) = tunnel {
            tunnel.open(hyper::upgrade::on(&mut response));
            return Ok(response.map(|_| Bytes::new().into()));
        }
        // With no memory for the answer, a GET gets 503. A POST's answer is passed on anyway, since the cloud has acted on it.
        if !make_room(response.body(), &mut reservation, self.config.client_limits.memory())
            && head.method.is_safe()
        {
            return Err(Refusal::Overloaded("This caller has too many answers under way at once."));
        }
        Ok(self.relay(head, &upstream.config, response, reservation))
    }

    fn relay(
        &self,
        head: &Parts,
        upstream: &UpstreamConfig,
        mut response: Response<Download>,
        reservation: Reservation,
    ) -> Response<ResponseBody> {
        if upstream.rewrite_answers
            && let (scheme, Some(host)) = headers::dialled(head, self)
        {
            let gateway = [scheme.as_bytes(), b"://", host.as_bytes()].concat();
            let relocation = Relocation {
                cloud: &upstream.url,
                cloud_host: upstream.authority.host(),
                gateway: &String::from_utf8_lossy(&gateway),
                rewrite: self.route.and_then(|route| route.rewrite.as_ref()),
            };
            relocation.apply(response.headers_mut());
        }
        let refused = self
            .may_outlive_its_credential(&response)
            .then(|| Recheck::new(self, head).until_refused("a stream").boxed());
        let is_grpc = refused.is_some() && grpc::is_grpc(response.headers());
        let timeout = self.route.and_then(|route| route.timeout).unwrap_or(upstream.timeout);
        response.map(|body| {
            ResponseBody::Relayed(Box::new(Relay {
                body,
                timeout,
                stall_timer: StallTimer::default(),
                refused,
                is_grpc,
                _reservation: reservation,
            }))
        })
    }

    /// Any answer of unknown length may be a stream. But tokens expire within minutes, and that must not cut a download.
    fn may_outlive_its_credential(&self, response: &Response<Download>) -> bool {
        let Some(known) = &self.known else { return false };
        if response.body().size_hint().exact().is_some() || response.body().is_end_stream() {
            return false;
        }
        let kind = response.headers().get(CONTENT_TYPE).map_or(&b""[..], HeaderValue::as_bytes);
        known.caller.key_id.is_some()
            || STREAM_TYPES.iter().any(|stream| {
                kind.get(..stream.len()).is_some_and(|start| start.eq_ignore_ascii_case(stream.as_bytes()))
            })
    }
}

/// Counts what an answer will hold on to while a slow client reads it. Returns whether that fits.
fn make_room(body: &Download, reservation: &mut Reservation, bounds: Bounds) -> bool {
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
        let this = self.get_mut();
        let relay = match this {
            Self::Own(bytes) => {
                return Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))));
            }
            Self::WithTrailers(bytes, trailers) if bytes.is_empty() => {
                return Poll::Ready(trailers.take().map(|trailers| Ok(Frame::trailers(*trailers))));
            }
            Self::WithTrailers(bytes, _) => return Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Relayed(relay) => relay,
        };
        if let Some(refused) = &mut relay.refused
            && let Poll::Ready(refusal) = refused.poll_unpin(cx)
        {
            let mut trailers = HeaderMap::new();
            grpc::write_refusal(&mut trailers, &refusal);
            let end = if relay.is_grpc { Ok(Frame::trailers(trailers)) } else { Err(refusal.into()) };
            *this = Self::Own(Bytes::new());
            return Poll::Ready(Some(end));
        }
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
