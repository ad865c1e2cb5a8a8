//! Importing existing key hashes, all or nothing, by the same rules into a file and into the store.

pub mod cells;
pub mod table;

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

pub use self::cells::DateOrder;
use super::issue::NewKey;
use super::words::own_key::{Author, OwnKey};
use super::words::terms::Terms;
use super::{Key, RevokedToken, Tenant};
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
    /// Keys that get another secret, so that their present one stops working.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaced_ids: Vec<Name>,
}

/// What an import writes.
#[derive(Default)]
pub struct Plan {
    pub tenants: Vec<Tenant>,
    /// Each takes the place of the key with its id.
    pub keys: Vec<OwnKey>,
    pub revoked_tokens: Vec<RevokedToken>,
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
    pub fn plan(self, existing: &[OwnKey], mut tenants: HashSet<Name>, now: Time) -> Result<Plan, String> {
        if self.rows.is_empty() && self.tenants.is_empty() && self.revoked_tokens.is_empty() {
            return Err(report(&["there are no keys to import".into()]));
        }
        let mut problems: Vec<String> =
            self.revoked_tokens.iter().filter_map(|token| token.validate().err().map(Into::into)).collect();
        let mut plan = Plan { tenants: self.tenants, revoked_tokens: self.revoked_tokens, ..Plan::default() };
        plan.tenants.retain(|new| !new.unreadable && tenants.insert(new.id.clone()));
        plan.summary.new_tenants = plan.tenants.iter().map(|tenant| tenant.id.clone()).collect();

        let mut planner = Planner {
            by_id: existing.iter().map(|own| (&own.key.id, own)).collect(),
            by_hash: existing.iter().map(|own| (own.key.sha256, own)).collect(),
            tenants: &tenants,
            ids: HashMap::new(),
            hashes: HashMap::new(),
        };
        let mut named = HashSet::new();
        for row in self.rows {
            let number = row.row;
            match planner.resolve(row) {
                Ok((new, old)) => {
                    named.insert(new.key.tenant.clone());
                    plan.add(new, old, now);
                }
                Err(problem) => problems.push(format!("row {number}: {problem}")),
            }
        }
        if !problems.is_empty() {
            return Err(report(&problems));
        }

        // A file from before a rotation still names the agent, by its former key.
        let is_listed =
            |key: &Key| key.former_ids.iter().chain([&key.id]).any(|id| planner.ids.contains_key(id));
        for own in existing.iter().filter(|own| self.prune && !own.only_limits && !own.terms().revoked) {
            if named.contains(&own.key.tenant) && !is_listed(&own.key) {
                plan.prune(own.clone());
            }
        }
        plan.summary.pruned_ids.sort();
        Ok(plan)
    }
}

impl Plan {
    pub fn is_empty(&self) -> bool {
        self.tenants.is_empty() && self.keys.is_empty() && self.revoked_tokens.is_empty()
    }

    fn add(&mut self, mut new: OwnKey, old: Option<&OwnKey>, now: Time) {
        let Some(old) = old else {
            self.summary.added += 1;
            return self.keys.push(new);
        };
        let before = old.record();
        if new.key.sha256 != before.sha256 {
            self.summary.replaced_ids.push(before.id.clone());
            // Or the dead secret could be imported again, under another id.
            if before.revoked || before.successor.is_some() {
                let key = Key { id: before.spare_id(), ..old.key.clone() };
                self.keys.push(OwnKey {
                    key,
                    operator: Terms { revoked: true, ..old.operator.clone() },
                    ..old.clone()
                });
            }
        } else if is_extended(&before, &new.record(), now) {
            new.operator.expires_at = old.operator.expires_at;
            self.summary.not_extended.push(before.id.clone());
        }
        match new.record() == before {
            true => self.summary.unchanged += 1,
            false => self.summary.changed += 1,
        }
        self.keys.extend((new != *old).then_some(new));
    }

    fn prune(&mut self, mut own: OwnKey) {
        self.summary.pruned += 1;
        self.summary.pruned_ids.push(own.key.id.clone());
        own.operator.revoked = true;
        self.keys.push(own);
    }
}

/// Whether a key that has expired, or has been rotated, would last longer.
fn is_extended(old: &Key, new: &Key, now: Time) -> bool {
    let is_ending = old.successor.is_some() || old.has_expired(now);
    is_ending && old.expires_at.is_some() && new.expires_at > old.expires_at
}

struct Planner<'a> {
    by_id: HashMap<&'a Name, &'a OwnKey>,
    by_hash: HashMap<Digest, &'a OwnKey>,
    tenants: &'a HashSet<Name>,
    /// The rows in which each id and hash was seen.
    ids: HashMap<Name, u64>,
    hashes: HashMap<Digest, u64>,
}

impl<'a> Planner<'a> {
    /// The operator's word as the row has it, and the one that it replaces.
    fn resolve(
        &mut self,
        Row { row, key: mut order, revoked, former_ids, successor, from_sha512 }: Row,
    ) -> Result<(OwnKey, Option<&'a OwnKey>), String> {
        order.validate()?;
        let hash = order.sha256.ok_or("there is no hash")?;
        let same_hash = self.by_hash.get(&hash).map(|own| &own.key);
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
        let tenant = order.tenant_id.take().or_else(|| Some(old?.key.tenant.clone())).or_else(only_tenant);
        let tenant = tenant.ok_or("it names no tenant; add a tenant column, or pass --tenant")?;
        if !self.tenants.contains(&tenant) {
            return Err(format!(
                "there is no tenant `{tenant}`; `tollgate tenants set` makes one, and so does --create-tenants"
            ));
        }
        if old.is_some_and(|old| old.key.tenant != tenant) {
            return Err(format!(
                "key `{id}` belongs to another tenant; ids are unique across tenants, and --id-prefix keeps them apart"
            ));
        }
        let names_networks = order.networks.is_some();
        let issued = NewKey { id: Some(id), ..order }.issue(tenant, Author::Operator);
        let mut new = issued.map_err(|error| error.to_string())?.own;
        new.key = Key { former_ids, successor, from_sha512, ..new.key };
        new.operator.revoked = revoked;
        Ok((old.map_or(new.clone(), |old| with_blanks_from(old.clone(), new, names_networks)), old))
    }
}

fn with_blanks_from(mut old: OwnKey, new: OwnKey, names_networks: bool) -> OwnKey {
    if old.key.sha256 != new.key.sha256 {
        old.forget_rotation();
    }
    let key = Key {
        name: new.key.name.or(old.key.name),
        prefix: new.key.prefix.or(old.key.prefix),
        role: new.key.role.or(old.key.role),
        subject: new.key.subject.or(old.key.subject),
        former_ids: if old.key.former_ids.is_empty() { new.key.former_ids } else { old.key.former_ids },
        successor: old.key.successor.or(new.key.successor),
        from_sha512: new.key.from_sha512 || old.key.from_sha512 && old.key.sha256 == new.key.sha256,
        ..new.key
    };
    let operator = Terms {
        scopes: new.operator.scopes.or(old.operator.scopes),
        networks: if names_networks { new.operator.networks } else { old.operator.networks },
        expires_at: new.operator.expires_at.or(old.operator.expires_at),
        revoked: new.operator.revoked || old.operator.revoked,
    };
    OwnKey { key, operator, ..old }
}
