//! The spool's SQLite file.

use std::cell::Cell;
use std::fmt;
use std::path::Path;

use anyhow::Result;
use rusqlite::{Connection, OptionalExtension, params};

use crate::base::files::{self, NewerFormat};
use crate::gateway::spool::request::Position;

#[derive(Clone, Copy)]
pub enum Durability {
    /// It is on the disk when the transaction returns.
    Synced,
    /// A power cut may undo it.
    Unsynced,
}

const VERSION: u32 = 2;
/// Small pages waste little beside a small request. A file from before they were chosen has 4096.
const PAGE_SIZE: u64 = 1024;

const SINCE_VERSION_1: &str = "
    CREATE TABLE seal (key_id TEXT NOT NULL);
    CREATE TABLE answers (ticket INTEGER PRIMARY KEY, sealed BLOB NOT NULL);";
/// A pack is a row in each of the first three, so that neither a start nor a mark has to read any bodies.
const SINCE_VERSION_2: &str = "
    CREATE TABLE packs (pack INTEGER PRIMARY KEY, lane TEXT NOT NULL, summary TEXT NOT NULL);
    CREATE TABLE rosters (pack INTEGER PRIMARY KEY, sealed BLOB NOT NULL);
    CREATE TABLE bodies (pack INTEGER PRIMARY KEY, sealed BLOB NOT NULL);
    CREATE TABLE journal (records BLOB NOT NULL);
    CREATE TABLE superseded (lane TEXT NOT NULL, first INTEGER NOT NULL, last INTEGER NOT NULL);";

