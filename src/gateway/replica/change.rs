//! One step that the replica takes, in memory and on disk alike.

use serde::{Deserialize, Serialize};

use crate::auth::records::fleet::CentralLimits;
use crate::auth::records::{Key, RevokedToken, Tenant};
use crate::base::name::Name;
use crate::base::secret::Digest;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Tenant(Tenant),
    Key(Key),
    RevokedToken(RevokedToken),
    Limits(CentralLimits),
    #[serde(rename = "doubt")]
    BadRecord(BadRecord),
    Remove(Kind, Name),
}

impl Change {
    /// The key that it is about.
    pub fn key_id(&self) -> Option<&Name> {
        match self {
            Self::Key(key) => Some(&key.id),
            Self::Remove(Kind::Key, id) => Some(id),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Tenant,
    Key,
    RevokedToken,
}

/// A record that could not be read, and as much as could be made out about what it names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BadRecord {
    pub kind: Kind,
    pub id: Option<Name>,
    pub sha256: Option<Digest>,
    /// The store sent it so on purpose, and will send it again once it is mended.
    #[serde(default, skip_serializing_if = "crate::auth::records::is_false")]
    pub is_from_mirror: bool,
}

impl BadRecord {
    /// What a later record must be called to settle this. Only a full sync settles a nameless one.
    pub fn label(&self) -> String {
        match (&self.id, &self.sha256) {
            (Some(id), _) => id.to_string(),
            // No id begins with a space.
            (None, Some(hash)) => format!(" {hash}"),
            (None, None) => " ".into(),
        }
    }
}
