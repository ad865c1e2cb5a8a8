//! Making one request of what a queue has picked: one of its requests, or a group of them.

use std::sync::Arc;

use anyhow::{Context, Result};

use crate::auth::policy::pattern::Pattern;
use crate::base::secret::Digest;
use crate::gateway::config::spool::{Joining, SpoolConfig};
use crate::gateway::spool::database::{Database, Edit};
use crate::gateway::spool::entry::{Entry, Form, LaneId, State};
use crate::gateway::spool::merge::{self, Arrival, Member};
use crate::gateway::spool::request::{Position, QueuedRequest};
use crate::gateway::spool::schedule::{Cut, Item, LANES_PER_QUEUE, Origin, Pick, Shape, Waiting};

pub struct Cutter<'a> {
    pub database: &'a mut Database,
    pub config: &'a SpoolConfig,
    pub waiting: &'a Waiting,
    pub is_ordered: bool,
    /// The largest group that the queue has learnt to send, and the largest that a new one may be just now.
    pub limit: usize,
    pub limit_for_new: usize,
}

/// What goes to the cloud.
pub struct Outgoing {
    pub request: QueuedRequest,
    /// Its first request, whose time and token stand for all.
    pub first: Entry,
    pub pattern_id: u64,
    /// Its shape before, if it has been given its form just now. That must be on disk before it leaves.
    pub was: Option<Shape>,
}

/// A group as it grows.
struct Group {
    joining: Joining,
    entries: Vec<Entry>,
    members: Vec<Member>,
    /// How many more bytes and items it may take.
    bytes: usize,
    items: usize,
}

