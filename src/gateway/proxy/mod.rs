//! The request's path through the gateway.

mod activity;
mod admit;
mod answer;
mod context;
mod cors;
mod forward;
mod headers;
mod hops;
mod inspect;
mod intake;
mod log;
mod recheck;
pub mod relocate;
mod response_body;
mod session;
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

use self::context::RequestContext;
use self::response_body::ResponseBody;
use crate::base::clock::uptime;
use crate::base::refusal::Refusal;
use crate::gateway::activity::traffic::{Disposition, WorkerCounts};
use crate::gateway::state::Gateway;
use crate::gateway::upstream::pool::Pools;
use crate::net::grpc;
use crate::net::server::{self, Peer, RequestBody, RequestId, Service};

/// One thread's share of the work, with its own connections to the cloud.
pub struct Worker {
    gateway: Arc<Gateway>,
    pools: Pools,
    counts: Arc<WorkerCounts>,
}

impl Worker {
    pub fn new(gateway: Arc<Gateway>) -> Arc<Self> {
        Arc::new(Self { counts: gateway.traffic.add_worker(), gateway, pools: Pools::default() })
    }

    /// Closes upstream connections that are no longer needed, and records that this worker's thread still runs.
    pub fn sweep(&self) {
        self.pools.sweep();
        self.counts.alive_at.store(uptime().as_secs(), Relaxed);
    }

    async fn serve(&self, head: &mut Parts, body: RequestBody, peer: &Arc<Peer>) -> Response<ResponseBody> {
        let snapshot = self.gateway.snapshot.load_full();
        let config = &*snapshot.config;
        let address = inspect::client_address(&head.headers, peer.address, &config.trusted_proxies);
        let mut context = RequestContext {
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
        let mut response = match context.pass(&self.pools, head, body).await {
            Ok(mut response) => {
                if context.is_queued {
                    cors::let_page_read(config, head, response.headers_mut());
                }
                let status = response.status();
                let disposition =
                    if context.is_queued { Disposition::Queued } else { Disposition::Forwarded(status) };
                self.account_for(&context, head, disposition, status);
                activity::note_answer(&context, head, status);
                response
            }
            Err(refusal) => {
                log::refused(&refusal, &context, head);
                let mut response = config.error_format.respond(&refusal, &context.id, context.moment.time);
                cors::let_page_read(config, head, response.headers_mut());
                self.account_for(&context, head, Disposition::Refused(refusal.code()), response.status());
                activity::note_refusal(&context, head, &refusal);
                if grpc::is_grpc(&head.headers) {
                    server::restate_in_grpc(&mut response, &refusal);
                }
                response.map(ResponseBody::from)
            }
        };
        if let Some(headroom) = context.headroom {
            let _ = response.headers_mut().try_reserve(3);
            server::set_rate_headers(response.headers_mut(), headroom);
        }
        headers::set_request_id(response.headers_mut(), context.id);
        response
    }

    fn account_for(
        &self,
        context: &RequestContext<'_>,
        head: &Parts,
        disposition: Disposition,
        status: StatusCode,
    ) {
        let took = uptime().saturating_sub(context.moment.uptime);
        self.counts.count(disposition, took);
        if context.config.log.access {
            log::access(context, head, status, took);
        }
    }
}

impl Service for Worker {
    type Body = ResponseBody;

    fn is_trusted_proxy(&self, address: IpAddr) -> bool {
        self.gateway.snapshot.load().config.is_trusted_proxy(address)
    }

    fn handle(
        self: Arc<Self>,
        request: Request<RequestBody>,
        peer: Arc<Peer>,
    ) -> BoxFuture<'static, Response<ResponseBody>> {
        let (mut head, body) = request.into_parts();
        Box::pin(async move { self.serve(&mut head, body, &peer).await })
    }

    fn refuse(&self, refusal: &Refusal, peer: &Peer) -> Response<Bytes> {
        let id = RequestId::next();
        let moment = self.gateway.clock.moment();
        self.counts.count(Disposition::Refused(refusal.code()), Duration::ZERO);
        log::rejected(&self.gateway.log_throttle, refusal, peer.address, &id, moment.uptime);
        self.gateway.snapshot.load().config.error_format.respond(refusal, &id, moment.time)
    }
}
