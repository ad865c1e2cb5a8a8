//! Who may call the API.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::request::Parts;

use super::error::{Answer, Problem};
use crate::clock::uptime;
use crate::identity::credential;
use crate::net::Peer;
use crate::policy::refusal::Refusal;
use crate::secret::Digest;
use crate::store::Store;

/// A token that has yet to be checked.
pub struct Presented {
    pub hash: Digest,
    pub peer: Arc<Peer>,
}

impl Presented {
    fn find(parts: &Parts) -> Answer<(Self, &[u8])> {
        let token = credential::find(&parts.headers, 16 * 1024)?.ok_or(Refusal::MissingCredential)?;
        let peer = parts.extensions.get::<Arc<Peer>>().ok_or(Refusal::MissingCredential)?.clone();
        Ok((Self { hash: Digest::of(token), peer }, token))
    }

    /// Counts a wrong token toward the lockout. Tries with the same `attempt` count once.
    pub fn refuse(&self, store: &Store, attempt: u64) -> Problem {
        match store.lockout.note_guess(self.peer.address, attempt, &store.settings.lockout, uptime()) {
            Ok(()) => Problem::new(
                http::StatusCode::UNAUTHORIZED,
                "invalid_token",
                "This token is not one that may do that.",
            ),
            Err(refusal) => refusal.into(),
        }
    }
}

impl FromRequestParts<Arc<Store>> for Presented {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Arc<Store>) -> Answer<Self> {
        Ok(Self::find(parts)?.0)
    }
}

/// Whoever manages keys.
#[derive(Clone)]
pub struct Manager {
    /// What the audit log calls it.
    pub actor: String,
    /// The one tenant whose keys it manages; absent for the operator.
    pub tenant: Option<crate::records::Name>,
}

impl FromRequestParts<Arc<Store>> for Manager {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, store: &Arc<Store>) -> Answer<Self> {
        let (presented, _) = Presented::find(parts)?;
        // Hashes are compared, so the time that it takes says nothing about the token.
        if presented.hash != **store.settings.operator_token.get() {
            return Err(presented.refuse(store, fastrand::u64(..)));
        }
        presented.peer.authenticated_as(presented.hash.short());
        Ok(Self { actor: "operator".into(), tenant: None })
    }
}

/// Holds the operator's name for the audit log.
pub struct Operator(pub String);

impl FromRequestParts<Arc<Store>> for Operator {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, store: &Arc<Store>) -> Answer<Self> {
        match Manager::from_request_parts(parts, store).await? {
            Manager { actor, tenant: None } => Ok(Self(actor)),
            _ => Err(Problem::forbidden("A tenant's admin manages that tenant's keys and nothing else.")),
        }
    }
}
