//! Which packs there are, by lane and in order. This is all that memory holds of a backlog. No I/O.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::pack::{Pack, Summary};
use super::usage::DiskUsage;
use crate::gateway::spool::entry::{Lane, LaneId, Span};
use crate::gateway::spool::request::Position;

/// A pack's lane, and a position that none of its requests is below, and that all of the pack before it are.
pub type Key = (LaneId, Position);

#[derive(Default)]
pub struct Directory {
    packs: BTreeMap<Key, Pack>,
    /// With the number of their queued requests.
    lanes: HashMap<LaneId, (Arc<Lane>, u64)>,
    ids: HashMap<Arc<Lane>, LaneId>,
    last_id: u32,
    pub usage: DiskUsage,
    pub queued: u64,
    pub dead: u64,
}

impl Directory {
    pub fn lane(&self, id: LaneId) -> Option<&Arc<Lane>> {
        self.lanes.get(&id).map(|(lane, _)| lane)
    }

    pub fn find(&self, lane: &Lane) -> Option<LaneId> {
        self.ids.get(lane).copied()
    }

    /// With the number of their queued requests.
    pub fn lanes(&self) -> impl Iterator<Item = (LaneId, &Lane, u64)> {
        self.lanes.iter().map(|(id, (lane, queued))| (*id, &**lane, *queued))
    }

    /// One for each pack, oldest first.
    pub fn spans(&self, is_wanted: impl Fn(LaneId, &Summary) -> bool) -> Vec<(Span, Summary)> {
        let wanted = self.packs.iter().filter(|((lane, _), pack)| is_wanted(*lane, &pack.summary));
        let mut spans = Vec::from_iter(wanted.map(|((lane, _), Pack { summary, .. })| {
            (Span { lane: *lane, first: summary.first, last: summary.last }, *summary)
        }));
        spans.sort_by_key(|(span, _)| span.first);
        spans
    }

    /// The oldest pack that has queued requests, with its count of dead letters.
    pub fn oldest_queued(&self) -> Option<(Span, u32)> {
        let first_of = |lane: &LaneId| {
            let mut packs = self
                .packs
                .range((*lane, Position::MIN)..=(*lane, Position::MAX))
                .map(|(_, pack)| pack.summary);
            packs
                .find(|pack| pack.count > pack.dead)
                .map(|pack| (Span { lane: *lane, first: pack.first, last: pack.last }, pack.dead))
        };
        let with_queued = self.lanes.iter().filter(|(_, (_, queued))| *queued > 0);
        with_queued.filter_map(|(lane, _)| first_of(lane)).min_by_key(|(span, _)| span.first)
    }

    /// If a pack has exactly this span.
    pub fn summary_of(&self, span: Span) -> Option<Summary> {
        let (_, pack) = self.up_to(span.lane, span.first).next()?;
        Some(pack.summary).filter(|own| (own.first, own.last) == (span.first, span.last))
    }

    pub fn is_empty(&self) -> bool {
        self.packs.is_empty()
    }

    /// The lane is made if there is none. It must be given a pack.
    pub(super) fn id_of(&mut self, lane: &Lane) -> LaneId {
        if let Some(id) = self.find(lane) {
            return id;
        }
        self.last_id += 1;
        let (id, lane) = (LaneId(self.last_id), Arc::new(lane.clone()));
        self.ids.insert(lane.clone(), id);
        self.lanes.insert(id, (lane, 0));
        id
    }

    pub(super) fn get(&self, key: Key) -> Option<&Pack> {
        self.packs.get(&key)
    }

    /// Its summary must stay as it is.
    pub(super) fn get_mut(&mut self, key: Key) -> Option<&mut Pack> {
        self.packs.get_mut(&key)
    }

    /// A lane's packs whose keys are no higher than `position`, the nearest first.
    pub(super) fn up_to(&self, lane: LaneId, position: Position) -> impl Iterator<Item = (Key, &Pack)> {
        self.packs.range((lane, Position::MIN)..=(lane, position)).rev().map(|(key, pack)| (*key, pack))
    }

    /// In order.
    pub(super) fn keys_in(&self, Span { lane, first, last }: Span) -> Vec<Key> {
        let reaching = self.up_to(lane, last).take_while(|(_, pack)| pack.summary.last >= first);
        let mut keys = Vec::from_iter(reaching.map(|(key, _)| key));
        keys.reverse();
        keys
    }

    pub(super) fn insert(&mut self, key: Key, pack: Pack) {
        self.count(key.0, Summary::default(), pack.summary);
        self.packs.insert(key, pack);
    }

    pub(super) fn set_summary(&mut self, key: Key, summary: Summary) {
        if let Some(pack) = self.packs.get_mut(&key) {
            let before = std::mem::replace(&mut pack.summary, summary);
            self.count(key.0, before, summary);
        }
    }

    pub(super) fn remove(&mut self, key: Key) -> Option<Pack> {
        let pack = self.packs.remove(&key)?;
        self.count(key.0, pack.summary, Summary::default());
        if self.up_to(key.0, Position::MAX).next().is_none()
            && let Some((lane, _)) = self.lanes.remove(&key.0)
        {
            self.ids.remove(&lane);
        }
        Some(pack)
    }

    fn count(&mut self, lane: LaneId, before: Summary, after: Summary) {
        let Some((lane, own)) = self.lanes.get_mut(&lane) else { return };
        let queued = |summary: Summary| u64::from(summary.count.saturating_sub(summary.dead));
        *own = *own + queued(after) - queued(before);
        self.queued = self.queued + queued(after) - queued(before);
        self.dead = self.dead + u64::from(after.dead) - u64::from(before.dead);
        self.usage.change(lane.holder, before.footprint, after.footprint);
    }
}
