//! A request on a route that spools: to the cloud if it answers, and else to disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use super::admit::Admitted;
use super::context::RequestContext;
use super::headers;
use super::response_body::ResponseBody;
use crate::auth::policy::routes::{FixedAnswer, Route};
use crate::base::clock::uptime;
use crate::base::refusal::Refusal;
use crate::gateway::spool::answer::{Kind, MAX_READ, Verdict};
use crate::gateway::spool::delivery::read_so_far;
use crate::gateway::spool::entry::{Form, Lane, State};
use crate::gateway::spool::request::{Destination, IDEMPOTENCY_KEY, QueueId, QueuedRequest, credential_mark};
use crate::gateway::spool::{Attempt, Lease, NewRequest};
use crate::gateway::upstream::Upstream;
use crate::gateway::upstream::dial::ConnectionKind;
use crate::gateway::upstream::download::Download;
use crate::gateway::upstream::exchange::Sent;
use crate::gateway::upstream::link::Evidence;
use crate::gateway::upstream::pool::Pools;
use crate::net::grpc;
use crate::net::headers::unindexed;
use crate::net::server::memory::Reservation;
use crate::net::web_page;

const X_TOLLGATE_QUEUED: HeaderName = HeaderName::from_static("x-tollgate-queued");
const PROTOBUF: &str = "application/x-protobuf";
/// With this many uploads overdue the link is full, and further requests go straight to the queue.
const MAX_SLOW_UPLOADS: usize = 3;

