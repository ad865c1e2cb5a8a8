//! Taking over another box's spool. The command reads that one, and hands it over in slices.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};

use super::database::{Arrival, Database, Durability, Page};
use super::entry::{Entry, Lane, LaneId, Span, State};
use super::recovery::{self, FILE};
use super::request::{Position, Stored};
use super::reserve::Reserve;
use crate::base::clock::Time;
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
const PAGE: usize = 4096;
const SLICE_BYTES: u64 = 256 * 1024;

/// A slice of another spool.
#[derive(Serialize, Deserialize)]
pub struct Orphans {
    source: String,
    requests: Vec<Orphan>,
    /// Then nothing may be sent before the next slice, or the group would go in another form.
    pub(super) end_inside_a_group: bool,
}

#[derive(Serialize, Deserialize)]
struct Orphan {
    lane: Lane,
    position: Position,
    id: String,
    queued_at: Time,
    state: State,
    answer: Option<String>,
    /// These are in base64.
    head: String,
    body: String,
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
    let mut database =
        recovery::open_as_it_is(&copy.as_ref().map_or(path, |copy| copy.path().join(FILE)), key_file)?;
    let (mut after, mut count, mut damaged) = (Position::MIN, 0, 0);
    // Each lane's latest request, if its group may go on.
    let mut open_groups = HashMap::new();
    loop {
        let mut page = Page::after(after, None, PAGE, &database);
        while !page.is_whole() {
            page.read_a_pack(&mut database)?;
        }
        let Some((_, last)) = page.found.last() else { return Ok((count, damaged)) };
        (after, count) = (last.position, count + page.found.len() as u64);
        let mut entries = page.found.into_iter().peekable();
        while entries.peek().is_some() {
            let (mut requests, mut bytes) = (Vec::new(), 0);
            while let Some((lane, entry)) = entries.next_if(|_| bytes < SLICE_BYTES) {
                bytes += u64::from(entry.size);
                open_groups.insert(lane, (entry.position, entry.state.group()));
                match Orphan::of(lane, entry, &mut database) {
                    Ok(orphan) => requests.push(orphan),
                    Err(_) => damaged += 1,
                }
            }
            open_groups.retain(|lane, (position, group)| {
                group.is_some()
                    && database
                        .neighbours(*lane, *position)
                        .is_ok_and(|(_, next)| next.is_some_and(|next| next.state.group() == *group))
            });
            take(Orphans {
                source: database.key_id().into(),
                requests,
                end_inside_a_group: !open_groups.is_empty(),
            })?;
        }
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
    fn of(lane: LaneId, entry: Entry, database: &mut Database) -> Result<Self> {
        let Stored { head, body } = database.stored(lane, entry.position)?;
        Ok(Self {
            lane: Lane::clone(database.directory.lane(lane).context("it is gone")?),
            position: entry.position,
            id: entry.id.to_string(),
            queued_at: entry.queued_at,
            state: State { dead_since: None, ..State::clone(&entry.state) },
            answer: database.answer(&entry)?.map(|answer| String::from_utf8_lossy(&answer).into_owned()),
            head: STANDARD.encode(head),
            body: STANDARD.encode(body),
        })
    }

    /// It is, if this box's state began as a copy of the other's.
    fn is_in(&self, database: &mut Database) -> Result<bool> {
        let Some(lane) = database.directory.find(&self.lane) else { return Ok(false) };
        Ok(database.entries(Span::of(lane, self.position))?.iter().any(|entry| *entry.id == self.id))
    }
}

impl Orphans {
    /// Returns how many of them are new here.
    pub(super) fn take_in(
        &self,
        database: &mut Database,
        state_dir: &Path,
        changed: &mut Vec<Span>,
    ) -> Result<usize> {
        let bytes: usize = self.requests.iter().map(|orphan| orphan.head.len() + orphan.body.len()).sum();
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
        let mut count = 0;
        for (position, orphan) in (first..).zip(&self.requests) {
            let Orphan { lane, id, queued_at, state, answer, head, body, .. } = orphan;
            let id_hash = Digest::of(id).short().cast_signed();
            if ledger.execute("INSERT OR IGNORE INTO requests VALUES (?1)", [id_hash])? == 0
                || orphan.is_in(database)?
            {
                continue;
            }
            let request = Stored { head: STANDARD.decode(head)?.into(), body: STANDARD.decode(body)?.into() };
            let entry = Entry {
                position,
                id: id.as_str().into(),
                queued_at: *queued_at,
                size: request.size(),
                state: state.clone().into(),
            };
            let lane = database
                .put(Arrival { lane: lane.clone(), entry, request }, answer.clone().map(Vec::from))?;
            match changed.iter_mut().find(|span| span.lane == lane) {
                Some(span) => span.last = position,
                None => changed.push(Span::of(lane, position)),
            }
            count += 1;
        }
        if let Err(error) = database.commit(Durability::Synced) {
            // The ledger does not list them, so they will come again.
            database.take_back(changed)?;
            return Err(error);
        }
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
