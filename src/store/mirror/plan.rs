//! Working out what differs between the vendor's rows and the store's records.
//!
//! Both are copied into a temporary database on disk, so memory does not grow with their number.

use std::time::Duration;

use anyhow::Result;
use rusqlite::{Connection, OptionalExtension, params};
use serde::{Deserialize, Serialize};

use super::cells::without_hashes;
use super::config::Percent;
use super::kind::Kind;
use super::row::{Columns, Row};
use super::source::Cells;
use crate::auth::records::{Key, RevokedToken, Tenant};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::secret::{self, Digest};
use crate::store::db::Sql;
use crate::store::transaction::{self, MovedKey, Record};

/// Up to this many removals in a round are never withheld.
const FEW: u64 = 10;
const MAX_LISTED: usize = 20;

/// The order of writing. A hash must be free before another key takes it, and a removal must precede the key's new record.
#[derive(Clone, Copy)]
pub(super) enum Step {
    FreeHash,
    Move,
    Main,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Difference {
    pub added: u64,
    pub changed: u64,
    pub removed: u64,
    /// All removals that await `store sync --force`, from earlier rounds too.
    pub withheld: u64,
    pub bad_rows: u64,
    /// The first few of each.
    pub changes: Vec<String>,
    pub problems: Vec<String>,
}

pub struct Rules {
    pub max_removed: Percent,
    pub force: bool,
    pub grace: Duration,
    pub now: Time,
}

pub struct Plan {
    pub(super) scratch: Connection,
    rules: Rules,
    kinds: Vec<Kind>,
    source_knows_suspension: bool,
    pub difference: Difference,
}

impl Plan {
    pub fn new(rules: Rules) -> Result<Self> {
        // With no name, SQLite makes a private file and deletes it.
        let scratch = Connection::open("")?;
        scratch.execute_batch(include_str!("scratch.sql"))?;
        Ok(Self {
            scratch,
            rules,
            kinds: Vec::new(),
            source_knows_suspension: false,
            difference: Difference::default(),
        })
    }

    /// Must come before that query's rows, even if there are none.
    pub fn begin(&mut self, kind: Kind, columns: &Columns) {
        self.kinds.push(kind);
        self.source_knows_suspension |= columns.has("suspended");
    }

    pub fn add_row(&mut self, kind: Kind, number: i64, columns: &Columns, cells: &Cells<'_>) -> Result<()> {
        let mut row = Row::new(columns, cells);
        let (id, hash, record) = match kind {
            Kind::Tenants => parts(row.tenant())?,
            Kind::Keys => {
                let (id, key) = row.key();
                let (_, hash, record) = parts(key)?;
                (id.map(|id| id.to_string()), hash, record)
            }
            Kind::RevokedTokens => match row.revoked_token() {
                Some(token) if token.is_over_by(RevokedToken::KEPT_FOR, self.rules.now) => return Ok(()),
                token => parts(token)?,
            },
        };
        // A join may repeat a row, which does no harm unless the two differ.
        let insert = "INSERT INTO source VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO UPDATE
            SET problem = coalesce(problem, 'column `id` is the same as in row ' || excluded.row || ', which differs')
            WHERE record IS NOT excluded.record";
        self.scratch.prepare_cached(insert)?.execute(params![
            kind.name(),
            id,
            number,
            hash,
            record,
            row.problem
        ])?;
        Ok(())
    }

    pub fn read_store(&mut self, sql: &mut dyn Sql) -> Result<()> {
        let mut insert = self.scratch.prepare("INSERT INTO stored VALUES (?1, ?2, ?3, ?4, ?5)")?;
        let records = "SELECT records.kind, records.id, sha256, record, state FROM records
            LEFT JOIN mirrored ON mirrored.kind = records.kind AND mirrored.id = records.id";
        sql.each(records, &[], &mut |row| {
            insert.execute([0, 1, 2, 3, 4].map(|column| row.maybe_text(column)))?;
            Ok(())
        })?;
        sql.each("SELECT sha256 FROM barred", &[], &mut |row| {
            self.scratch.execute("INSERT INTO barred VALUES (?1, false)", [row.text(0)?])?;
            Ok(())
        })
    }

    pub fn decide(&mut self) -> Result<()> {
        self.scratch.execute_batch(
            "CREATE INDEX stored_by_hash ON stored (hash); CREATE INDEX source_by_hash ON source (hash);",
        )?;
        self.scratch.execute_batch(include_str!("conflicts.sql"))?;
        self.free_hashes()?;
        self.decide_tenants()?;
        self.decide_keys()?;
        self.scratch.execute(
            "INSERT INTO writes SELECT ?1, kind, id, NULL, source.record, NULL, 'added' FROM source LEFT JOIN stored USING (kind, id)
             WHERE kind = 'revoked_tokens' AND source.record NOT NULL AND stored.record IS NULL",
            [Step::Main as u8],
        )?;
        for kind in [Kind::Tenants, Kind::Keys] {
            if self.kinds.contains(&kind) {
                self.difference.withheld += self.decide_removals(kind)?;
            }
        }
        self.sum_up()
    }

