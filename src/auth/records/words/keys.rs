//! From the authors' words about keys to the records that boxes get.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::own_key::OwnKey;
use super::terms::Terms;
use super::vendor_row::{Problem, RowState, VendorRow};
use crate::auth::records::{Key, is_false};
use crate::base::name::Name;
use crate::base::secret::Digest;

/// A hash or tenant that cannot be read is the last one that could be, if there was one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct KeyCells {
    pub sha256: Option<Digest>,
    #[serde(skip_serializing_if = "is_false")]
    pub from_sha512: bool,
    pub tenant: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<Name>,
    #[serde(skip_serializing_if = "Terms::is_empty")]
    pub terms: Terms,
}

pub type KeyRow = VendorRow<KeyCells>;

/// With any word, it must hold all others that have the same id or hash.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyWords {
    pub own: BTreeMap<Digest, OwnKey>,
    pub rows: Vec<KeyRow>,
}

#[derive(Default)]
pub struct Derived {
    pub records: BTreeMap<Name, Key>,
    pub problems: Vec<Problem>,
}

/// Who gets an id that several secrets have had. The first does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    MadeHere,
    Row,
    GoneRow,
    None,
}

impl KeyWords {
    pub fn derive(&self) -> Derived {
        let by_hash = self.rows_by_hash();
        let made_here =
            || self.own.values().filter(|own| !own.only_limits && !by_hash.contains_key(&own.key.sha256));
        let own_ids: HashSet<_> = made_here().map(|own| &own.key.id).collect();
        let conflicts = conflicts(&by_hash, &own_ids);

        let mut claims: Vec<_> =
            made_here().map(|own| (Claim::MadeHere, own.terms().apply_to(own.key.clone()))).collect();
        for (hash, rows) in &by_hash {
            let own = self.own.get(hash);
            match rows.first() {
                Some(row) if !row.state.counts() => claims.extend(of_gone_row(row, own)),
                _ => claims.extend(of_present_rows(rows, own, &conflicts)),
            }
        }
        let problem = |row: &KeyRow| Some(row.report(row.problem.as_ref().or(conflicts.get(&row.checksum))?));
        let problems = self.rows.iter().filter(|row| row.state.counts()).filter_map(problem).collect();
        Derived { records: share_out_ids(claims), problems }
    }

    /// The rows that count for each hash, or else one that is gone.
    pub(super) fn rows_by_hash(&self) -> BTreeMap<Digest, Vec<&KeyRow>> {
        let mut by_hash = BTreeMap::<_, Vec<_>>::new();
        for (hash, row) in self.rows.iter().filter_map(|row| Some((row.cells.sha256?, row))) {
            by_hash.entry(hash).or_default().push(row);
        }
        for rows in by_hash.values_mut() {
            rows.sort_by_key(|row| (!row.state.counts(), &row.id, row.checksum));
            rows.truncate(rows.iter().filter(|row| row.state.counts()).count().max(1));
        }
        by_hash
    }

    /// All that is said of a record, as the operator's word. It is no looser than the record.
    pub fn summed_up(&self, record: &Key) -> OwnKey {
        let rows =
            self.rows.iter().filter(|row| row.state.counts() && row.cells.sha256 == Some(record.sha256));
        let own = self.own.get(&record.sha256).map(OwnKey::terms).unwrap_or_default();
        let mut word = OwnKey::from(record.clone());
        // A record cannot say that no network is allowed.
        word.operator.networks = rows.fold(own, |terms, row| terms.and(&row.cells.terms)).networks;
        word.operator.revoked |= record.unreadable;
        word
    }

    /// Leaves this as the only word about its secret.
    pub fn adopt(&mut self, own: OwnKey) {
        self.rows.retain(|row| row.cells.sha256 != Some(own.key.sha256));
        self.own.insert(own.key.sha256, own);
    }
}

