//! Writing and checking backups, alike for both databases. A backup is itself a store's SQLite database.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rusqlite::Connection;
use serde_json::json;
use sha2::{Digest as _, Sha256};
use tempfile::NamedTempFile;

use super::db::schema::{self, TABLES};
use super::db::{BATCH, Sql, Value};
use super::upgrade;
use crate::base::files;

/// What a store or a backup holds.
#[derive(serde::Serialize)]
pub struct Inventory {
    pub tenants: i64,
    pub keys: i64,
    pub gateways: i64,
}

impl Inventory {
    pub(super) fn of(sql: &mut dyn Sql) -> Result<Self> {
        let mut count =
            |rows: &str| sql.first(&format!("SELECT count(*) FROM {rows}"), &[])?.context("no count")?.int(0);
        Ok(Self {
            tenants: count("records WHERE kind = 'tenants'")?,
            keys: count("records WHERE kind = 'keys'")?,
            gateways: count("gateways")?,
        })
    }
}

impl std::fmt::Display for Inventory {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "tenants: {}, keys: {}, boxes: {}", self.tenants, self.keys, self.gateways)
    }
}

/// `path` is written whole or not at all. The store's own version is kept, so this can precede an upgrade.
pub fn write(store: &mut dyn Sql, path: &Path) -> Result<Inventory> {
    let version = schema::version(store)?;
    ensure!(version > 0, "the database holds no store, so there is nothing to back up");
    let folder = files::folder_of(path);
    let staged =
        NamedTempFile::new_in(folder).with_context(|| format!("cannot write in {}", folder.display()))?;
    let mut connection = Connection::open(staged.path())?;
    let mut backup = connection.transaction()?;
    schema::migrate(&mut backup, version)?;
    copy_tables(store, &mut backup)?;
    let sum = checksum(&mut backup)?;
    backup.execute_batch(&format!("CREATE TABLE backup AS SELECT '{sum}' AS sha256"))?;
    let inventory = Inventory::of(&mut backup)?;
    backup.commit()?;
    staged.persist(path)?;
    File::open(folder)?.sync_all()?;
    Ok(inventory)
}

/// A backup that has been checked, and brought up to this release's version in a copy.
pub struct Backup {
    pub(super) connection: Connection,
    pub inventory: Inventory,
    _copy: tempfile::TempDir,
}

impl Backup {
    pub fn open(path: &Path) -> Result<Self> {
        let copy = tempfile::tempdir()?;
        std::fs::copy(path, copy.path().join("backup"))?;
        std::fs::set_permissions(
            copy.path().join("backup"),
            std::os::unix::fs::PermissionsExt::from_mode(files::PRIVATE),
        )?;
        let mut connection = Connection::open(copy.path().join("backup"))?;
        connection.execute_batch("PRAGMA synchronous = OFF")?;
        let mut sql = connection.transaction()?;
        let verdict: String = sql.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        ensure!(verdict == "ok", "it is damaged: {verdict}");
        ensure!(schema::version(&mut sql)? > 0, "it is empty, or not a backup of a store");
        // One that SQLite's own tools made has no checksum.
        if sql.has_table("backup")? {
            let stated: String = sql.query_row("SELECT sha256 FROM backup", [], |row| row.get(0))?;
            ensure!(stated == checksum(&mut sql)?, "it is damaged: its checksum does not match");
        }
        upgrade::prepare(&mut sql)?;
        let inventory = Inventory::of(&mut sql)?;
        sql.commit()?;
        Ok(Self { connection, inventory, _copy: copy })
    }
}

pub(super) fn copy_tables(from: &mut dyn Sql, to: &mut dyn Sql) -> Result<()> {
    TABLES.iter().try_for_each(|table| copy_table(from, table, to, table))
}

pub(super) fn copy_table(from: &mut dyn Sql, table: &str, to: &mut dyn Sql, into: &str) -> Result<()> {
    if from.has_table(table)? {
        let mut rows = Vec::new();
        let insert = format!("INSERT INTO {into}");
        from.each(&format!("SELECT * FROM {table}"), &[], &mut |row| {
            rows.push(row.0);
            if rows.len() == BATCH {
                to.with_values(&insert, &std::mem::take(&mut rows), "")?;
            }
            Ok(())
        })?;
        to.with_values(&insert, &rows, "")?;
    }
    Ok(())
}

/// SQLite would not notice a changed byte inside a record.
fn checksum(backup: &mut dyn Sql) -> Result<String> {
    let mut hash = Sha256::new();
    for table in TABLES {
        if !backup.has_table(table)? {
            continue;
        }
        backup.each(&format!("SELECT * FROM {table} ORDER BY rowid"), &[], &mut |row| {
            for value in row.0 {
                match value {
                    Value::Int(number) => hash.update(json!(number).to_string()),
                    Value::Text(text) => hash.update(json!(text).to_string()),
                }
            }
            Ok(())
        })?;
    }
    Ok(hex::encode(hash.finalize()))
}
