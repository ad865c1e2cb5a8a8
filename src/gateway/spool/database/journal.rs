//! Where new requests go first: one blob of a fixed size, which is overwritten in place.
//!
//! New rows would touch several pages for each sync. A record here touches one or two. Each has its length in front, and
//! a length of zero follows the last. What has since been packed, or has left, is listed in the table `superseded`.

use std::collections::HashMap;

use anyhow::{Context, Result};
use prost::Message;
use rusqlite::{MAIN_DB, OptionalExtension};

use super::codec::{Bodies, Codec, Roster};
use super::file::{Damage, File, text};
use crate::gateway::spool::entry::{Entry, Lane};
use crate::gateway::spool::request::{Position, Stored};

const LENGTH: usize = 4;

#[derive(Clone, Copy, Default)]
pub struct Journal {
    capacity: usize,
    /// Where the next record goes.
    pub end: usize,
}

pub struct Arrival {
    pub lane: Lane,
    pub entry: Entry,
    pub request: Stored,
}

/// The requests that shared one sync.
#[derive(Message)]
struct Record {
    /// Each request's lane, in JSON.
    #[prost(string, repeated, tag = "1")]
    lanes: Vec<String>,
    #[prost(message, required, tag = "2")]
    roster: Roster,
    #[prost(message, required, tag = "3")]
    bodies: Bodies,
}

pub fn encode(arrivals: &[&Arrival], codec: &Codec) -> Result<Vec<u8>> {
    let entries = Vec::from_iter(arrivals.iter().map(|new| new.entry.clone()));
    let requests = Vec::from_iter(arrivals.iter().map(|new| (new.entry.position, new.request.clone())));
    let lanes = arrivals.iter().map(|new| serde_json::to_string(&new.lane)).collect::<Result<_, _>>()?;
    let record = Record { lanes, roster: Roster::of(&entries)?, bodies: Bodies::of(requests.iter()) };
    let sealed = codec.encode("journal", &record)?;
    Ok([&u32::try_from(sealed.len())?.to_be_bytes(), &sealed[..], &[0; LENGTH]].concat())
}

impl Journal {
    /// Also returns the requests that are still the journal's alone, and the last position that it names.
    pub fn read(
        file: &File,
        codec: &Codec,
        on_damage: &mut dyn FnMut(anyhow::Error) -> Result<()>,
    ) -> Result<(Self, Vec<Arrival>, Position)> {
        let mut superseded = HashMap::<_, Vec<_>>::new();
        let query = "SELECT rowid, lane, first, last FROM superseded WHERE rowid > ?1 ORDER BY rowid";
        file.scan(query, on_damage, |row| {
            let lane = serde_json::from_str::<Lane>(&text(row, 1)?).unwrap_or_default();
            superseded.entry(lane).or_default().push(row.get::<_, Position>(2)?..=row.get(3)?);
            Ok(())
        })?;
        let bytes = file.sealed("SELECT records FROM journal WHERE rowid = ?1", 1);
        let bytes = bytes.or_else(|error| on_damage(error).map(|()| None))?.unwrap_or_default();
        let (mut journal, mut arrivals) = (Self { capacity: bytes.len(), end: 0 }, Vec::new());
        while let Some((length, rest)) =
            bytes.get(journal.end..).and_then(<[u8]>::split_first_chunk::<LENGTH>)
            && let length @ 1.. = u32::from_be_bytes(*length) as usize
        {
            match rest.get(..length).context("it is cut off").and_then(|sealed| decode(sealed, codec)) {
                Ok(more) => arrivals.extend(more),
                Err(_) => on_damage(Damage("a record of the journal").into())?,
            }
            journal.end = (journal.end + LENGTH).saturating_add(length);
        }
        let last = arrivals.iter().map(|new| new.entry.position).max().unwrap_or(0);
        let is_superseded = |new: &Arrival| {
            superseded
                .get(&new.lane)
                .is_some_and(|spans| spans.iter().any(|span| span.contains(&new.entry.position)))
        };
        arrivals.retain(|new| !is_superseded(new));
        Ok((journal, arrivals, last))
    }

    /// An empty journal takes on the size that is `wanted`.
    pub fn has_room_for(self, record: &[u8], wanted: usize) -> bool {
        self.end + record.len() <= if self.end == 0 { wanted } else { self.capacity }
    }

    /// Returns how it stands once the transaction is through.
    pub fn append(mut self, record: &[u8], wanted: usize, file: &File) -> Result<Self> {
        if self.end == 0 && self.capacity != wanted {
            file.run(
                "INSERT OR REPLACE INTO journal (rowid, records) VALUES (1, zeroblob(?1))",
                [wanted as i64],
            )?;
            self.capacity = wanted;
        }
        write(file, record, self.end)?;
        Ok(Self { end: self.end + record.len() - LENGTH, ..self })
    }

    /// All that it holds must be elsewhere by the end of the transaction.
    pub fn reset(self, file: &File) -> Result<Self> {
        if file.sql.query_row("SELECT 1 FROM journal", [], |_| Ok(())).optional()?.is_some() {
            write(file, &[0; LENGTH], 0)?;
        }
        file.run("DELETE FROM superseded", [])?;
        Ok(Self { end: 0, ..self })
    }
}

fn write(file: &File, bytes: &[u8], at: usize) -> Result<()> {
    let mut blob = file.sql.blob_open(MAIN_DB, "journal", "records", 1, false)?;
    blob.write_at(bytes, at)?;
    Ok(blob.close()?)
}

fn decode(sealed: &[u8], codec: &Codec) -> Result<Vec<Arrival>> {
    let Record { lanes, roster, bodies } = codec.decode("journal", sealed.to_vec())?;
    let all = lanes.iter().zip(roster.entries()?).zip(bodies.requests()?);
    all.map(|((lane, entry), (_, request))| Ok(Arrival { lane: serde_json::from_str(lane)?, entry, request }))
        .collect()
}
