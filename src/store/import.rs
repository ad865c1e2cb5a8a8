//! Importing into the store. It reads only the keys that the import concerns.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::{Result, bail};
use serde_json::json;

use super::keys::Done;
use super::rejection::Rejection;
use super::transaction::{AuditEntry, Transaction};
use super::words::{LoadedKeys, LoadedTenants, begin_edition};
use crate::auth::records::import::{Import, Plan, Summary, id_from_hash};
use crate::auth::records::words::own_key::OwnKey;
use crate::auth::records::{Key, RevokedToken};
use crate::base::name::Name;
use crate::base::secret::Digest;

const SLICE: usize = 4096;

/// The keys that an import concerns, by their hash.
#[derive(Default)]
struct Concerned {
    keys: BTreeMap<Digest, OwnKey>,
    /// Those of them that the vendor has a row about.
    with_rows: HashSet<Digest>,
}

/// A dry run writes nothing.
pub fn run(transaction: &mut Transaction<'_>, import: Import) -> Done<Summary> {
    let mut tenants = HashSet::new();
    transaction.sql.each("SELECT id FROM records WHERE kind = 'tenants'", &[], &mut |row| {
        tenants.extend(row.text(0)?.parse::<Name>());
        Ok(())
    })?;
    let Concerned { keys, with_rows } = Concerned::load(transaction, &import, &tenants)?;
    let existing: Vec<_> = keys.into_values().collect();
    let dry_run = import.dry_run;
    let mut plan = import.plan(&existing, tenants, transaction.now).map_err(Rejection::BadRows)?;
    let known: Vec<RevokedToken> = transaction.find(plan.revoked_tokens.iter().map(RevokedToken::id))?;
    let mut seen: HashSet<_> = known.iter().map(RevokedToken::id).collect();
    plan.revoked_tokens.retain(|token| seen.insert(token.id()));
    let old: HashMap<_, _> = existing.iter().map(|own| (&own.key.id, own)).collect();
    if transaction.is_mirroring::<Key>() {
        leave_the_vendors_part(&mut plan, &old, &with_rows)?;
    }
    if dry_run || plan.is_empty() {
        return Ok((plan.summary, None));
    }
    write(transaction, &plan, &old, &with_rows)?;
    let mut detail = json!(plan.summary);
    for list in detail.as_object_mut().into_iter().flatten().filter_map(|(_, field)| field.as_array_mut()) {
        list.truncate(1000);
    }
    Ok((plan.summary, Some(AuditEntry { action: "key.import", tenant: None, target: None, detail })))
}

/// The vendor's row decides a mirrored key's secret. An import speaks for one only if it was registered here first.
fn leave_the_vendors_part(
    plan: &mut Plan,
    old: &HashMap<&Name, &OwnKey>,
    with_rows: &HashSet<Digest>,
) -> Result<()> {
    let mirrored = |new: &OwnKey| old.get(&new.key.id).filter(|old| with_rows.contains(&old.key.sha256));
    plan.keys.retain(|new| !mirrored(new).is_some_and(|old| old.only_limits && old.record() == new.record()));
    let oversteps = |new: &&OwnKey| match mirrored(new) {
        Some(old) => old.only_limits || old.key.sha256 != new.key.sha256,
        // Its row names no tenant, so it has no record.
        None => with_rows.contains(&new.key.sha256),
    };
    if let Some(new) = plan.keys.iter().find(oversteps) {
        let id = &new.key.id;
        bail!(Rejection::Conflict(format!(
            "Nothing was imported: the key `{id}` follows the vendor's database."
        )));
    }
    Ok(())
}

