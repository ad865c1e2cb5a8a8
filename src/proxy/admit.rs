//! The checks on a request's head, in the order of the verdict table.

use std::net::IpAddr;
use std::time::Duration;

use http::request::Parts;

use super::{Visit, headers};
use crate::clock::{self, Moment, Time};
use crate::config::Config;
use crate::identity::{self, credential};
use crate::net::RequestBody;
use crate::policy::limits::Claim;
use crate::policy::lockout::Attempt;
use crate::policy::memory::{Holder, Reservation};
use crate::policy::refusal::Refusal;
use crate::policy::routes::Route;
use crate::policy::verdict::{self, Facts, Known};
use crate::secret::Digest;

impl<'a> Visit<'a> {
    /// Finds the route and judges the caller. Returns the route and the credential's hash.
    pub(super) fn admit(&mut self, head: &Parts) -> Result<(&'a Route, Option<Digest>), Refusal> {
        let config = self.config;
        headers::check_request(head)?;
        let route = config.routes.select(head.uri.path(), &head.method);
        self.route = route.as_ref().ok().map(|route| &***route);
        match route {
            Ok(route) if route.is_public() => return Ok((route, None)),
            Err(refusal @ Refusal::BadPath { .. }) => return Err(refusal),
            _ => {}
        }
        let credential = credential::find(&head.headers, config.input.max_credential.bytes())?;
        let route = route?;
        let hash = Digest::of(credential.ok_or(Refusal::MissingCredential)?);
        let known = identity::identify(&hash, &config.records, self.moment)
            .map_err(|refusal| self.count_guess(refusal, &hash))?;
        let known = self.known.insert(known);
        judge(route, known, self.address, self.moment.time).inspect_err(|_| {
            let deadlines =
                [known.caller.expires_at, known.tenant.as_ref().and_then(|tenant| tenant.grace_until)];
            deadlines
                .into_iter()
                .flatten()
                .for_each(|end| self.shared.clock.keep_past(end, self.moment.time));
        })?;
        self.peer.authenticated_as(known.caller.holder);
        Ok((route, Some(hash)))
    }

    fn count_guess(&self, refusal: Refusal, hash: &Digest) -> Refusal {
        if refusal != Refusal::InvalidKey {
            return refusal;
        }
        let counted = self.shared.lockout.note_guess(
            self.address,
            hash.short(),
            &self.config.lockout,
            self.moment.uptime,
        );
        counted.err().unwrap_or(refusal)
    }

    pub(super) async fn begin_login(&mut self, route: &Route) -> Result<Attempt, Refusal> {
        let name = Digest::number(&[&route.pattern.text]);
        for _ in 0..1500 {
            match self.shared.lockout.begin_login(
                self.address,
                name,
                &self.config.lockout,
                clock::uptime(),
            )? {
                Some(attempt) => return Ok(attempt),
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
            self.moment = self.shared.clock.moment();
        }
        Err(Refusal::Overloaded("Too many logins from this address are under way."))
    }

    /// Spends the request's budgets, unless it is refused for them or for what `fits` says.
    pub(super) fn spend<T>(&mut self, route: &Route, fits: Result<T, Refusal>) -> Result<T, Refusal> {
        let claim = Claim { known: self.known.as_ref(), address: self.address, now: self.moment.uptime };
        if fits.is_err() {
            claim.peek(&route.limits)?;
        } else {
            self.headroom = claim.spend(&route.limits, |limit| self.shared.reporter.dry_run(limit, self))?;
        }
        fits
    }

    /// Checks the body's declared size, and sets memory aside for it.
    pub(super) fn make_room(&self, route: &Route, body: &mut RequestBody) -> Result<Reservation, Refusal> {
        body.limit(route.max_body)?;
        let holder = self
            .known
            .as_ref()
            .map_or(Holder::Stranger(self.address), |known| Holder::Credential(known.caller.holder));
        self.shared.memory.reserve(holder, super::upload::memory_for(body), self.config.input.memory())
    }
}

fn judge(route: &Route, known: &Known, address: IpAddr, now: Time) -> Result<(), Refusal> {
    verdict::judge(&Facts {
        access: &route.access,
        caller: &known.caller,
        tenant: known.tenant.as_deref(),
        address,
        now,
    })
}

/// Judges a WebSocket's credential again, under the config and records of the moment.
pub(super) fn readmit(
    config: &Config,
    path: &str,
    hash: Option<&Digest>,
    address: IpAddr,
    now: Moment,
) -> Result<(), Refusal> {
    let route = config.routes.select(path, &http::Method::GET)?;
    if route.is_public() {
        return Ok(());
    }
    let known = identity::identify(hash.ok_or(Refusal::MissingCredential)?, &config.records, now)?;
    judge(route, &known, address, now.time)
}
