//! The verdict on a known caller: a pure function of the route, the records and the time.

use std::net::IpAddr;
use std::sync::Arc;

use super::caller::Caller;
use super::query::values_of;
use super::routes::Access;
use crate::auth::records::Tenant;
use crate::base::clock::Time;
use crate::base::name::{Name, Scope};
use crate::base::refusal::Refusal;

pub struct Facts<'a> {
    pub access: &'a Access,
    pub known: &'a Identity,
    pub query: Option<&'a str>,
    pub address: IpAddr,
    pub now: Time,
}

/// A caller, with what the records say about it.
#[derive(Clone, Debug)]
pub struct Identity {
    pub caller: Arc<Caller>,
    /// Its tenant, where this box knows it.
    pub tenant: Option<Arc<Tenant>>,
    /// Whether it is a token that has been revoked or logged out.
    pub is_withdrawn: bool,
    /// The ids that a rotated key has gone on to, oldest first.
    pub successors: Vec<Name>,
}

impl Identity {
    /// The times at which its verdict changes by itself.
    pub fn deadlines(&self) -> impl Iterator<Item = Time> {
        let end_of_grace = self.tenant.as_ref().and_then(|tenant| tenant.grace_until);
        self.caller.expires_at.into_iter().chain(end_of_grace)
    }

    /// The record is fresher than a token's claim, so it comes first.
    pub fn tier(&self) -> Option<&Name> {
        self.tenant
            .as_ref()
            .and_then(|tenant| tenant.tier.as_ref())
            .or_else(|| self.caller.token()?.tier.as_ref())
    }
}

type Check = fn(&Facts<'_>) -> Result<(), Refusal>;

/// In the order in which they run.
pub const CHECKS: [(&str, Check); 5] = [
    ("validity", validity),
    ("address", address),
    ("permission", permission),
    ("tenant", tenant),
    ("subscription", subscription),
];

pub fn judge(facts: &Facts<'_>) -> Result<(), Refusal> {
    CHECKS.iter().try_for_each(|(_, check)| check(facts))
}

fn validity(&Facts { access, known, now, .. }: &Facts<'_>) -> Result<(), Refusal> {
    let ended = known.caller.expires_at.filter(|end| *end <= now);
    match (known.caller.token(), ended) {
        (None, Some(end)) => Err(Refusal::ExpiredKey(end)),
        (None, _) if known.caller.revoked => Err(Refusal::RevokedKey),
        (Some(token), _) if token.is_early(now) => Err(Refusal::UnfitToken("The token is not valid yet.")),
        (Some(_), Some(_)) => Err(Refusal::ExpiredToken),
        _ if known.is_withdrawn => Err(Refusal::RevokedToken),
        (Some(token), _)
            if token.mfa_pending && !access.tokens().is_some_and(|rule| rule.allow_mfa_pending) =>
        {
            Err(Refusal::MfaPending)
        }
        _ => Ok(()),
    }
}

fn address(&Facts { known, address, .. }: &Facts<'_>) -> Result<(), Refusal> {
    let networks = &known.caller.grant.networks;
    let allowed = networks.is_empty() || networks.iter().any(|network| network.contains(address));
    if allowed { Ok(()) } else { Err(Refusal::AddressNotAllowed(address)) }
}

fn permission(facts: &Facts<'_>) -> Result<(), Refusal> {
    let caller = &facts.known.caller;
    if let Some(scope) = terms(facts)?.scope.filter(|scope| !caller.grant.scopes.contains(scope)) {
        return Err(Refusal::MissingScope(scope.clone()));
    }
    if caller.is_api_key() {
        return Ok(());
    }
    let Some(rule) = facts.access.tokens() else { return Ok(()) };
    if let Some(roles) =
        rule.roles.as_ref().filter(|roles| !caller.grant.roles.iter().any(|role| roles.contains(role)))
    {
        return Err(Refusal::MissingRole(roles.join(" or ")));
    }
    rule.unmet_claim(caller.token()).map_or(Ok(()), |claim| Err(Refusal::MissingClaim(claim.into())))
}

fn tenant(facts: &Facts<'_>) -> Result<(), Refusal> {
    let Identity { caller, tenant, .. } = facts.known;
    let wrong = |why| Err(Refusal::WrongTenant(why));
    let own = caller.grant.tenant.as_deref();
    let token = caller.token();
    let is_super_admin = token.is_some_and(|token| token.is_super_admin);
    let issuer_covers = |tenant: &str| token.is_none_or(|token| token.may_speak_for(tenant));
    if !own.is_none_or(issuer_covers) {
        return wrong("The token's issuer may not speak for that tenant.");
    }
    if let Access::Guarded { tenant_parameter: Some(parameter), .. } = facts.access
        && !values_of(facts.query.unwrap_or_default(), parameter)
            .all(|named| Some(&*named) == own || is_super_admin && issuer_covers(&named))
    {
        return wrong("The request names another tenant than the caller's.");
    }
    match tenant {
        Some(tenant) if tenant.suspended => Err(Refusal::TenantSuspended),
        Some(_) => Ok(()),
        None if is_super_admin || terms(facts)?.any_tenant => Ok(()),
        None if own.is_none() => wrong("The token names no tenant."),
        None => wrong("This gateway does not serve your tenant."),
    }
}

fn subscription(facts: &Facts<'_>) -> Result<(), Refusal> {
    match &facts.known.tenant {
        Some(tenant) if terms(facts)?.subscription && !tenant.is_paid_up(facts.now) => {
            Err(Refusal::PaymentRequired { status: tenant.status.clone() })
        }
        _ => Ok(()),
    }
}

/// What the rules for keys and for tokens have in common.
struct Terms<'a> {
    scope: Option<&'a Scope>,
    subscription: bool,
    any_tenant: bool,
}

fn terms<'a>(&Facts { access, known, .. }: &Facts<'a>) -> Result<Terms<'a>, Refusal> {
    let caller = &known.caller;
    let not_allowed = |why| Err(Refusal::CredentialNotAllowed(why));
    match (access.keys(), access.tokens()) {
        (None, None) => not_allowed("This route is closed on this gateway."),
        (Some(rule), _) if caller.is_api_key() => Ok(Terms {
            scope: rule.scope.as_ref(),
            subscription: rule.subscription,
            any_tenant: rule.any_tenant,
        }),
        (None, _) if caller.is_api_key() => not_allowed("This route takes users' tokens, not API keys."),
        (_, None) => not_allowed("This route takes API keys, not users' tokens."),
        (_, Some(rule)) if !rule.admits_issuer(caller.token().map(|token| &*token.issuer)) => {
            not_allowed("This route takes tokens from other issuers only.")
        }
        (_, Some(rule)) => Ok(Terms {
            scope: rule.scope.as_ref(),
            subscription: rule.subscription,
            any_tenant: rule.any_tenant,
        }),
    }
}
