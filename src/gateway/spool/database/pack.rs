//! A pack: requests of one lane that are stored together.

use std::sync::Arc;

use anyhow::{Context, Result};
use rusqlite::params;
use serde::{Deserialize, Serialize};

use super::codec::{Bodies, Codec, Roster};
use super::file::{File, is_damage};
use super::loose;
use crate::base::clock::Time;
use crate::gateway::spool::entry::{Entry, State};
use crate::gateway::spool::request::{Marks, Position, Stored};

/// Larger packs would compress little better, and each is read whole.
const MOST_REQUESTS: u32 = 512;
const MOST_BYTES: u64 = 512 * 1024;
/// What an entry takes in memory, and at most on disk, besides its request.
const PER_ENTRY: u64 = 120;

pub struct Pack {
    pub summary: Summary,
    pub home: Home,
    /// Present while it is cached, and until it has been written.
    pub contents: Option<Box<Contents>>,
}

/// All that a start reads of a pack.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub first: Position,
    pub last: Position,
    pub count: u32,
    /// Its dead letters, and those of them that are not tried again.
    pub dead: u32,
    pub ended: u32,
    /// The credential of all its requests, if each is queued with no mark and in no group.
    pub plain: Option<u32>,
    /// Of its requests as they came.
    pub bytes: u64,
    /// What it takes up in the file. This is the unit of `max_size` and the shares.
    pub footprint: u64,
}

/// Where it is on disk.
#[derive(Clone, Debug, PartialEq)]
pub enum Home {
    Nowhere,
    /// Among the journal's records of its lane, from one position to another.
    Journal(Position, Position),
    Row(i64),
    /// As 0.2 and earlier kept requests, each in rows of its own.
    Loose(Vec<Position>),
}

#[derive(Default)]
pub struct Contents {
    /// In order.
    pub entries: Vec<Entry>,
    /// In order too. They are read only when one is needed, and may include some that have left.
    pub requests: Option<Vec<(Position, Stored)>>,
    /// Whether the bodies on disk must not stay as they are.
    pub has_new_bodies: bool,
}

impl Summary {
    /// With a footprint that is estimated from above.
    pub fn of(entries: &[Entry]) -> Self {
        entries.iter().fold(Self::default(), Self::and)
    }

    /// With one more entry at its end.
    pub fn and(self, Entry { position, size, state, .. }: &Entry) -> Self {
        let is_plain = state.dead.is_none() && state.marks == Marks::default() && state.group().is_none();
        let is_first = self.count == 0;
        Self {
            first: if is_first { *position } else { self.first },
            last: *position,
            count: self.count + 1,
            dead: self.dead + u32::from(state.dead.is_some()),
            ended: self.ended + u32::from(!state.is_tried()),
            plain: Some(state.credential).filter(|own| is_plain && (is_first || self.plain == Some(*own))),
            bytes: self.bytes + u64::from(*size),
            footprint: self.footprint + estimate(*size) + u64::from(state.answer_size.unwrap_or(0)),
        }
    }

    pub fn has_room_for(&self, count: u32, bytes: u64) -> bool {
        self.count + count <= MOST_REQUESTS && self.bytes + bytes <= MOST_BYTES
    }
}

/// The most that a request of this size takes in a pack.
pub fn estimate(size: u32) -> u64 {
    u64::from(size) + PER_ENTRY
}

impl Contents {
    pub fn request(&self, position: Position) -> Option<&Stored> {
        let requests = self.requests.as_ref()?;
        Some(&requests[requests.binary_search_by_key(&position, |(own, _)| *own).ok()?].1)
    }

    /// Its requests must have been read.
    pub fn put(&mut self, entry: Entry, mut request: Stored) {
        let requests = self.requests.get_or_insert_default();
        if let Some((_, last)) = requests.last().filter(|(_, last)| last.head == request.head) {
            request.head = last.head.clone();
        }
        match requests.binary_search_by_key(&entry.position, |(own, _)| *own) {
            Ok(at) => requests[at].1 = request,
            Err(at) => requests.insert(at, (entry.position, request)),
        }
        let entry = match self.entries.last() {
            Some(last) if last.state == entry.state => Entry { state: last.state.clone(), ..entry },
            _ => entry,
        };
        match self.entries.binary_search_by_key(&entry.position, |own| own.position) {
            Ok(at) => self.entries[at] = entry,
            Err(at) => self.entries.insert(at, entry),
        }
        self.has_new_bodies = true;
    }

    /// Roughly, in bytes of memory.
    pub fn weight(&self) -> u64 {
        let requests = self.requests.as_deref().unwrap_or_default();
        let alike = requests.chunk_by(|one, next| one.1.head.as_ptr() == next.1.head.as_ptr());
        let heads = alike.map(|alike| alike[0].1.head.len()).sum::<usize>();
        let bodies = requests.iter().map(|(_, request)| request.body.len() + size_of::<(Position, Stored)>());
        self.entries.len() as u64 * PER_ENTRY + (heads + bodies.sum::<usize>()) as u64
    }
}

impl Pack {
    pub fn new(home: Home) -> Self {
        let contents = Contents { requests: Some(Vec::new()), ..Contents::default() };
        Self { summary: Summary::default(), home, contents: Some(contents.into()) }
    }