impl RequestContext<'_> {
    pub(super) async fn pass_or_queue(
        &mut self,
        pools: &Pools,
        admitted: Admitted<'_>,
        body: Bytes,
    ) -> Result<Response<ResponseBody>, Refusal> {
        let Admitted { route, upstream, head, .. } = admitted;
        let attempt = Attempt {
            upstream: upstream.clone(),
            config: self.config.spool.clone(),
            request: Arc::new(self.to_queued(route, head, admitted.target.clone(), body)),
            pattern_id: route.pattern.id,
            progress: Arc::default(),
            has_failed_before: false,
            token_ends_at: self
                .known
                .as_ref()
                .and_then(|known| Some(known.caller.expires_at?.earlier_by(known.caller.token()?.leeway))),
        };
        self.gateway.spool.note_request(&attempt.request);
        let promise = attempt.config.promise_of(route.pattern.id);
        let queue = QueueId::new(&attempt.config, self.holder(), route.pattern.id, promise);
        let must_wait_its_turn = self.gateway.spool.must_wait_its_turn(&attempt.config, queue, promise.order);
        let is_cut_off = upstream.link.reach().is_down_for(queue.holder)
            || upstream.slow_uploads.load(Relaxed) >= MAX_SLOW_UPLOADS;
        let mut no_room = None;
        if must_wait_its_turn || is_cut_off || attempt.settings().hold.is_some() {
            match Box::pin(self.gateway.spool.keep(self.to_new(route, &attempt))).await {
                Ok(_) => return Ok(self.acknowledge(&attempt)),
                Err(refusal) if must_wait_its_turn => return Err(refusal),
                // The link may be back, and then the spool is not needed.
                Err(refusal) => no_room = Some(refusal),
            }
        }

        let pool = attempt.pool(pools);
        let own = attempt.clone();
        let speaks_for_a_queue = self.gateway.spool.holds(queue);
        let mut sending = Box::pin(async move {
            let mut response = own.send(pool).await?;
            peek(&mut response, speaks_for_a_queue).await;
            // The agent forgets a reading on a success, so an early one must wait for the upload.
            if response.status().is_success() {
                response.body_mut().finish_upload(MAX_READ).await?;
            }
            Ok(response)
        });
        let sent = match (tokio::time::timeout(self.patience(head), sending.as_mut()).await, no_room) {
            (Ok(sent), _) => sent,
            (Err(_), Some(refusal)) => return Err(refusal),
            (Err(_), None) => match Box::pin(self.keep_leased(route, &attempt, Form::Alone)).await {
                Err(_) => sending.await,
                Ok(lease) => {
                    let acknowledgement = self.acknowledge(&attempt);
                    tokio::spawn(finish_in_background(
                        attempt,
                        queue.holder,
                        sending,
                        lease,
                        admitted.reservation,
                    ));
                    return Ok(acknowledgement);
                }
            },
        };

        if self.must_queue(&attempt, queue, &sent) {
            let may_be_stored = attempt.meaning(&sent).may_be_stored();
            let lease = Box::pin(self.keep_leased(
                route,
                &attempt,
                if may_be_stored { Form::Alone } else { Form::Free },
            ))
            .await?;
            let acknowledgement = self.acknowledge(&attempt);
            tokio::spawn(async move { lease.settle(attempt.conclude(sent).await) });
            return Ok(acknowledgement);
        }
        let response = sent.map_err(|failure| self.explain(failure, upstream))?;
        self.note_reading(route, head, &response);
        self.answer(admitted, response).await
    }

    /// How long the cloud gets. An agent that names its deadline must be acknowledged well before that.
    fn patience(&self, head: &Parts) -> Duration {
        let spent = || uptime().saturating_sub(self.moment.uptime);
        let own = grpc::timeout(&head.headers).map(|timeout| (timeout / 5 * 3).saturating_sub(spent()));
        own.unwrap_or(Duration::MAX).min(self.config.spool.after)
    }

    fn credential_of(&self, request: &QueuedRequest) -> u32 {
        let found = request.places.find(&request.headers, request.target.query(), usize::MAX).ok().flatten();
        found.filter(|_| self.known.is_some()).map_or(0, |credential| credential_mark(&credential.hash))
    }

    /// Also tells the link and the spool what the answer shows.
    fn must_queue(&self, attempt: &Attempt, queue: QueueId, sent: &Sent) -> bool {
        let Upstream { link, config, .. } = &*attempt.upstream;
        let spool = &self.gateway.spool;
        if let Ok(response) = sent
            && let Some(body) = success(response)
        {
            link.note(config, Evidence::Answered);
            if !web_page::is_page(&body) {
                spool.note_plain_route(attempt.pattern_id);
            } else if !attempt.settings().accept_html {
                return spool.is_plain_route(attempt.pattern_id) || web_page::announces_an_outage(&body);
            }
            if spool.holds(queue) && attempt.meaning(sent).verdict.kind() == Kind::Stored {
                spool.note_success(queue, self.credential_of(&attempt.request));
            }
            return false;
        }
        let meaning = attempt.meaning(sent);
        let evidence = match meaning.verdict {
            Verdict::Unreachable => Evidence::CouldNotConnect(&meaning.why),
            verdict if verdict.is_outage() => Evidence::Failed { holder: queue.holder, cause: &meaning.why },
            _ => Evidence::Answered,
        };
        link.note(config, evidence);
        // The backlog may be what has used up the cloud's limit.
        sent.is_err()
            || meaning.verdict.is_outage()
            || meaning.verdict == Verdict::Throttled && spool.has_backlog(queue.holder)
    }

    async fn keep_leased(&self, route: &Route, attempt: &Attempt, form: Form) -> Result<Lease, Refusal> {
        let new = self.to_new(route, attempt);
        let new =
            NewRequest { is_leased: true, patient_agent: None, state: State { form, ..new.state }, ..new };
        let lease = self.gateway.spool.keep(new).await?;
        lease.ok_or(Refusal::UpstreamUnreachable)
    }

    fn to_queued(&self, route: &Route, head: &Parts, target: PathAndQuery, body: Bytes) -> QueuedRequest {
        let mut headers = HeaderMap::new();
        headers::for_upstream(head, self, ConnectionKind::default(), &mut headers);
        headers.entry(IDEMPOTENCY_KEY).or_insert_with(|| unindexed(self.id.0.clone()));
        headers::offer_only_known_codings(&mut headers);
        QueuedRequest {
            method: head.method.clone(),
            target,
            headers,
            body,
            places: self.config.credentials.clone(),
            is_anonymous: self.is_anonymous(),
            forwards_credential: route.forwards_credential,
        }
    }

    fn to_new(&self, route: &Route, attempt: &Attempt) -> NewRequest {
        let caller = self.known.as_ref().map(|known| &known.caller);
        let upstream = &attempt.upstream.config;
        let is_patient = grpc::timeout(&attempt.request.headers)
            .is_none_or(|timeout| timeout > 5 * attempt.config.sync_wait);
        NewRequest {
            lane: Lane {
                holder: self.holder(),
                destination: Destination { name: upstream.name.to_string(), url: upstream.url.0.to_string() },
                route: route.pattern.text.to_string(),
                subject: caller.and_then(|caller| caller.label()).map(ToString::to_string),
                tenant: caller.and_then(|caller| caller.grant.tenant.as_ref()).map(ToString::to_string),
                promise: attempt.config.promise_of(attempt.pattern_id),
            },
            id: self.id.text().into(),
            queued_at: self.moment.time,
            state: State {
                credential: self.credential_of(&attempt.request),
                knew_time: !self.gateway.clock.is_uncertain(),
                token_ends_at: attempt.token_ends_at,
                ..State::default()
            },
            patient_agent: is_patient.then_some(self.address),
            request: attempt.request.clone(),
            is_leased: false,
        }
    }

    fn acknowledge(&mut self, attempt: &Attempt) -> Response<ResponseBody> {
        self.is_queued = true;
        let mut response = Response::new(Bytes::new().into());
        let FixedAnswer { status, headers, body } = &attempt.settings().acknowledgement;
        response.headers_mut().clone_from(headers);
        response.headers_mut().insert(X_TOLLGATE_QUEUED, self.id.0.clone());
        if grpc::is_grpc(&attempt.request.headers) {
            response.headers_mut().remove(CONTENT_LENGTH);
            response.headers_mut().insert(CONTENT_TYPE, grpc::CONTENT);
            let trailers = HeaderMap::from_iter([(grpc::STATUS, 0.into())]);
            *response.body_mut() =
                ResponseBody::WithTrailers(Bytes::from_static(grpc::EMPTY_MESSAGE), Some(trailers.into()));
            return response;
        }
        *response.status_mut() = *status;
        if let Some(body) = body {
            *response.body_mut() = body.clone().into();
        } else if attempt.request.headers.get(CONTENT_TYPE).is_some_and(|kind| kind == PROTOBUF)
            && response.status() == StatusCode::OK
        {
            // The client will parse a 200 as the cloud's own message, and an empty one is valid for every type.
            response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(PROTOBUF));
        } else if response.status() != StatusCode::NO_CONTENT {
            let body = format!(r#"{{"queued":true,"id":"{}"}}"#, self.id.text());
            response
                .headers_mut()
                .entry(CONTENT_TYPE)
                .or_insert(HeaderValue::from_static("application/json"));
            response.headers_mut().insert(CONTENT_LENGTH, body.len().into());
            *response.body_mut() = Bytes::from(body).into();
        }
        response
    }
}

