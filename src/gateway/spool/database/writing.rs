//! Bringing the file up to date: new requests, edits, and joining small packs.
//!
//! Each step is one transaction, so a crash at any point leaves every request in exactly one place.

use anyhow::{Context, Result};

use super::directory::Key;
use super::journal::{self, Arrival};
use super::pack::{Home, Pack, Summary};
use super::{Database, Durability, Edit};
use crate::gateway::spool::entry::{Lane, LaneId, Span};
use crate::gateway::spool::request::Position;

/// It holds about a minute of a small plant's readings.
const JOURNAL_BYTES: u64 = 256 * 1024;
/// What the journal holds is in memory too, and is packed in one go.
const MOST_FRESH_BYTES: u64 = 2 << 20;
/// A body of this size gains nothing from sharing a page with others.
const LARGE: u32 = 32 * 1024;

impl Database {
    /// They are on disk when this returns, or else not taken at all. Their positions must be the highest yet.
    pub fn append(&mut self, arrivals: Vec<Arrival>, max_size: u64) -> Result<Vec<LaneId>> {
        let wanted = JOURNAL_BYTES.min(max_size / 16) as usize;
        self.last_position = arrivals.last().map_or(self.last_position, |last| last.entry.position);
        if arrivals.iter().all(|new| new.entry.size < LARGE) {
            let record = journal::encode(&Vec::from_iter(&arrivals), &self.codec)?;
            let is_worth_it = record.len() <= wanted / 4;
            if is_worth_it
                && (!self.journal.has_room_for(&record, wanted) || self.fresh_bytes() > MOST_FRESH_BYTES)
            {
                self.pack_the_journal()?;
            }
            if is_worth_it && self.journal.has_room_for(&record, wanted) {
                let (file, journal) = (&self.file, self.journal);
                self.journal = file.transact(Durability::Synced, || journal.append(&record, wanted, file))?;
                return Ok(arrivals.into_iter().map(|arrival| self.add_from_journal(arrival)).collect());
            }
        }
        let mut taken = Vec::new();
        let put = |arrival: Arrival| {
            let position = arrival.entry.position;
            self.put(arrival, None).map(|lane| taken.push(Span::of(lane, position)))
        };
        let outcome = arrivals.into_iter().try_for_each(put).and_then(|()| self.commit(Durability::Synced));
        if outcome.is_err() {
            self.take_back(&taken)?;
        }
        outcome.map(|()| taken.iter().map(|span| span.lane).collect())
    }

    /// For requests that were put in and could not be committed. They would otherwise be delivered from memory.
    pub fn take_back(&mut self, spans: &[Span]) -> Result<()> {
        spans.iter().try_for_each(|span| self.edit(*span, |_| Edit::Remove).map(drop))
    }

    pub fn has_fresh(&self) -> bool {
        !self.fresh.is_empty()
    }

    /// What the requests that are not packed yet count as.
    pub fn fresh_bytes(&self) -> u64 {
        self.fresh.iter().filter_map(|key| self.directory.get(*key)).map(|pack| pack.summary.footprint).sum()
    }

    pub fn pack_the_journal(&mut self) -> Result<()> {
        self.unwritten.packs.extend(&self.fresh);
        self.commit(Durability::Unsynced)
    }

    pub fn has_unwritten(&self) -> bool {
        !(self.unwritten.packs.is_empty()
            && self.unwritten.emptied.is_empty()
            && self.unwritten.answers.is_empty())
    }

    /// The bytes of the answers that wait in memory.
    pub fn unwritten_answers(&self) -> u64 {
        self.unwritten.answers.values().flatten().map(|answer| answer.len() as u64).sum()
    }

    /// Writes all edits. What fails stays in memory, for the next time.
    pub fn commit(&mut self, durability: Durability) -> Result<()> {
        if !self.has_unwritten() {
            return Ok(());
        }
        let outcome = self.write_all(durability);
        if outcome.is_ok() || self.unwritten.is_entangled || self.unwritten.emptied.is_empty() {
            return outcome;
        }
        // The disk may be full. Deleting needs little room, and frees what the rest needs.
        while !self.unwritten.emptied.is_empty() {
            let (file, emptied) = (&self.file, &mut self.unwritten.emptied);
            let from = emptied.len().saturating_sub(4);
            let vacate =
                || emptied[from..].iter().try_for_each(|(lane, home)| home.vacate(&json(lane)?, file));
            file.transact(durability, vacate)?;
            emptied.truncate(from);
        }
        self.write_all(durability)
    }

    pub fn is_untidy(&self) -> bool {
        !self.untidy.is_empty() && !self.has_unwritten()
    }

    /// Packs what an older release left loose, or joins a pack with the one before it unless that is far larger.
    /// So each request is written again only a few times, however slowly its lane fills.
    pub fn tidy_a_pack(&mut self) -> Result<()> {
        let Some((key, pack)) = self.untidy.pop_first().and_then(|key| Some((key, self.directory.get(key)?)))
        else {
            return Ok(());
        };
        let own = pack.summary;
        if let Home::Loose(_) = pack.home {
            return self.join(&[key]);
        }
        let fits = |(_, earlier): &(Key, &Pack)| {
            matches!((&earlier.home, &pack.home), (Home::Row(_), Home::Row(_)))
                && earlier.summary.count <= 2 * own.count
                && earlier.summary.has_room_for(own.count, own.bytes)
        };
        let earlier = self.directory.up_to(key.0, key.1).nth(1).filter(fits).map(|(earlier, _)| earlier);
        earlier.map_or(Ok(()), |earlier| self.join(&[earlier, key]))
    }

