//! The spool's SQLite file.

use std::path::Path;

use anyhow::Result;
use rusqlite::{Connection, OptionalExtension, Row, params};

use super::Position;
use super::request::{Metadata, QueueKey};
use crate::base::files::{self, NewerFormat};

const VERSION: u32 = 1;
pub const PAGE: u64 = 4096;
/// What a request takes up besides its sealed bytes.
pub const OVERHEAD: u64 = 400;

/// Requests have a table of their own, so that scanning and marking entries touches none of them.
const SCHEMA: &str = "
    CREATE TABLE seal (key_id TEXT NOT NULL);
    CREATE TABLE entries (
        ticket INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, holder INTEGER NOT NULL, upstream TEXT NOT NULL, url TEXT NOT NULL,
        size INTEGER NOT NULL, label TEXT NOT NULL, dead TEXT);
    CREATE INDEX queued ON entries (holder, ticket) WHERE dead IS NULL;
    CREATE TABLE parcels (ticket INTEGER PRIMARY KEY, sealed BLOB NOT NULL);
    CREATE TABLE answers (ticket INTEGER PRIMARY KEY, sealed BLOB NOT NULL);";
const ENTRY: &str = "SELECT ticket, id, holder, upstream, url, size, label, dead FROM entries";

#[derive(Clone, Debug)]
pub struct Entry {
    pub position: Position,
    pub id: String,
    pub queue: QueueKey,
    pub size: u64,
    /// Absent where it cannot be read.
    pub metadata: Option<Metadata>,
    /// Why it is a dead letter, if it is one.
    pub dead: Option<String>,
}

fn entry(row: &Row<'_>) -> rusqlite::Result<Entry> {
    let text = |column| {
        Ok::<_, rusqlite::Error>(
            String::from_utf8_lossy(row.get_ref(column)?.as_bytes().unwrap_or_default()).into_owned(),
        )
    };
    let queue = QueueKey { holder: row.get::<_, i64>(2)?.cast_unsigned(), upstream: text(3)?, url: text(4)? };
    let metadata = serde_json::from_str(&text(6)?).ok();
    let dead = Some(text(7)?).filter(|why| !why.is_empty());
    Ok(Entry {
        position: row.get(0)?,
        id: text(1)?,
        queue,
        size: row.get::<_, u32>(5).unwrap_or(0).into(),
        metadata,
        dead,
    })
}

pub struct Database(Connection);

impl Database {
    pub fn open(path: &Path, key_id: &str) -> Result<Self> {
        if !path.exists() {
            files::create(path, &[], files::PRIVATE)?;
        }
        Self::prepare(Connection::open(path)?, path, key_id)
    }

    /// Without `writable_schema`, SQLite reads nothing at all from a file that has lost its end.
    pub fn open_to_salvage(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA writable_schema = ON")?;
        Self::prepare(connection, path, "")
    }

