//! Loading the authors' words, and saving them together with the records that follow from them.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::db::{Sql, Value, schema};
use super::transaction::{Record, Transaction};
use crate::auth::records::words::keys::{Derived, KeyRow, KeyWords};
use crate::auth::records::words::own_key::OwnKey;
use crate::auth::records::words::tenants::{TenantRow, TenantWords};
use crate::auth::records::words::vendor_row::{Problem, VendorRow};
use crate::auth::records::{Key, Tenant};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::secret::{self, Digest};

const EDITION: &str = "vendor_rows_edition";
const RESTORED: &str = "vendor_rows_are_restored";

/// Some keys' words as they were loaded, and as they are to be saved.
pub struct LoadedKeys {
    pub before: KeyWords,
    pub derived_before: Derived,
    pub words: KeyWords,
}

impl LoadedKeys {
    /// Loads the words with these ids or hashes, and all that share an id or a hash with those.
    pub fn load(sql: &mut dyn Sql, mut ids: Vec<Name>, mut hashes: Vec<Digest>) -> Result<Self> {
        let (mut own, mut rows) = (BTreeMap::new(), BTreeMap::new());
        let (mut seen_ids, mut seen_hashes) = (HashSet::new(), HashSet::new());
        while !ids.is_empty() || !hashes.is_empty() {
            let new_ids = ids.drain(..).filter(|id| seen_ids.insert(id.clone())).map(|id| (&id).into());
            let new_hashes =
                hashes.drain(..).filter(|hash| seen_hashes.insert(*hash)).map(|hash| (&hash).into());
            let wanted: [(_, Vec<Value>); 2] = [("id", new_ids.collect()), ("sha256", new_hashes.collect())];
            for (column, values) in wanted {
                for row in
                    sql.with_each_of(&format!("SELECT word FROM own_keys WHERE {column}"), values.clone())?
                {
                    let word: OwnKey = row.json(0)?;
                    ids.push(word.key.id.clone());
                    hashes.push(word.key.sha256);
                    own.insert(word.key.sha256, word);
                }
                for row in load_rows::<Key, _>(sql, column, values)? {
                    let row: KeyRow = row;
                    ids.push(row.id.clone());
                    hashes.extend(row.cells.sha256);
                    rows.insert(row.checksum, row);
                }
            }
        }
        let words = KeyWords { own, rows: rows.into_values().collect() };
        Ok(Self { derived_before: words.derive(), before: words.clone(), words })
    }

    pub fn is_changed(&self) -> bool {
        self.words != self.before
    }

    pub fn save(&self, transaction: &mut Transaction<'_>) -> Result<Derived> {
        let derived = self.words.derive();
        let sql = &mut *transaction.sql;
        let dropped = self.before.own.keys().filter(|hash| !self.words.own.contains_key(hash));
        sql.with_each_of("DELETE FROM own_keys WHERE sha256", dropped.map(Into::into).collect())?;
        let changed = self.words.own.iter().filter(|(hash, own)| self.before.own.get(hash) != Some(own));
        let row = |(hash, own): (&Digest, &OwnKey)| Ok(vec![hash.into(), (&own.key.id).into(), json(own)?]);
        let update = "ON CONFLICT (sha256) DO UPDATE SET id = excluded.id, word = excluded.word";
        sql.with_values("INSERT INTO own_keys", &changed.map(row).collect::<Result<Vec<_>>>()?, update)?;
        let before = (&self.before.rows[..], &self.derived_before.problems[..]);
        save_rows::<Key, _>(sql, before, (&self.words.rows, &derived.problems), |cells| cells.sha256)?;

        let old = &self.derived_before.records;
        transaction.remove::<Key>(old.keys().filter(|id| !derived.records.contains_key(*id)))?;
        let changed = derived.records.values().filter(|key| old.get(&key.id) != Some(key));
        transaction.put(&changed.cloned().collect::<Vec<_>>())?;
        Ok(derived)
    }
}

/// The same for tenants.
pub struct LoadedTenants {
    pub before: BTreeMap<Name, TenantWords>,
    pub words: BTreeMap<Name, TenantWords>,
}

impl LoadedTenants {
    pub fn load(sql: &mut dyn Sql, ids: Vec<Name>) -> Result<Self> {
        let mut words: BTreeMap<_, _> = ids.into_iter().map(|id| (id, TenantWords::default())).collect();
        let ids: Vec<Value> = words.keys().map(Into::into).collect();
        for row in sql.with_each_of("SELECT word FROM own_tenants WHERE id", ids.clone())? {
            let own: Tenant = row.json(0)?;
            words.entry(own.id.clone()).or_default().own.replace(own);
        }
        for row in load_rows::<Tenant, _>(sql, "id", ids)? {
            let row: TenantRow = row;
            words.entry(row.id.clone()).or_default().rows.push(row);
        }
        Ok(Self { before: words.clone(), words })
    }

