//! Entering what came of each attempt: in the schedule at once, and in the database soon after.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::cut::part;
use super::{Place, UnderWay, Writer};
use crate::gateway::spool::answer::{Kind, Meaning, Verdict};
use crate::gateway::spool::database::{Database, Durability, Edit};
use crate::gateway::spool::entry::{Form, State};
use crate::gateway::spool::groups::{Sent, Sequel};
use crate::gateway::spool::messages::{Outcome, Ticket};
use crate::gateway::spool::request::QueueId;
use crate::gateway::spool::schedule::{Change, Fate, Item, Shape};

/// Dead letters' answers that may wait in memory for a disk that cannot be written.
const MAX_ANSWERS_HELD: usize = 64;
/// How many requests are marked between two looks at the agents that wait. A change counts as several, however small.
const SLICE: u32 = 4096;
const PER_CHANGE: u32 = 16;
/// What is kept of an answer once room is scarce.
const SHORT_ANSWER: usize = 200;

impl Writer {
    pub(super) fn settle(&mut self, ticket: Ticket, outcome: Outcome) {
        if self.under_way.get(&ticket.position).is_some_and(|sent| sent.serial == ticket.serial)
            && let Some(sent) = self.under_way.remove(&ticket.position)
            && let Err(error) = self.enter(&sent, outcome)
        {
            self.note(Err(error));
        }
    }

    fn enter(&mut self, sent: &UnderWay, Outcome { mut meaning, took }: Outcome) -> Result<()> {
        let UnderWay { item, pattern_id, is_outdated, .. } = *sent;
        meaning.blames_credential &= item.credential != 0;
        let verdict = meaning.verdict;
        self.upkeep.busy_at = Some(self.now);
        // A failure from before the operator's change says nothing about the request as it is now.
        let is_outdated = is_outdated && verdict.kind() != Kind::Stored;
        let meaning = Arc::new(if is_outdated { Meaning::default() } else { meaning });
        if verdict == Verdict::Delivered {
            self.stats.delivered += u64::from(item.count);
            self.channels.published.plain_routes.pin().insert(pattern_id);
        }
        let Some(place) = sent.place else {
            self.changes.extend((verdict == Verdict::Delivered).then(|| Change::last(item, &meaning)));
            return Ok(());
        };
        let reshaped = self.reshape(sent, place, &meaning);
        let is_paused = |writer: &Self| writer.queue_at(place).is_some_and(|queue| queue.pause().is_some());
        let was_paused = is_paused(self);
        let sink = &mut self.sinks[place.sink];
        sink.outages = if verdict.is_outage() { sink.outages.wrapping_add(1) } else { 0 };
        let parts = reshaped.as_ref().ok().copied().flatten();
        for mut change in sink.schedule.settle(item.position, parts, &meaning, took, self.now) {
            if self.stats.problem.is_some() && self.changes.len() > MAX_ANSWERS_HELD {
                change.cause = change.cause.brief();
            }
            // Deliveries go at once, since they free the space that dead letters need.
            if change.fate == Fate::Delivered { self.apply(&change)? } else { self.changes.push_back(change) }
        }
        if let Kind::Down | Kind::Doubtful = meaning.verdict.kind() {
            self.last_failures.insert((item.lane, item.position), meaning.why.as_str().into());
        }
        if is_outdated {
            self.refresh(item.span())?
                .into_iter()
                .for_each(|place| self.sinks[place.sink].schedule.start_afresh(place.queue));
        }
        if !was_paused && is_paused(self) && verdict.is_refusal() {
            tracing::warn!("a queue is paused, and is probed until the cloud accepts again: {}", meaning.why);
        }
        self.publish_queue(place.queue);
        reshaped.map(drop)
    }

    /// Settles the form in which it goes next. Returns its parts, if it is split.
    fn reshape(&mut self, sent: &UnderWay, place: Place, meaning: &Meaning) -> Result<Option<[Item; 2]>> {
        let UnderWay { item, was, sent_at, .. } = *sent;
        let database = self.database.as_mut().context("it is closed")?;
        let sequel =
            self.groups.after(Sent { queue: place.queue, item, was, at: sent_at }, meaning, self.now);
        let mut set_form = |form: Form| {
            database.edit(item.span(), |entry| match entry.state.form {
                Form::Alone | Form::Group { .. } if form != Form::Free => Edit::Keep,
                _ => Edit::Set(State { form: form.clone(), ..State::clone(&entry.state) }),
            })
        };
        match sequel {
            // Its route may come to merge later.
            Sequel::SameForm if meaning.may_be_stored() => drop(set_form(Form::Alone)?),
            Sequel::SameForm => {}
            Sequel::Free(shape) => {
                set_form(Form::Free)?;
                self.sinks[place.sink].schedule.set_shape(item.position, shape);
            }
            Sequel::Split(shape) => {
                set_form(Form::Free)?;
                let entries = database.entries(item.span())?;
                // One request is enough to show whether a credential is at fault. If the rest fails again, it was not.
                let (first, second) =
                    entries.split_at(if meaning.blames_credential && was == Some(Shape::Run) {
                        entries.len().min(1)
                    } else {
                        entries.len() / 2
                    });
                let item = Item { shape, ..item };
                return Ok(part(&item, first).zip(part(&item, second)).map(Into::into));
            }
        }
        Ok(None)
    }