/// Something in the file is not as it was written, though SQLite finds no fault.
#[derive(Debug)]
pub struct Damage(pub &'static str);

pub struct File {
    pub(super) sql: Connection,
    page_size: u64,
    /// An older file is upgraded by its first write, so that reading it changes nothing.
    version: Cell<u32>,
}

impl File {
    pub fn open(path: &Path, key_id: &str) -> Result<Self> {
        if !path.exists() {
            files::create(path, &[], files::PRIVATE)?;
        }
        Self::prepare(Connection::open(path)?, path, key_id)
    }

    /// Without `writable_schema`, SQLite reads nothing at all from a file that has lost its end.
    pub fn open_to_salvage(path: &Path) -> Result<Self> {
        let sql = Connection::open(path)?;
        sql.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA writable_schema = ON")?;
        Self::prepare(sql, path, "")
    }

    fn prepare(sql: Connection, path: &Path, key_id: &str) -> Result<Self> {
        // An exclusive lock needs no shared-memory file, which a full disk could not give.
        sql.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA cache_size = -1024")?;
        let version = sql.pragma_query_value(None, "user_version", |row| row.get(0))?;
        NewerFormat::check(path, version, VERSION)?;
        if version == 0 {
            sql.execute_batch(&format!(
                "PRAGMA page_size = {PAGE_SIZE}; PRAGMA auto_vacuum = INCREMENTAL;
                 BEGIN; {SINCE_VERSION_1} {SINCE_VERSION_2} INSERT INTO seal VALUES ('{key_id}');
                 PRAGMA user_version = {VERSION}; COMMIT"
            ))?;
        }
        sql.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 2048; PRAGMA journal_size_limit = 3145728",
        )?;
        sql.set_prepared_statement_cache_capacity(32);
        let page_size = sql.pragma_query_value(None, "page_size", |row| row.get::<_, u32>(0))?.into();
        Ok(Self { sql, page_size, version: Cell::new(if version == 0 { VERSION } else { version }) })
    }

    pub fn key_id(&self) -> Result<String> {
        Ok(self.sql.query_row("SELECT key_id FROM seal", [], |row| row.get(0))?)
    }

    pub(super) fn has_packs(&self) -> bool {
        self.version.get() >= 2
    }

    pub(super) fn has_table(&self, name: &str) -> Result<bool> {
        Ok(self.sql.table_exists(None, name)?)
    }

    /// Whether it holds no request. This needs no key.
    pub fn is_empty(&self) -> Result<bool> {
        let holds = |table: &str, condition: &str| {
            let query = format!("SELECT EXISTS (SELECT 1 FROM {table} WHERE {condition})");
            anyhow::Ok(self.has_table(table)? && self.sql.query_row(&query, [], |row| row.get(0))?)
        };
        Ok(!(holds("entries", "true")?
            || holds("packs", "true")?
            || holds("journal", "substr(records, 1, 4) <> zeroblob(4)")?))
    }

    pub(super) fn transact<T>(&self, durability: Durability, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.sql.execute_batch(match durability {
            Durability::Synced => "PRAGMA synchronous = FULL",
            Durability::Unsynced => "PRAGMA synchronous = NORMAL",
        })?;
        let transaction = self.sql.unchecked_transaction()?;
        if !self.has_packs() {
            self.sql.execute_batch(&format!("{SINCE_VERSION_2} PRAGMA user_version = {VERSION}"))?;
        }
        let outcome = work()?;
        transaction.commit()?;
        self.version.set(VERSION);
        Ok(outcome)
    }

    pub(super) fn run(&self, statement: &str, values: impl rusqlite::Params) -> Result<()> {
        self.sql.prepare_cached(statement)?.execute(values)?;
        Ok(())
    }

    /// `None` if the row is missing.
    pub(super) fn sealed(&self, query: &str, row: i64) -> Result<Option<Vec<u8>>> {
        let read = |row: &rusqlite::Row<'_>| Ok(row.get_ref(0)?.as_bytes().unwrap_or_default().to_vec());
        Ok(self.sql.prepare_cached(query)?.query_row([row], read).optional()?)
    }

    pub(super) fn answer(&self, position: Position) -> Result<Option<Vec<u8>>> {
        self.sealed("SELECT sealed FROM answers WHERE ticket = ?1", position)
    }

    pub(super) fn set_answer(&self, position: Position, sealed: Option<&[u8]>) -> Result<()> {
        match sealed {
            Some(sealed) => {
                self.run("INSERT OR REPLACE INTO answers VALUES (?1, ?2)", params![position, sealed])
            }
            None => self.run("DELETE FROM answers WHERE ticket = ?1", [position]),
        }
    }

    /// Visits the rows of a query that takes the last key and gives its key first. Each stretch that cannot be read
    /// goes to `on_damage`, which may let it go on.
    pub(super) fn scan(
        &self,
        query: &str,
        on_damage: &mut dyn FnMut(anyhow::Error) -> Result<()>,
        mut visit: impl FnMut(&rusqlite::Row<'_>) -> rusqlite::Result<()>,
    ) -> Result<()> {
        const MOST_MISSES: u32 = 20_000;
        let mut after = i64::MIN;
        for _ in 0..MOST_MISSES {
            let mut read_on = || {
                let mut statement = self.sql.prepare_cached(query)?;
                let mut rows = statement.query([after])?;
                while let Some(row) = rows.next()? {
                    after = row.get(0)?;
                    visit(row)?;
                }
                Ok::<_, rusqlite::Error>(())
            };
            let Err(error) = read_on() else { break };
            on_damage(error.into())?;
            after = if after == i64::MIN { 0 } else { after.saturating_add(1) };
        }
        Ok(())
    }

    /// As SQLite's file format lays a row out: part of it in a leaf page, which it shares with as
    /// many like it as fit, and the rest in whole pages of its own.
    pub(super) fn footprint(&self, bytes: usize) -> u64 {
        let page = self.page_size;
        let bytes = bytes as u64 + 5;
        let most_local = page - 35;
        let least_local = (page - 12) * 32 / 255 - 23;
        let local = match least_local + bytes.saturating_sub(least_local) % (page - 4) {
            _ if bytes <= most_local => bytes,
            rest if rest <= most_local => rest,
            _ => least_local,
        };
        let taken = page / ((page - 8) / (local + 12)).max(1) + (bytes - local).div_ceil(page - 4) * page;
        // Interior pages, and those that let the file shrink.
        taken + taken / 100
    }

    /// The bytes of the file that are in use, and those that are free for reuse.
    pub fn space(&self) -> Result<(u64, u64)> {
        let pages = |pragma| {
            let count: u32 = self.sql.pragma_query_value(None, pragma, |row| row.get(0))?;
            anyhow::Ok(u64::from(count) * self.page_size)
        };
        let free = pages("freelist_count")?;
        Ok((pages("page_count")?.saturating_sub(free), free))
    }

    /// Hands a little back to the file system: no more than fits the cache, or it would go through the log.
    pub fn shrink(&self) -> Result<()> {
        self.sql
            .prepare(&format!("PRAGMA incremental_vacuum({})", (512 << 10) / self.page_size))?
            .query_map([], |_| Ok(()))?
            .try_for_each(|step| step)?;
        self.checkpoint()
    }

    pub fn checkpoint(&self) -> Result<()> {
        Ok(self.sql.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
    }
}

/// Whatever a damaged cell holds.
pub(super) fn text(row: &rusqlite::Row<'_>, column: usize) -> rusqlite::Result<String> {
    Ok(String::from_utf8_lossy(row.get_ref(column)?.as_bytes().unwrap_or_default()).into_owned())
}

pub fn is_damage(error: &anyhow::Error) -> bool {
    use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase, Unknown};
    // `Unknown` is how a missing table or column shows.
    error.is::<Damage>()
        || error.downcast_ref().is_some_and(|error: &rusqlite::Error| {
            error
                .sqlite_error_code()
                .is_none_or(|code| matches!(code, DatabaseCorrupt | NotADatabase | Unknown))
        })
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is damaged", self.0)
    }
}

impl std::error::Error for Damage {}
