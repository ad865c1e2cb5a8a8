//! The kinds of record that a mirror has a query for.

use crate::auth::records::{Key, RevokedToken, Tenant};
use crate::store::transaction::Record;

#[derive(Clone, Copy, Debug, Hash, PartialEq)]
pub enum Kind {
    Tenants,
    Keys,
    RevokedTokens,
}

impl Kind {
    /// The query's name in the config, and the records' in the store.
    pub fn name(self) -> &'static str {
        match self {
            Self::Tenants => Tenant::KIND,
            Self::Keys => Key::KIND,
            Self::RevokedTokens => RevokedToken::KIND,
        }
    }

    /// The required columns, and the optional ones.
    pub(super) fn columns(self) -> [&'static [&'static str]; 2] {
        match self {
            Self::Tenants => [&["id", "status"], &["tier", "grace_until", "suspended"]],
            Self::Keys => [
                &["hash", "tenant"],
                &["id", "scopes", "name", "prefix", "expires_at", "revoked", "networks", "role", "subject"],
            ],
            Self::RevokedTokens => {
                [&[], &["jti", "hash", "subject", "issued_before", "issuer", "tenant", "expires_at"]]
            }
        }
    }
}
