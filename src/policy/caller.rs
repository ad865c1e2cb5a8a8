//! Who is calling, as far as the credential says.

use std::sync::Arc;

use crate::clock::Time;
use crate::input::units::Network;
use crate::records::{Key, Name, Scope};
use crate::secret::Digest;

#[derive(Debug)]
pub struct Caller {
    /// Stands for this credential wherever something is counted or shared out.
    pub holder: u64,
    pub key_id: Option<Name>,
    pub subject: Option<Name>,
    pub tenant: Option<Name>,
    pub scopes: Arc<[Scope]>,
    pub role: Option<Name>,
    pub networks: Box<[Network]>,
    pub expires_at: Option<Time>,
    pub revoked: bool,
}

impl Caller {
    /// `tenant` and `scopes` are the key's own, shared with other keys to save memory.
    pub fn from_key(key: Key, tenant: Name, scopes: Arc<[Scope]>) -> Self {
        Self {
            holder: Digest::number(&["key", &key.id]),
            key_id: Some(key.id),
            subject: key.subject,
            tenant: Some(tenant),
            scopes,
            role: key.role,
            networks: key.networks.into(),
            expires_at: key.expires_at,
            revoked: key.revoked,
        }
    }

    /// A key with a role is a personal access token, and is judged as a token.
    pub fn is_api_key(&self) -> bool {
        self.key_id.is_some() && self.role.is_none()
    }

    /// What the cloud and the logs call this caller.
    pub fn label(&self) -> Option<&Name> {
        if self.is_api_key() { self.key_id.as_ref() } else { self.subject.as_ref().or(self.key_id.as_ref()) }
    }
}
