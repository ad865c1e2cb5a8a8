//! Changing a tenant, by the same rules in a file and in the store.

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize};

use super::Tenant;
use crate::base::clock::Time;
use crate::base::name::Name;

/// What is absent stays as it is, so that a billing system which sends only a status lifts no
/// suspension. Null clears.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TenantChange {
    pub status: Option<Name>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub tier: Option<Option<Name>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub grace_until: Option<Option<Time>>,
    pub suspended: Option<bool>,
}

/// Tells a null from an absent field.
pub(super) fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

impl TenantChange {
    /// `grace` is what a tenant gets on first falling overdue, where no end is named.
    pub fn apply(
        self,
        id: Name,
        old: Option<&Tenant>,
        grace: Option<Duration>,
        now: Time,
    ) -> Result<Tenant, String> {
        // Boxes that run 0.1 know only lower case.
        let status = self.status.map(|status| status.to_ascii_lowercase().parse()).transpose()?;
        let status = status.or_else(|| Some(old?.status.clone()));
        let status = status.ok_or(format!("there is no tenant `{id}` yet, and a new one needs a status"))?;
        let tier = self.tier.unwrap_or_else(|| old?.tier.clone());
        let suspended = self.suspended.unwrap_or(old.is_some_and(|old| old.suspended));
        let mut tenant = Tenant {
            id,
            status,
            tier,
            grace_until: self.grace_until.flatten(),
            suspended,
            unreadable: false,
        };
        if tenant.is_overdue() && self.grace_until.is_none() {
            tenant.grace_until = match (old, grace) {
                (Some(old), _) if old.is_overdue() => old.grace_until,
                (_, Some(grace)) => Some((now + grace).whole_secs()),
                (old, None) => old.and_then(|old| old.grace_until),
            };
        }
        Ok(tenant)
    }
}
