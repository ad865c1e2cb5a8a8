//! Changing a key, by the same rules in a file and in the store.

use serde::{Deserialize, Serialize};

use super::tenant_change::present;
use super::words::own_key::{Author, OwnKey};
use super::words::terms::Terms;
use crate::base::clock::Time;
use crate::base::name::{Name, Scope};
use crate::base::settings::units::Network;

pub const MAX_TEXT: usize = 200;

/// What is absent stays as it is, and null clears.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KeyChange {
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub name: Option<Option<String>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub scopes: Option<Vec<Scope>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Option<Time>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub networks: Option<Option<Vec<Network>>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub role: Option<Option<Name>>,
}

#[derive(Debug)]
pub enum BadChange {
    TooLarge(&'static str),
    /// A tenant's admin asks for more than the operator allows in this field.
    Loosens(&'static str),
}

impl KeyChange {
    /// What the operator sets replaces the admin's word too. What an admin sets must lie within the operator's.
    pub fn apply(self, own: &mut OwnKey, author: Author) -> Result<(), BadChange> {
        let networks = self.networks.clone().map(|list| list.and_then(Terms::networks_from));
        let longest = self.scopes.iter().flatten().count().max(networks.iter().flatten().flatten().count());
        check_size([&self.name.clone().flatten(), &None], longest).map_err(BadChange::TooLarge)?;
        if author == Author::TenantAdmin {
            self.stays_within(&own.operator)?;
        }
        if let Some(scopes) = self.scopes {
            own.admin.scopes = None;
            own.terms_of(author).scopes = Some(scopes);
        }
        if let Some(networks) = networks {
            own.admin.networks = None;
            own.terms_of(author).networks = networks;
        }
        if let Some(expires_at) = self.expires_at {
            own.admin.expires_at = None;
            own.terms_of(author).expires_at = expires_at;
        }
        own.key.name = self.name.unwrap_or(own.key.name.take());
        own.key.role = self.role.unwrap_or(own.key.role.take());
        Ok(())
    }

    fn stays_within(&self, operator: &Terms) -> Result<(), BadChange> {
        if let (Some(wanted), Some(allowed)) = (&self.scopes, &operator.scopes)
            && !wanted.iter().all(|scope| allowed.contains(scope))
        {
            return Err(BadChange::Loosens("scopes"));
        }
        if let (Some(wanted), Some(allowed)) = (&self.networks, &operator.networks) {
            let is_allowed = |network| allowed.iter().any(|wider| wider.covers(network));
            if !wanted.as_ref().is_some_and(|wanted| !wanted.is_empty() && wanted.iter().all(is_allowed)) {
                return Err(BadChange::Loosens("networks"));
            }
        }
        match (self.expires_at, operator.expires_at) {
            (Some(wanted), Some(end)) if wanted.is_none_or(|wanted| wanted > end) => {
                Err(BadChange::Loosens("expires_at"))
            }
            _ => Ok(()),
        }
    }
}

/// Keeps one record small enough for any feed page.
pub fn check_size(texts: [&Option<String>; 2], longest_list: usize) -> Result<(), &'static str> {
    if texts.into_iter().flatten().any(|text| text.chars().count() > MAX_TEXT) {
        return Err("a key's name and prefix can be at most 200 characters long");
    }
    if longest_list > 256 {
        return Err("a key can have at most 256 scopes and 256 networks");
    }
    Ok(())
}

impl std::fmt::Display for BadChange {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::TooLarge(why) => f.write_str(why),
            Self::Loosens(field) => write!(
                f,
                "The operator has limited this key's `{field}`, and only the operator may loosen that."
            ),
        }
    }
}

impl std::error::Error for BadChange {}
