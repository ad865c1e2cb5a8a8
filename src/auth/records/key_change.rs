//! Changing a key, by the same rules in a file and in the store.

use serde::{Deserialize, Serialize};

use super::Key;
use super::issue::check_size;
use super::tenant_change::present;
use crate::base::clock::Time;
use crate::base::name::{Name, Scope};
use crate::base::settings::units::Network;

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

impl KeyChange {
    pub fn apply(self, old: Key) -> Result<Key, &'static str> {
        let key = Key {
            name: self.name.unwrap_or(old.name),
            scopes: self.scopes.unwrap_or(old.scopes),
            expires_at: self.expires_at.unwrap_or(old.expires_at),
            networks: self.networks.map_or(old.networks, Option::unwrap_or_default),
            role: self.role.unwrap_or(old.role),
            ..old
        };
        check_size([&key.name, &key.prefix], key.scopes.len().max(key.networks.len()))?;
        Ok(key)
    }
}