    /// A key whose hash now belongs to another id gives it up. If the operator had ended it, it stays ended.
    fn free_hashes(&self) -> Result<()> {
        self.scratch.execute_batch(
            "INSERT OR IGNORE INTO barred SELECT hash, true FROM stored JOIN source USING (hash)
             WHERE state IS NULL AND (stored.record ->> 'revoked' OR stored.record ->> 'successor' NOT NULL);
             CREATE TABLE freed AS SELECT stored.record FROM stored JOIN source USING (hash) WHERE stored.id <> source.id",
        )?;
        self.for_each("SELECT record FROM freed", |row| {
            let key = Key {
                sha256: Digest(secret::random()?),
                revoked: true,
                unreadable: false,
                ..record(row, 0)?
            };
            let update = "UPDATE stored SET hash = ?1, record = ?2 WHERE kind = 'keys' AND id = ?3";
            self.scratch
                .execute(update, [&key.sha256.to_string(), &serde_json::to_string(&key)?, &*key.id])?;
            self.write(Step::FreeHash, &key, None, None)
        })
    }

    fn decide_tenants(&self) -> Result<()> {
        let pairs = "SELECT source.record, stored.record, problem NOT NULL, state FROM source LEFT JOIN stored USING (kind, id)
            WHERE kind = 'tenants' AND id NOT NULL";
        self.for_each(pairs, |row| {
            let mut new: Tenant = record(row, 0)?;
            let old: Option<Tenant> = record(row, 1)?;
            let state: Option<String> = row.get(3)?;
            if row.get(2)? {
                new = Tenant { unreadable: true, ..old.clone().unwrap_or(new) };
            } else {
                // An operator's suspension stands until the query speaks of suspension.
                new.suspended |= !self.source_knows_suspension
                    && state.as_deref() != Some("gone")
                    && old.as_ref().is_some_and(|old| old.suspended);
                if new.is_overdue() && new.grace_until.is_none() {
                    // A row that could never be read has not had its grace yet.
                    let has_had_grace =
                        |old: &&Tenant| old.is_overdue() && (old.grace_until.is_some() || !old.unreadable);
                    let running = old.as_ref().filter(has_had_grace).map(|old| old.grace_until);
                    new.grace_until =
                        running.unwrap_or(Some((self.rules.now + self.rules.grace).whole_secs()));
                }
            }
            self.write_if_changed(&new, old.as_ref(), state.as_deref())
        })
    }

    fn decide_keys(&self) -> Result<()> {
        let pairs = "SELECT source.record, stored.record, problem NOT NULL, state, barred.hash NOT NULL
            FROM source LEFT JOIN stored USING (kind, id) LEFT JOIN barred ON barred.hash = coalesce(source.hash, stored.hash)
            WHERE kind = 'keys' AND id NOT NULL AND (source.record NOT NULL OR state NOT NULL)
            AND (source.record IS NOT stored.record OR state IS NOT 'present' OR problem NOT NULL OR barred.hash NOT NULL)";
        self.for_each(pairs, |row| {
            let old: Option<Key> = record(row, 1)?;
            let Some(mut new) = record::<Option<Key>>(row, 0)?.or(old.clone()) else { return Ok(()) };
            new.unreadable = row.get(2)?;
            if *new.tenant == *Key::NO_TENANT
                && let Some(old) = &old
            {
                new.tenant = old.tenant.clone();
            }
            if row.get(4)? {
                new.revoked = true;
                new.unreadable = false;
            }
            if let Some(old) = old.as_ref().filter(|old| old.columns().tenant != new.columns().tenant) {
                self.write(
                    Step::Move,
                    &MovedKey { id: old.id.clone(), from: old.columns().tenant },
                    None,
                    None,
                )?;
            }
            self.write_if_changed(&new, old.as_ref(), row.get::<_, Option<String>>(3)?.as_deref())
        })
    }

