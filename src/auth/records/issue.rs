//! Making and rotating keys, by the same rules in a file and in the store.

use std::time::Duration;

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};

use super::Key;
use super::key_change::{KeyChange, MAX_TEXT, check_size};
use super::tenant_change::present;
use super::words::own_key::{Author, OwnKey};
use super::words::terms::Terms;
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
    /// Only the store keeps this.
    pub created_at: Option<Time>,
    pub last_used_at: Option<Time>,
    /// In the answer to a rotation: when the key that this one replaces ends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub former_key_ends_at: Option<Time>,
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
            mirrored: record.mirrored,
            unreadable: record.unreadable,
            created_at: None,
            last_used_at: None,
            former_key_ends_at: None,
        }
    }
}

/// A new word, and the key itself where it was made here.
pub struct Issued {
    pub own: OwnKey,
    pub secret: Option<String>,
}

impl NewKey {
    pub fn validate(&self) -> Result<(), &'static str> {
        let longest = self.scopes.iter().flatten().count().max(self.networks.iter().flatten().count());
        check_size([&self.name, &self.prefix], longest)
    }

    pub fn issue(self, tenant: Name, author: Author) -> Result<Issued> {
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
        let Self { name, scopes, expires_at, role, subject, .. } = self;
        let mut own = OwnKey::from(Key { name, prefix, role, subject, ..Key::new(id, sha256, tenant) });
        let networks = self.networks.and_then(Terms::networks_from);
        *own.terms_of(author) = Terms { scopes, networks, expires_at, revoked: false };
        Ok(Issued { own, secret })
    }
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
            "key `{}` has been rotated already; rotate its successor, `{successor}`, or create a new key",
            old.id
        ));
    }
    let ended =
        if old.revoked { "revoked" } else { old.expires_at.filter(|end| *end <= now).map(|_| "expired")? };
    let cure = old
        .successor
        .as_ref()
        .map_or("create a new key".into(), |new| format!("rotate its successor, `{new}`"));
    Some(format!("key `{}` is {ended}, so it cannot be rotated; {cure}", old.id))
}

#[derive(Clone, Default, Serialize, Deserialize)]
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
    pub fn apply(self, old: &mut OwnKey, author: Author, now: Time) -> Result<Issued> {
        let Issued { own: OwnKey { key: new, .. }, secret } =
            NewKey { id: self.id, ..NewKey::default() }.issue(old.key.tenant.clone(), author)?;
        let first_id = old.key.former_ids.first().unwrap_or(&old.key.id);
        let key = Key {
            // People know a sensor by its first id, which a random one would hide.
            name: old.key.name.clone().or_else(|| Some(first_id.chars().take(MAX_TEXT).collect())),
            role: old.key.role.clone(),
            subject: old.key.subject.clone(),
            former_ids: old.key.former_ids.iter().chain([&old.key.id]).cloned().collect(),
            ..new
        };
        let mut own = OwnKey { key, ..old.clone() };
        KeyChange { expires_at: self.expires_at, ..KeyChange::default() }.apply(&mut own, author)?;
        let end = (now + self.overlap.map_or(DEFAULT_OVERLAP, |overlap| overlap.0)).whole_secs();
        let terms = old.terms_of(author);
        *terms = terms.and(&Terms { expires_at: Some(end), ..Terms::default() });
        old.key.successor = Some(own.key.id.clone());
        Ok(Issued { own, secret })
    }
}
