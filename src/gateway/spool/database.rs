//! The spool's SQLite file.

use std::path::Path;

use anyhow::Result;
use rusqlite::{Connection, OptionalExtension, Row, params};

use super::request::{Destination, Marks, Metadata, Position};
use crate::base::files::{self, NewerFormat};

pub enum Durability {
    /// It is on the disk when the transaction returns.
    Synced,
    /// A power cut may undo it.
    Unsynced,
}

const VERSION: u32 = 1;
/// Small pages waste little beside a small request. A file from before they were chosen has 4096.
const PAGE_SIZE: u64 = 1024;
/// The `size` column is the sealed bytes plus this.
pub const OVERHEAD: u64 = 400;
/// How many entries are dealt with between two looks at the agents that wait.
pub const SLICE: u32 = 256;

/// Requests have a table of their own, so that scanning and marking entries touches none of them.
const SCHEMA: &str = "
    CREATE TABLE seal (key_id TEXT NOT NULL);
    CREATE TABLE entries (
        ticket INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, holder INTEGER NOT NULL, upstream TEXT NOT NULL, url TEXT NOT NULL,
        size INTEGER NOT NULL, label TEXT NOT NULL, dead TEXT);
    CREATE INDEX queued ON entries (holder, ticket) WHERE dead IS NULL;
    CREATE TABLE parcels (ticket INTEGER PRIMARY KEY, sealed BLOB NOT NULL);
    CREATE TABLE answers (ticket INTEGER PRIMARY KEY, sealed BLOB NOT NULL);";
const DEAD_LETTERS: &str =
    "CREATE INDEX IF NOT EXISTS dead_letters ON entries (ticket) WHERE dead IS NOT NULL";
const ENTRY: &str = "
    SELECT ticket, id, holder, upstream, url, size, label, dead, length(answers.sealed)
    FROM entries LEFT JOIN answers USING (ticket)";

#[derive(Clone, Debug)]
pub struct Entry {
    pub position: Position,
    pub id: String,
    pub holder: u64,
    pub destination: Destination,
    pub size: u64,
    /// Absent where it cannot be read.
    pub metadata: Option<Metadata>,
    /// Why it is a dead letter, if it is one, and the length of the answer that is kept with it.
    pub dead: Option<String>,
    pub answer_size: Option<u64>,
}

/// An entry before and after a command or a clean-up.
pub struct Edit {
    pub before: Option<Entry>,
    pub after: Option<Entry>,
}

impl Entry {
    pub fn marks(&self) -> Marks {
        self.metadata.as_ref().map(|metadata| metadata.marks).unwrap_or_default()
    }

    pub fn route(&self) -> &str {
        self.metadata.as_ref().map_or("", |metadata| &metadata.route)
    }
}

fn entry(row: &Row<'_>) -> rusqlite::Result<Entry> {
    let text = |column| {
        let bytes = row.get_ref(column)?.as_bytes().unwrap_or_default();
        Ok::<_, rusqlite::Error>(String::from_utf8_lossy(bytes).into_owned())
    };
    Ok(Entry {
        position: row.get(0)?,
        id: text(1)?,
        holder: row.get::<_, i64>(2)?.cast_unsigned(),
        destination: Destination { name: text(3)?, url: text(4)? },
        size: row.get::<_, u32>(5).unwrap_or(0).into(),
        metadata: serde_json::from_str(&text(6)?).ok(),
        dead: Some(text(7)?).filter(|why| !why.is_empty()),
        answer_size: row.get::<_, u32>(8).ok().map(u64::from),
    })
}

pub struct Database {
    connection: Connection,
    page_size: u64,
}