    pub(super) fn add_from_journal(&mut self, Arrival { lane, entry, request }: Arrival) -> LaneId {
        let (lane, position) = (self.directory.id_of(&lane), entry.position);
        let is_open = |(key, pack): &(Key, &Pack)| {
            self.fresh.contains(key)
                && !self.unwritten.packs.contains(key)
                && pack.summary.has_room_for(1, entry.size.into())
        };
        let open = self.directory.up_to(lane, position).next().filter(is_open).map(|(key, _)| key);
        let key = open.unwrap_or_else(|| {
            self.directory.insert((lane, position), Pack::new(Home::Journal(position, position)));
            self.fresh.insert((lane, position));
            (lane, position)
        });
        if let Some(Pack { home: Home::Journal(_, last), contents: Some(contents), summary }) =
            self.directory.get_mut(key)
        {
            let summary = summary.and(&entry);
            *last = position;
            contents.put(entry, request);
            self.directory.set_summary(key, summary);
        }
        lane
    }

    fn write_all(&mut self, durability: Durability) -> Result<()> {
        let keys = Vec::from_iter(self.unwritten.packs.iter().copied());
        for key in &keys {
            if self.directory.get(*key).is_some_and(Pack::needs_new_bodies) {
                self.with_requests(*key)?.has_new_bodies = true;
            }
        }
        let Self { file, codec, directory, unwritten, .. } = &*self;
        let ends_the_journal = self.journal.end > 0 && self.fresh.is_subset(&unwritten.packs);
        let vacate = |lane: &str, home: &Home| match home {
            Home::Journal(..) if ends_the_journal => Ok(()),
            _ => home.vacate(lane, file),
        };
        let write = |key: &Key| {
            let (lane, pack) = directory.lane(key.0).zip(directory.get(*key)).context("a pack is gone")?;
            let lane = json(lane)?;
            if !matches!(pack.home, Home::Row(_)) {
                vacate(&lane, &pack.home)?;
            }
            pack.write(&lane, file, codec)
        };
        let (written, journal) = file.transact(durability, || {
            unwritten.emptied.iter().try_for_each(|(lane, home)| vacate(&json(lane)?, home))?;
            unwritten.answers.iter().try_for_each(|(at, answer)| file.set_answer(*at, answer.as_deref()))?;
            let written = keys.iter().map(write).collect::<Result<Vec<_>>>()?;
            Ok((written, if ends_the_journal { self.journal.reset(file)? } else { self.journal }))
        })?;
        (self.journal, self.unwritten) = (journal, Default::default());
        for (key, (row, footprint)) in keys.into_iter().zip(written) {
            self.note_written(key, row, footprint);
        }
        Ok(())
    }

    fn note_written(&mut self, key: Key, row: i64, footprint: u64) {
        self.fresh.remove(&key);
        let Some(pack) = self.directory.get_mut(key) else { return };
        let (summary, has_new_bodies) = (Summary { footprint, ..pack.summary }, pack.needs_new_bodies());
        let is_new = !matches!(std::mem::replace(&mut pack.home, Home::Row(row)), Home::Row(_));
        if let Some(contents) = pack.contents.as_mut().filter(|_| has_new_bodies) {
            let left = |position: &Position| {
                contents.entries.binary_search_by_key(position, |entry| entry.position).is_ok()
            };
            contents.requests.iter_mut().for_each(|requests| requests.retain(|(position, _)| left(position)));
            contents.has_new_bodies = false;
        }
        // What has only just been packed is not needed again until the outage is over.
        pack.contents.take_if(|_| is_new && summary.plain.is_some());
        let weight = pack.contents.as_ref().map(|contents| contents.weight());
        self.directory.set_summary(key, summary);
        self.untidy.extend(is_new.then_some(key));
        if let Some(weight) = weight {
            self.cache(key, weight);
        }
    }

    /// Writes neighbours as one new pack. Memory changes only once that has worked.
    fn join(&mut self, keys: &[Key]) -> Result<()> {
        let (mut joined, mut homes) = (Pack::new(Home::Nowhere), Vec::new());
        let all = joined.contents.get_or_insert_default();
        for key in keys {
            let contents = self.with_requests(*key)?;
            // A damaged pack stays as it is, for whoever can read more of it.
            if !contents.entries.iter().all(|entry| contents.request(entry.position).is_some()) {
                return Ok(());
            }
            for entry in &contents.entries {
                all.put(entry.clone(), contents.request(entry.position).context("it is gone")?.clone());
            }
            homes.extend(self.directory.get(*key).map(|pack| pack.home.clone()));
        }
        joined.summary = Summary::of(&all.entries);
        let Some((&first, rest)) = keys.split_first().filter(|_| joined.summary.count > 0) else {
            return Ok(());
        };
        let lane = json(self.directory.lane(first.0).context("its lane is gone")?)?;
        let (row, footprint) = self.file.transact(Durability::Unsynced, || {
            homes.iter().try_for_each(|home| home.vacate(&lane, &self.file))?;
            joined.write(&lane, &self.file, &self.codec)
        })?;
        rest.iter().for_each(|key| drop(self.directory.remove(*key)));
        self.directory.set_summary(first, Summary { footprint, ..joined.summary });
        if let Some(pack) = self.directory.get_mut(first) {
            (pack.home, pack.contents) = (Home::Row(row), None);
        }
        self.untidy.insert(first);
        Ok(())
    }
}

fn json(lane: &Lane) -> Result<String> {
    Ok(serde_json::to_string(lane)?)
}
