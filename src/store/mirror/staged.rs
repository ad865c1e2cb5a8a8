//! What differs in one round, kept in a temporary database on disk, so that memory does not grow with it.

use anyhow::Result;
use rusqlite::{Connection, params};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::kind::Kind;
use crate::auth::records::words::vendor_row::VendorRow;
use crate::base::secret::Digest;
use crate::store::rows::Slice;

/// The most rows in one transaction, which is the longest that the operator's own changes wait.
const SLICE: usize = 1000;
const SCHEMA: &str = "PRAGMA journal_mode = OFF; PRAGMA cache_size = -4096; BEGIN;
    CREATE TABLE rows (checksum INTEGER NOT NULL, kind, id, hash, action, is_alive, word, partner)";
/// A row that leaves goes with the one that takes its hash or id, so that no slice shows a key as gone which is not.
const PAIR: &str = "
    CREATE INDEX arrivals_by_hash ON rows (hash, id) WHERE action = 0;
    CREATE INDEX arrivals_by_id ON rows (kind, id) WHERE action = 0;
    UPDATE rows SET partner = coalesce(
        (SELECT min(id) FROM rows AS new WHERE new.action = 0 AND new.hash = rows.hash),
        (SELECT id FROM rows AS new WHERE new.action = 0 AND new.kind = rows.kind AND new.id = rows.id));
    UPDATE rows SET action = 1 WHERE action IN (4, 5) AND partner NOT NULL;";

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Arrive = 0,
    Leave = 1,
    Withhold = 2,
    Return = 3,
    /// It is missing, and what to do about that is still to be decided.
    NewlyMissing = 4,
    StillMissing = 5,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    All,
    AllButRemovals,
    /// The rows that leave, with none to take their place.
    Removals,
}

/// Until something differs, it costs nothing.
#[derive(Default)]
pub struct Staged(Option<Connection>);

impl Staged {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// `is_alive` says whether anybody would notice its removal.
    pub fn add<Cells: Serialize>(
        &mut self,
        kind: Kind,
        action: Action,
        row: &VendorRow<Cells>,
        hash: Option<Digest>,
        is_alive: bool,
    ) -> Result<()> {
        let scratch = match &mut self.0 {
            Some(scratch) => scratch,
            // With no name, SQLite makes a private file and deletes it.
            none => {
                none.insert(Connection::open("").and_then(|new| new.execute_batch(SCHEMA).map(|()| new))?)
            }
        };
        let word = serde_json::to_string(row)?;
        let values = params![
            row.checksum,
            kind.name(),
            &*row.id,
            hash.map(|hash| hash.0),
            action as u8,
            is_alive,
            word
        ];
        scratch
            .prepare_cached("INSERT INTO rows VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, NULL)")?
            .execute(values)?;
        Ok(())
    }

    /// Must follow the last `add`.
    pub fn pair_rows(&self) -> Result<()> {
        Ok(self.0.iter().try_for_each(|scratch| scratch.execute_batch(PAIR))?)
    }

    /// How many rows have this action, and how many of those are alive.
    pub fn count(&self, kind: Kind, action: Action) -> Result<(u64, u64)> {
        let Some(scratch) = &self.0 else { return Ok((0, 0)) };
        let query = "SELECT count(*), coalesce(sum(is_alive), 0) FROM rows WHERE kind = ?1 AND action = ?2";
        let counts: (i64, i64) =
            scratch.query_row(query, params![kind.name(), action as u8], |row| row.try_into())?;
        Ok((counts.0.unsigned_abs(), counts.1.unsigned_abs()))
    }

    pub fn decide(&self, kind: Kind, from: Action, to: Action) -> Result<()> {
        let update = "UPDATE rows SET action = ?3 WHERE kind = ?1 AND action = ?2";
        Ok(self.0.iter().try_for_each(|scratch| {
            scratch.execute(update, params![kind.name(), from as u8, to as u8]).map(drop)
        })?)
    }

    /// Sorted.
    pub fn checksums(&self, kind: Kind, action: Action) -> Result<Vec<i64>> {
        let Some(scratch) = &self.0 else { return Ok(Vec::new()) };
        let mut query = scratch
            .prepare("SELECT DISTINCT checksum FROM rows WHERE kind = ?1 AND action = ?2 ORDER BY 1")?;
        let rows = query.query_map(params![kind.name(), action as u8], |row| row.get(0))?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    /// Removals come last. `take` is also told whether more is to come, and returns whether to go on.
    pub fn each_slice<Cells: DeserializeOwned>(
        &self,
        kind: Kind,
        part: Part,
        mut take: impl FnMut(Slice<Cells>, bool) -> Result<bool>,
    ) -> Result<bool> {
        let Some(scratch) = &self.0 else { return Ok(true) };
        let mut query = scratch.prepare(
            "SELECT action, word, partner, checksum FROM rows WHERE kind = ?1 AND action < 4
             AND (?2 OR (action = 1 AND partner IS NULL) = ?3) ORDER BY partner IS NULL, partner, checksum",
        )?;
        let mut rows = query.query(params![kind.name(), part == Part::All, part == Part::Removals])?;
        let (mut slice, mut last) = (Slice::default(), None);
        while let Some(row) = rows.next()? {
            let (partner, checksum): (Option<String>, i64) = (row.get(2)?, row.get(3)?);
            let (last_partner, last_checksum) = last.replace((partner.clone(), checksum)).unzip();
            if last_checksum == Some(checksum) {
                continue;
            }
            let may_end_here = partner.is_none() || Some(partner) != last_partner;
            if slice.len() >= SLICE && may_end_here && !take(std::mem::take(&mut slice), true)? {
                return Ok(false);
            }
            let lists = [&mut slice.arrived, &mut slice.left, &mut slice.withheld, &mut slice.returned];
            let word = serde_json::from_str(row.get_ref(1)?.as_str()?)?;
            if let Some(list) = lists.into_iter().nth(row.get::<_, u8>(0)?.into()) {
                list.push(word);
            }
        }
        if slice.len() == 0 { Ok(true) } else { take(slice, false) }
    }
}
