//! Taking over another box's spool. The command reads that one, and hands it over in slices.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};

use super::database::{Durability, Edit, Entry, OVERHEAD, SLICE};
use super::recovery::{FILE, Opened};
use super::request::{Destination, Metadata, Position};
use super::reserve::Reserve;
use crate::base::files::{self, NewerFormat};
use crate::base::secret::Digest;

/// It outlasts the spool's own file, which goes whenever that is empty.
const LEDGER: &str = "adopted.db";
const LEDGER_VERSION: u32 = 1;
const LEDGER_SCHEMA: &str = "
    CREATE TABLE sources (number INTEGER PRIMARY KEY, key_id TEXT NOT NULL UNIQUE, taken INTEGER NOT NULL);
    CREATE TABLE requests (id_hash INTEGER PRIMARY KEY)";
/// Each source has this many positions, below those of all that was here before it. So its backlog goes first.
const POSITIONS_PER_SOURCE: Position = 1 << 40;
const SLICE_BYTES: u64 = 512 * 1024;

/// A slice of another spool.
#[derive(Serialize, Deserialize)]
pub struct Orphans {
    source: String,
    requests: Vec<Orphan>,
}

#[derive(Serialize, Deserialize)]
struct Orphan {
    id: String,
    holder: u64,
    destination: Destination,
    metadata: Option<Metadata>,
    dead: Option<String>,
    answer: Option<String>,
    /// In base64.
    request: String,
}

/// Hands over all that can be read, oldest first. Returns how many requests there are, and how many of them are damaged.
pub fn read(
    state_dir: &Path,
    key_file: &Path,
    mut take: impl FnMut(Orphans) -> Result<()>,
) -> Result<(u64, u64)> {
    let path = state_dir.join(FILE);
    ensure!(path.try_exists()?, "{} holds no {FILE}; name the other box's state_dir", state_dir.display());
    // SQLite writes even to read, and an old box's card is best mounted read-only.
    let copy =
        fs::OpenOptions::new().write(true).open(&path).is_err().then(|| copy_of(state_dir)).transpose()?;
    let opened = Opened::as_it_is(&copy.as_ref().map_or(path, |copy| copy.path().join(FILE)), key_file)?;
    let (mut after, mut count, mut damaged) = (Position::MIN, 0, 0);
    loop {
        let (mut requests, mut bytes) = (Vec::new(), 0);
        for entry in opened.database.after(after, None, SLICE)? {
            if bytes > SLICE_BYTES {
                break;
            }
            (after, count, bytes) = (entry.position, count + 1, bytes + entry.size.max(1));
            match Orphan::of(entry, &opened) {
                Ok(orphan) => requests.push(orphan),
                Err(_) => damaged += 1,
            }
        }
        if bytes == 0 {
            return Ok((count, damaged));
        }
        take(Orphans { source: opened.seal.key_id.clone(), requests })?;
    }
}

fn copy_of(state_dir: &Path) -> Result<tempfile::TempDir> {
    let copy = tempfile::tempdir()?;
    for name in [FILE.to_owned(), format!("{FILE}-wal")].iter().filter(|name| state_dir.join(name).exists()) {
        let copy_file = || {
            std::io::copy(
                &mut fs::File::open(state_dir.join(name))?,
                &mut fs::File::create(copy.path().join(name))?,
            )
        };
        copy_file().with_context(|| {
            format!("cannot copy {name} to {}; set TMPDIR to a place with room", copy.path().display())
        })?;
    }
    Ok(copy)
}

impl Orphan {
    fn of(entry: Entry, opened: &Opened) -> Result<Self> {
        let request = STANDARD.encode(opened.request(&entry)?.encode()?);
        let answer = opened.answer(&entry)?.map(|answer| String::from_utf8_lossy(&answer).into_owned());
        let Entry { id, holder, destination, metadata, dead, .. } = entry;
        Ok(Self { id, holder, destination, metadata, dead, answer, request })
    }
}

impl Orphans {
    /// Returns how many of them are new here.
    pub(super) fn take_in(
        &self,
        Opened { database, seal }: &Opened,
        state_dir: &Path,
        edits: &mut Vec<Edit>,
    ) -> Result<usize> {
        let bytes: usize = self.requests.iter().map(|orphan| orphan.request.len() + OVERHEAD as usize).sum();
        ensure!(
            Reserve::new(state_dir).room() > bytes as u64,
            "the disk is full; make room, and run the command again"
        );
        let mut ledger = open_ledger(&state_dir.join(LEDGER))?;
        let ledger = ledger.transaction()?;
        ledger.execute("INSERT OR IGNORE INTO sources VALUES (NULL, ?1, 0)", [&self.source])?;
        // Committed by itself, so that no crash can give a position twice.
        let reserve =
            "UPDATE sources SET taken = taken + ?2 WHERE key_id = ?1 RETURNING taken - ?2 - number * ?3";
        let reserved = params![self.source, self.requests.len() as i64, POSITIONS_PER_SOURCE];
        let first: Position = ledger.query_row(reserve, reserved, |row| row.get(0))?;
        ledger.execute_batch("COMMIT; BEGIN")?;
        let adopted = database.transact(Durability::Synced, || {
            let mut adopted = Vec::new();
            for (position, orphan) in (first..).zip(&self.requests) {
                let Orphan { id, holder, destination, metadata, dead, answer, request } = orphan;
                let id_hash = Digest::of(id).short().cast_signed();
                if ledger.execute("INSERT OR IGNORE INTO requests VALUES (?1)", [id_hash])? == 0
                    || database.by_id(id)?.is_some()
                {
                    continue;
                }
                let sealed = seal.seal(id, STANDARD.decode(request)?)?;
                let entry = Entry {
                    position,
                    id: id.clone(),
                    holder: *holder,
                    destination: destination.clone(),
                    size: sealed.len() as u64 + OVERHEAD,
                    metadata: metadata.clone().map(|metadata| Metadata { dead_since: None, ..metadata }),
                    dead: None,
                    answer_size: None,
                };
                database.insert(&entry, &sealed)?;
                if let Some(why) = dead {
                    database.mark_dead(
                        position,
                        why,
                        &seal.seal(id, answer.clone().unwrap_or_default().into())?,
                    )?;
                }
                adopted.push(Edit { before: None, after: database.by_position(position)? });
            }
            Ok(adopted)
        })?;
        let count = adopted.len();
        edits.extend(adopted);
        ledger.commit()?;
        Ok(count)
    }
}

fn open_ledger(path: &Path) -> Result<Connection> {
    if !path.exists() {
        files::create(path, &[], files::PRIVATE)?;
    }
    let ledger = Connection::open(path)?;
    let version = ledger.pragma_query_value(None, "user_version", |row| row.get(0));
    let version = version.with_context(|| format!("cannot read {}", path.display()))?;
    NewerFormat::check(path, version, LEDGER_VERSION)?;
    if version == 0 {
        ledger.execute_batch(&format!(
            "BEGIN; {LEDGER_SCHEMA}; PRAGMA user_version = {LEDGER_VERSION}; COMMIT"
        ))?;
    }
    Ok(ledger)
}
