//! Importing existing key hashes, all or nothing, by the same rules into a file and into the store.

mod cells;
pub mod table;

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

pub use self::cells::DateOrder;
use super::Key;
use super::issue::NewKey;
use crate::base::name::Name;
use crate::base::secret::Digest;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Import {
    pub rows: Vec<Row>,
    /// Revokes the keys that the rows leave out, for the tenants that they name.
    pub prune: bool,
    pub dry_run: bool,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Row {
    /// Where it stands in the file, for errors.
    pub row: u64,
    pub key: NewKey,
    #[serde(default)]
    pub revoked: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub added: u64,
    pub changed: u64,
    pub unchanged: u64,
    pub pruned: u64,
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

impl Import {
    /// The records to write. What a row leaves blank stays as it is, and no import lifts a revocation.
    pub fn plan(self, existing: &[Key], tenants: &HashSet<Name>) -> Result<(Vec<Key>, Summary), String> {
        if self.rows.is_empty() {
            return Err(report(&["there are no keys to import".into()]));
        }
        let mut planner = Planner {
            by_id: existing.iter().map(|key| (&key.id, key)).collect(),
            by_hash: existing.iter().map(|key| (key.sha256, key)).collect(),
            tenants,
            ids: HashMap::new(),
            hashes: HashMap::new(),
        };
        let mut writes = Vec::new();
        let mut summary = Summary::default();
        let mut problems = Vec::new();
        let mut named = HashSet::new();
        for row in self.rows {
            let number = row.row;
            match planner.resolve(row) {
                Err(problem) => problems.push(format!("row {number}: {problem}")),
                Ok((key, old)) => {
                    named.insert(key.tenant.clone());
                    match old {
                        Some(old) if *old == key => summary.unchanged += 1,
                        Some(_) => summary.changed += 1,
                        None => summary.added += 1,
                    }
                    writes.extend((old != Some(&key)).then_some(key));
                }
            }
        }
        if !problems.is_empty() {
            return Err(report(&problems));
        }
        let left_out = |key: &&Key| {
            self.prune && !key.revoked && named.contains(&key.tenant) && !planner.ids.contains_key(&key.id)
        };
        for key in existing.iter().filter(left_out) {
            summary.pruned += 1;
            writes.push(Key { revoked: true, ..key.clone() });
        }
        Ok((if self.dry_run { Vec::new() } else { writes }, summary))
    }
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
        Row { row, key: mut order, revoked }: Row,
    ) -> Result<(Key, Option<&'a Key>), String> {
        order.validate()?;
        let hash = order.sha256.ok_or("there is no hash")?;
        let same_hash = self.by_hash.get(&hash).copied();
        let made_up = || format!("key-{:016x}", Digest::of(hash.0).short()).parse();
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
        let only_tenant = || self.tenants.iter().next().filter(|_| self.tenants.len() == 1).cloned();
        let tenant = order.tenant_id.take().or_else(|| Some(old?.tenant.clone())).or_else(only_tenant);
        let tenant = tenant.ok_or("it names no tenant; add a tenant column, or pass --tenant")?;
        if !self.tenants.contains(&tenant) {
            return Err(format!("there is no tenant `{tenant}`; `tollgate tenants set` makes one"));
        }
        if let Some(old) = old.cloned() {
            if old.tenant != tenant {
                return Err(format!("key `{id}` belongs to another tenant"));
            }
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
        Ok((Key { revoked: revoked || old.is_some_and(|old| old.revoked), ..key }, old))
    }
}
