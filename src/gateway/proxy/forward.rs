//! Taking an admitted request to the cloud, and its answer back.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{Either, select};
use http::header::{CONTENT_LENGTH, MAX_FORWARDS};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{Method, Response, StatusCode};
use hyper::body::Body;

use super::answer::{self, ResponseBody};
use super::context::RequestContext;
use super::intake::{self, Intake};
use super::recheck::Recheck;
use super::spooled::Admitted;
use super::{headers, log, websocket};
use crate::auth::policy::lockout::LoginAttempt;
use crate::auth::policy::routes::Route;
use crate::auth::policy::verdict::Identity;
use crate::base::clock;
use crate::base::refusal::Refusal;
use crate::gateway::spool::answer::is_outage;
use crate::gateway::upstream::Upstream;
use crate::gateway::upstream::compress::{self, Trial};
use crate::gateway::upstream::dial::ConnectionKind;
use crate::gateway::upstream::exchange::{self, Outbound};
use crate::gateway::upstream::failure::Failure;

use crate::gateway::upstream::link::Evidence;
use crate::gateway::upstream::pool::Pools;
use crate::gateway::upstream::upload::Payload;
use crate::net::grpc;
use crate::net::server::RequestBody;
use crate::net::server::memory::{Bounds, Reservation};

impl RequestContext<'_> {
    pub(super) async fn pass(
        &mut self,
        pools: &Pools,
        head: &mut Parts,
        mut body: RequestBody,
    ) -> Result<Response<ResponseBody>, Refusal> {
        let route = self.admit(head).await?;
        let upstream = self.snapshot.upstreams.0.get(route.upstream).ok_or(Refusal::UpstreamUnreachable)?;
        let room = self.make_room(route, &mut body);
        let attempt = match route.login_failures {
            Some(_) if room.is_ok() => Some(Box::pin(self.begin_login(route)).await?),
            _ => None,
        };
        let mut reservation = self.spend(route, room)?;
        if !count_hop(head) {
            return Ok(last_hop(&head.method));
        }

        let tunnel = websocket::requested(head, &body).then(|| websocket::Tunnel::new(self, head));
        let bounds = self.config.client_limits.memory();
        let places = &self.config.credentials;
        let is_grpc = grpc::is_grpc(&head.headers);
        let target = target(route, head)?;
        let payload = if route.spools && tunnel.is_none() {
            let intake = if is_grpc {
                Box::pin(intake::read_call(body, &mut reservation, bounds)).await?
            } else {
                Intake::Whole(intake::read_whole(body, &mut reservation, bounds).await?)
            };
            match intake {
                Intake::Whole(body) => {
                    return Box::pin(self.pass_or_queue(
                        pools,
                        Admitted { route, upstream, head, target, body, reservation },
                    ))
                    .await;
                }
                Intake::Streaming(start, rest) => {
                    Payload::streamed(start, rest, &reservation, bounds, places)
                }
            }
        } else if is_worth_holding(upstream, head, &body, &mut reservation, bounds) {
            Payload::Whole(body.whole(|_| Ok(())).await?)
        } else {
            Payload::from_client(body, &reservation, bounds, places).await?
        };
        let kind =
            ConnectionKind { anonymous: self.is_anonymous(), upgrade: tunnel.is_some(), grpc: is_grpc };
        let outbound = Outbound {
            method: &head.method,
            target: &target,
            write_headers: &|out| headers::for_upstream(head, self, kind, out),
            strippable: (!kind.anonymous && !route.forwards_credential).then_some(places),
            timeout: route.timeout,
        };
        let pool = pools.get(upstream, kind);
        let progress = Arc::default();
        let sent = match payload {
            // A login that is sent again plain would count as a second guess.
            Payload::Whole(body)
                if attempt.is_none() && compress::applies(upstream, &head.headers, body.len() as u64) =>
            {
                let trial = Trial { route: route.pattern.id, has_failed_before: false };
                Box::pin(compress::send(pool, &outbound, body, &progress, trial)).await
            }
            // A call that streams to the cloud may get no answer until it ends.
            payload if is_grpc && !route.is_public() => {
                let refused = Box::pin(Recheck::new(self, head).until_refused("a stream"));
                match select(Box::pin(exchange::send(pool, &outbound, payload, &progress)), refused).await {
                    Either::Left((sent, _)) => sent,
                    Either::Right((refusal, _)) => return Err(refusal),
                }
            }
            payload => exchange::send(pool, &outbound, payload, &progress).await,
        };
        match &sent {
            Ok(answer)
                if !is_outage(answer.status(), answer.headers(), &self.config.spool.queue_statuses) =>
            {
                upstream.link.note(&upstream.config, Evidence::Answered);
            }
            Err(Failure::Unreachable(cause)) => {
                upstream.link.note(&upstream.config, Evidence::CouldNotConnect(cause))
            }
            _ => {}
        }
        let mut response = sent.map_err(|failure| self.explain(failure, upstream))?;

        if let Some(attempt) = attempt {
            self.settle_login(route, attempt, response.status());
        }
        if route.is_logout
            && response.status().is_success()
            && let Some(Identity { caller, .. }) = &self.known
            && let Some(token) = caller.token()
        {
            Box::pin(self.gateway.logouts.add(token.identity, caller.expires_at, self.moment.time)).await;
            self.gateway.signals.verdicts_may_differ();
        }
        if response.status() == StatusCode::TOO_MANY_REQUESTS {
            // Our headroom would contradict the cloud's refusal.
            self.headroom = None;
        }
        let upgraded = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        if upgraded {
            response.body_mut().retire_connection();
        }
        headers::for_client(&mut response, tunnel.is_some())
            .map_err(|why| self.explain(Failure::Broken(why.into()), upstream))?;
        if upgraded && let Some(tunnel) = tunnel {
            tunnel.open(hyper::upgrade::on(&mut response));
            return Ok(response.map(|_| Bytes::new().into()));
        }
        // With no memory for the answer, a GET gets 503. A POST's answer is passed on anyway, since the cloud has acted on it.
        if !answer::make_room(response.body(), &mut reservation, bounds) && head.method.is_safe() {
            return Err(Refusal::Overloaded("This caller has too many answers under way at once."));
        }
        Ok(self.relay(head, &upstream.config, response, reservation))
    }

    fn settle_login(&self, route: &Route, attempt: LoginAttempt, status: StatusCode) {
        if route.login_failures.iter().flatten().any(|failure| status == *failure) {
            self.gateway.lockout.login_failed(attempt, &self.config.lockout, clock::uptime());
        } else if status.is_success() {
            self.gateway.lockout.login_succeeded(attempt);
        }
    }

    /// The operator learns the cause; the client learns only the kind.
    pub(super) fn explain(&self, failure: Failure, upstream: &Arc<Upstream>) -> Refusal {
        let refusal = match &failure {
            Failure::Client(refusal) => return refusal.clone(),
            Failure::Silent => Refusal::UpstreamTimeout,
            Failure::Unreachable(_) | Failure::Broken(_) | Failure::Unreadable(_) => {
                Refusal::UpstreamUnreachable
            }
        };
        log::upstream_failed(&self.gateway.log_throttle, upstream, &failure.cause(), clock::uptime());
        refusal
    }
}

