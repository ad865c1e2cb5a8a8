//! Importing existing key hashes, all or nothing, by the same rules into a file and into the store.

pub mod cells;
pub mod table;

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

pub use self::cells::DateOrder;
use super::issue::NewKey;
use super::{Key, Records, RevokedToken, Tenant};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::secret::Digest;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Import {
    pub rows: Vec<Row>,
    /// Revokes the keys that the rows leave out, for the tenants that they name.
    pub prune: bool,
    pub dry_run: bool,
    /// Each is made unless it exists.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tenants: Vec<Tenant>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub revoked_tokens: Vec<RevokedToken>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Row {
    /// Where it stands in the file, for errors.
    pub row: u64,
    pub key: NewKey,
    #[serde(default)]
    pub revoked: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_ids: Vec<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub successor: Option<Name>,
    #[serde(default, skip_serializing_if = "super::is_false")]
    pub from_sha512: bool,
}

impl Row {
    pub fn of(number: u64, key: Key) -> Self {
        let new = NewKey {
            id: Some(key.id),
            name: key.name,
            tenant_id: Some(key.tenant),
            scopes: Some(key.scopes),
            expires_at: key.expires_at,
            networks: Some(key.networks),
            role: key.role,
            subject: key.subject,
            sha256: Some(key.sha256),
            prefix: key.prefix,
        };
        Self {
            row: number,
            key: new,
            revoked: key.revoked,
            former_ids: key.former_ids,
            successor: key.successor,
            from_sha512: key.from_sha512,
        }
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub added: u64,
    pub changed: u64,
    pub unchanged: u64,
    pub pruned: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pruned_ids: Vec<Name>,
    /// Keys that have expired or been rotated, and were not given the later expiry in their row.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub not_extended: Vec<Name>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub new_tenants: Vec<Name>,
}

/// What an import writes.
#[derive(Default)]
pub struct Plan {
    pub records: Records,
    pub summary: Summary,
}

pub fn report(problems: &[String]) -> String {
    let more =
        problems.len().checked_sub(20).filter(|more| *more > 0).map(|more| format!("\n… and {more} more"));
    format!(
        "nothing was imported:\n{}{}",
        problems[..problems.len().min(20)].join("\n"),
        more.unwrap_or_default()
    )
}

/// The id of a new key whose row has none.
pub fn id_from_hash(hash: &Digest) -> String {
    format!("key-{:016x}", Digest::of(hash.0).short())
}

impl Import {
    /// What a row leaves blank stays as it is, and no import brings a key back that has ended.
    ///
    /// `existing` must hold the keys that the rows name by id or hash, and for `prune` all keys of their tenants.
    pub fn plan(self, existing: &[Key], mut tenants: HashSet<Name>, now: Time) -> Result<Plan, String> {
        if self.rows.is_empty() && self.tenants.is_empty() && self.revoked_tokens.is_empty() {
            return Err(report(&["there are no keys to import".into()]));
        }
        let Plan { mut records, mut summary } = Plan::default();
        records.tenants = self
            .tenants
            .into_iter()
            .filter(|new| !new.unreadable && tenants.insert(new.id.clone()))
            .collect();
        summary.new_tenants = records.tenants.iter().map(|tenant| tenant.id.clone()).collect();
        let mut problems: Vec<String> =
            self.revoked_tokens.iter().filter_map(|token| token.validate().err().map(Into::into)).collect();
        records.revoked_tokens = self.revoked_tokens;

        let mut planner = Planner {
            by_id: existing.iter().map(|key| (&key.id, key)).collect(),
            by_hash: existing.iter().map(|key| (key.sha256, key)).collect(),
            tenants: &tenants,
            ids: HashMap::new(),
            hashes: HashMap::new(),
        };
        let mut named = HashSet::new();
        for row in self.rows {
            let number = row.row;
            let (mut key, old) = match planner.resolve(row) {
                Ok(resolved) => resolved,
                Err(problem) => {
                    problems.push(format!("row {number}: {problem}"));
                    continue;
                }
            };
            named.insert(key.tenant.clone());
            if let Some(old) = old.filter(|old| would_revive(old, &key, now)) {
                key.expires_at = old.expires_at;
                summary.not_extended.push(key.id.clone());
            }
            match old {
                Some(old) if *old == key => summary.unchanged += 1,
                Some(_) => summary.changed += 1,
                None => summary.added += 1,
            }
            records.keys.extend((old != Some(&key)).then_some(key));
        }
        if !problems.is_empty() {
            return Err(report(&problems));
        }

        // A file from before a rotation still names the agent, by its former key.
        let is_listed =
            |key: &Key| key.former_ids.iter().chain([&key.id]).any(|id| planner.ids.contains_key(id));
        for key in existing {
            if self.prune && !key.revoked && named.contains(&key.tenant) && !is_listed(key) {
                summary.pruned += 1;
                summary.pruned_ids.push(key.id.clone());
                records.keys.push(Key { revoked: true, ..key.clone() });
            }
        }
        summary.pruned_ids.sort();
        Ok(Plan { records: if self.dry_run { Records::default() } else { records }, summary })
    }
}

fn would_revive(old: &Key, new: &Key, now: Time) -> bool {
    let is_ending = old.successor.is_some() || old.has_expired(now);
    is_ending && old.sha256 == new.sha256 && old.expires_at.is_some() && new.expires_at > old.expires_at
}

struct Planner<'a> {
    by_id: HashMap<&'a Name, &'a Key>,
    by_hash: HashMap<Digest, &'a Key>,
    tenants: &'a HashSet<Name>,
    /// The rows in which each id and hash was seen.
    ids: HashMap<Name, u64>,
    hashes: HashMap<Digest, u64>,
}

