//! The requests on disk. New ones go to a journal, and from there into packs.
//!
//! An edit changes the pack in memory at once, and `commit` writes it. So a full disk holds up no delivery.

mod codec;
mod directory;
mod file;
mod journal;
mod loose;
mod pack;
mod page;
#[cfg(test)]
mod tests;
mod usage;
mod writing;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use anyhow::{Context, Result};

use self::codec::Codec;
use self::directory::{Directory, Key};
use self::file::{Damage, text};
pub use self::file::{Durability, File, is_damage};
pub use self::journal::Arrival;
use self::journal::Journal;
use self::pack::{Contents, Home, Pack};
pub use self::pack::{Summary, estimate};
pub use self::page::Page;
use super::entry::{Entry, Lane, LaneId, Span, State};
use super::request::{Position, QueuedRequest, Stored};
use super::seal::Seal;

/// For packs that have been read, and have not changed.
const CACHE_BYTES: u64 = 8 << 20;

pub struct Database {
    pub file: File,
    pub directory: Directory,
    /// No request has, or has lately had, a higher one.
    pub last_position: Position,
    codec: Codec,
    journal: Journal,
    /// The packs that only the journal holds.
    fresh: BTreeSet<Key>,
    unwritten: Unwritten,
    /// With what each weighed as it was read.
    cached: VecDeque<(Key, u64)>,
    cached_bytes: u64,
    /// Packs that may be worth joining with the one before.
    untidy: BTreeSet<Key>,
}

#[derive(Default)]
struct Unwritten {
    packs: BTreeSet<Key>,
    /// The homes of packs that have no request left.
    emptied: Vec<(Arc<Lane>, Home)>,
    /// `None` deletes one.
    answers: BTreeMap<Position, Option<Vec<u8>>>,
    /// Requests have moved between packs, so all must be written at once.
    is_entangled: bool,
}

/// What an edit does to an entry.
pub enum Edit {
    Keep,
    Set(State),
    /// With the answer that makes it a dead letter.
    SetWithAnswer(State, Vec<u8>),
    Remove,
    /// Its bytes leave the disk with the next write, and not only with the rest of its pack.
    Erase,
}

impl Database {
    pub fn load(file: File, seal: Arc<Seal>) -> Result<Self> {
        Self::load_despite(file, seal, &mut Err)
    }

    /// What cannot be read goes to `on_damage`, which may let it go on.
    pub fn load_despite(
        file: File,
        seal: Arc<Seal>,
        on_damage: &mut dyn FnMut(anyhow::Error) -> Result<()>,
    ) -> Result<Self> {
        let (mut directory, mut untidy) = (Directory::default(), BTreeSet::new());
        loose::scan(&file, on_damage, |lane, entry| {
            let lane = directory.id_of(&lane);
            let last = directory.up_to(lane, Position::MAX).next();
            let last = last.filter(|(_, pack)| pack.summary.has_room_for(1, entry.size.into()));
            let (key, summary) =
                last.map_or(((lane, entry.position), Summary::default()), |(key, pack)| (key, pack.summary));
            match directory.get_mut(key) {
                Some(Pack { home: Home::Loose(positions), .. }) => {
                    positions.push(entry.position);
                    untidy.insert(key);
                }
                _ => directory
                    .insert(key, Pack { summary, home: Home::Loose(vec![entry.position]), contents: None }),
            }
            directory.set_summary(key, summary.and(&entry));
        })?;
        let (codec, mut journal, mut arrivals, mut last_position) =
            (Codec::new(seal), Journal::default(), Vec::new(), 0);
        if file.has_packs() {
            let mut has_bad_row = false;
            file.scan(
                "SELECT pack, lane, summary FROM packs WHERE pack > ?1 ORDER BY pack",
                on_damage,
                |row| {
                    let Ok(summary) = serde_json::from_str::<Summary>(&text(row, 2)?) else {
                        has_bad_row = true;
                        return Ok(());
                    };
                    // With no lane it is for no upstream, until the operator names one.
                    let lane = directory.id_of(&serde_json::from_str(&text(row, 1)?).unwrap_or_default());
                    directory.insert(
                        (lane, summary.first),
                        Pack { summary, home: Home::Row(row.get(0)?), contents: None },
                    );
                    Ok(())
                },
            )?;
            if has_bad_row {
                on_damage(Damage("the summary of a pack").into())?;
            }
            (journal, arrivals, last_position) = Journal::read(&file, &codec, on_damage)?;
        }
        let ends = directory.lanes().filter_map(|(lane, ..)| directory.up_to(lane, Position::MAX).next());
        let last_position = ends.map(|(_, pack)| pack.summary.last).fold(last_position, Position::max);
        let (fresh, unwritten, cached, cached_bytes) = Default::default();
        let mut database = Self {
            file,
            directory,
            last_position,
            codec,
            journal,
            fresh,
            unwritten,
            cached,
            cached_bytes,
            untidy,
        };
        for arrival in arrivals {
            database.add_from_journal(arrival);
        }
        Ok(database)
    }