/// An attempt goes on after its request has been acknowledged, and its answer counts.
async fn finish_in_background(
    attempt: Attempt,
    holder: u64,
    sending: impl Future<Output = Sent>,
    lease: Lease,
    _memory: Reservation,
) {
    let upstream = &attempt.upstream;
    let is_uploading = attempt.progress.is_moving();
    if is_uploading {
        upstream.slow_uploads.fetch_add(1, Relaxed);
    } else {
        upstream.link.note(&upstream.config, Evidence::Failed { holder, cause: "no answer in time" });
    }
    let sent = sending.await;
    if is_uploading {
        upstream.slow_uploads.fetch_sub(1, Relaxed);
    }
    lease.settle(attempt.conclude(sent).await);
}

/// Reads enough of a success to see whether it is one: a page may stand in for the cloud, and gRPC fails with 200.
/// One that speaks for a queue counts against requests that fail there, so it is read like theirs.
async fn peek(response: &mut Response<Download>, speaks_for_a_queue: bool) {
    let kind = response.headers().get(CONTENT_TYPE).map_or(&b""[..], HeaderValue::as_bytes);
    let is =
        |start: &str| kind.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start.as_bytes()));
    if !response.status().is_success()
        || is("application/json") && !speaks_for_a_queue
        || is("text/event-stream")
    {
        return;
    }
    let enough = if speaks_for_a_queue {
        MAX_READ
    } else if is("text/html") {
        16 * 1024
    } else {
        1
    };
    let _ = tokio::time::timeout(Duration::from_secs(2), response.body_mut().read_ahead(enough)).await;
}

/// The start of the body, if the status is one of success in both HTTP and gRPC.
fn success(response: &Response<Download>) -> Option<std::borrow::Cow<'_, [u8]>> {
    let answer = read_so_far(response);
    let has_failed = answer.grpc_status().is_some_and(|status| status.code != "OK");
    (answer.status.is_success() && !has_failed)
        .then(|| if answer.body.is_empty() { (&[]).into() } else { answer.decoded().unwrap_or_default() })
}