    pub(super) fn live_success(&mut self, queue: QueueId, credential: u32) {
        if !self.is_rearranging() {
            self.sinks.iter_mut().for_each(|sink| sink.schedule.live_success(queue, credential, self.now));
        }
    }

    pub(super) fn has_unwritten(&self) -> bool {
        !self.changes.is_empty() || self.database.as_ref().is_some_and(Database::has_unwritten)
    }

    /// Writes a slice, and returns whether that worked. These need no sync: losing one to a power cut costs only a duplicate.
    pub(super) fn write_changes(&mut self) -> bool {
        if self.now < self.upkeep.next_write || !self.has_unwritten() {
            return false;
        }
        let mut write = || {
            // While the disk takes nothing, no more packs are held in memory for it.
            if self.stats.problem.is_some() {
                self.database.as_mut().context("it is closed")?.commit(Durability::Unsynced)?;
            }
            let mut work = 0;
            while work < SLICE
                && let Some(change) = self.changes.front()
            {
                work += change.item.count.max(PER_CHANGE);
                self.apply(&change.clone())?;
                self.changes.pop_front();
            }
            self.database.as_mut().context("it is closed")?.commit(Durability::Unsynced)
        };
        write().map_err(|error| self.cannot_write(error)).is_ok()
    }

    fn apply(&mut self, Change { item, fate, cause }: &Change) -> Result<()> {
        if *fate != Fate::Queued && !item.marks.may_revive {
            self.forget_failures(item.span());
        }
        let mut answer =
            (*fate == Fate::Dead).then(|| self.kept_of(&cause.answer, item)).filter(|kept| !kept.is_empty());
        let database = self.database.as_mut().context("it is closed")?;
        let (dead_before, mut why) = (database.directory.dead, None::<Arc<str>>);
        database.edit(item.span(), |entry| {
            let state = State { marks: item.marks, dead: None, ..State::clone(&entry.state) };
            if *fate != Fate::Dead {
                return if *fate == Fate::Delivered { Edit::Remove } else { Edit::Set(state) };
            }
            let why = why.get_or_insert_with(|| match item.count {
                count @ 2.. if cause.verdict == Verdict::Rejects => format!(
                    "{}, to {count} requests that were merged; the answer is kept with {}",
                    cause.why, entry.id
                )
                .into(),
                _ => cause.why.as_str().into(),
            });
            let state = State { dead: Some(why.clone()), ..state };
            match answer.take() {
                Some(answer) => Edit::SetWithAnswer(state, answer.into()),
                None => Edit::Set(state),
            }
        })?;
        let number = database.directory.dead;
        if number > dead_before && (number < 20 || dead_before.leading_zeros() > number.leading_zeros()) {
            tracing::warn!(
                "a queued request is now dead letter number {number}: {}; see `tollgate spool list --dead`",
                cause.why
            );
        }
        Ok(())
    }

    /// A dead letter keeps its whole answer only while the spool and the caller's share are under half full.
    fn kept_of<'a>(&self, answer: &'a str, item: &Item) -> &'a str {
        let Some((database, lane)) =
            self.database.as_ref().and_then(|database| Some((database, database.directory.lane(item.lane)?)))
        else {
            return "";
        };
        let (usage, config) = (&database.directory.usage, &self.config);
        let fits = |bytes: usize, part: u64| {
            let bytes = bytes as u64 + database.unwritten_answers();
            usage.beyond_share(lane.holder, bytes, config) == 0
                && usage.of(lane.holder) + bytes <= config.share.0 / part
                && usage.total + bytes <= config.max_size.0 / part
        };
        match () {
            () if fits(answer.len(), 2) => answer,
            () if fits(4 * SHORT_ANSWER, 1) => &answer[..answer.floor_char_boundary(SHORT_ANSWER)],
            () => "",
        }
    }

    pub(super) fn cannot_write(&mut self, error: anyhow::Error) {
        self.reserve.release();
        self.upkeep.next_write = self.now + Duration::from_millis(200);
        if let Some(database) = &self.database {
            let _ = database.file.checkpoint();
            if database.directory.is_empty() {
                // All that it holds has been delivered, and removing a file needs no space.
                self.remove_files();
            }
        }
        self.note(Err(error));
    }
}
