//! Taking a request to the cloud, and its answer back.

use std::sync::Arc;

use futures_util::future::{Either, select};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{Response, StatusCode};

use super::admit::Admitted;
use super::context::RequestContext;
use super::intake::Intake;
use super::recheck::Recheck;
use super::response_body::ResponseBody;
use super::websocket::Tunnel;
use super::{cors, headers, hops, log};
use crate::auth::policy::routes::{FixedAnswer, Route};
use crate::base::clock;
use crate::base::refusal::Refusal;
use crate::gateway::spool::answer::is_outage;
use crate::gateway::upstream::Upstream;
use crate::gateway::upstream::compress::{self, Trial};
use crate::gateway::upstream::dial::ConnectionKind;
use crate::gateway::upstream::download::Download;
use crate::gateway::upstream::exchange::{self, Outbound, Sent};
use crate::gateway::upstream::failure::Failure;
use crate::gateway::upstream::link::Evidence;
use crate::gateway::upstream::pool::Pools;
use crate::gateway::upstream::progress::Progress;
use crate::gateway::upstream::upload::Payload;
use crate::net::grpc;
use crate::net::server::RequestBody;

impl RequestContext<'_> {
    /// A request's whole way, in order.
    pub(super) async fn pass(
        &mut self,
        pools: &Pools,
        head: &mut Parts,
        mut body: RequestBody,
    ) -> Result<Response<ResponseBody>, Refusal> {
        let route = self.admit(head).await?;
        let upstream = self.snapshot.upstreams.0.get(route.upstream).ok_or(Refusal::UpstreamUnreachable)?;
        let room = self.make_room(route, &mut body);
        let login = match route.login_failures {
            Some(_) if room.is_ok() => Some(Box::pin(self.begin_login(head)).await?),
            _ => None,
        };
        let reservation = self.spend(route, room)?;
        if !hops::count(head) {
            return Ok(hops::answer_as_the_last(&head.method));
        }
        if let Some(answer) = &route.response {
            return Ok(respond(answer));
        }
        if route.is_public() && upstream.config.strip_credential {
            self.strip_known_key(head)?;
        }

        let tunnel = Tunnel::if_requested(self, head, &body);
        let mut target = target(route, head)?;
        if cors::must_lose_its_query(self.config, head) {
            target = target.path().parse().map_err(|_| Refusal::NoRoute)?;
        }
        let mut admitted = Admitted { route, upstream, head, target, tunnel, reservation };
        let payload = match self.take_in(&mut admitted, body).await? {
            Intake::ForTheSpool(body) => return Box::pin(self.pass_or_queue(pools, admitted, body)).await,
            Intake::Live(payload) => payload,
        };
        let sent = self.send(pools, &admitted, payload).await;
        self.note_link(upstream, &sent);
        let mut response = sent.map_err(|failure| self.explain(failure, upstream))?;
        if upstream.config.own_credential.is_some() && self.is_the_boxs_fault(&admitted, &response) {
            return Err(Refusal::AuthUnavailable("The cloud refuses this gateway's own credential."));
        }
        self.note_reading(route, admitted.head, &response);
        if let Some(login) = login {
            Box::pin(self.settle_login(route, admitted.head, login, &mut response)).await;
        }
        if route.is_logout && response.status().is_success() {
            Box::pin(self.log_out()).await;
        }
        self.answer(admitted, response).await
    }

    /// Anything else that a public request carries may be meant for the cloud.
    fn strip_known_key(&self, head: &mut Parts) -> Result<(), Refusal> {
        let places = &self.config.credentials;
        let identifier = self.gateway.identifier(self.snapshot, self.address, self.moment);
        if places
            .all(&head.headers, head.uri.query())
            .any(|credential| identifier.owner(&credential).is_some())
        {
            places.strip_headers(&mut head.headers);
            let mut uri = head.uri.clone().into_parts();
            uri.path_and_query = uri.path_and_query.map(|target| places.strip_query(&target).into_owned());
            head.uri = uri.try_into().map_err(|_| Refusal::NoRoute)?;
        }
        Ok(())
    }

    /// Whether the cloud refuses the credential that the box has sent in the agent's place.
    fn is_the_boxs_fault(
        &self,
        &Admitted { route, head, .. }: &Admitted<'_>,
        response: &Response<Download>,
    ) -> bool {
        let is_unauthenticated = response.status() == StatusCode::UNAUTHORIZED
            || grpc::Status::find(response.headers()).is_some_and(|status| status.code == "UNAUTHENTICATED");
        let is_at_fault = is_unauthenticated
            && !self.is_anonymous()
            && !route.forwards_credential
            && route.login_failures.is_none();
        if is_at_fault && !head.method.is_safe() {
            let answer = || "401 Unauthorized to the box's own credential (see `credential_file`)".into();
            self.gateway.refusing_routes.note_refusal(&route.pattern, answer, self.moment.uptime);
        }
        is_at_fault
    }

    async fn send(&self, pools: &Pools, admitted: &Admitted<'_>, payload: Payload) -> Sent {
        let &Admitted { route, upstream, head, ref target, ref tunnel, .. } = admitted;
        let kind = ConnectionKind {
            anonymous: self.is_anonymous(),
            upgrade: tunnel.is_some(),
            grpc: grpc::is_grpc(&head.headers),
        };
        let outbound = Outbound {
            method: &head.method,
            target,
            write_headers: &|out| headers::for_upstream(head, self, kind, out),
            strippable: (!kind.anonymous && !route.forwards_credential).then_some(&self.config.credentials),
            timeout: route.timeout,
        };
        let pool = pools.get(upstream, kind);
        let progress = Progress::default();
        // A login that is sent again plain would count as a second guess.
        let may_compress = route.login_failures.is_none();
        match payload {
            Payload::Whole(body)
                if may_compress && compress::applies(upstream, &head.headers, body.len() as u64) =>
            {
                let trial = Trial { route: route.pattern.id, has_failed_before: false };
                Box::pin(compress::send(pool, &outbound, body, &progress, trial)).await
            }
            // A call that streams to the cloud may get no answer until it ends.
            payload if kind.grpc && !route.is_public() => {
                let refused = Box::pin(Recheck::new(self, head).until_refused("a stream"));
                match select(Box::pin(exchange::send(pool, &outbound, payload, &progress)), refused).await {
                    Either::Left((sent, _)) => sent,
                    Either::Right((refusal, _)) => Err(Failure::Client(refusal)),
                }
            }
            payload => exchange::send(pool, &outbound, payload, &progress).await,
        }
    }

    fn note_link(&self, upstream: &Upstream, sent: &Sent) {
        let evidence = match sent {
            Ok(answer) if is_outage(answer.status(), answer.headers(), &self.config.spool.queue_statuses) => {
                return;
            }
            Ok(_) => Evidence::Answered,
            Err(Failure::Unreachable(cause)) => Evidence::CouldNotConnect(cause),
            Err(_) => return,
        };
        upstream.link.note(&upstream.config, evidence);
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

fn respond(FixedAnswer { status, headers, body }: &FixedAnswer) -> Response<ResponseBody> {
    let mut response = Response::new(body.clone().unwrap_or_default().into());
    *response.status_mut() = *status;
    response.headers_mut().clone_from(headers);
    response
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