/// The path and query for the cloud, short of its base path.
fn target(route: &Route, head: &Parts) -> Result<PathAndQuery, Refusal> {
    let own = head.uri.path_and_query().ok_or(Refusal::NoRoute)?;
    let Some(rewrite) = &route.rewrite else { return Ok(own.clone()) };
    let mut target = rewrite.apply(own.path()).ok_or(Refusal::NoRoute)?;
    if let Some(query) = own.query() {
        target = format!("{target}?{query}");
    }
    target.try_into().map_err(|_| Refusal::TARGET_TOO_LONG)
}

/// A large body is read whole to be compressed, if there is memory to spare. It may have to be sent again plain.
fn is_worth_holding(
    upstream: &Upstream,
    head: &Parts,
    body: &RequestBody,
    reservation: &mut Reservation,
    bounds: Bounds,
) -> bool {
    let size = body.size_hint().exact().unwrap_or(0);
    compress::applies(upstream, &head.headers, size)
        && reservation.try_grow(size.saturating_sub(reservation.bytes()), bounds)
}

/// RFC 9110, 7.6.2. Returns whether the request may go further.
fn count_hop(head: &mut Parts) -> bool {
    if head.method != Method::OPTIONS && head.method != Method::TRACE {
        return true;
    }
    let hops = head.headers.get(MAX_FORWARDS).and_then(|hops| hops.to_str().ok()?.parse::<u64>().ok());
    if let Some(hops @ 1..) = hops {
        head.headers.insert(MAX_FORWARDS, (hops - 1).into());
    }
    hops != Some(0)
}

/// TRACE is not echoed, since the request holds credentials.
fn last_hop(method: &Method) -> Response<ResponseBody> {
    let mut response = Response::new(Bytes::new().into());
    *response.status_mut() =
        if method == Method::OPTIONS { StatusCode::OK } else { StatusCode::NOT_IMPLEMENTED };
    response.headers_mut().insert(CONTENT_LENGTH, 0.into());
    response
}
