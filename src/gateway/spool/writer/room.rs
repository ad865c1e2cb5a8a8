//! Whether a new request fits, and making room for one that does not.

use anyhow::{Context, Result};

use super::Writer;
use crate::base::refusal::Refusal;
use crate::gateway::config::spool::WhenFull;
use crate::gateway::spool::database::{Durability, Edit, Summary};
use crate::gateway::spool::entry::{Lane, LaneId, Span};
use crate::gateway::spool::messages::CANNOT_WRITE;

/// What an empty database takes at most.
const EMPTY: u64 = 32 * 1024;
/// `drop_oldest` frees at least this part of what the credential holds on the route, since each go writes a pack anew.
const LEAST_PART: u64 = 64;
/// And at most this much more than is needed.
const MOST_EXTRA: u64 = 32 * 1024;
/// A disk that is shorter than this was filled by something else, which would also take whatever is dropped for it.
const MOST_OVERDRAWN: i64 = 1 << 20;
const FULL: Refusal = Refusal::SpoolFull("The cloud is out of reach, and the gateway's spool is full.");
const SHARE_FULL: Refusal =
    Refusal::SpoolFull("The cloud is out of reach, and this caller's share of the spool is full.");

/// In bytes.
#[derive(Clone, Copy)]
pub struct Room {
    /// What counts toward `max_size`.
    taken: u64,
    /// Absent while the disk has too little even for the reserve.
    on_disk: Option<i64>,
}

impl Room {
    /// Everything is written twice, first to the log.
    fn short_on_disk(self, bytes: u64) -> u64 {
        let spare = self.on_disk.filter(|spare| *spare > -MOST_OVERDRAWN);
        spare.map_or(u64::MAX, |spare| (2 * bytes).saturating_sub_signed(spare))
    }
}

impl Writer {
    pub(super) fn room(&mut self) -> Result<Room> {
        let database = self.database.as_ref().context("it is closed")?;
        let (in_use, reusable) = database.file.space()?;
        // What waits to be written needs the space first.
        let spare =
            if self.reserve.is_held || !database.has_unwritten() { self.reserve.spare() } else { None };
        // Footprints are estimates, and pages that are half empty must not let the file outgrow its bound.
        let taken = in_use.saturating_sub(EMPTY).max(database.directory.usage.total);
        Ok(Room { taken, on_disk: spare.map(|spare| spare.saturating_add_unsigned(reusable)) })
    }

    /// Why these bytes do not fit, and how many must go for them to.
    pub(super) fn shortage(&self, room: Room, holder: u64, bytes: u64) -> Option<(Refusal, u64)> {
        let shortages = self.shortages(room, holder, bytes)?;
        let most = shortages.iter().map(|(_, short)| *short).max()?;
        shortages.into_iter().find(|(_, short)| *short > 0).map(|(refusal, _)| (refusal, most))
    }

    fn shortages(&self, room: Room, holder: u64, bytes: u64) -> Option<[(Refusal, u64); 3]> {
        let usage = &self.database.as_ref()?.directory.usage;
        Some([
            (FULL, (room.taken + bytes).saturating_sub(self.config.max_size.0)),
            (SHARE_FULL, usage.beyond_share(holder, bytes, &self.config)),
            (CANNOT_WRITE, room.short_on_disk(bytes)),
        ])
    }

    /// Packs what is new, which counts as far more until then, and drops the oldest if the route says so.
    pub(super) fn make_room(&mut self, lane: &Lane, bytes: u64, when_full: WhenFull) -> Result<Room> {
        const MOST_GOES: usize = 8;
        let mut room = self.room()?;
        if self.shortage(room, lane.holder, bytes).is_some()
            && self.database.as_ref().is_some_and(|database| database.has_fresh())
        {
            self.pack_the_journal();
            room = self.room()?;
        }
        for _ in 0..MOST_GOES {
            // The log takes room too, and grows with each drop.
            if room.short_on_disk(bytes) > 0
                && let Some(database) = &self.database
                && database.file.checkpoint().is_ok()
            {
                room = self.room()?;
            }
            if when_full == WhenFull::Refuse || !self.drop_oldest(lane, room, bytes)? {
                break;
            }
            room = self.room()?;
        }
        Ok(room)
    }

    /// Returns whether anything was dropped. Nothing is, unless the credential has enough on this route.
    fn drop_oldest(&mut self, lane: &Lane, room: Room, bytes: u64) -> Result<bool> {
        let Some((_, short)) = self.shortage(room, lane.holder, bytes) else { return Ok(false) };
        let directory = &self.database.as_ref().context("it is closed")?.directory;
        let is_own = |id: LaneId| {
            directory.lane(id).is_some_and(|own| (own.holder, &own.route) == (lane.holder, &lane.route))
        };
        let lanes = Vec::from_iter(directory.lanes().map(|(id, ..)| id).filter(|id| is_own(*id)));
        let packs = directory.spans(|id, _| lanes.contains(&id));
        let held: u64 = packs.iter().map(|(_, pack)| pack.footprint).sum();
        // A holder's only request may exceed its share.
        let is_mended = |(refusal, short): (Refusal, u64)| {
            held >= short || refusal == SHARE_FULL && directory.usage.of(lane.holder) == held
        };
        if !self.shortages(room, lane.holder, bytes).into_iter().flatten().all(is_mended) {
            return Ok(false);
        }
        let (mut left, mut dropped) = (short.max((held / LEAST_PART).min(MOST_EXTRA)), 0);
        for (span, pack) in packs {
            let (count, freed) = self.drop_from(span, pack, left)?;
            (dropped, left) = (dropped + count, left.saturating_sub(freed));
            if left == 0 {
                break;
            }
        }
        if dropped > 0 {
            if self.upkeep.dropped_at.replace(self.now).is_none() {
                tracing::warn!(
                    "the spool is full, so `drop_oldest` deletes the oldest requests on {}",
                    lane.route
                );
            }
            (self.stats.dropped, self.stats.dropped_at) =
                (self.stats.dropped + dropped, Some(self.clock.now()));
            self.database.as_mut().context("it is closed")?.commit(Durability::Unsynced)?;
        }
        Ok(dropped > 0)
    }

    /// Returns how many it has dropped, and about how many bytes that frees.
    fn drop_from(&mut self, span: Span, pack: Summary, wanted: u64) -> Result<(u64, u64)> {
        let database = self.database.as_mut().context("it is closed")?;
        let is_under_way = |position| {
            self.under_way.values().any(|sent| sent.item.span().overlaps(Span::of(span.lane, position)))
        };
        let (mut doomed, mut freed) = (None::<Span>, 0);
        for entry in database.entries(span)?.into_iter().filter(|entry| !is_under_way(entry.position)) {
            let own = Span::of(span.lane, entry.position);
            doomed = Some(doomed.map_or(own, |doomed| doomed.with(own)));
            freed += (pack.footprint * u64::from(entry.size)).div_ceil(pack.bytes.max(1));
            if freed >= wanted {
                break;
            }
        }
        let Some(mut doomed) = doomed else { return Ok((0, 0)) };
        // A group goes whole or not at all.
        let group =
            database.entries(Span::of(span.lane, doomed.last))?.pop().and_then(|last| last.state.group());
        while let Some(next) = database
            .neighbours(span.lane, doomed.last)?
            .1
            .filter(|next| group.is_some() && next.state.group() == group)
        {
            doomed.last = next.position;
        }
        let count = database
            .edit(doomed, |entry| if is_under_way(entry.position) { Edit::Keep } else { Edit::Erase })?;
        self.refresh(doomed)?;
        Ok((count, freed))
    }
}