impl<'a> Planner<'a> {
    /// The row's record, and the one that it replaces.
    fn resolve(
        &mut self,
        Row { row, key: mut order, revoked, mut former_ids, mut successor, from_sha512 }: Row,
    ) -> Result<(Key, Option<&'a Key>), String> {
        order.validate()?;
        let hash = order.sha256.ok_or("there is no hash")?;
        let same_hash = self.by_hash.get(&hash).copied();
        let made_up = || id_from_hash(&hash).parse();
        let id: Name = order.id.take().or_else(|| Some(same_hash?.id.clone())).map_or_else(made_up, Ok)?;
        if let Some(earlier) = self.hashes.insert(hash, row) {
            return Err(format!("it has the same hash as row {earlier}"));
        }
        if let Some(earlier) = self.ids.insert(id.clone(), row) {
            return Err(format!("it has the same id as row {earlier}"));
        }
        if let Some(other) = same_hash.filter(|other| other.id != id) {
            return Err(format!("this key is already registered, as `{}`", other.id));
        }
        let old = self.by_id.get(&id).copied();
        let only_tenant = || if self.tenants.len() == 1 { self.tenants.iter().next().cloned() } else { None };
        let tenant = order.tenant_id.take().or_else(|| Some(old?.tenant.clone())).or_else(only_tenant);
        let tenant = tenant.ok_or("it names no tenant; add a tenant column, or pass --tenant")?;
        if !self.tenants.contains(&tenant) {
            return Err(format!(
                "there is no tenant `{tenant}`; `tollgate tenants set` makes one, and so does --create-tenants"
            ));
        }
        if let Some(old) = old.cloned() {
            if old.tenant != tenant {
                return Err(format!("key `{id}` belongs to another tenant"));
            }
            if !old.former_ids.is_empty() {
                former_ids = old.former_ids;
            }
            successor = old.successor.or(successor);
            order = NewKey {
                name: order.name.or(old.name),
                prefix: order.prefix.or(old.prefix),
                scopes: order.scopes.or(Some(old.scopes)),
                networks: order.networks.or(Some(old.networks)),
                expires_at: order.expires_at.or(old.expires_at),
                role: order.role.or(old.role),
                subject: order.subject.or(old.subject),
                ..order
            };
        }
        let key = NewKey { id: Some(id), ..order }.issue(tenant).map_err(|error| error.to_string())?.record;
        Ok((
            Key {
                revoked: revoked || old.is_some_and(|old| old.revoked),
                former_ids,
                successor,
                from_sha512,
                ..key
            },
            old,
        ))
    }
}
