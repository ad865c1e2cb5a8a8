//! The checks on a request's head, in the order of the verdict table.

use std::sync::Arc;

use http::request::Parts;
use http::uri::PathAndQuery;

use super::context::RequestContext;
use super::websocket::Tunnel;
use super::{cors, inspect, log};
use crate::auth::identity::credential::Credential;
use crate::auth::policy::limit_check::LimitCheck;
use crate::auth::policy::routes::Route;
use crate::auth::policy::verdict::{self, Facts};
use crate::base::clock;
use crate::base::refusal::Refusal;
use crate::gateway::upstream::Upstream;
use crate::net::server::RequestBody;
use crate::net::server::memory::{Holder, Reservation};

/// A request that has passed every check.
pub struct Admitted<'a> {
    pub route: &'a Route,
    pub upstream: &'a Arc<Upstream>,
    pub head: &'a Parts,
    /// The path and query for the cloud.
    pub target: PathAndQuery,
    /// Present if it asks for a WebSocket.
    pub tunnel: Option<Box<Tunnel>>,
    pub reservation: Reservation,
}

impl<'a> RequestContext<'a> {
    /// Finds the route and judges the caller.
    pub(super) async fn admit(&mut self, head: &Parts) -> Result<&'a Route, Refusal> {
        let (route, credential) = self.route(head)?;
        let Some(credential) = credential else { return Ok(route) };
        let identifier = self.gateway.identifier(self.snapshot, self.address, self.moment);
        let known = identifier.identify(&credential, route, Some(head)).await;
        let known = known.map_err(|refusal| identifier.count_guess(refusal, &credential))?;
        let known = &*self.known.insert(known);
        let now = self.moment.time;
        verdict::judge(&Facts {
            access: &route.access,
            known,
            query: head.uri.query(),
            address: self.address,
            now,
        })
        .inspect_err(|_| {
            let expiry = if known.caller.key_id.is_some() { known.caller.expires_at } else { None };
            let deadlines = [expiry, known.tenant.as_ref().and_then(|tenant| tenant.grace_until)];
            for end in deadlines.into_iter().flatten() {
                if self.gateway.clock.keep_past(end, now) {
                    self.gateway.disk_writer.check_clock();
                }
            }
        })?;
        self.peer.authenticated_as(known.caller.holder);
        Ok(route)
    }

    /// The route, and the credential unless the route is public.
    fn route<'h>(&mut self, head: &'h Parts) -> Result<(&'a Route, Option<Credential<'h>>), Refusal> {
        let config = self.config;
        inspect::check_request(head)?;
        let route = cors::preflight(config, head).map_or_else(
            || config.routes.select(head.uri.path(), head.uri.query(), &head.method).map(|route| &**route),
            Ok,
        );
        self.route = route.as_ref().ok().copied();
        match route {
            Ok(route) if route.is_public() => return Ok((route, None)),
            Err(refusal @ Refusal::BadPath { .. }) => return Err(refusal),
            _ => {}
        }
        let credential = config.credentials.find(
            &head.headers,
            head.uri.query(),
            config.client_limits.max_credential.bytes(),
        )?;
        Ok((route?, Some(credential.ok_or_else(|| config.credentials.missing())?)))
    }

    /// Spends the request's budgets, unless it is refused for them or for what `fits` says.
    pub(super) fn spend<T>(&mut self, route: &Route, fits: Result<T, Refusal>) -> Result<T, Refusal> {
        let check = LimitCheck {
            limiters: &self.snapshot.limiters,
            limits: &route.limits,
            known: self.known.as_ref(),
            address: self.address,
            // Not the request's own moment: a lookup may have taken seconds, in which the budget refilled.
            now: clock::uptime(),
        };
        if fits.is_err() {
            check.peek()?;
        } else {
            self.headroom = check.spend(|limit| log::dry_run(limit, self))?;
        }
        fits
    }

    /// Checks the body's declared size, and sets memory aside for it.
    pub(super) fn make_room(&self, route: &Route, body: &mut RequestBody) -> Result<Reservation, Refusal> {
        body.limit(route.max_body)?;
        if let Some(timeout) = route.timeout {
            body.allow_silence(timeout);
        }
        let holder = self
            .known
            .as_ref()
            .map_or(Holder::Anonymous(self.address), |known| Holder::Credential(known.caller.holder));
        self.gateway.memory.reserve(
            holder,
            crate::gateway::upstream::upload::memory_for(body),
            self.config.client_limits.memory(),
        )
    }
}