fn write(
    transaction: &mut Transaction<'_>,
    plan: &Plan,
    old: &HashMap<&Name, &OwnKey>,
    with_rows: &HashSet<Digest>,
) -> Result<()> {
    let mut tenants =
        LoadedTenants::load(transaction.sql, plan.tenants.iter().map(|new| new.id.clone()).collect())?;
    for new in &plan.tenants {
        tenants.of(&new.id).own = Some(new.clone());
    }
    tenants.save(transaction)?;
    let adopts = !transaction.is_mirroring::<Key>() && !with_rows.is_empty();
    for slice in plan.keys.chunks(SLICE) {
        let (ids, hashes) = slice.iter().map(|new| (new.key.id.clone(), new.key.sha256)).collect();
        let mut loaded = LoadedKeys::load(transaction.sql, ids, hashes)?;
        let words = &mut loaded.words;
        for new in slice {
            let replaced =
                old.get(&new.key.id).map(|old| old.key.sha256).filter(|hash| *hash != new.key.sha256);
            if let Some(hash) = replaced {
                words.rows.retain(|row| row.cells.sha256 != Some(hash));
                words
                    .own
                    .remove(&hash)
                    .filter(|own| own.key.id != new.key.id)
                    .map(|kept| words.own.insert(hash, kept));
            }
            match adopts {
                true => words.adopt(new.clone()),
                false => drop(words.own.insert(new.key.sha256, new.clone())),
            }
        }
        loaded.save(transaction)?;
    }
    if adopts {
        begin_edition(transaction.sql)?;
    }
    transaction.put(&plan.revoked_tokens)
}

impl Concerned {
    fn load(transaction: &mut Transaction<'_>, import: &Import, tenants: &HashSet<Name>) -> Result<Self> {
        let mut concerned = Self::default();
        for rows in import.rows.chunks(SLICE) {
            let rows = || rows.iter().map(|row| &row.key);
            let ids =
                rows().filter_map(|row| row.id.clone().or_else(|| id_from_hash(&row.sha256?).parse().ok()));
            concerned.add(transaction, ids.collect(), rows().filter_map(|row| row.sha256).collect())?;
        }
        if import.prune {
            let mut named: HashSet<_> =
                import.rows.iter().filter_map(|row| row.key.tenant_id.clone()).collect();
            named.extend(concerned.keys.values().map(|own| own.key.tenant.clone()));
            named.extend(tenants.iter().filter(|_| tenants.len() == 1).cloned());
            for tenant in &named {
                concerned.add_for_pruning(transaction, tenant)?;
            }
        }
        Ok(concerned)
    }

    fn add_for_pruning(&mut self, transaction: &mut Transaction<'_>, tenant: &Name) -> Result<()> {
        let is_mirroring = transaction.is_mirroring::<Key>();
        let mut hashes = Vec::new();
        transaction.sql.each(
            "SELECT kind, record FROM records WHERE tenant = $1",
            &[tenant.into()],
            &mut |row| {
                if row.text(0)? == "keys" {
                    let key: Key = row.json(1)?;
                    let is_kept = key.mirrored && is_mirroring || self.keys.contains_key(&key.sha256);
                    hashes.extend((!is_kept).then_some(key.sha256));
                }
                Ok(())
            },
        )?;
        hashes.chunks(SLICE).try_for_each(|hashes| self.add(transaction, Vec::new(), hashes.to_vec()))
    }

    /// A key is taken as it was registered, unless the import calls it by the id that the vendor gave it.
    fn add(&mut self, transaction: &mut Transaction<'_>, ids: Vec<Name>, hashes: Vec<Digest>) -> Result<()> {
        let named: HashSet<_> = ids.iter().cloned().collect();
        let LoadedKeys { words, derived_before, .. } = LoadedKeys::load(transaction.sql, ids, hashes)?;
        let is_mirroring = transaction.is_mirroring::<Key>();
        self.with_rows.extend(words.rows.iter().filter_map(|row| row.cells.sha256));
        for record in derived_before.records.values() {
            let is_registered = |own: &&OwnKey| {
                !own.only_limits && (!record.mirrored || is_mirroring && named.contains(&own.key.id))
            };
            let as_it_stands = || OwnKey { only_limits: is_mirroring, ..words.summed_up(record) };
            let own =
                words.own.get(&record.sha256).filter(is_registered).cloned().unwrap_or_else(as_it_stands);
            self.keys.entry(record.sha256).or_insert(own);
        }
        // A secret that the vendor has replaced has no record, and must not get one.
        for (hash, own) in words.own {
            let key = Key { id: own.key.spare_id(), ..own.key.clone() };
            self.keys.entry(hash).or_insert(OwnKey { key, only_limits: true, ..own });
        }
        Ok(())
    }
}
