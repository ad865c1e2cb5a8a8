//! The rate limits that ops configure, and which allowance of a limit a caller gets.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::bucket::Allowance;
use super::verdict::Identity;
use crate::base::name::Name;
use crate::base::settings::units::Rate;

/// Whose requests share a budget. Narrowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Per {
    Credential,
    Address,
    Tenant,
    Gateway,
}

#[derive(Clone, Debug)]
pub struct Limit {
    pub name: Name,
    pub per: Per,
    pub rate: Rate,
    pub allowance: Allowance,
    pub tiers: HashMap<Name, Allowance>,
    pub overrides: HashMap<Name, Allowance>,
    pub dry_run: bool,
    /// It came from the store.
    pub is_central: bool,
}

impl Limit {
    /// The narrowest that names the caller: its own override, its tenant's, its tier's, or the limit's.
    pub fn allowance_of(&self, known: Option<&Identity>, address: IpAddr) -> &Allowance {
        let special = match (self.per, known) {
            _ if self.overrides.is_empty() && self.tiers.is_empty() => None,
            (Per::Address, _) => self.overrides.get(&*address.to_string()),
            (Per::Gateway, _) | (_, None) => None,
            (Per::Tenant, Some(known)) => self.of_tenant(known),
            (Per::Credential, Some(known)) => self.of_credential(known).or_else(|| self.of_tenant(known)),
        };
        special.unwrap_or(&self.allowance)
    }

    /// Whether both let the same requests pass, wherever they were written.
    pub fn acts_like(&self, other: &Self) -> bool {
        (self.per, self.allowance, self.dry_run) == (other.per, other.allowance, other.dry_run)
            && (&self.tiers, &self.overrides) == (&other.tiers, &other.overrides)
    }

    pub fn longest_time_to_fill(&self) -> Duration {
        let special = self.tiers.values().chain(self.overrides.values());
        special.map(Allowance::time_to_fill).fold(self.allowance.time_to_fill(), Duration::max)
    }

    /// A rotated key and its successors share one budget, so they must share one allowance: that of the newest id.
    fn of_credential(&self, Identity { caller, successors, .. }: &Identity) -> Option<&Allowance> {
        let ids = caller.grant.former_ids.iter().chain(&caller.key_id).chain(successors);
        ids.rev().chain(&caller.grant.subject).find_map(|name| self.overrides.get(name))
    }

    fn of_tenant(&self, known: &Identity) -> Option<&Allowance> {
        let overridden = known.caller.grant.tenant.as_ref().and_then(|tenant| self.overrides.get(tenant));
        overridden.or_else(|| self.tiers.get(known.tier()?))
    }
}
