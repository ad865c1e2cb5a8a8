//! An axum router behind the same listeners, limits and timeouts as the proxy.

use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;

use super::body::RequestBody;
use super::connections::Connections;
use super::limits::ClientLimits;
use super::listener::{Listener, Security, WorkerHandle};
use super::peer::Peer;
use super::problem::{ErrorFormat, RequestId};
use super::service::Service;
use crate::base::clock::Time;
use crate::base::refusal::Refusal;
use crate::base::settings::units::Size;

/// Handlers find the [`Peer`] among the request's extensions.
pub struct RouterService {
    pub router: Router,
    pub connections: Arc<Connections>,
    /// A path that takes larger bodies than the rest.
    pub large_body_path: Option<(&'static str, Size)>,
}

impl RouterService {
    pub fn new(router: Router, limits: ClientLimits) -> Self {
        Self { router, connections: Connections::new(limits.into()), large_body_path: None }
    }
}

/// Serves on the current runtime until the handle is dropped.
pub fn serve_router(
    service: &Arc<RouterService>,
    address: std::net::SocketAddr,
    security: Security,
) -> Result<(Arc<Listener>, AbortOnDropHandle<()>)> {
    let (listener, socket) = Listener::bind(address, security)?;
    let workers = Arc::new([WorkerHandle::new(Handle::current(), service.clone())]);
    let accepting = tokio::spawn(listener.clone().accept(socket, workers, service.connections.clone()));
    Ok((listener, AbortOnDropHandle::new(accepting)))
}

impl Service for RouterService {
    type Body = axum::body::Body;

    fn handle(
        self: Arc<Self>,
        mut request: Request<RequestBody>,
        peer: Arc<Peer>,
    ) -> BoxFuture<'static, Response<Self::Body>> {
        let large_body_path = self.large_body_path.filter(|(path, _)| *path == request.uri().path());
        if let Err(refusal) =
            request.body_mut().limit(large_body_path.map_or(peer.limits().max_body, |(_, size)| size))
        {
            return std::future::ready(self.refuse(&refusal, &peer).map(Into::into)).boxed();
        }
        request.extensions_mut().insert(peer);
        let routed = tower_service::Service::call(&mut self.router.clone(), request);
        routed.map(|Ok(response)| response).boxed()
    }

    fn refuse(&self, refusal: &Refusal, _: &Peer) -> Response<Bytes> {
        ErrorFormat::Problem.respond(refusal, &RequestId::next(), Time::system())
    }
}
