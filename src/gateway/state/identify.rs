//! From a request's credential to its caller.

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;

use super::snapshot::Snapshot;
use crate::auth::identity::credential::Credential;
use crate::auth::identity::jwt;
use crate::auth::identity::logouts::Logouts;
use crate::auth::policy::caller::Caller;
use crate::auth::policy::lockout::{Lockout, Requester};
use crate::auth::policy::routes::Route;
use crate::auth::policy::verdict::Identity;
use crate::auth::records::Tenant;
use crate::base::clock::{Clock, Moment};
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::gateway::replica::View;

const NOT_YET_ASKED: Refusal = Refusal::AuthUnavailable(
    "This key is not remembered here. The cloud will be asked about it at its next request.",
);

/// Everything that it takes to tell who is calling.
pub struct Identifier<'a> {
    pub snapshot: &'a Snapshot,
    pub logouts: &'a Logouts,
    pub lockout: &'a Lockout,
    pub clock: &'a Clock,
    pub address: IpAddr,
    pub now: Moment,
}

impl Identifier<'_> {
    /// With the request's `head`, the cloud may be asked about a key that only it knows.
    pub async fn identify(
        &self,
        credential: &Credential<'_>,
        route: &Route,
        head: Option<&Parts>,
    ) -> Result<Identity, Refusal> {
        let known = match self.recognise(credential, route)? {
            Some(known) => known,
            // Boxed, so that the usual case does not carry this one's state around.
            None => Box::pin(self.verify(credential, route, head)).await?,
        };
        // JWTs come and go, and after a power cut their signature still shows that they are no guesses.
        self.lockout.worked.note(&credential.hash, || !jwt::is_jwt(&credential.text));
        Ok(known)
    }

    /// The usual case, with no I/O: a key, or a token that has been verified before.
    fn recognise(&self, credential: &Credential<'_>, route: &Route) -> Result<Option<Identity>, Refusal> {
        let view = self.snapshot.records.view(self.now)?;
        if let Some(caller) =
            view.tables.find(credential, self.snapshot.config.credentials.hash_after.as_deref())?
        {
            return self.look_up(caller, credential, &view).map(Some);
        }
        match &self.snapshot.verifier {
            Some(verifier) if let Some(caller) = verifier.recall(&credential.hash, self.now.time) => {
                if !verifier.config.applies_to(route) {
                    let why =
                        "Only the cloud knows this key, so it serves only on routes that forward it there.";
                    return Err(Refusal::CredentialNotAllowed(why));
                }
                return vouched(caller, &view).map(Some);
            }
            None if !credential.is_bearer && self.snapshot.records.on_demand().is_none() => {
                return Err(view.unknown(&credential.hash, Refusal::InvalidKey));
            }
            _ => {}
        }
        let caller = credential
            .is_bearer
            .then(|| self.snapshot.issuers.recall(&credential.hash, self.address, self.now));
        caller.flatten().map(|caller| self.look_up(caller, credential, &view)).transpose()
    }

    async fn verify(
        &self,
        credential: &Credential<'_>,
        route: &Route,
        head: Option<&Parts>,
    ) -> Result<Identity, Refusal> {
        let rules = &self.snapshot.config.lockout;
        let requester = Requester { lockout: self.lockout, rules, address: self.address, now: self.now };
        let may_ask =
            |issuer: &str| route.access.tokens().is_some_and(|rule| rule.admits_issuer(Some(issuer)));
        let mut verified = match credential.is_bearer {
            true => self.snapshot.issuers.verify(credential, &requester, may_ask).await,
            false => Err(Refusal::InvalidKey),
        };
        // Some vendors' API keys have the shape of a JWT.
        let is_jwt =
            credential.is_bearer && !self.snapshot.issuers.all.is_empty() && jwt::is_jwt(&credential.text);
        if let Err(Refusal::InvalidKey | Refusal::InvalidToken(_)) = verified
            && let Some(verifier) = self
                .snapshot
                .verifier
                .as_ref()
                .filter(|verifier| !is_jwt && verifier.config.applies_to(route))
        {
            verified = match head {
                Some(head) => verifier.ask(credential, head, &requester).await,
                None => Err(verifier.recent_refusal(&credential.hash, self.now).unwrap_or(NOT_YET_ASKED)),
            };
        }
        if let Err(refusal) = &verified
            && !is_jwt
            && let Some(on_demand) = self.snapshot.records.on_demand()
        {
            let polled = on_demand.poll_for(&credential.hash).await;
            if let Some(known) = self.recognise(credential, route)? {
                return Ok(known);
            } else if refusal.is_wrong_credential() {
                polled?;
            }
        }
        let view = self.snapshot.records.view(self.now)?;
        match verified {
            Ok(caller) if caller.grant.is_vouched => vouched(caller, &view),
            Ok(caller) => self.look_up(caller, credential, &view),
            Err(refusal @ Refusal::InvalidToken(_)) if is_jwt => Err(refusal),
            // It may be a key that this box has not heard of yet.
            Err(refusal @ (Refusal::InvalidKey | Refusal::InvalidToken(_))) => {
                Err(view.unknown(&credential.hash, refusal))
            }
            Err(refusal) => Err(refusal),
        }
    }

    /// For `explain`, which may have a key's id or name in place of the key.
    pub fn by_id(&self, id: &str, route: &Route) -> Result<Identity, Refusal> {
        let view = self.snapshot.records.view(self.now)?;
        let vouched = || self.snapshot.verifier.as_ref()?.hash_of(id);
        let hash =
            view.tables.key_called(id).map(|(hash, _)| hash).or_else(vouched).ok_or(Refusal::InvalidKey)?;
        self.recognise(&Credential { text: Default::default(), hash, is_bearer: false }, route)?
            .ok_or(Refusal::InvalidKey)
    }

    /// Whose key this is, with no verdict and no I/O.
    pub fn owner(&self, credential: &Credential<'_>) -> Option<Arc<Caller>> {
        let hash_after = self.snapshot.config.credentials.hash_after.as_deref();
        let on_record = self.snapshot.records.tables().find(credential, hash_after).ok()?;
        on_record.or_else(|| self.snapshot.verifier.as_ref()?.recall(&credential.hash, self.now.time))
    }

    /// Counts an unknown credential toward the lockout.
    pub fn count_guess(&self, refusal: Refusal, credential: &Credential<'_>) -> Refusal {
        if !self.lockout.is_guess(&refusal, &credential.hash) {
            return refusal;
        }
        self.lockout
            .note_guess(self.address, credential.hash.short(), &self.snapshot.config.lockout, self.now.uptime)
            .err()
            .unwrap_or(refusal)
    }

    /// Revocations and the tenant's state are never cached, so they bite on the very next request.
    fn look_up(
        &self,
        caller: Arc<Caller>,
        credential: &Credential<'_>,
        view: &View,
    ) -> Result<Identity, Refusal> {
        if caller.token().is_some_and(|token| token.is_early(self.now.time)) && self.clock.is_uncertain() {
            return Err(Refusal::AuthUnavailable(
                "The token seems to come from the future, but this gateway's clock was never set.",
            ));
        }
        let tenant = caller.grant.tenant.as_ref().map(|id| view.tables.tenant(id)).transpose()?.flatten();
        let is_withdrawn = !caller.is_api_key()
            && (view.tables.revokes(&caller, &credential.hash, self.now.time)?
                || self.is_revoked_in_every_spelling(&caller, credential, view)?
                || caller.token().is_some_and(|token| self.logouts.holds(&token.identity)));
        Ok(Identity { successors: view.tables.successors(&caller), caller, tenant, is_withdrawn })
    }

    /// Whatever stands before `hash_after`, it is the same personal token.
    fn is_revoked_in_every_spelling(
        &self,
        caller: &Caller,
        credential: &Credential<'_>,
        view: &View,
    ) -> Result<bool, Refusal> {
        let mark = self.snapshot.config.credentials.hash_after.as_deref().filter(|_| caller.key_id.is_some());
        let rest = mark.and_then(|mark| credential.after(mark));
        rest.map_or(Ok(false), |rest| view.tables.revokes(caller, &Digest::of(rest), self.now.time))
    }
}

/// The cloud judges such a key's subscription. The box's own record can only suspend it, or give it a tier.
fn vouched(caller: Arc<Caller>, view: &View) -> Result<Identity, Refusal> {
    let Some(id) = caller.grant.tenant.clone() else { return Err(Refusal::InvalidKey) };
    let on_record = view.tables.tenant(&id)?;
    let mut tenant = Tenant::active(id);
    if let Some(on_record) = on_record {
        tenant.suspended = on_record.suspended;
        tenant.tier = on_record.tier.clone();
    }
    Ok(Identity { caller, tenant: Some(tenant.into()), is_withdrawn: false, successors: Vec::new() })
}
