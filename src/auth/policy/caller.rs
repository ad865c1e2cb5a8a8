//! Who is calling, as far as the credential says.

use std::borrow::Cow;
use std::sync::atomic::{AtomicU16, AtomicU32};
use std::sync::{Arc, OnceLock};

use http::HeaderValue;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::token::Token;
use crate::auth::records::Key;
use crate::base::clock::Time;
use crate::base::name::{Name, Scope};
use crate::base::secret::Digest;
use crate::base::settings::units::Network;

const UNSAFE: &AsciiSet = &CONTROLS.add(b'%');
const UNSAFE_IN_LIST: &AsciiSet = &UNSAFE.add(b',');

const VOUCHED: u64 = 0xff_ffff << 40;

#[derive(Debug)]
pub struct Caller {
    /// Stands for this credential wherever something is counted or shared out. A rotation keeps it.
    pub holder: u64,
    pub key_id: Option<Name>,
    pub name: Option<Box<str>>,
    pub prefix: Option<Box<str>>,
    pub grant: Arc<Grant>,
    pub expires_at: Option<Time>,
    pub revoked: bool,
    pub marks: Marks,
    /// The minute in which its use was last noted.
    pub noted: AtomicU32,
    /// When each kind of act was last noted for the status page.
    pub acted: [AtomicU16; 3],
}

/// What else its record says, under the same names.
#[derive(Clone, Copy, Debug, Default)]
pub struct Marks {
    pub from_sha512: bool,
    pub mirrored: bool,
    pub vanished: bool,
    pub firm_scopes: bool,
}

/// What a caller may do. Keys with the same rights share one, which keeps a large replica small.
#[derive(Debug, Default)]
pub struct Grant {
    pub tenant: Option<Name>,
    pub scopes: Vec<Scope>,
    pub roles: Vec<Name>,
    pub subject: Option<Name>,
    pub networks: Vec<Network>,
    pub former_ids: Vec<Name>,
    pub successor: Option<Name>,
    /// A key that only the cloud knows. It may be any customer's, so the gateway lends it no identity.
    pub is_vouched: bool,
    pub token: Option<Box<Token>>,
    pub headers: OnceLock<Box<[Option<HeaderValue>; 3]>>,
}

impl Grant {
    pub fn of_key(key: &Key) -> Self {
        Self {
            tenant: Some(key.tenant.clone()),
            scopes: key.scopes.clone(),
            roles: key.role.iter().cloned().collect(),
            subject: key.subject.clone(),
            networks: key.networks.clone(),
            former_ids: key.former_ids.clone(),
            successor: key.successor.clone(),
            ..Self::default()
        }
    }

    /// The tenant, the scopes and the role, as the cloud gets them.
    pub fn headers(&self) -> &[Option<HeaderValue>; 3] {
        self.headers.get_or_init(|| {
            let scopes = self.scopes.join(" ");
            let roles: Vec<_> =
                self.roles.iter().map(|role| utf8_percent_encode(role, UNSAFE_IN_LIST).to_string()).collect();
            let roles = HeaderValue::try_from(roles.join(",")).ok().filter(|value| !value.is_empty());
            Box::new([self.tenant.as_deref().and_then(header_value), header_value(&scopes), roles])
        })
    }
}

pub fn header_value(text: &str) -> Option<HeaderValue> {
    HeaderValue::from_str(&Cow::from(utf8_percent_encode(text, UNSAFE)))
        .ok()
        .filter(|value| !value.is_empty())
}

impl Caller {
    pub fn holder_of_key(id: &str) -> u64 {
        Digest::number(&["key", id])
    }

    /// Such holders share a mark, by which the spool knows them after a restart too.
    pub fn holder_of_vouched(hash: &Digest) -> u64 {
        Digest::of(hash.0).short() | VOUCHED
    }

    pub fn is_vouched_holder(holder: u64) -> bool {
        holder & VOUCHED == VOUCHED
    }

    /// `grant` must be the key's.
    pub fn of_key(key: Key, grant: Arc<Grant>) -> Self {
        let Key { from_sha512, mirrored, vanished, firm_scopes, .. } = key;
        Self {
            holder: Self::holder_of_key(grant.former_ids.first().unwrap_or(&key.id)),
            key_id: Some(key.id),
            name: key.name.map(Into::into),
            prefix: key.prefix.map(Into::into),
            grant,
            expires_at: key.expires_at,
            revoked: key.revoked,
            marks: Marks { from_sha512, mirrored, vanished, firm_scopes },
            noted: 0.into(),
            acted: Default::default(),
        }
    }

    /// The record that this caller came from.
    pub fn to_key(&self, sha256: Digest) -> Option<Key> {
        let Grant { tenant, scopes, roles, subject, networks, former_ids, successor, .. } = &*self.grant;
        let Marks { from_sha512, mirrored, vanished, firm_scopes } = self.marks;
        Some(Key {
            id: self.key_id.clone()?,
            sha256,
            tenant: tenant.clone()?,
            scopes: scopes.clone(),
            name: self.name.as_deref().map(Into::into),
            prefix: self.prefix.as_deref().map(Into::into),
            expires_at: self.expires_at,
            revoked: self.revoked,
            networks: networks.clone(),
            role: roles.first().cloned(),
            subject: subject.clone(),
            former_ids: former_ids.clone(),
            successor: successor.clone(),
            from_sha512,
            mirrored,
            vanished,
            firm_scopes,
            unreadable: false,
        })
    }

    pub fn token(&self) -> Option<&Token> {
        self.grant.token.as_deref()
    }

    /// A key with a role is a personal access token, and is judged as a token.
    pub fn is_api_key(&self) -> bool {
        self.key_id.is_some() && self.grant.roles.is_empty()
    }

    /// What the cloud and the logs call this caller.
    pub fn label(&self) -> Option<&Name> {
        if self.is_api_key() {
            self.key_id.as_ref()
        } else {
            self.grant.subject.as_ref().or(self.key_id.as_ref())
        }
    }
}
