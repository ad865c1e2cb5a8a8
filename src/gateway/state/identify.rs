//! From a request's credential to its caller.

use std::net::IpAddr;
use std::sync::Arc;

use super::snapshot::Snapshot;
use crate::auth::identity::credential::Credential;
use crate::auth::identity::issuers::Requester;
use crate::auth::identity::jwt;
use crate::auth::identity::logouts::Logouts;
use crate::auth::policy::caller::Caller;
use crate::auth::policy::lockout::Lockout;
use crate::auth::policy::routes::Access;
use crate::auth::policy::verdict::Identity;
use crate::base::clock::{Clock, Moment};
use crate::base::refusal::Refusal;
use crate::gateway::replica::View;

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
    pub async fn identify(&self, credential: &Credential<'_>, access: &Access) -> Result<Identity, Refusal> {
        match self.recognise(credential)? {
            Some(known) => Ok(known),
            // Boxed, so that the usual case does not carry this one's state around.
            None => Box::pin(self.verify(credential, access)).await,
        }
    }

    /// The usual case, with no I/O: a key, or a token that has been verified before.
    fn recognise(&self, credential: &Credential<'_>) -> Result<Option<Identity>, Refusal> {
        let view = self.snapshot.records.view(self.now)?;
        let caller = match view.tables.key(&credential.hash)? {
            None if credential.is_bearer => {
                self.snapshot.issuers.recall(&credential.hash, self.address, self.now)
            }
            None => return Err(view.unknown(Refusal::InvalidKey)),
            key => key,
        };
        caller.map(|caller| self.look_up(caller, credential, &view)).transpose()
    }

    async fn verify(&self, credential: &Credential<'_>, access: &Access) -> Result<Identity, Refusal> {
        let requester = Requester { lockout: self.lockout, address: self.address, now: self.now };
        let may_ask = |issuer: &str| access.tokens().is_some_and(|rule| rule.admits_issuer(Some(issuer)));
        let verified = self.snapshot.issuers.verify(credential, &requester, may_ask).await;
        let view = self.snapshot.records.view(self.now)?;
        match verified {
            Ok(caller) => self.look_up(caller, credential, &view),
            Err(refusal @ Refusal::InvalidToken(_))
                if jwt::is_jwt(&credential.text) && !self.snapshot.issuers.all.is_empty() =>
            {
                Err(refusal)
            }
            // It may be a key that this box has not heard of yet.
            Err(refusal @ (Refusal::InvalidKey | Refusal::InvalidToken(_))) => Err(view.unknown(refusal)),
            Err(refusal) => Err(refusal),
        }
    }

    /// Counts an unknown credential toward the lockout.
    pub fn count_guess(&self, refusal: Refusal, credential: &Credential<'_>) -> Refusal {
        if !matches!(refusal, Refusal::InvalidKey | Refusal::InvalidToken(_)) {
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
                || caller.token().is_some_and(|token| self.logouts.holds(&token.identity)));
        Ok(Identity { caller, tenant, is_withdrawn })
    }
}
