//! The request's path through the gateway.

mod admit;
mod answer;
mod context;
mod cors;
mod forward;
mod headers;
mod inspect;
mod log;
mod spooled;
mod websocket;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{Request, Response, StatusCode};

use self::answer::Answer;
use self::context::Visit;
use crate::auth::policy::verdict::Known;
use crate::base::clock::uptime;
use crate::base::refusal::Refusal;
use crate::gateway::activity::agents::Act;
use crate::gateway::activity::traffic::{Ending, Meter};
use crate::gateway::state::Gateway;
use crate::gateway::upstream::pool::Pools;
use crate::net::server::{self, Input, Peer, RequestBody, RequestId, Service};

/// One thread's share of the work, with its own connections to the cloud.
pub struct Worker {
    gateway: Arc<Gateway>,
    pools: Pools,
    meter: Arc<Meter>,
}

impl Worker {
    pub fn new(gateway: Arc<Gateway>) -> Arc<Self> {
        Arc::new(Self { meter: gateway.traffic.new_meter(), gateway, pools: Pools::default() })
    }

    /// Closes upstream connections that are no longer needed, and shows that this worker turns.
    pub fn sweep(&self) {
        self.pools.sweep();
        self.meter.alive_at.store(uptime().as_secs(), Relaxed);
    }

    async fn serve(&self, head: &mut Parts, body: RequestBody, peer: &Arc<Peer>) -> Response<Answer> {
        let snapshot = self.gateway.snapshot.load_full();
        let config = &*snapshot.config;
        let address = inspect::client_address(&head.headers, peer.address, &config.trusted_proxies);
        let mut visit = Visit {
            gateway: &self.gateway,
            snapshot: &snapshot,
            config,
            peer,
            address,
            id: RequestId::next(),
            moment: self.gateway.clock.moment(),
            route: None,
            known: None,
            headroom: None,
            is_queued: false,
        };
        let (mut response, ending) = match visit.pass(&self.pools, head, body).await {
            Ok(response) if visit.is_queued => (response, Ending::Queued),
            Ok(response) => {
                let status = response.status();
                (response, Ending::Forwarded(status))
            }
            Err(refusal) => {
                log::refused(&refusal, &visit, head);
                let mut response = config.error_format.respond(&refusal, &visit.id, visit.moment.time);
                cors::let_page_read(config, head, response.headers_mut());
                (response.map(Answer::from), Ending::Refused(refusal.code()))
            }
        };
        self.account_for(&visit, head, ending, response.status());
        if let Some(headroom) = visit.headroom {
            let _ = response.headers_mut().try_reserve(3);
            server::set_rate_headers(response.headers_mut(), headroom);
        }
        response.headers_mut().entry(server::X_REQUEST_ID).or_insert(visit.id.0);
        response
    }

    fn account_for(&self, visit: &Visit<'_>, head: &Parts, ending: Ending, status: StatusCode) {
        let took = uptime().saturating_sub(visit.moment.uptime);
        self.meter.count(ending, took);
        if visit.config.log.access {
            log::access(visit, head, status, took);
        }
        let Some(Known { caller, .. }) = &visit.known else { return };
        visit.snapshot.records.note_use(caller, visit.moment.time);
        let act = match ending {
            // The agent is alive, and the link has a warning of its own.
            _ if head.method.is_safe() && matches!(status.as_u16(), 502 | 504) => Act::Heartbeat,
            Ending::Refused(code) => Act::Refusal(code),
            _ if status.as_u16() >= 400 => Act::Refusal("the cloud's own error"),
            _ if head.method.is_safe() => Act::Heartbeat,
            _ => Act::Reading,
        };
        self.gateway.agents.note(caller, act, visit.address, visit.moment);
    }
}

impl Service for Worker {
    type Body = Answer;

    fn input(&self) -> Arc<Input> {
        self.gateway.snapshot.load().config.input.clone()
    }

    fn is_proxy(&self, address: IpAddr) -> bool {
        self.gateway.snapshot.load().config.trusted_proxies.iter().any(|proxies| proxies.contains(address))
    }

    fn handle(
        self: Arc<Self>,
        request: Request<RequestBody>,
        peer: Arc<Peer>,
    ) -> BoxFuture<'static, Response<Answer>> {
        let (mut head, body) = request.into_parts();
        Box::pin(async move { self.serve(&mut head, body, &peer).await })
    }

    fn turn_away(&self, refusal: &Refusal, peer: &Peer) -> Response<Bytes> {
        let (id, moment) = (RequestId::next(), self.gateway.clock.moment());
        self.meter.count(Ending::Refused(refusal.code()), Duration::ZERO);
        log::turned_away(&self.gateway.log_throttle, refusal, peer.address, &id, moment.uptime);
        self.gateway.snapshot.load().config.error_format.respond(refusal, &id, moment.time)
    }
}
