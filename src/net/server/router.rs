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
use super::limits::Input;
use super::listener::{Lane, Listener, Security};
use super::peer::Peer;
use super::problem::{ErrorFormat, RequestId};
use super::service::Service;
use crate::base::clock::Time;
use crate::base::refusal::Refusal;
use crate::base::settings::units::Size;

/// Handlers find the [`Peer`] among the request's extensions.
pub struct Routed {
    pub router: Router,
    pub input: Arc<Input>,
    pub connections: Arc<Connections>,
    /// A path that takes larger bodies than the rest.
    pub roomy: Option<(&'static str, Size)>,
}

impl Routed {
    pub fn new(router: Router, input: Input) -> Self {
        Self { router, input: input.into(), connections: Connections::new(), roomy: None }
    }
}

/// Serves on the current runtime until the handle is dropped.
pub fn serve_router(
    service: &Arc<Routed>,
    address: std::net::SocketAddr,
    security: Security,
) -> Result<(Arc<Listener>, AbortOnDropHandle<()>)> {
    let (listener, socket) = Listener::bind(address, security)?;
    let lanes = Arc::new([Lane { runtime: Handle::current(), service: service.clone() }]);
    let accepting = tokio::spawn(listener.clone().accept(socket, lanes, service.connections.clone()));
    Ok((listener, AbortOnDropHandle::new(accepting)))
}

impl Service for Routed {
    type Body = axum::body::Body;

    fn input(&self) -> Arc<Input> {
        self.input.clone()
    }

    fn handle(
        self: Arc<Self>,
        mut request: Request<RequestBody>,
        peer: Arc<Peer>,
    ) -> BoxFuture<'static, Response<Self::Body>> {
        let roomy = self.roomy.filter(|(path, _)| *path == request.uri().path());
        if let Err(refusal) = request.body_mut().limit(roomy.map_or(self.input.max_body, |(_, size)| size)) {
            return std::future::ready(self.turn_away(&refusal, &peer).map(Into::into)).boxed();
        }
        request.extensions_mut().insert(peer);
        let routed = tower_service::Service::call(&mut self.router.clone(), request);
        routed.map(|Ok(response)| response).boxed()
    }

    fn turn_away(&self, refusal: &Refusal, _: &Peer) -> Response<Bytes> {
        ErrorFormat::Problem.respond(refusal, &RequestId::next(), Time::system())
    }
}
