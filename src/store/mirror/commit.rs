//! Writing a plan to the store, in one transaction with one audit entry.

use anyhow::Result;
use serde_json::json;

use super::plan::{Plan, Step, record};
use crate::auth::records::{Key, RevokedToken, Tenant};
use crate::store::db::{BATCH, Sql};
use crate::store::transaction::{self, AuditEntry, MovedKey, Record, Revision, Transaction};

impl Plan {
    /// `base` is where the store stood before the source was read. Returns false, and writes nothing, if a change
    /// since then has made the plan wrong.
    pub fn commit(&self, sql: &mut dyn Sql, base: &Revision, keep: i64) -> Result<bool> {
        if self.is_outdated(sql, base)? {
            return Ok(false);
        }
        transaction::commit(sql, "mirror", keep, |transaction| {
            self.put::<Key>(transaction, Step::FreeHash)?;
            self.put::<MovedKey>(transaction, Step::Move)?;
            self.put::<Tenant>(transaction, Step::Main)?;
            self.put::<Key>(transaction, Step::Main)?;
            self.put::<RevokedToken>(transaction, Step::Main)?;
            let states = "SELECT kind, id, state FROM writes WHERE state NOT NULL";
            self.copy(
                transaction.sql,
                states,
                "mirrored",
                "ON CONFLICT (kind, id) DO UPDATE SET state = excluded.state",
            )?;
            self.copy(
                transaction.sql,
                "SELECT hash FROM barred WHERE is_new",
                "barred",
                "ON CONFLICT DO NOTHING",
            )?;
            Ok((
                true,
                Some(AuditEntry {
                    action: "mirror.sync",
                    tenant: None,
                    target: None,
                    detail: json!(self.difference),
                }),
            ))
        })
    }

    fn is_outdated(&self, sql: &mut dyn Sql, base: &Revision) -> Result<bool> {
        if Revision::head(sql)? == *base {
            return Ok(false);
        }
        let since = [base.position.into()];
        let other_round =
            "SELECT position FROM audit WHERE position > $1 AND action IN ('mirror.sync', 'store.restore')";
        if !base.is_in_history(sql)? || sql.first(other_round, &since)?.is_some() {
            return Ok(true);
        }
        self.scratch.execute_batch("CREATE TABLE since (id, hash)")?;
        let mut insert = self.scratch.prepare("INSERT INTO since VALUES (?1, ?2)")?;
        sql.each("SELECT id, sha256 FROM records WHERE position > $1", &since, &mut |row| {
            insert.execute([row.maybe_text(0), row.maybe_text(1)])?;
            Ok(())
        })?;
        let overlap = "SELECT EXISTS (SELECT 1 FROM writes WHERE id IN (SELECT id FROM since) OR hash IN (SELECT hash FROM since))";
        Ok(self.scratch.query_row(overlap, [], |row| row.get(0))?)
    }

    fn put<R: Record>(&self, transaction: &mut Transaction<'_>, step: Step) -> Result<()> {
        let mut batch: Vec<R> = Vec::new();
        let query = format!(
            "SELECT record FROM writes WHERE step = {} AND kind = '{}' AND record NOT NULL",
            step as u8,
            R::KIND
        );
        self.for_each(&query, |row| {
            batch.push(record(row, 0)?);
            if batch.len() == BATCH {
                transaction.put(&std::mem::take(&mut batch))?;
            }
            Ok(())
        })?;
        transaction.put(&batch)
    }

    fn copy(&self, sql: &mut dyn Sql, query: &str, table: &str, on_conflict: &str) -> Result<()> {
        let insert = format!("INSERT INTO {table}");
        let mut batch = Vec::new();
        self.for_each(query, |row| {
            let cells =
                (0..row.as_ref().column_count()).map(|column| row.get::<_, String>(column).map(Into::into));
            batch.push(cells.collect::<Result<_, _>>()?);
            if batch.len() == BATCH {
                sql.with_values(&insert, &std::mem::take(&mut batch), on_conflict)?;
            }
            Ok(())
        })?;
        sql.with_values(&insert, &batch, on_conflict).map(drop)
    }
}
