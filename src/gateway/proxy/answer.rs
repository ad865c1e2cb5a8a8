//! Making the cloud's answer fit for the client.

use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use hyper::body::Body;

use super::admit::Admitted;
use super::context::RequestContext;
use super::headers;
use super::recheck::Recheck;
use super::relocate::Relocation;
use super::response_body::{Relay, ResponseBody};
use crate::base::refusal::Refusal;
use crate::gateway::config::upstream::UpstreamConfig;
use crate::gateway::upstream::download::Download;
use crate::gateway::upstream::failure::Failure;
use crate::gateway::upstream::upload::{MIN_MEMORY, STREAM_MEMORY};
use crate::net::grpc;
use crate::net::server::memory::{Bounds, Reservation};

const STREAM_TYPES: [&str; 5] = [
    "text/event-stream",
    "application/grpc",
    "application/connect+",
    "application/x-ndjson",
    "multipart/x-mixed-replace",
];

/// A request's own reservation covers an answer of this size.
const SMALL_ANSWER: u64 = 4096;
/// How long an answer of unknown length gets to show that it is small, when there is no memory for a large one.
const PEEK_TIME: Duration = Duration::from_secs(1);

impl RequestContext<'_> {
    /// Makes the cloud's answer fit for the client, and passes it on.
    pub(super) async fn answer(
        &mut self,
        Admitted { route, upstream, head, tunnel, mut reservation, .. }: Admitted<'_>,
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
            let meter = response.body().meter().clone();
            tunnel.open(
                hyper::upgrade::on(&mut response),
                meter,
                route.timeout.unwrap_or(upstream.config.timeout),
            );
            return Ok(response.map(|_| Bytes::new().into()));
        }
        // With no memory for the answer, a GET gets 503. A POST's answer is passed on anyway, since the cloud has acted on it.
        if !make_room(response.body_mut(), &mut reservation, self.config.client_limits.memory())
            && head.method.is_safe()
            && !Box::pin(turns_out_small(response.body_mut())).await
        {
            return Err(Refusal::Overloaded("There are too many answers under way at once."));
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
        let is_uploading = response.body_mut().is_uploading();
        let refused = self
            .may_outlive_its_credential(&response, is_uploading)
            .then(|| Recheck::new(self, head).until_refused("a stream").boxed());
        let is_grpc = refused.is_some() && grpc::is_grpc(response.headers());
        let is_head_only = head.method == Method::HEAD
            || matches!(response.status(), StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
            || response.body().size_hint().exact() == Some(0);
        let is_unfinished = is_uploading || is_head_only && !response.body().has_ended();
        let uploads = is_unfinished.then(|| self.gateway.uploads.clone());
        response.map(|body| Relay { body, refused, is_grpc, uploads, is_head_only, reservation }.into())
    }

    /// Any answer of unknown length may be a stream. But tokens expire within minutes, and that must not cut a download.
    fn may_outlive_its_credential(&self, response: &Response<Download>, is_uploading: bool) -> bool {
        let Some(known) = &self.known else { return false };
        if response.body().size_hint().exact().is_some() || response.body().is_end_stream() {
            return known.caller.key_id.is_some() && is_uploading;
        }
        let kind = response.headers().get(CONTENT_TYPE).map_or(&b""[..], HeaderValue::as_bytes);
        known.caller.key_id.is_some()
            || STREAM_TYPES.iter().any(|stream| {
                kind.get(..stream.len()).is_some_and(|start| start.eq_ignore_ascii_case(stream.as_bytes()))
            })
    }
}

/// Counts what an answer will hold on to while a slow client reads it. Returns whether that fits.
fn make_room(body: &mut Download, reservation: &mut Reservation, bounds: Bounds) -> bool {
    let size = body.size_hint().exact().unwrap_or(u64::MAX).min(STREAM_MEMORY);
    if size <= SMALL_ANSWER || body.is_end_stream() {
        return true;
    }
    let upload = if body.is_uploading() { reservation.bytes() } else { 0 };
    reservation.become_answer(upload + size.max(MIN_MEMORY));
    reservation.is_within(bounds)
}

async fn turns_out_small(body: &mut Download) -> bool {
    if body.size_hint().exact().is_none() {
        let _ = tokio::time::timeout(PEEK_TIME, body.read_ahead(SMALL_ANSWER as usize + 1)).await;
    }
    body.ahead().is_some_and(|ahead| ahead.is_whole && ahead.data.len() as u64 <= SMALL_ANSWER)
}