impl Cutter<'_> {
    /// An error goes with the request that it is about, or with the whole pick if that is not known.
    pub fn cut(mut self, pick: Pick) -> (Cut, Option<Result<Outgoing>>) {
        let mut entries = match self.entries_of(&pick.item) {
            Ok(entries) if entries.is_empty() => return (Cut::default(), None),
            Ok(entries) => entries,
            Err(error) => return (Cut { request: Some(pick.item), ..Cut::default() }, Some(Err(error))),
        };
        let start =
            if pick.item.shape == Shape::Run { (pick.nth as usize).min(entries.len() - 1) } else { 0 };
        let from_start = entries.split_off(start);
        let (mut cut, outgoing) = match self.merge(pick, &from_start) {
            Ok(Some((cut, outgoing))) => (cut, Ok(outgoing)),
            other => {
                let request = part(&pick.item, &from_start[..1]);
                let cut = Cut {
                    request,
                    used: Vec::new(),
                    rest: Vec::from_iter(part(&pick.item, &from_start[1..])),
                };
                (cut, other.and_then(|_| self.alone(pick.item.lane, &from_start[0])))
            }
        };
        cut.rest.extend(part(&pick.item, &entries));
        if let (Some(item), Ok(outgoing)) = (&mut cut.request, &outgoing) {
            item.size = item.size.max(outgoing.request.body.len().try_into().unwrap_or(u32::MAX));
        }
        (cut, Some(outgoing))
    }

    fn alone(&mut self, lane: LaneId, entry: &Entry) -> Result<Outgoing> {
        let (request, pattern_id) = (self.database.request(lane, entry)?, self.pattern_of(lane)?);
        Ok(Outgoing { request, first: entry.clone(), pattern_id, was: None })
    }

    /// `None` if the first of the entries must go alone, as it came.
    fn merge(&mut self, pick: Pick, entries: &[Entry]) -> Result<Option<(Cut, Outgoing)>> {
        let Some(mut group) = self.begin(pick, &entries[0])? else { return Ok(None) };
        let (mut cut, mut run, mut entries) = (Cut::default(), pick.item, entries.to_vec());
        let mut taken = 1;
        loop {
            let end = self.end_before(&run);
            while entries
                .get(taken)
                .is_some_and(|entry| entry.position < end && self.add(&mut group, run.lane, entry))
            {
                taken += 1;
            }
            cut.rest.extend(part(&run, &entries[taken..]));
            let Some(next) = self.next_run(&run)?.filter(|_| taken == entries.len()) else { break };
            cut.used.push(next.position);
            (run, entries, taken) = (next, self.entries_of(&next)?, 0);
        }
        let Group { joining, entries, members, .. } = group;
        let first = entries[0].clone();
        let key = Digest::of(entries.iter().flat_map(|entry| entry.id.bytes()).collect::<Vec<_>>());
        let idempotency_key =
            if entries.len() == 1 { first.id.to_string() } else { hex::encode(&key.0[..16]) };
        let request =
            merge::join(&members, joining.format, &idempotency_key).context("it cannot be merged")?;
        let size = members.iter().enumerate().map(|(at, member)| member.size(at == 0)).sum::<usize>();
        let item = part(&pick.item, &entries).context("it is empty")?;
        let (was, number) = match first.state.group() {
            Some(number) => (None, number),
            None => (Some(pick.item.shape), key.short() as u32),
        };
        if was.is_some() {
            let form = Form::Group { number, joining };
            self.database.edit(item.span(), |entry| {
                Edit::Set(State { form: form.clone(), ..State::clone(&entry.state) })
            })?;
        }
        cut.request =
            Some(Item { shape: Shape::Group(number), size: size.try_into().unwrap_or(u32::MAX), ..item });
        Ok(Some((cut, Outgoing { request, first, pattern_id: self.pattern_of(item.lane)?, was })))
    }

    fn begin(&mut self, pick: Pick, first: &Entry) -> Result<Option<Group>> {
        let pattern_id = self.pattern_of(pick.item.lane)?;
        let may_merge = self
            .config
            .routes
            .iter()
            .any(|route| route.pattern_id == pattern_id && route.settings.merge.is_some());
        if first.state.form == Form::Alone || first.state.form == Form::Free && !may_merge {
            return Ok(None);
        }
        let request = self.database.request(pick.item.lane, first)?;
        let (joining, bytes, items) =
            match (&first.state.form, &self.config.for_request(pattern_id, &request.method).merge) {
                (Form::Group { joining, .. }, _) => (joining.clone(), usize::MAX, usize::MAX),
                (_, None) => return Ok(None),
                (_, Some(merge)) => {
                    let limit = match (pick.item.shape, pick.origin) {
                        // If it fails, it must be plain which request has.
                        (_, Origin::SecondOpinion) => 0,
                        (Shape::Run, _) => self.limit_for_new,
                        _ => self.limit,
                    };
                    (merge.joining.clone(), merge.max_size.min(limit), merge.max_items)
                }
            };
        Ok(Member::of(&request, arrival(first), &joining).map(|member| Group {
            joining,
            entries: vec![first.clone()],
            bytes: bytes.saturating_sub(member.size(true)),
            items: items.saturating_sub(member.count()),
            members: vec![member],
        }))
    }

    /// Returns whether it fits. One that cannot be read will say so when it has its own turn.
    fn add(&mut self, group: &mut Group, lane: LaneId, entry: &Entry) -> bool {
        if group.bytes == 0 || group.items == 0 || entry.state.form != group.entries[0].state.form {
            return false;
        }
        let member = self
            .database
            .request(lane, entry)
            .ok()
            .and_then(|request| Member::of(&request, arrival(entry), &group.joining));
        let fits = |member: &Member| {
            member.size(false) <= group.bytes
                && member.count() <= group.items
                && member.is_like(&group.members[0])
        };
        let Some(member) = member.filter(fits) else { return false };
        (group.bytes, group.items) = (group.bytes - member.size(false), group.items - member.count());
        group.entries.push(entry.clone());
        group.members.push(member.without_its_head());
        true
    }

    /// In an ordered queue, a group ends where another lane's request comes between.
    fn end_before(&self, run: &Item) -> Position {
        let next = self.waiting.range(run.position + 1..).next().filter(|_| self.is_ordered);
        next.map_or(Position::MAX, |(position, _)| *position)
    }

    fn next_run(&mut self, run: &Item) -> Result<Option<Item>> {
        let mut later = self.waiting.range(run.last + 1..).map(|(_, item)| *item).take(if self.is_ordered {
            1
        } else {
            LANES_PER_QUEUE
        });
        let Some(next) = later.find(|next| run.shape == Shape::Run && run.is_like(next)) else {
            return Ok(None);
        };
        Ok((self.database.before(run.lane, next.position)? == Some(run.last)).then_some(next))
    }

    fn entries_of(&mut self, item: &Item) -> Result<Vec<Entry>> {
        let mut entries = self.database.entries(item.span())?;
        entries.retain(|entry| entry.state.is_tried());
        Ok(entries)
    }

    fn pattern_of(&self, lane: LaneId) -> Result<u64> {
        Ok(Pattern::id_of(&self.database.directory.lane(lane).map(Arc::as_ref).context("it is gone")?.route))
    }
}

/// These of an item's requests.
pub fn part(item: &Item, entries: &[Entry]) -> Option<Item> {
    let (first, last) = entries.first().zip(entries.last())?;
    Some(Item {
        position: first.position,
        last: last.position,
        count: entries.len() as u32,
        size: first.size,
        ..*item
    })
}

fn arrival(entry: &Entry) -> Arrival<'_> {
    Arrival { time: entry.state.knew_time.then_some(entry.queued_at), id: &entry.id }
}