    pub fn key_id(&self) -> &str {
        &self.codec.seal.key_id
    }

    /// In order.
    pub fn entries(&mut self, span: Span) -> Result<Vec<Entry>> {
        let mut found = Vec::new();
        for key in self.directory.keys_in(span) {
            let entries = &self.contents(key)?.entries;
            let start = entries.partition_point(|entry| entry.position < span.first);
            found.extend(entries[start..].iter().take_while(|entry| entry.position <= span.last).cloned());
        }
        Ok(found)
    }

    /// The position of the lane's request before this one.
    pub fn before(&mut self, lane: LaneId, position: Position) -> Result<Option<Position>> {
        let earlier = self.directory.up_to(lane, position).find(|(_, pack)| pack.summary.first < position);
        match earlier.map(|(key, pack)| (key, pack.summary.last)) {
            Some((key, last)) if last >= position => {
                let entries = &self.contents(key)?.entries;
                Ok(entries[..entries.partition_point(|entry| entry.position < position)]
                    .last()
                    .map(|entry| entry.position))
            }
            other => Ok(other.map(|(_, last)| last)),
        }
    }

    /// The lane's requests just before and just after this position.
    pub fn neighbours(&mut self, lane: LaneId, position: Position) -> Result<(Option<Entry>, Option<Entry>)> {
        let before =
            self.before(lane, position)?.map(|before| self.entries(Span::of(lane, before))).transpose()?;
        let later = Span { lane, first: position + 1, last: Position::MAX };
        let next = self.directory.keys_in(later).first().map(|key| self.contents(*key)).transpose()?;
        let after =
            next.and_then(|next| next.entries.iter().find(|entry| later.holds(entry.position)).cloned());
        Ok((before.and_then(|mut only| only.pop()), after))
    }

    pub fn stored(&mut self, lane: LaneId, position: Position) -> Result<Stored> {
        let (key, _) = self.directory.up_to(lane, position).next().context("it is gone")?;
        self.with_requests(key)?.request(position).cloned().context("it fails its integrity check")
    }

    pub fn request(&mut self, lane: LaneId, entry: &Entry) -> Result<QueuedRequest> {
        self.stored(lane, entry.position)?.decode(&entry.id)
    }

    /// The start of the answer that made it a dead letter, if that can be read.
    pub fn answer(&self, entry: &Entry) -> Result<Option<Vec<u8>>> {
        let sealed = match self.unwritten.answers.get(&entry.position) {
            _ if entry.state.answer_size.is_none() => None,
            Some(sealed) => sealed.clone(),
            None => self.file.answer(entry.position)?,
        };
        Ok(sealed.and_then(|sealed| self.codec.seal.open(&entry.id, sealed).ok()))
    }

    /// Returns how many entries it has changed or removed.
    pub fn edit(&mut self, span: Span, mut decide: impl FnMut(&Entry) -> Edit) -> Result<u64> {
        let mut count = 0;
        for key in self.directory.keys_in(span) {
            self.contents(key)?;
            let Some(contents) = self.directory.get_mut(key).and_then(|pack| pack.contents.as_mut()) else {
                continue;
            };
            let (answers, seal, before) = (&mut self.unwritten.answers, &self.codec.seal, count);
            let (mut shared, mut is_erasing) = (None::<Arc<State>>, false);
            contents.entries.retain_mut(|entry| {
                let (state, answer) =
                    match if span.holds(entry.position) { decide(entry) } else { Edit::Keep } {
                        Edit::Keep => return true,
                        Edit::Set(state) if state == *entry.state => return true,
                        Edit::Set(state) => (Some(state), None),
                        Edit::SetWithAnswer(state, answer) => {
                            (Some(state), seal.seal(&entry.id, answer).ok())
                        }
                        Edit::Remove => (None, None),
                        Edit::Erase => {
                            is_erasing = true;
                            (None, None)
                        }
                    };
                count += 1;
                let answer_size = match &answer {
                    Some(answer) => Some(answer.len() as u32),
                    None => entry
                        .state
                        .answer_size
                        .filter(|_| state.as_ref().is_some_and(|state| state.dead.is_some())),
                };
                if answer.is_some() || answer_size != entry.state.answer_size {
                    answers.insert(entry.position, answer);
                }
                let Some(state) = state.map(|state| State { answer_size, ..state }) else { return false };
                entry.state =
                    shared.take().filter(|shared| **shared == state).unwrap_or_else(|| state.into());
                shared = Some(entry.state.clone());
                true
            });
            contents.has_new_bodies |= is_erasing;
            if count > before {
                self.note_change(key);
            }
        }
        Ok(count)
    }

