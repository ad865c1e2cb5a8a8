//! The limits that one author puts on a key, and what several authors' limits add up to.

use serde::{Deserialize, Serialize};

use crate::auth::records::{Key, default_scopes, is_false};
use crate::base::clock::Time;
use crate::base::name::Scope;
use crate::base::settings::units::Network;

/// What is absent is nobody's word.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Terms {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scopes: Option<Vec<Scope>>,
    /// An empty list allows no address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub networks: Option<Vec<Network>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Time>,
    #[serde(skip_serializing_if = "is_false")]
    pub revoked: bool,
}

impl Terms {
    pub fn of(key: &Key) -> Self {
        Self {
            scopes: Some(key.scopes.clone()).filter(|scopes| key.firm_scopes || *scopes != default_scopes()),
            networks: Self::networks_from(key.networks.clone()),
            expires_at: key.expires_at,
            revoked: key.revoked,
        }
    }

    /// In a record, and wherever people write one, an empty list means any address.
    pub fn networks_from(list: Vec<Network>) -> Option<Vec<Network>> {
        Some(list).filter(|list| !list.is_empty())
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The strictest word wins.
    pub fn and(&self, other: &Self) -> Self {
        let common_scopes = |ours: &Vec<Scope>, theirs: &Vec<Scope>| {
            ours.iter().filter(|scope| theirs.contains(scope)).cloned().collect()
        };
        Self {
            scopes: either_or(&self.scopes, &other.scopes, common_scopes),
            networks: either_or(&self.networks, &other.networks, |ours, theirs| {
                common_networks(ours, theirs)
            }),
            expires_at: either_or(&self.expires_at, &other.expires_at, |ours, theirs| *ours.min(theirs)),
            revoked: self.revoked || other.revoked,
        }
    }

    pub fn apply_to(self, key: Key) -> Key {
        Key {
            revoked: self.revoked || self.networks.as_ref().is_some_and(Vec::is_empty),
            firm_scopes: self.scopes.as_ref() == Some(&default_scopes()),
            scopes: self.scopes.unwrap_or_else(default_scopes),
            networks: self.networks.unwrap_or_default(),
            expires_at: self.expires_at,
            ..key
        }
    }
}

/// One secret has one fate, though it may be on record under several hashes.
pub fn one_fate(records: &[Key]) -> Option<Key> {
    let leading = records.iter().min_by_key(|key| (key.vanished, !key.mirrored))?;
    let was_only_hashed_anew = |gone: &Key| {
        let had_its_id = gone.id.rsplit_once('~').is_some_and(|(id, _)| *id == *leading.id);
        gone.vanished && !leading.vanished && (leading.mirrored || had_its_id)
    };
    let terms_of = |key: &Key| Terms { revoked: key.revoked && !was_only_hashed_anew(key), ..Terms::of(key) };
    let terms = records.iter().fold(terms_of(leading), |terms, key| terms.and(&terms_of(key)));
    let key = terms.apply_to(leading.clone());
    let is_contested =
        records.iter().any(|other| other.mirrored && !other.vanished && other.tenant != key.tenant);
    Some(Key { unreadable: is_contested && !key.revoked, ..key })
}

fn either_or<T: Clone>(ours: &Option<T>, theirs: &Option<T>, both: impl Fn(&T, &T) -> T) -> Option<T> {
    match (ours, theirs) {
        (Some(ours), Some(theirs)) => Some(both(ours, theirs)),
        _ => ours.clone().or_else(|| theirs.clone()),
    }
}

/// Two ranges are either apart, or one holds the other.
fn common_networks(ours: &[Network], theirs: &[Network]) -> Vec<Network> {
    let is_within = |network: &&Network, list: &[Network]| list.iter().any(|wider| wider.covers(network));
    let mut common: Vec<_> = ours.iter().filter(|network| is_within(network, theirs)).copied().collect();
    let narrower: Vec<_> =
        theirs.iter().filter(|network| is_within(network, ours) && !is_within(network, &common)).collect();
    common.extend(narrower);
    common
}