    pub fn of(&mut self, id: &Name) -> &mut TenantWords {
        self.words.entry(id.clone()).or_default()
    }

    pub fn save(&self, transaction: &mut Transaction<'_>) -> Result<()> {
        let sql = &mut *transaction.sql;
        let changed = || self.words.iter().filter(|(id, words)| self.before.get(*id) != Some(words));
        sql.with_each_of("DELETE FROM own_tenants WHERE id", changed().map(|(id, _)| id.into()).collect())?;
        let own = changed()
            .filter_map(|(_, words)| words.own.as_ref())
            .map(|own| Ok(vec![(&own.id).into(), json(own)?]));
        sql.with_values("INSERT INTO own_tenants", &own.collect::<Result<Vec<_>>>()?, "")?;
        let [before, after] = [&self.before, &self.words].map(|all| {
            let rows: Vec<_> = all.values().flat_map(|words| words.rows.clone()).collect();
            (rows, all.values().flat_map(|words| words.derive().1).collect::<Vec<_>>())
        });
        save_rows::<Tenant, _>(sql, (&before.0, &before.1), (&after.0, &after.1), |_| None)?;

        transaction
            .remove::<Tenant>(changed().filter(|(_, words)| words.derive().0.is_none()).map(|(id, _)| id))?;
        transaction.put(&changed().filter_map(|(_, words)| words.derive().0).collect::<Vec<_>>())
    }
}

pub fn load_rows<R: Record, Cells: DeserializeOwned>(
    sql: &mut dyn Sql,
    column: &str,
    values: Vec<Value>,
) -> Result<Vec<VendorRow<Cells>>> {
    let rows = sql.with_each_of(&format!("SELECT kind, word FROM vendor_rows WHERE {column}"), values)?;
    rows.iter().filter(|row| row.maybe_text(0) == Some(R::KIND)).map(|row| row.json(1)).collect()
}

type Rows<'a, Cells> = (&'a [VendorRow<Cells>], &'a [Problem]);

/// Writes what differs between the rows, with their problems, as they were and as they are.
pub fn save_rows<R: Record, Cells: Serialize + PartialEq>(
    sql: &mut dyn Sql,
    before: Rows<'_, Cells>,
    after: Rows<'_, Cells>,
    hash_of: fn(&Cells) -> Option<Digest>,
) -> Result<()> {
    let [before, after] = [before, after].map(|(rows, problems)| {
        let problems: HashMap<_, _> =
            problems.iter().map(|(checksum, problem)| (checksum, problem)).collect();
        rows.iter()
            .map(|row| (row.checksum, (row, problems.get(&row.checksum).copied())))
            .collect::<BTreeMap<_, _>>()
    });
    let outdated = before.iter().filter(|(checksum, old)| after.get(checksum) != Some(old));
    sql.with_each_of(
        "DELETE FROM vendor_rows WHERE checksum",
        outdated.map(|(checksum, _)| (*checksum).into()).collect(),
    )?;
    let mut rows = Vec::new();
    for (row, problem) in after.values().filter(|new| before.get(&new.0.checksum) != Some(new)) {
        rows.push(vec![
            row.checksum.into(),
            R::KIND.into(),
            (&row.id).into(),
            Value::Text(hash_of(&row.cells).map(|hash| hash.to_string())),
            row.state.name().into(),
            Value::Text(problem.cloned()),
            json(row)?,
        ]);
    }
    sql.with_values("INSERT INTO vendor_rows", &rows, "").map(drop)
}

/// Changes whenever the vendor's rows do, so that a mirror can tell whether it is their only writer.
pub fn edition(sql: &mut dyn Sql) -> Result<String> {
    Ok(schema::read_state(sql, EDITION)?.unwrap_or_default())
}

pub fn begin_edition(sql: &mut dyn Sql) -> Result<String> {
    let edition = hex::encode(secret::random::<8>()?);
    schema::write_state(sql, EDITION, &edition)?;
    Ok(edition)
}

/// When a round last found a change in the rows of one kind.
pub fn changed_at(sql: &mut dyn Sql, kind: &str) -> Result<Option<Time>> {
    schema::read_state(sql, &format!("{kind}_changed_at"))
}

pub fn set_changed_at(sql: &mut dyn Sql, kind: &str, time: Time) -> Result<()> {
    schema::write_state(sql, &format!("{kind}_changed_at"), &time)
}

/// Whether the vendor's rows are a backup's, and no round has followed.
pub fn is_restored(sql: &mut dyn Sql) -> Result<bool> {
    Ok(schema::read_state(sql, RESTORED)?.unwrap_or(false))
}

pub fn set_restored(sql: &mut dyn Sql, is_restored: bool) -> Result<()> {
    schema::write_state(sql, RESTORED, &is_restored)
}

fn json(word: &impl Serialize) -> Result<Value> {
    Ok(serde_json::to_string(word)?.into())
}