/// Rows that claim one hash or one id, where nothing says which is right.
fn conflicts(by_hash: &BTreeMap<Digest, Vec<&KeyRow>>, own_ids: &HashSet<&Name>) -> HashMap<i64, String> {
    let mut by_id = HashMap::<_, Vec<_>>::new();
    for row in by_hash.values().flatten().filter(|row| row.state.counts()) {
        by_id.entry(&row.id).or_default().push(*row);
    }
    let mut found = HashMap::new();
    for (column, rows) in
        by_hash.values().map(|rows| ("hash", rows)).chain(by_id.values().map(|rows| ("id", rows)))
    {
        for row in rows {
            // A join may repeat a row, which does no harm unless the two differ.
            let others = rows.iter().filter(|other| (&other.id, &other.cells) != (&row.id, &row.cells));
            if let Some(other) = others.map(|other| other.number).take(2).min() {
                found.insert(
                    row.checksum,
                    format!("column `{column}` is the same as in row {other}, which differs"),
                );
            } else if column == "id" && own_ids.contains(&row.id) {
                found.insert(
                    row.checksum,
                    "column `id` is that of another key, which was made in the store".into(),
                );
            }
        }
    }
    found
}

/// A secret that is in doubt is so for each tenant that claims it. Any other has one record, since a box holds one.
fn of_present_rows(
    rows: &[&KeyRow],
    own: Option<&OwnKey>,
    conflicts: &HashMap<i64, String>,
) -> Vec<(Claim, Key)> {
    let own_terms = own.map(OwnKey::terms).unwrap_or_default();
    let revoked =
        own_terms.revoked || rows.iter().any(|row| row.problem.is_none() && row.cells.terms.revoked);
    let is_in_doubt = rows.iter().any(|row| row.problem.is_some() || conflicts.contains_key(&row.checksum));
    let mut tenants = HashSet::new();
    let record = |row: &&KeyRow| {
        let key = identity(row, own).filter(|key| tenants.insert(key.tenant.clone()))?;
        let key = Terms { revoked, ..row.cells.terms.and(&own_terms) }.apply_to(key);
        Some((Claim::Row, Key { unreadable: is_in_doubt && !revoked, ..key }))
    };
    rows.iter().filter_map(record).take(if is_in_doubt && !revoked { usize::MAX } else { 1 }).collect()
}

/// A box needs a replaced secret only where it may know the same one under another hash.
fn of_gone_row(row: &KeyRow, own: Option<&OwnKey>) -> Option<(Claim, Key)> {
    let terms = |own: &OwnKey| match own.has_an_heir && row.state == RowState::Replaced {
        true => Terms { revoked: own.terms().revoked, ..Terms::default() },
        false => own.terms(),
    };
    let own_terms = own.map(terms).unwrap_or_default();
    let claim = match row.state {
        RowState::Replaced if row.cells.from_sha512 || !own_terms.is_empty() => Claim::None,
        RowState::Replaced => return None,
        _ => Claim::GoneRow,
    };
    let key = Key { vanished: !own_terms.revoked, ..identity(row, own)? };
    Some((claim, Terms { revoked: true, ..own_terms }.apply_to(key)))
}

/// The vendor's row decides who a secret is. One that never had a tenant is nobody.
fn identity(KeyRow { id, cells, .. }: &KeyRow, own: Option<&OwnKey>) -> Option<Key> {
    let own = own.map(|own| &own.key);
    Some(Key {
        name: cells.name.clone().or_else(|| own?.name.clone()),
        prefix: cells.prefix.clone().or_else(|| own?.prefix.clone()),
        role: cells.role.clone(),
        subject: cells.subject.clone(),
        former_ids: own.map(|own| own.former_ids.clone()).unwrap_or_default(),
        successor: own.and_then(|own| own.successor.clone()),
        from_sha512: cells.from_sha512,
        mirrored: true,
        ..Key::new(id.clone(), cells.sha256?, cells.tenant.clone()?)
    })
}

fn share_out_ids(mut claims: Vec<(Claim, Key)>) -> BTreeMap<Name, Key> {
    claims.sort_by_key(|(claim, _)| *claim);
    let mut records = BTreeMap::new();
    for (claim, mut key) in claims {
        if claim == Claim::None || records.contains_key(&key.id) {
            key.id = key.spare_id();
        }
        records.insert(key.id.clone(), key);
    }
    records
}