    fn prepare(connection: Connection, path: &Path, key_id: &str) -> Result<Self> {
        // An exclusive lock needs no shared-memory file, which a full disk could not give.
        connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA cache_size = -1024")?;
        let version = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        NewerFormat::check(path, version, VERSION)?;
        if version == 0 {
            connection.execute_batch(&format!(
                "PRAGMA page_size = {PAGE}; PRAGMA auto_vacuum = INCREMENTAL;
                 BEGIN; {SCHEMA} INSERT INTO seal VALUES ('{key_id}'); PRAGMA user_version = {VERSION}; COMMIT"
            ))?;
        }
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 512; PRAGMA journal_size_limit = 3145728",
        )?;
        Ok(Self(connection))
    }

    pub fn key_id(&self) -> Result<String> {
        Ok(self.0.query_row("SELECT key_id FROM seal", [], |row| row.get(0))?)
    }

    /// With `durable`, it is on the disk when this returns. Without, a power cut may undo it.
    pub fn transact<T>(&self, durable: bool, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.0.pragma_update(None, "synchronous", if durable { "FULL" } else { "NORMAL" })?;
        let transaction = self.0.unchecked_transaction()?;
        let outcome = work()?;
        transaction.commit()?;
        Ok(outcome)
    }

    /// An entry whose id is here already is left out.
    pub fn insert(&self, entry: &Entry, sealed: &[u8]) -> Result<()> {
        let Entry { position, id, queue, size, metadata, dead } = entry;
        let row = params![
            position,
            id,
            queue.holder.cast_signed(),
            queue.upstream,
            queue.url,
            size.cast_signed(),
            serde_json::to_string(metadata)?,
            dead
        ];
        match self
            .0
            .prepare_cached(
                "INSERT INTO entries VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8) ON CONFLICT (id) DO NOTHING",
            )?
            .execute(row)?
        {
            0 => Ok(()),
            _ => self.set_request(*position, sealed),
        }
    }

    pub fn set_request(&self, position: Position, sealed: &[u8]) -> Result<()> {
        self.0
            .prepare_cached("INSERT OR REPLACE INTO parcels VALUES (?1, ?2)")?
            .execute(params![position, sealed])?;
        Ok(())
    }

    pub fn delete(&self, position: Position) -> Result<()> {
        for statement in [
            "DELETE FROM entries WHERE ticket = ?1",
            "DELETE FROM parcels WHERE ticket = ?1",
            "DELETE FROM answers WHERE ticket = ?1",
        ] {
            self.0.prepare_cached(statement)?.execute([position])?;
        }
        Ok(())
    }

    pub fn mark_dead(&self, position: Position, why: &str, sealed_answer: &[u8]) -> Result<()> {
        if self.0.execute("UPDATE entries SET dead = ?2 WHERE ticket = ?1", params![position, why])? > 0 {
            self.0.execute(
                "INSERT OR REPLACE INTO answers VALUES (?1, ?2)",
                params![position, sealed_answer],
            )?;
        }
        Ok(())
    }

    pub fn requeue(&self, position: Position, queue: &QueueKey) -> Result<()> {
        self.0.execute(
            "UPDATE entries SET dead = NULL, upstream = ?2, url = ?3 WHERE ticket = ?1",
            params![position, queue.upstream, queue.url],
        )?;
        self.0.execute("DELETE FROM answers WHERE ticket = ?1", [position])?;
        Ok(())
    }

    pub fn request(&self, position: Position) -> Result<Vec<u8>> {
        Ok(self
            .0
            .prepare_cached("SELECT sealed FROM parcels WHERE ticket = ?1")?
            .query_row([position], |row| row.get(0))?)
    }

    pub fn answer(&self, position: Position) -> Result<Option<Vec<u8>>> {
        Ok(self
            .0
            .query_row("SELECT sealed FROM answers WHERE ticket = ?1", [position], |row| row.get(0))
            .optional()?)
    }

    pub fn by_id(&self, id: &str) -> Result<Option<Entry>> {
        Ok(self.0.query_row(&format!("{ENTRY} WHERE id = ?1"), [id], entry).optional()?)
    }

    pub fn by_position(&self, position: Position) -> Result<Option<Entry>> {
        Ok(self
            .0
            .prepare_cached(&format!("{ENTRY} WHERE ticket = ?1"))?
            .query_row([position], entry)
            .optional()?)
    }

    /// Oldest first: all entries, or only the dead or the queued ones.
    pub fn after(&self, position: Position, dead: Option<bool>, most: u32) -> Result<Vec<Entry>> {
        let mut query = self.0.prepare_cached(&format!(
            "{ENTRY} WHERE ticket > ?1 AND (?2 IS NULL OR (dead IS NOT NULL) = ?2) ORDER BY ticket LIMIT ?3"
        ))?;
        Ok(query.query_map(params![position, dead, most], entry)?.collect::<Result<_, _>>()?)
    }

    /// The positions and sizes of a queue's next queued requests.
    pub fn next_in(&self, queue: &QueueKey, after: Position, most: u32) -> Result<Vec<(Position, u64)>> {
        let mut query = self.0.prepare_cached(
            "SELECT ticket, size FROM entries INDEXED BY queued
             WHERE dead IS NULL AND holder = ?1 AND ticket > ?2 AND upstream = ?3 AND url = ?4 ORDER BY ticket LIMIT ?5",
        )?;
        let read = |row: &Row<'_>| Ok((row.get(0)?, row.get::<_, u32>(1).unwrap_or(0).into()));
        Ok(query
            .query_map(params![queue.holder.cast_signed(), after, queue.upstream, queue.url, most], read)?
            .collect::<Result<_, _>>()?)
    }

    /// Visits every entry, without its label, in constant memory.
    pub fn scan(&self, mut context: impl FnMut(Entry)) -> Result<()> {
        let mut query = self.0.prepare(
            "SELECT ticket, '', holder, upstream, url, size, '', dead FROM entries ORDER BY ticket",
        )?;
        Ok(query.query_map([], entry)?.try_for_each(|entry| entry.map(&mut context))?)
    }

    pub fn last_position(&self) -> Result<Position> {
        Ok(self.0.query_row("SELECT coalesce(max(ticket), 0) FROM entries", [], |row| row.get(0))?)
    }

    /// The bytes of the file that are in use, and those that are free for reuse.
    pub fn space(&self) -> Result<(u64, u64)> {
        let pages = |pragma| {
            self.0
                .pragma_query_value(None, pragma, |row| row.get::<_, u32>(0))
                .map(|count| u64::from(count) * PAGE)
        };
        let free = pages("freelist_count")?;
        Ok((pages("page_count")?.saturating_sub(free), free))
    }

    /// Hands a little back to the file system: no more than fits the cache, or it would go through the log.
    pub fn shrink(&self) -> Result<()> {
        self.0
            .prepare("PRAGMA incremental_vacuum(128)")?
            .query_map([], |_| Ok(()))?
            .try_for_each(|step| step)?;
        self.checkpoint()
    }

    pub fn checkpoint(&self) -> Result<()> {
        Ok(self.0.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
    }
}

pub fn is_damage(error: &anyhow::Error) -> bool {
    use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase, Unknown};
    // `Unknown` is how a missing table or column shows.
    error.downcast_ref().is_some_and(|error: &rusqlite::Error| {
        error.sqlite_error_code().is_none_or(|code| matches!(code, DatabaseCorrupt | NotADatabase | Unknown))
    })
}
