//! Who may call the API.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::request::Parts;

use super::error::{ApiResult, Problem};
use crate::auth::identity::credential::{Credential, Places};
use crate::auth::policy::caller::Caller;
use crate::auth::policy::lockout::Requester;
use crate::auth::policy::revocation::{is_revoked_by, revocable_names};
use crate::auth::policy::routes::Access;
use crate::auth::policy::token::TokenRule;
use crate::auth::policy::verdict::{self, Facts, Identity};
use crate::base::clock::{Moment, Time, uptime};
use crate::base::name::Name;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::net::server::Peer;
use crate::store::db::{Mode, Sql};
use crate::store::feed::Subscriber;
use crate::store::state::Store;

/// A token that has yet to be checked.
pub struct Presented {
    pub hash: Digest,
    pub peer: Arc<Peer>,
}

impl Presented {
    fn find<'a>(parts: &'a Parts, store: &Store) -> ApiResult<(Self, Credential<'a>)> {
        let places = Places::usual();
        let token = places
            .find(&parts.headers, None, store.settings.client_limits.max_credential.bytes())?
            .ok_or_else(|| places.missing())?;
        let peer = parts.extensions.get::<Arc<Peer>>().ok_or_else(|| places.missing())?.clone();
        Ok((Self { hash: token.hash, peer }, token))
    }

    pub async fn gateway(&self, store: &Store) -> ApiResult<Subscriber> {
        let gateway =
            store.subscriber(self.hash).await?.ok_or_else(|| self.refuse(store, self.hash.short()))?;
        self.accept(store);
        Ok(gateway)
    }

    fn accept(&self, store: &Store) {
        self.peer.authenticated_as(self.hash.short());
        store.lockout.worked.note(&self.hash, || false);
    }

    /// Counts a token that never worked toward the lockout. Tries with the same `attempt` count once.
    pub fn refuse(&self, store: &Store, attempt: u64) -> Problem {
        let counted = match store.lockout.worked.holds(&self.hash) {
            true => Ok(()),
            false => store.lockout.note_guess(self.peer.address, attempt, &store.settings.lockout, uptime()),
        };
        match counted {
            Ok(()) => Problem::new(
                http::StatusCode::UNAUTHORIZED,
                "invalid_token",
                "The store does not accept this token for this path.",
            ),
            Err(refusal) => refusal.into(),
        }
    }
}

impl FromRequestParts<Arc<Store>> for Presented {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, store: &Arc<Store>) -> ApiResult<Self> {
        Ok(Self::find(parts, store)?.0)
    }
}

/// Whoever manages keys.
#[derive(Clone)]
pub struct Manager {
    /// What the audit log calls it.
    pub actor: String,
    /// The one tenant whose keys it manages; absent for the operator.
    pub tenant: Option<Name>,
}

impl FromRequestParts<Arc<Store>> for Manager {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, store: &Arc<Store>) -> ApiResult<Self> {
        let (presented, credential) = Presented::find(parts, store)?;
        // Hashes are compared, so the time that it takes says nothing about the token.
        let manager = match presented.hash == **store.settings.operator_token.get() {
            true => Self { actor: "operator".into(), tenant: None },
            false => tenant_admin(store, &presented, &credential).await?,
        };
        presented.accept(store);
        Ok(manager)
    }
}

/// Judges a JWT as a gateway would on a route for the role `admin`. An unpaid tenant may still
/// revoke its keys.
async fn tenant_admin(
    store: &Store,
    presented: &Presented,
    credential: &Credential<'_>,
) -> ApiResult<Manager> {
    let issuers = &store.issuers;
    let address = presented.peer.address;
    let now = Moment { time: Time::system(), uptime: uptime() };
    let verified = match issuers.recall(&credential.hash, address, now) {
        Some(caller) => Ok(caller),
        None if !credential.is_bearer => Err(Refusal::InvalidKey),
        None => {
            let requester =
                Requester { lockout: &store.lockout, rules: &store.settings.lockout, address, now };
            issuers.verify(credential, &requester, |_| true).await
        }
    };
    let caller = verified.map_err(|refusal| {
        if refusal.is_wrong_credential() {
            presented.refuse(store, fastrand::u64(..))
        } else {
            refusal.into()
        }
    })?;
    store
        .clock
        .now()
        .ok_or(Refusal::AuthUnavailable("The store's clock is wrong, so it cannot judge tokens."))?;
    let hash = credential.hash;
    let known = store.database.run(Mode::Snapshot, move |sql| look_up(sql, caller, &hash, now.time)).await?;
    if known.tenant.as_ref().is_some_and(|tenant| tenant.unreadable) {
        return Err(Refusal::AuthUnavailable(
            "The store cannot read this tenant's row in the vendor's database.",
        )
        .into());
    }
    let rule = TokenRule {
        roles: Some("admin".parse().into_iter().collect()),
        subscription: false,
        ..TokenRule::default()
    };
    let access = Access::Guarded { keys: None, tokens: Some(rule.into()), tenant_parameter: None };
    verdict::judge(&Facts { access: &access, known: &known, query: None, address, now: now.time })?;
    let tenant =
        known.tenant.ok_or(Refusal::WrongTenant("The token names no tenant that this store knows."))?;
    Ok(Manager {
        actor: format!("admin {}", known.caller.label().map_or("", |label| label)),
        tenant: Some(tenant.id.clone()),
    })
}

fn look_up(sql: &mut dyn Sql, caller: Arc<Caller>, hash: &Digest, now: Time) -> anyhow::Result<Identity> {
    let id = caller.grant.tenant.as_deref().unwrap_or_default();
    let tenant = sql
        .first("SELECT record FROM records WHERE kind = 'tenants' AND id = $1", &[id.into()])?
        .map(|row| row.json(0))
        .transpose()?;
    let mut is_withdrawn = false;
    for start in revocable_names(&caller, hash).map(|name| Digest::of(&*name)) {
        let range = [start.to_string().into(), format!("{start}g").into()];
        for row in sql.query(
            "SELECT record FROM records WHERE kind = 'revoked_tokens' AND id > $1 AND id < $2",
            &range,
        )? {
            is_withdrawn |= is_revoked_by(&row.json(0)?, &caller, now);
        }
    }
    Ok(Identity { caller, tenant, is_withdrawn, successors: Vec::new() })
}

/// Holds the operator's name for the audit log.
pub struct Operator(pub String);

impl FromRequestParts<Arc<Store>> for Operator {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, store: &Arc<Store>) -> ApiResult<Self> {
        match Manager::from_request_parts(parts, store).await? {
            Manager { actor, tenant: None } => Ok(Self(actor)),
            _ => Err(Problem::forbidden("A tenant's admin manages that tenant's keys and nothing else.")),
        }
    }
}
