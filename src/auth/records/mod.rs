//! Tenants, keys and revoked tokens: one schema for the records file, the feed and the disk copy.

pub mod digest;
pub mod edit;
pub mod file;
pub mod fleet;
pub mod import;
pub mod issue;
pub mod key_change;
pub mod tenant_change;
pub mod words;

use std::sync::LazyLock;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::clock::Time;
use crate::base::name::{Name, Scope};
use crate::base::secret::Digest;
use crate::base::settings::units::Network;

/// The feed's readers ignore fields that they do not know, so a new field leaves its version as it is.
pub const FEED_VERSION: u64 = 1;
pub const FILE_VERSION: u64 = 2;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Records {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<u64>,
    #[serde(default)]
    pub tenants: Vec<Tenant>,
    #[serde(default)]
    pub keys: Vec<Key>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub revoked_tokens: Vec<RevokedToken>,
}

impl Records {
    /// The earliest version of the file that can hold these, so that older releases can read it for as long as possible.
    pub fn least_version(&self) -> u64 {
        let is_newer = |key: &Key| key.successor.is_some() || !key.former_ids.is_empty() || key.from_sha512;
        if self.keys.iter().any(is_newer) { 2 } else { 1 }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tenant {
    pub id: Name,
    pub status: Name,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tier: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grace_until: Option<Time>,
    #[serde(default, deserialize_with = "flag", skip_serializing_if = "is_false")]
    pub suspended: bool,
    /// The mirror cannot read its row, so its callers get 503. No file holds this.
    #[serde(default, skip_serializing_if = "is_false")]
    pub unreadable: bool,
}

impl Tenant {
    pub const USUAL_STATUSES: [&str; 8] = [
        "active",
        "trialing",
        "past_due",
        "unpaid",
        "canceled",
        "paused",
        "incomplete",
        "incomplete_expired",
    ];

    pub fn active(id: Name) -> Self {
        Self {
            id,
            status: Name::fixed("active"),
            tier: None,
            grace_until: None,
            suspended: false,
            unreadable: false,
        }
    }

    pub fn is_one_of(&self, statuses: &[&str]) -> bool {
        statuses.iter().any(|status| self.status.eq_ignore_ascii_case(status))
    }

    pub fn is_overdue(&self) -> bool {
        self.is_one_of(&["past_due", "unpaid"])
    }

    pub fn is_paid_up(&self, now: Time) -> bool {
        self.is_one_of(&["active", "trialing"])
            || self.is_overdue() && self.grace_until.is_some_and(|end| now < end)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Key {
    pub id: Name,
    pub sha256: Digest,
    pub tenant: Name,
    #[serde(default = "default_scopes")]
    pub scopes: Vec<Scope>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Time>,
    #[serde(default, deserialize_with = "flag", skip_serializing_if = "is_false")]
    pub revoked: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub networks: Vec<Network>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subject: Option<Name>,
    /// The keys that this one replaced by rotation, oldest first. All of them stand for one agent.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_ids: Vec<Name>,
    /// The key that replaced this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub successor: Option<Name>,
    /// `sha256` holds the first half of the key's SHA-512 instead. To 0.1, that is a key which nobody has.
    #[serde(default, skip_serializing_if = "is_false")]
    pub from_sha512: bool,
    /// As for a tenant. This and the rest are marks that only a store sets.
    #[serde(default, skip_serializing_if = "is_false")]
    pub unreadable: bool,
    /// It comes from a row of the vendor's.
    #[serde(default, skip_serializing_if = "is_false")]
    pub mirrored: bool,
    /// It is revoked only because that row is gone.
    #[serde(default, skip_serializing_if = "is_false")]
    pub vanished: bool,
    /// Somebody chose its scopes, although they are the default ones.
    #[serde(default, skip_serializing_if = "is_false")]
    pub firm_scopes: bool,
}

impl Key {
    pub fn new(id: Name, sha256: Digest, tenant: Name) -> Self {
        Self {
            id,
            sha256,
            tenant,
            scopes: default_scopes(),
            name: None,
            prefix: None,
            expires_at: None,
            revoked: false,
            networks: Vec::new(),
            role: None,
            subject: None,
            former_ids: Vec::new(),
            successor: None,
            from_sha512: false,
            unreadable: false,
            mirrored: false,
            vanished: false,
            firm_scopes: false,
        }
    }

    pub fn is_marked(&self) -> bool {
        self.unreadable || self.mirrored || self.vanished || self.firm_scopes
    }

    /// As a file holds it. A file has no way to say "cannot tell", so it says no.
    pub fn unmarked(self) -> Self {
        let revoked = self.revoked || self.unreadable;
        Self { revoked, unreadable: false, mirrored: false, vanished: false, firm_scopes: false, ..self }
    }

    /// What it is called while another secret has its id.
    pub fn spare_id(&self) -> Name {
        let start = &self.id[..self.id.floor_char_boundary(256)];
        format!("{start}{}", self.spare_suffix()).parse().unwrap_or_else(|_| self.id.clone())
    }

    pub fn has_a_spare_id(&self) -> bool {
        self.id.ends_with(&self.spare_suffix())
    }

    fn spare_suffix(&self) -> String {
        format!("~{:012x}", Digest::number(&[&self.sha256.to_string(), &self.tenant]) >> 16)
    }

    /// No vendor has such a secret, unless somebody gives it the hash.
    pub fn was_made_by_tollgate(&self) -> bool {
        self.prefix.as_ref().is_some_and(|prefix| prefix.starts_with("tg_"))
    }

    pub fn has_expired(&self, now: Time) -> bool {
        self.expires_at.is_some_and(|end| end <= now)
    }
}

pub fn default_scopes() -> Vec<Scope> {
    static SCOPES: LazyLock<Vec<Scope>> =
        LazyLock::new(|| ["ingest", "agent"].iter().filter_map(|scope| scope.parse().ok()).collect());
    SCOPES.clone()
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RevokedToken {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jti: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sha256: Option<Digest>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subject: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issued_before: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issuer: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tenant: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Time>,
}

impl RevokedToken {
    /// It is deleted this long after its expiry, which leaves room for a wrong clock.
    pub const KEPT_FOR: Duration = Duration::from_secs(30 * 86_400);

    /// The `jti`, subject or hash that it is filed under.
    pub fn named(&self) -> String {
        let name = self.jti.as_ref().or(self.subject.as_ref()).map(Name::to_string);
        name.or(self.sha256.map(|hash| hash.to_string())).unwrap_or_default()
    }

    /// The same for two equal records. It starts with the hash of [`Self::named`], to be found by that.
    pub fn id(&self) -> String {
        let whole = Digest::of(serde_json::to_vec(self).unwrap_or_default());
        format!("{}{:016x}", Digest::of(self.named()), whole.short())
    }

    /// Whether its expiry lies at least this far back.
    pub fn is_over_by(&self, margin: Duration, now: Time) -> bool {
        self.expires_at.is_some_and(|end| end + margin <= now)
    }

    pub fn validate(&self) -> Result<(), &'static str> {
        match (&self.jti, &self.sha256, &self.subject, &self.issued_before) {
            (Some(_), None, None, None) | (None, Some(_), None, None) | (None, None, Some(_), Some(_)) => {
                Ok(())
            }
            _ => {
                Err("a revoked token needs exactly one of `jti`, `sha256`, or `subject` with `issued_before`")
            }
        }
    }
}

/// A database's null is a flag that was never set.
fn flag<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or(false))
}

pub fn is_false(flag: &bool) -> bool {
    !flag
}
