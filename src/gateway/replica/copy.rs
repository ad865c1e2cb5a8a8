//! The replica's copy on disk, in SQLite.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rusqlite::{Connection, OpenFlags, Transaction, params};
use serde::{Deserialize, Serialize};

use super::change::{Change, Kind};
use super::tables::Tables;
use crate::base::clock::Time;
use crate::base::files::{self, NewerFormat};
use crate::base::secret::Digest;

/// Each version has the same tables, and more fields in a key.
const VERSION: u32 = 3;
const SCHEMA: &str = "
    CREATE TABLE position (position TEXT NOT NULL);
    CREATE TABLE records (kind TEXT NOT NULL, id TEXT NOT NULL, record TEXT NOT NULL, checksum INTEGER NOT NULL);";
const INDEX: &str = "CREATE UNIQUE INDEX records_by_id ON records (kind, id)";

/// Which feed the records came from, and how far they go.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FeedPosition {
    pub feed: String,
    pub cursor: Option<String>,
    pub synced_at: Time,
    /// False for a copy by an earlier release, which dropped the fields that it did not know.
    #[serde(default)]
    pub has_all_fields: bool,
    pub gateway_name: Option<String>,
}

pub struct DiskCopy {
    pub path: PathBuf,
}

impl DiskCopy {
    pub fn in_folder(state_dir: &Path) -> Self {
        Self { path: state_dir.join("replica.db") }
    }

    /// A copy from another feed is not used.
    pub fn load(&self, feed: &str) -> Result<Option<(Tables, FeedPosition)>> {
        if !self.path.try_exists()? {
            return Ok(None);
        }
        let database = self.open()?;
        let version = database.pragma_query_value(None, "user_version", |row| row.get(0))?;
        NewerFormat::check(&self.path, version, VERSION)?;
        let position: String = database.query_row("SELECT position FROM position", [], |row| row.get(0))?;
        let mut position: FeedPosition = serde_json::from_str(&position)?;
        position.has_all_fields &= version == VERSION;
        if position.feed != feed {
            return Ok(None);
        }
        let tables = Tables::default();
        let mut batch = Vec::new();
        let mut bad_records = Vec::new();
        let mut query = database.prepare("SELECT record, checksum FROM records")?;
        let mut rows = query.query([])?;
        let mut count = 0;
        while let Some(row) = rows.next()? {
            let record = row.get_ref(0)?.as_str()?;
            ensure!(checksum(record) == row.get::<_, i64>(1)?, "a record fails its checksum");
            match serde_json::from_str(record)? {
                bad_record @ Change::BadRecord(_) => bad_records.push(bad_record),
                other => batch.push(other),
            }
            count += 1;
            if batch.len() == 1024 {
                tables.apply(std::mem::take(&mut batch));
            }
        }
        let indexed: i64 =
            database
                .query_row("SELECT count(id) FROM records INDEXED BY records_by_id", [], |row| row.get(0))?;
        ensure!(indexed == count, "records are missing");
        batch.extend(bad_records);
        tables.apply(batch);
        Ok(Some((tables, position)))
    }

    /// Writes a whole new file, and then puts it in the old one's place.
    pub fn replace(&self, tables: &Tables, position: &FeedPosition) -> Result<()> {
        let staged = self.path.with_extension("db.new");
        let write = || {
            files::replace(&staged, &[], files::PRIVATE)?;
            let mut database = Connection::open(&staged)?;
            database.execute_batch(&format!(
                "PRAGMA journal_mode = OFF; PRAGMA cache_size = -512; PRAGMA user_version = {VERSION}; {SCHEMA}"
            ))?;
            let transaction = database.transaction()?;
            transaction.execute("INSERT INTO position VALUES (?1)", [serde_json::to_string(position)?])?;
            tables.contents().try_for_each(|change| insert(&transaction, &change))?;
            transaction.execute(INDEX, [])?;
            transaction.commit()?;
            File::open(&staged)?.sync_all()?;
            let _ = fs::remove_file(self.path.with_extension("db-journal"));
            fs::rename(&staged, &self.path)?;
            anyhow::Ok(File::open(files::folder_of(&self.path))?.sync_all()?)
        };
        write().inspect_err(|_| drop(fs::remove_file(&staged)))
    }

    pub fn update(&self, changes: &[Change], position: &FeedPosition) -> Result<()> {
        let mut database = self.open()?;
        let transaction = database.transaction()?;
        for change in changes {
            let mut delete = transaction.prepare_cached("DELETE FROM records WHERE kind = ?1 AND id = ?2")?;
            let settled = match change {
                Change::Tenant(tenant) => Some((Kind::Tenant, &tenant.id)),
                Change::Key(key) => Some((Kind::Key, &key.id)),
                Change::Remove(kind, id) => {
                    delete.execute([row_kind(*kind), id])?;
                    Some((*kind, id))
                }
                Change::RevokedToken(_) | Change::Limits(_) | Change::BadRecord(_) => None,
            };
            if let Some((kind, id)) = settled {
                delete.execute([bad_row_kind(kind), id])?;
            }
            insert(&transaction, change)?;
        }
        transaction.pragma_update(None, "user_version", VERSION)?;
        transaction.execute("UPDATE position SET position = ?1", [serde_json::to_string(position)?])?;
        Ok(transaction.commit()?)
    }

    /// Returns false if the old records are still there.
    pub fn destroy(&self) -> bool {
        fs::remove_file(&self.path).is_ok() || !self.path.is_file() || File::create(&self.path).is_ok()
    }

    fn open(&self) -> Result<Connection> {
        let database = Connection::open_with_flags(&self.path, OpenFlags::SQLITE_OPEN_READ_WRITE)
            .context("cannot open it")?;
        // EXTRA also syncs the folder once the journal is gone, which is the moment of commit.
        database.execute_batch("PRAGMA synchronous = EXTRA; PRAGMA cache_size = -512")?;
        Ok(database)
    }
}

fn insert(transaction: &Transaction<'_>, change: &Change) -> Result<()> {
    let (kind, id) = match change {
        Change::Tenant(tenant) => (row_kind(Kind::Tenant), tenant.id.to_string()),
        Change::Key(key) => (row_kind(Kind::Key), key.id.to_string()),
        Change::RevokedToken(token) => (row_kind(Kind::RevokedToken), token.id()),
        Change::BadRecord(bad_record) => (bad_row_kind(bad_record.kind), bad_record.label()),
        Change::Limits(limits) => ("limits", limits.is_own.to_string()),
        Change::Remove(..) => return Ok(()),
    };
    let record = serde_json::to_string(change)?;
    let mut statement =
        transaction.prepare_cached("INSERT OR REPLACE INTO records VALUES (?1, ?2, ?3, ?4)")?;
    statement.execute(params![kind, id, record, checksum(&record)])?;
    Ok(())
}

fn row_kind(kind: Kind) -> &'static str {
    match kind {
        Kind::Tenant => "tenant",
        Kind::Key => "key",
        Kind::RevokedToken => "token",
    }
}

fn bad_row_kind(kind: Kind) -> &'static str {
    match kind {
        Kind::Tenant => "tenant?",
        Kind::Key => "key?",
        Kind::RevokedToken => "token?",
    }
}

/// SQLite would not notice a flipped bit inside a record.
fn checksum(record: &str) -> i64 {
    Digest::of(record).short().cast_signed()
}