impl Database {
    pub fn open(path: &Path, key_id: &str) -> Result<Self> {
        if !path.exists() {
            files::create(path, &[], files::PRIVATE)?;
        }
        let database = Self::prepare(Connection::open(path)?, path, key_id)?;
        // An earlier release's file lacks it. On a full disk that only makes listings slower.
        let _ = database.connection.execute_batch(DEAD_LETTERS);
        Ok(database)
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
                "PRAGMA page_size = {PAGE_SIZE}; PRAGMA auto_vacuum = INCREMENTAL;
                 BEGIN; {SCHEMA} INSERT INTO seal VALUES ('{key_id}'); PRAGMA user_version = {VERSION}; COMMIT"
            ))?;
        }
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 2048; PRAGMA journal_size_limit = 3145728",
        )?;
        let page_size = connection.pragma_query_value(None, "page_size", |row| row.get::<_, u32>(0))?.into();
        Ok(Self { connection, page_size })
    }

    pub fn key_id(&self) -> Result<String> {
        Ok(self.connection.query_row("SELECT key_id FROM seal", [], |row| row.get(0))?)
    }

    pub fn transact<T>(&self, durability: Durability, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.connection.pragma_update(
            None,
            "synchronous",
            match durability {
                Durability::Synced => "FULL",
                Durability::Unsynced => "NORMAL",
            },
        )?;
        let transaction = self.connection.unchecked_transaction()?;
        let outcome = work()?;
        transaction.commit()?;
        Ok(outcome)
    }

    /// An entry whose id is here already is left out.
    pub fn insert(&self, entry: &Entry, sealed: &[u8]) -> Result<()> {
        let Entry { position, id, holder, destination, size, metadata, dead, answer_size: _ } = entry;
        let row = params![
            position,
            id,
            holder.cast_signed(),
            destination.name,
            destination.url,
            size.cast_signed(),
            serde_json::to_string(metadata)?,
            dead
        ];
        match self
            .connection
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
        self.connection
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
            self.connection.prepare_cached(statement)?.execute([position])?;
        }
        Ok(())
    }

    pub fn mark_dead(&self, position: Position, why: &str, sealed_answer: &[u8]) -> Result<()> {
        if self
            .connection
            .execute("UPDATE entries SET dead = ?2 WHERE ticket = ?1", params![position, why])?
            > 0
        {
            self.connection.execute(
                "INSERT OR REPLACE INTO answers VALUES (?1, ?2)",
                params![position, sealed_answer],
            )?;
        }
        Ok(())
    }

    pub fn requeue(&self, position: Position, destination: &Destination) -> Result<()> {
        self.connection.execute(
            "UPDATE entries SET dead = NULL, upstream = ?2, url = ?3 WHERE ticket = ?1",
            params![position, destination.name, destination.url],
        )?;
        self.connection.execute("DELETE FROM answers WHERE ticket = ?1", [position])?;
        Ok(())
    }

    pub fn edit_metadata(&self, entry: &Entry, edit: impl FnOnce(&mut Metadata)) -> Result<()> {
        let mut edited = entry.metadata.clone();
        edited.as_mut().map(edit);
        if edited != entry.metadata {
            let update = "UPDATE entries SET label = ?2 WHERE ticket = ?1";
            self.connection
                .prepare_cached(update)?
                .execute(params![entry.position, serde_json::to_string(&edited)?])?;
        }
        Ok(())
    }

    /// What an entry takes up in the file. This is the unit of `max_size` and the shares.
    pub fn footprint(&self, entry: &Entry) -> u64 {
        /// Its other fields, its JSON's own text, and its place in two indexes.
        const FIXED: usize = 220;
        const INDEXES: u64 = 100;
        let names = entry.metadata.iter().flat_map(|metadata| {
            [Some(&metadata.route), metadata.subject.as_ref(), metadata.tenant.as_ref()]
        });
        let texts =
            names.chain([Some(&entry.destination.name), Some(&entry.destination.url), entry.dead.as_ref()]);
        let row = FIXED + texts.flatten().map(String::len).sum::<usize>();
        // A dead letter's row has grown in place, which splits its page.
        let row = self.row_footprint(row as u64) * if entry.dead.is_some() { 2 } else { 1 };
        let answer = entry.answer_size.map_or(0, |size| self.row_footprint(size));
        INDEXES + row + self.row_footprint(entry.size.saturating_sub(OVERHEAD)) + answer
    }

    /// As SQLite's file format lays a row out: part of it in a leaf page, which it shares with as
    /// many like it as fit, and the rest in whole pages of its own.
    fn row_footprint(&self, bytes: u64) -> u64 {
        let page = self.page_size;
        let bytes = bytes + 5;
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

    pub fn request(&self, position: Position) -> Result<Vec<u8>> {
        Ok(self
            .connection
            .prepare_cached("SELECT sealed FROM parcels WHERE ticket = ?1")?
            .query_row([position], |row| row.get(0))?)
    }

    pub fn answer(&self, position: Position) -> Result<Option<Vec<u8>>> {
        Ok(self
            .connection
            .query_row("SELECT sealed FROM answers WHERE ticket = ?1", [position], |row| row.get(0))
            .optional()?)
    }

    pub fn by_id(&self, id: &str) -> Result<Option<Entry>> {
        Ok(self.connection.query_row(&format!("{ENTRY} WHERE id = ?1"), [id], entry).optional()?)
    }

    pub fn by_position(&self, position: Position) -> Result<Option<Entry>> {
        Ok(self
            .connection
            .prepare_cached(&format!("{ENTRY} WHERE ticket = ?1"))?
            .query_row([position], entry)
            .optional()?)
    }

    /// Oldest first: all entries, or only the dead or the queued ones.
    pub fn after(&self, position: Position, dead: Option<bool>, most: u32) -> Result<Vec<Entry>> {
        let only = dead.map_or("", |dead| if dead { "AND dead IS NOT NULL" } else { "AND dead IS NULL" });
        let mut query = self
            .connection
            .prepare_cached(&format!("{ENTRY} WHERE ticket > ?1 {only} ORDER BY ticket LIMIT ?2"))?;
        Ok(query.query_map(params![position, most], entry)?.collect::<Result<_, _>>()?)
    }

    /// The same without looking at answers, whose table may be what is damaged.
    pub fn bare_after(&self, position: Position, most: u32) -> Result<Vec<Entry>> {
        let mut query = self.connection.prepare_cached(
            "SELECT ticket, id, holder, upstream, url, size, label, dead, NULL FROM entries WHERE ticket > ?1 ORDER BY ticket LIMIT ?2",
        )?;
        Ok(query.query_map(params![position, most], entry)?.collect::<Result<_, _>>()?)
    }

    /// Visits every entry, oldest first, in constant memory.
    pub fn scan(&self, mut visit: impl FnMut(Entry)) -> Result<()> {
        let mut query = self.connection.prepare(&format!("{ENTRY} ORDER BY ticket"))?;
        Ok(query.query_map([], entry)?.try_for_each(|entry| entry.map(&mut visit))?)
    }

    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.bare_after(Position::MIN, 1)?.is_empty())
    }

    pub fn last_position(&self) -> Result<Position> {
        Ok(self.connection.query_row("SELECT coalesce(max(ticket), 0) FROM entries", [], |row| row.get(0))?)
    }

    /// The bytes of the file that are in use, and those that are free for reuse.
    pub fn space(&self) -> Result<(u64, u64)> {
        let pages = |pragma| {
            self.connection
                .pragma_query_value(None, pragma, |row| row.get::<_, u32>(0))
                .map(|count| u64::from(count) * self.page_size)
        };
        let free = pages("freelist_count")?;
        Ok((pages("page_count")?.saturating_sub(free), free))
    }

    /// Hands a little back to the file system: no more than fits the cache, or it would go through the log.
    pub fn shrink(&self) -> Result<()> {
        self.connection
            .prepare(&format!("PRAGMA incremental_vacuum({})", (512 << 10) / self.page_size))?
            .query_map([], |_| Ok(()))?
            .try_for_each(|step| step)?;
        self.checkpoint()
    }

    pub fn checkpoint(&self) -> Result<()> {
        Ok(self.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
    }
}

pub fn is_damage(error: &anyhow::Error) -> bool {
    use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase, Unknown};
    // `Unknown` is how a missing table or column shows.
    error.downcast_ref().is_some_and(|error: &rusqlite::Error| {
        error.sqlite_error_code().is_none_or(|code| matches!(code, DatabaseCorrupt | NotADatabase | Unknown))
    })
}
