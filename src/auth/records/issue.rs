//! Making and rotating keys, by the same rules in a file and in the store.

use std::time::Duration;

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};

use super::tenant_change::present;
use super::{Key, default_scopes};
use crate::base::clock::Time;
use crate::base::name::{Name, Scope};
use crate::base::secret::{self, Digest};
use crate::base::settings::units::{Network, Wait};

const DEFAULT_OVERLAP: Duration = Duration::from_secs(24 * 3600);

/// What is asked for in a new key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NewKey {
    pub id: Option<Name>,
    pub name: Option<String>,
    pub tenant_id: Option<Name>,
    pub scopes: Option<Vec<Scope>>,
    pub expires_at: Option<Time>,
    pub networks: Option<Vec<Network>>,
    pub role: Option<Name>,
    pub subject: Option<Name>,
    /// Registers a key that was issued elsewhere, in place of making one.
    pub sha256: Option<Digest>,
    pub prefix: Option<String>,
}

/// A key as it is shown: never its hash, and the key itself only when it is new.
#[derive(Debug, Serialize, Deserialize)]
pub struct ShownKey {
    pub id: Name,
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    pub tenant_id: Name,
    pub prefix: Option<String>,
    pub scopes: Vec<Scope>,
    pub networks: Vec<Network>,
    pub role: Option<Name>,
    pub subject: Option<Name>,
    pub expires_at: Option<Time>,
    pub revoked: bool,
    #[serde(default)]
    pub former_ids: Vec<Name>,
    pub successor: Option<Name>,
    /// Whether it follows the vendor's database, and whether its row there cannot be read.
    #[serde(default)]
    pub mirrored: bool,
    #[serde(default)]
    pub unreadable: bool,
    /// Only the store keeps these two.
    pub created_at: Option<Time>,
    pub last_used_at: Option<Time>,
}

impl ShownKey {
    pub fn new(record: Key, key: Option<String>) -> Self {
        Self {
            id: record.id,
            name: record.name,
            key,
            tenant_id: record.tenant,
            prefix: record.prefix,
            scopes: record.scopes,
            networks: record.networks,
            role: record.role,
            subject: record.subject,
            expires_at: record.expires_at,
            revoked: record.revoked,
            former_ids: record.former_ids,
            successor: record.successor,
            mirrored: false,
            unreadable: record.unreadable,
            created_at: None,
            last_used_at: None,
        }
    }
}

/// A record, and the key itself where it was made here.
pub struct Issued {
    pub record: Key,
    pub secret: Option<String>,
}

impl NewKey {
    pub fn validate(&self) -> Result<(), &'static str> {
        let longest = self.scopes.iter().flatten().count().max(self.networks.iter().flatten().count());
        check_size([&self.name, &self.prefix], longest)
    }

    pub fn issue(self, tenant: Name) -> Result<Issued> {
        let (sha256, prefix, secret) = match self.sha256 {
            Some(sha256) => (sha256, self.prefix, None),
            None => {
                let secret = secret::new_secret("tg")?;
                (Digest::of(&secret), prefix_of(&secret), Some(secret))
            }
        };
        let id = match self.id {
            Some(id) => id,
            None => secret::new_id("key")?.parse().map_err(|error: String| anyhow!(error))?,
        };
        let Self { name, expires_at, role, subject, .. } = self;
        let scopes = self.scopes.unwrap_or_else(default_scopes);
        let networks = self.networks.unwrap_or_default();
        let record = Key {
            id,
            sha256,
            tenant,
            scopes,
            name,
            prefix,
            expires_at,
            revoked: false,
            networks,
            role,
            subject,
            former_ids: Vec::new(),
            successor: None,
            from_sha512: false,
            unreadable: false,
        };
        Ok(Issued { record, secret })
    }
}

/// Keeps one record small enough for any feed page.
pub(super) fn check_size(texts: [&Option<String>; 2], longest_list: usize) -> Result<(), &'static str> {
    if texts.into_iter().flatten().any(|text| text.chars().count() > 200) {
        return Err("a key's name and prefix can be at most 200 characters long");
    }
    if longest_list > 256 {
        return Err("a key can have at most 256 scopes and 256 networks");
    }
    Ok(())
}

/// Enough of a key to tell it from others, and never more than a quarter of it.
pub fn prefix_of(secret: &str) -> Option<String> {
    let length = (secret.chars().count() / 4).min(11);
    (length >= 4).then(|| secret.chars().take(length).collect())
}

/// Why the key cannot be rotated, if it cannot.
pub fn cannot_rotate(old: &Key, now: Time) -> Option<String> {
    // Its expiry is now the end of the overlap, which a second successor would inherit.
    if let Some(successor) = &old.successor
        && !old.revoked
        && !old.has_expired(now)
    {
        return Some(format!(
            "key `{}` has been rotated already; rotate its successor, `{successor}`",
            old.id
        ));
    }
    let ended =
        if old.revoked { "revoked" } else { old.expires_at.filter(|end| *end <= now).map(|_| "expired")? };
    Some(format!("key `{}` is {ended}, so it cannot be rotated; create a new key", old.id))
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rotation {
    /// How long the old key goes on working.
    pub overlap: Option<Wait>,
    /// The successor's id and expiry. By default they are a random id and the old key's expiry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<Name>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Option<Time>>,
}

impl Rotation {
    /// Makes a key for the same agent, with the same rights, and ends the old one after the overlap.
    pub fn apply(self, old: &mut Key, now: Time) -> Result<Issued> {
        let Issued { record: new, secret } =
            NewKey { id: self.id, ..NewKey::default() }.issue(old.tenant.clone())?;
        let mut record = Key {
            id: new.id,
            sha256: new.sha256,
            prefix: new.prefix,
            expires_at: self.expires_at.unwrap_or(old.expires_at),
            successor: None,
            from_sha512: false,
            ..old.clone()
        };
        record.former_ids.push(old.id.clone());
        let end = (now + self.overlap.map_or(DEFAULT_OVERLAP, |overlap| overlap.0)).whole_secs();
        old.expires_at = Some(old.expires_at.map_or(end, |expiry| expiry.min(end)));
        old.successor = Some(record.id.clone());
        Ok(Issued { record, secret })
    }
}