    pub fn read_entries(&self, file: &File, codec: &Codec) -> Result<Vec<Entry>> {
        match &self.home {
            Home::Row(row) => {
                let sealed = file.sealed("SELECT sealed FROM rosters WHERE pack = ?1", *row)?;
                let roster = codec.decode::<Roster>("roster", sealed.unwrap_or_default());
                Ok(roster.and_then(Roster::entries).unwrap_or_else(|error| vec![self.stand_in(&error)]))
            }
            Home::Loose(positions) => loose::entries(file, positions),
            Home::Nowhere | Home::Journal(..) => Ok(Vec::new()),
        }
    }

    /// What is damaged is left out.
    pub fn read_requests(
        &self,
        entries: &[Entry],
        file: &File,
        codec: &Codec,
    ) -> Result<Vec<(Position, Stored)>> {
        match &self.home {
            Home::Row(row) => {
                let sealed = file.sealed("SELECT sealed FROM bodies WHERE pack = ?1", *row);
                let sealed = sealed.or_else(|error| if is_damage(&error) { Ok(None) } else { Err(error) })?;
                let bodies = codec.decode::<Bodies>("bodies", sealed.unwrap_or_default());
                Ok(bodies.and_then(Bodies::requests).unwrap_or_default())
            }
            Home::Loose(_) => loose::requests(file, &codec.seal, entries),
            Home::Nowhere | Home::Journal(..) => Ok(Vec::new()),
        }
    }

    /// Whether a write needs its requests.
    pub fn needs_new_bodies(&self) -> bool {
        let Some(contents) = &self.contents else { return false };
        let is_mostly_gone =
            contents.requests.as_ref().is_some_and(|all| all.len() > 4 * contents.entries.len());
        contents.has_new_bodies || is_mostly_gone || !matches!(self.home, Home::Row(_))
    }

    /// Returns its row, and its footprint there. What it leaves in another home is the caller's to remove.
    pub fn write(&self, lane: &str, file: &File, codec: &Codec) -> Result<(i64, u64)> {
        const SUMMARY: usize = 130;
        let contents = self.contents.as_ref().context("a pack that is not in memory cannot be written")?;
        let row = match self.home {
            Home::Row(row) => row,
            _ => file
                .sql
                .prepare_cached("SELECT coalesce(max(pack), 0) + 1 FROM packs")?
                .query_row([], |row| row.get(0))?,
        };
        if self.needs_new_bodies() {
            let is_left = |(position, _): &&(Position, Stored)| {
                contents.entries.binary_search_by_key(position, |entry| entry.position).is_ok()
            };
            let bodies = Bodies::of(contents.requests.iter().flatten().filter(is_left));
            file.run(
                "INSERT OR REPLACE INTO bodies VALUES (?1, ?2)",
                params![row, codec.encode("bodies", &bodies)?],
            )?;
        }
        let roster = codec.encode("roster", &Roster::of(&contents.entries)?)?;
        file.run("INSERT OR REPLACE INTO rosters VALUES (?1, ?2)", params![row, roster])?;
        let mut query =
            file.sql.prepare_cached("SELECT coalesce(sum(length(sealed)), 0) FROM bodies WHERE pack = ?1")?;
        let bodies: u32 = query.query_row([row], |row| row.get(0))?;
        let answers =
            contents.entries.iter().filter_map(|entry| entry.state.answer_size).map(|size| size as usize);
        let rows = [bodies as usize, roster.len(), lane.len() + SUMMARY].into_iter().chain(answers);
        let footprint = rows.map(|bytes| file.footprint(bytes)).sum();
        let summary = serde_json::to_string(&Summary { footprint, ..self.summary })?;
        file.run("INSERT OR REPLACE INTO packs VALUES (?1, ?2, ?3)", params![row, lane, summary])?;
        Ok((row, footprint))
    }

    /// A dead letter for a pack whose roster is lost, so that the loss shows, and can be dropped.
    fn stand_in(&self, error: &anyhow::Error) -> Entry {
        let Summary { first, count, .. } = self.summary;
        let why =
            format!("it stands for a pack that is damaged on disk, and held {count} requests: {error:#}");
        let state = Arc::new(State { dead: Some(why.into()), ..State::default() });
        Entry {
            position: first,
            id: format!("damaged-{first}").into(),
            queued_at: Time::default(),
            size: 0,
            state,
        }
    }
}

impl Home {
    /// Removes what is there. `lane` is in JSON.
    pub fn vacate(&self, lane: &str, file: &File) -> Result<()> {
        match self {
            Self::Nowhere => Ok(()),
            Self::Journal(first, last) => {
                file.run("INSERT INTO superseded VALUES (?1, ?2, ?3)", params![lane, first, last])
            }
            Self::Row(row) => [
                "DELETE FROM packs WHERE pack = ?1",
                "DELETE FROM rosters WHERE pack = ?1",
                "DELETE FROM bodies WHERE pack = ?1",
            ]
            .iter()
            .try_for_each(|statement| file.run(statement, [row])),
            Self::Loose(positions) => loose::delete(file, positions),
        }
    }
}