    /// Returns how many are withheld.
    fn decide_removals(&self, kind: Kind) -> Result<u64> {
        let name = kind.name();
        let missing = format!(
            "stored WHERE kind = '{name}' AND NOT EXISTS (SELECT 1 FROM source WHERE kind = '{name}' AND id = stored.id)"
        );
        let rows = self.count(&format!("stored WHERE kind = '{name}' AND state = 'present'"))?;
        let new = self.count(&format!("{missing} AND state = 'present'"))?;
        let earlier = self.count(&format!("{missing} AND state = 'withheld'"))?;
        if !self.rules.force && new > FEW && new as f64 * 100.0 > rows as f64 * self.rules.max_removed.0 {
            let withhold = format!(
                "INSERT INTO writes SELECT ?1, kind, id, NULL, NULL, 'withheld', NULL FROM {missing} AND state = 'present'"
            );
            self.scratch.execute(&withhold, [Step::Main as u8])?;
            return Ok(new + earlier);
        }
        let states = if self.rules.force { "'present', 'withheld'" } else { "'present'" };
        self.for_each(&format!("SELECT record FROM {missing} AND state IN ({states})"), |row| {
            if kind == Kind::Keys {
                let key = Key { revoked: true, unreadable: false, ..record(row, 0)? };
                return self.write(Step::Main, &key, Some("gone"), Some("removed"));
            }
            let tenant = Tenant {
                status: Name::fixed("canceled"),
                suspended: true,
                unreadable: false,
                ..record(row, 0)?
            };
            self.write(Step::Main, &tenant, Some("gone"), Some("removed"))
        })?;
        Ok(if self.rules.force { 0 } else { earlier })
    }

    fn sum_up(&mut self) -> Result<()> {
        let texts = |query: &str| -> Result<Vec<String>> {
            let mut query = self.scratch.prepare(&format!("{query} LIMIT {MAX_LISTED}"))?;
            let texts = query.query_map([], |row| row.get::<_, String>(0))?;
            texts.map(|text| Ok(without_hashes(&text?))).collect()
        };
        self.difference = Difference {
            added: self.count("writes WHERE change = 'added'")?,
            changed: self.count("writes WHERE change = 'changed'")?,
            removed: self.count("writes WHERE change = 'removed'")?,
            withheld: self.difference.withheld,
            bad_rows: self.count("source WHERE problem NOT NULL")?,
            changes: texts("SELECT change || ' in ' || kind || ': ' || id FROM writes WHERE change NOT NULL")?,
            problems: texts(
                "SELECT 'query `' || kind || '`, row ' || row || coalesce(' (id ' || id || ')', '') || ': ' || problem
                 FROM source WHERE problem NOT NULL ORDER BY kind, id",
            )?,
        };
        Ok(())
    }

    pub fn has_writes(&self) -> Result<bool> {
        Ok(self.scratch.query_row("SELECT 1 FROM writes", [], |_| Ok(())).optional()?.is_some())
    }

    fn write_if_changed<R: Record + PartialEq>(
        &self,
        new: &R,
        old: Option<&R>,
        state: Option<&str>,
    ) -> Result<()> {
        match old {
            None => self.write(Step::Main, new, Some("present"), Some("added")),
            Some(old) if old != new || state != Some("present") => {
                self.write(Step::Main, new, Some("present"), Some("changed"))
            }
            Some(_) => Ok(()),
        }
    }

    fn write<R: Record>(
        &self,
        step: Step,
        record: &R,
        state: Option<&str>,
        change: Option<&str>,
    ) -> Result<()> {
        let transaction::RecordIndex { id, sha256: hash, .. } = record.columns();
        let mut insert =
            self.scratch.prepare_cached("INSERT INTO writes VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)")?;
        insert.execute(params![
            step as u8,
            R::KIND,
            id,
            hash,
            serde_json::to_string(record)?,
            state,
            change
        ])?;
        Ok(())
    }

    fn count(&self, rows: &str) -> Result<u64> {
        let count: i64 =
            self.scratch.query_row(&format!("SELECT count(*) FROM {rows}"), [], |row| row.get(0))?;
        Ok(count.unsigned_abs())
    }

    pub(super) fn for_each(
        &self,
        query: &str,
        mut take: impl FnMut(&rusqlite::Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut query = self.scratch.prepare(query)?;
        let mut rows = query.query([])?;
        while let Some(row) = rows.next()? {
            take(row)?;
        }
        Ok(())
    }
}

/// A record's id, hash and JSON.
fn parts<R: Record>(record: Option<R>) -> Result<(Option<String>, Option<String>, Option<String>)> {
    let Some(record) = record else { return Ok((None, None, None)) };
    let transaction::RecordIndex { id, sha256: hash, .. } = record.columns();
    Ok((Some(id), hash, Some(serde_json::to_string(&record)?)))
}

pub(super) fn record<R: serde::de::DeserializeOwned>(row: &rusqlite::Row<'_>, column: usize) -> Result<R> {
    Ok(serde_json::from_str(row.get_ref(column)?.as_str_or_null()?.unwrap_or("null"))?)
}