    /// Takes a request in at any position, in place of one that is there.
    pub fn put(
        &mut self,
        Arrival { lane, mut entry, request }: Arrival,
        answer: Option<Vec<u8>>,
    ) -> Result<LaneId> {
        let (lane, position) = (self.directory.id_of(&lane), entry.position);
        let takes_it = |(key, pack): &(Key, &Pack)| {
            let is_being_filled = pack.home == Home::Nowhere && self.unwritten.packs.contains(key);
            pack.summary.last >= position
                || is_being_filled && pack.summary.has_room_for(1, entry.size.into())
        };
        let key = self.directory.up_to(lane, position).next().filter(takes_it).map(|(key, _)| key);
        let key = key.unwrap_or_else(|| {
            self.directory.insert((lane, position), Pack::new(Home::Nowhere));
            (lane, position)
        });
        self.with_requests(key)?;
        let answer = answer.map(|answer| self.codec.seal.seal(&entry.id, answer)).transpose()?;
        let answer_size = answer.as_ref().map(|answer| answer.len() as u32);
        if answer_size.is_some() || entry.state.answer_size.is_some() {
            Arc::make_mut(&mut entry.state).answer_size = answer_size;
            self.unwritten.answers.insert(position, answer);
        }
        self.with_requests(key)?.put(entry, request);
        self.last_position = self.last_position.max(position);
        self.note_change(key);
        Ok(lane)
    }

    /// Puts a request, with no answer, in another lane.
    pub fn relocate(&mut self, from: LaneId, arrival: Arrival) -> Result<LaneId> {
        let position = arrival.entry.position;
        self.unwritten.is_entangled = true;
        let to = self.put(arrival, None)?;
        if to != from {
            self.edit(Span::of(from, position), |_| Edit::Remove)?;
        }
        Ok(to)
    }

    /// For when nothing has been read for a while.
    pub fn free_memory(&mut self) {
        self.trim_cache(0);
        self.codec.free_memory();
    }

    fn note_change(&mut self, key: Key) {
        let Some(Pack { contents: Some(contents), home, summary }) = self.directory.get(key) else { return };
        let mut now = Summary::of(&contents.entries);
        // A row keeps its size until it is written, which is soon.
        now.footprint = if let Home::Row(_) = home { summary.footprint } else { now.footprint };
        if now.count > 0 {
            self.unwritten.packs.insert(key);
            return self.directory.set_summary(key, now);
        }
        self.unwritten.packs.remove(&key);
        self.fresh.remove(&key);
        let lane = self.directory.lane(key.0).cloned();
        self.unwritten.emptied.extend(lane.zip(self.directory.remove(key).map(|pack| pack.home)));
    }

    fn contents(&mut self, key: Key) -> Result<&mut Contents> {
        let pack = self.directory.get(key).context("it is gone")?;
        if pack.contents.is_none() {
            let contents =
                Contents { entries: pack.read_entries(&self.file, &self.codec)?, ..Contents::default() };
            // They differ only where the pack is damaged.
            let summary = Summary { footprint: pack.summary.footprint, ..Summary::of(&contents.entries) };
            if summary.count > 0 {
                self.directory.set_summary(key, summary);
            }
            self.cache(key, contents.weight());
            self.directory.get_mut(key).context("it is gone")?.contents = Some(contents.into());
        }
        self.directory.get_mut(key).and_then(|pack| pack.contents.as_deref_mut()).context("it is gone")
    }

    fn with_requests(&mut self, key: Key) -> Result<&mut Contents> {
        if self.contents(key)?.requests.is_none() {
            let pack = self.directory.get(key).context("it is gone")?;
            let entries = pack.contents.as_ref().map_or(&[][..], |contents| &contents.entries);
            let requests = pack.read_requests(entries, &self.file, &self.codec)?;
            let contents = self.contents(key)?;
            contents.requests = Some(requests);
            let weight = contents.weight();
            self.cache(key, weight);
        }
        self.contents(key)
    }

    /// Makes room first, so that this pack stays at least until the next is read.
    fn cache(&mut self, key: Key, weight: u64) {
        if let Some(at) = self.cached.iter().rposition(|(own, _)| *own == key) {
            self.cached_bytes -= self.cached.remove(at).map_or(0, |(_, weight)| weight);
        }
        self.trim_cache(CACHE_BYTES.saturating_sub(weight));
        self.cached.push_back((key, weight));
        self.cached_bytes += weight;
    }

    fn trim_cache(&mut self, most: u64) {
        const MOST_PACKS: usize = 1024;
        while (self.cached_bytes > most || self.cached.len() > MOST_PACKS)
            && let Some((key, weight)) = self.cached.pop_front()
        {
            self.cached_bytes -= weight;
            let is_pinned = self.unwritten.packs.contains(&key) || self.fresh.contains(&key);
            match self.directory.get_mut(key) {
                Some(pack) if !is_pinned => pack.contents = None,
                // Its bodies can be read again, and on a full disk many packs wait to be written.
                Some(Pack { home: Home::Row(_), contents: Some(contents), .. })
                    if !contents.has_new_bodies =>
                {
                    contents.requests = None
                }
                _ => {}
            }
        }
    }
}
