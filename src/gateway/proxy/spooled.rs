//! A request on a route that spools: to the cloud if it answers, and else to disk.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use hyper::body::Body;

use super::answer::{self, ResponseBody};
use super::context::RequestContext;
use super::headers;
use crate::auth::policy::routes::Route;
use crate::base::refusal::Refusal;
use crate::gateway::spool::delivery;
use crate::gateway::spool::request::{Metadata, QueueKey, QueuedRequest};
use crate::gateway::upstream::Upstream;
use crate::gateway::upstream::dial::Purpose;
use crate::gateway::upstream::failure::Failure;
use crate::gateway::upstream::pool::Pools;
use crate::gateway::upstream::upload::memory_for;
use crate::net::headers::unindexed;
use crate::net::server::RequestBody;
use crate::net::server::memory::Reservation;

const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
const X_TOLLGATE_QUEUED: HeaderName = HeaderName::from_static("x-tollgate-queued");
/// All public requests share one place in the spool.
const PUBLIC: u64 = 0;

impl RequestContext<'_> {
    pub(super) async fn pass_or_queue(
        &mut self,
        pools: &Pools,
        (route, upstream): (&Route, &Arc<Upstream>),
        (head, body): (&Parts, RequestBody),
        mut reservation: Reservation,
    ) -> Result<Response<ResponseBody>, Refusal> {
        let settings = &self.config.spool;
        let spool = &self.gateway.spool;
        let request =
            Arc::new(self.to_queued(route, head, self.read_whole(body, &mut reservation).await?)?);
        let keep = |is_leased| spool.keep(self.metadata(route, upstream), request.clone(), is_leased);

        let must_wait_its_turn = settings.ordered && spool.has_backlog(self.holder());
        let mut no_room = None;
        if must_wait_its_turn || upstream.link.is_down() {
            match Box::pin(keep(false)).await {
                Ok(_) => return Ok(self.acknowledge()),
                Err(refusal) if must_wait_its_turn => return Err(refusal),
                // The link may be back, and then the spool is not needed.
                Err(refusal) => no_room = Some(refusal),
            }
        }

        let mut attempt =
            Box::pin(delivery::attempt(pools.get(upstream, delivery::purpose(&request)), request.clone()));
        let sent = match (tokio::time::timeout(settings.after, attempt.as_mut()).await, no_room) {
            (Ok(sent), _) => sent,
            (Err(_), Some(refusal)) => return Err(refusal),
            (Err(_), None) => match Box::pin(keep(true)).await {
                Err(_) => attempt.await,
                Ok(lease) => {
                    delivery::note(upstream, Some("no answer in time"), false);
                    let upstream = upstream.clone();
                    let statuses = settings.queue_statuses.clone();
                    tokio::spawn(async move {
                        lease.settle(delivery::outcome(&upstream, attempt.await, &statuses).await);
                        drop(reservation);
                    });
                    return Ok(self.acknowledge());
                }
            },
        };

        let outage = delivery::outage(&sent, &settings.queue_statuses);
        delivery::note(upstream, outage.as_deref(), matches!(sent, Err(Failure::Unreachable(_))));
        match sent {
            Ok(mut answer) if outage.is_none() => {
                headers::for_client(&mut answer, false).map_err(|_| Refusal::UpstreamUnreachable)?;
                answer::make_room(answer.body(), &mut reservation, self.config.client_limits.memory());
                Ok(answer.map(|body| ResponseBody::relay(body, reservation, upstream.config.timeout)))
            }
            sent => {
                let lease = Box::pin(keep(true)).await?;
                let upstream = upstream.clone();
                let statuses = settings.queue_statuses.clone();
                // The answer may hold a `Retry-After`.
                tokio::spawn(
                    async move { lease.settle(delivery::outcome(&upstream, sent, &statuses).await) },
                );
                Ok(self.acknowledge())
            }
        }
    }

    async fn read_whole(&self, body: RequestBody, reservation: &mut Reservation) -> Result<Bytes, Refusal> {
        let bounds = self.config.client_limits.memory();
        let declared = body.size_hint().lower();
        let mut spare = memory_for(&body);
        if declared > spare {
            reservation.grow(declared - spare, bounds)?;
            spare = declared;
        }
        let grow = |bytes: u64| {
            let more = bytes.saturating_sub(spare);
            spare = spare.saturating_sub(bytes);
            if more > 0 { reservation.grow(more, bounds) } else { Ok(()) }
        };
        body.whole(grow).await
    }

    fn to_queued(&self, route: &Route, head: &Parts, body: Bytes) -> Result<QueuedRequest, Refusal> {
        let mut headers = HeaderMap::new();
        headers::for_upstream(
            head,
            self,
            Purpose { anonymous: route.is_public(), upgrade: false },
            &mut headers,
        );
        headers.entry(IDEMPOTENCY_KEY).or_insert_with(|| unindexed(self.id.0.clone()));
        let method = head.method.clone();
        let target = head.uri.path_and_query().ok_or(Refusal::NoRoute)?.clone();
        Ok(QueuedRequest {
            method,
            target,
            headers,
            body,
            is_public: route.is_public(),
            forwards_credential: route.forwards_credential,
        })
    }

    fn holder(&self) -> u64 {
        self.known.as_ref().map_or(PUBLIC, |known| known.caller.holder)
    }

    fn metadata(&self, route: &Route, upstream: &Upstream) -> Metadata {
        let caller = self.known.as_ref().map(|known| &known.caller);
        Metadata {
            id: self.id.text().into(),
            queue: QueueKey {
                holder: self.holder(),
                upstream: upstream.config.name.to_string(),
                url: upstream.config.url.0.to_string(),
            },
            queued_at: self.moment.time,
            route: route.pattern.text.to_string(),
            subject: caller.and_then(|caller| caller.label()).map(ToString::to_string),
            tenant: caller.and_then(|caller| caller.grant.tenant.as_ref()).map(ToString::to_string),
        }
    }

    fn acknowledge(&mut self) -> Response<ResponseBody> {
        self.is_queued = true;
        let status = self.config.spool.status;
        let mut headers = HeaderMap::new();
        headers.insert(X_TOLLGATE_QUEUED, self.id.0.clone());
        let mut body = Bytes::new();
        if status != StatusCode::NO_CONTENT {
            body = format!(r#"{{"queued":true,"id":"{}"}}"#, self.id.text()).into();
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
            headers.insert(CONTENT_LENGTH, body.len().into());
        }
        let mut response = Response::new(body.into());
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }
}
