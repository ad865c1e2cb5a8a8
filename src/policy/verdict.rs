//! The verdict on a known caller: a pure function of the route, the records and the time.

use std::net::IpAddr;
use std::sync::Arc;

use super::caller::Caller;
use super::refusal::Refusal;
use super::routes::{Access, KeyRule};
use crate::clock::Time;
use crate::records::Tenant;

pub struct Facts<'a> {
    pub access: &'a Access,
    pub caller: &'a Caller,
    /// The caller's tenant, where this box knows it.
    pub tenant: Option<&'a Tenant>,
    pub address: IpAddr,
    pub now: Time,
}

/// A caller with the record of its tenant.
#[derive(Clone, Debug)]
pub struct Known {
    pub caller: Arc<Caller>,
    pub tenant: Option<Arc<Tenant>>,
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

fn validity(&Facts { caller, now, .. }: &Facts<'_>) -> Result<(), Refusal> {
    match caller.expires_at {
        Some(end) if end <= now => Err(Refusal::ExpiredKey(end)),
        _ if caller.revoked => Err(Refusal::RevokedKey),
        _ => Ok(()),
    }
}

fn address(&Facts { caller, address, .. }: &Facts<'_>) -> Result<(), Refusal> {
    let allowed = caller.grant.networks.is_empty()
        || caller.grant.networks.iter().any(|network| network.contains(address));
    if allowed { Ok(()) } else { Err(Refusal::AddressNotAllowed(address)) }
}

fn permission(facts: &Facts<'_>) -> Result<(), Refusal> {
    match &rule(facts)?.scope {
        Some(scope) if !facts.caller.grant.scopes.contains(scope) => {
            Err(Refusal::MissingScope(scope.clone()))
        }
        _ => Ok(()),
    }
}

fn tenant(facts: &Facts<'_>) -> Result<(), Refusal> {
    match facts.tenant {
        Some(tenant) if tenant.suspended => Err(Refusal::TenantSuspended),
        None if !rule(facts)?.any_tenant => {
            Err(Refusal::WrongTenant("This gateway does not serve your tenant."))
        }
        _ => Ok(()),
    }
}

fn subscription(facts: &Facts<'_>) -> Result<(), Refusal> {
    match facts.tenant {
        Some(tenant) if rule(facts)?.subscription && !tenant.is_paid_up(facts.now) => {
            Err(Refusal::PaymentRequired { status: tenant.status.clone() })
        }
        _ => Ok(()),
    }
}

fn rule<'a>(facts: &Facts<'a>) -> Result<&'a KeyRule, Refusal> {
    match facts.access {
        Access::Guarded { keys: Some(rule) } if facts.caller.is_api_key() => Ok(rule),
        _ => Err(Refusal::CredentialNotAllowed("This route takes API keys, not users' tokens.")),
    }
}
