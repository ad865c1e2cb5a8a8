//! What the operator, and below it a tenant's admin, say of one secret.

use serde::{Deserialize, Serialize};

use super::terms::Terms;
use crate::auth::records::{Key, is_false};
use crate::base::name::Name;
use crate::base::secret::Digest;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Author {
    Operator,
    TenantAdmin,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OwnKey {
    /// Who the secret is. Its limits are not here, but in each author's terms.
    pub key: Key,
    /// It was not made or registered here, so it only limits a key of the vendor's.
    #[serde(default, skip_serializing_if = "is_false")]
    pub only_limits: bool,
    /// Its limits have passed to the hash that took its id, where the operator may have changed them since.
    #[serde(default, skip_serializing_if = "is_false")]
    pub has_an_heir: bool,
    #[serde(default, skip_serializing_if = "Terms::is_empty")]
    pub operator: Terms,
    #[serde(default, skip_serializing_if = "Terms::is_empty")]
    pub admin: Terms,
}

impl OwnKey {
    /// A word that says nothing yet about a key of the vendor's.
    pub fn about(id: Name, sha256: Digest, tenant: Name) -> Self {
        Self { only_limits: true, ..Key::new(id, sha256, tenant).into() }
    }

    pub fn terms(&self) -> Terms {
        self.operator.and(&self.admin)
    }

    pub fn terms_of(&mut self, author: Author) -> &mut Terms {
        match author {
            Author::Operator => &mut self.operator,
            Author::TenantAdmin => &mut self.admin,
        }
    }

    /// Where it has no other author, as in a records file.
    pub fn record(&self) -> Key {
        self.terms().apply_to(self.key.clone()).unmarked()
    }

    /// The operator is above a tenant's admin, so it lifts that revocation too.
    pub fn restore(&mut self) {
        self.operator.revoked = false;
        self.admin.revoked = false;
    }

    /// For another secret that takes its id. The expiry of a rotated key is the end of that rotation.
    pub fn forget_rotation(&mut self) {
        if self.key.successor.take().is_some() {
            (self.operator.expires_at, self.admin.expires_at) = (None, None);
        }
    }
}

/// Takes the whole record for the operator's word.
impl From<Key> for OwnKey {
    fn from(key: Key) -> Self {
        Self {
            operator: Terms::of(&key),
            key: Terms::default().apply_to(key.unmarked()),
            only_limits: false,
            has_an_heir: false,
            admin: Terms::default(),
        }
    }
}
