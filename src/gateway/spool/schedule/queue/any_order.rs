//! In a queue with no order, a request that fails is set aside, and the others go on.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::{Attempt, Change, Fate, Item, Origin, insert_sorted};
use crate::gateway::spool::answer::{Kind, Meaning};
use crate::gateway::spool::request::Position;

/// The wait before the next try, by a request's failures straight after a success. One more of those ends it.
const WAITS: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(1), Duration::from_secs(10)];
/// How long after a success a try still counts as straight after it.
const MOMENT: Duration = Duration::from_secs(2);
/// After a pause, this many requests are sent whatever they draw, so that a bad stretch hides no good ones.
const TRIED_AFTER_A_PAUSE: u32 = 1000;
/// A request that has failed in this many pauses is probably not their victim.
const PAUSES_FORGIVEN: u8 = 2;

#[derive(Default)]
pub struct AnyOrder {
    aside: BTreeMap<Position, Aside>,
    by_due: BTreeSet<(Duration, Position)>,
    /// Those that are shown as dead letters meanwhile, and those of them that have failed since the last success.
    shown_dead: usize,
    in_the_run: Vec<Position>,
    /// When the last answer came, if it was a success.
    last_success: Option<Duration>,
    /// That of the last request that succeeded.
    working_credential: Option<u32>,
    left_to_try: u32,
    probes: u32,
}

struct Aside {
    item: Item,
    due: Duration,
    /// Absent after a restart.
    cause: Option<Arc<Meaning>>,
}

impl AnyOrder {
    pub fn len(&self) -> usize {
        self.aside.len()
    }

    /// Those under way are included.
    pub fn shown_dead(&self) -> usize {
        self.shown_dead
    }

    pub fn oldest(&self) -> Option<Position> {
        self.aside
            .values()
            .take(1000)
            .find(|aside| !aside.item.marks.may_revive)
            .map(|aside| aside.item.position)
    }

    pub fn cause_of(&self, position: Position) -> Option<&Meaning> {
        self.aside.get(&position)?.cause.as_deref()
    }

    pub fn is_trying_everything(&self) -> bool {
        self.left_to_try > 0
    }

    pub fn resume(&mut self, item: Item) {
        self.set_aside(Aside { item, due: Duration::ZERO, cause: None });
    }

    pub fn forget(&mut self, position: Position) {
        self.remove(position);
    }

    /// What is set aside goes straight after a success, or else as a probe.
    pub fn ready_at(&self, probe_at: Option<Duration>, now: Duration) -> Option<Duration> {
        let due = self.by_due.first()?.0;
        if self.follows_a_success(due.max(now)) { Some(due) } else { probe_at.map(|at| at.max(due)) }
    }

    pub fn take(&mut self, waiting: &mut VecDeque<Item>, now: Duration) -> Option<(Item, Origin)> {
        let origin = if self.follows_a_success(now) { Origin::AfterSuccess } else { Origin::Queue };
        match self.by_due.first().copied() {
            Some((due, position)) if due <= now && origin == Origin::AfterSuccess => {
                Some((self.remove(position)?, origin))
            }
            _ if waiting.is_empty() => Some((self.take_probe(waiting)?, Origin::Probe)),
            _ => Some((waiting.pop_front()?, origin)),
        }
    }

    /// Probes take turns among all places, so that bad requests hide no good ones wherever they lie.
    pub fn take_probe(&mut self, waiting: &mut VecDeque<Item>) -> Option<Item> {
        self.probes += 1;
        // Steps of the golden ratio leave no wide gap, however few have been taken.
        let anywhere = (f64::from(self.probes / 2) * 0.618_034).fract();
        match self.probes % 4 {
            turn if waiting.is_empty() || turn == 3 && !self.aside.is_empty() => {
                let (first, last) = (self.aside.first_key_value()?.0, self.aside.last_key_value()?.0);
                let any =
                    *self.aside.range(first + ((last - first) as f64 * anywhere) as Position..).next()?.0;
                self.remove(if self.probes % 8 < 4 { self.by_due.first()?.1 } else { any })
            }
            1 => waiting.pop_back(),
            _ => waiting.remove((waiting.len() as f64 * anywhere) as usize),
        }
    }

    pub fn note_departure(&mut self, item: Item) {
        self.shown_dead += usize::from(item.marks.may_revive);
    }

    /// Returns whether a failure says something about the cloud, as that of a dead letter does not.
    pub fn settle(
        &mut self,
        Attempt { mut item, origin, .. }: Attempt,
        meaning: &Arc<Meaning>,
        waiting: &mut VecDeque<Item>,
        now: Duration,
        changes: &mut Vec<Change>,
    ) -> bool {
        let before = item.marks;
        self.shown_dead -= usize::from(before.may_revive);
        self.left_to_try = self.left_to_try.saturating_sub(1);
        match meaning.verdict.kind() {
            Kind::Stored | Kind::Bad => changes.push(Change::last(item, meaning)),
            Kind::NotSent if before.may_revive => self.resume(item),
            Kind::NotSent => insert_sorted(waiting, item),
            Kind::Down => {
                self.last_success = None;
                self.set_aside(Aside { item, due: now + WAITS[0], cause: Some(meaning.brief()) });
            }
            Kind::Doubtful => {
                self.last_success = None;
                item.marks.strikes += u8::from(origin == Origin::AfterSuccess);
                item.marks.may_revive |= meaning.verdict.is_refusal() && origin != Origin::Live;
                let others = self.take_all_under_its_credential(item, meaning, waiting);
                self.fail(item, item.marks != before, meaning, now, changes);
                let brief = meaning.brief();
                for other in others {
                    self.fail(Item { marks: item.marks, ..other }, true, &brief, now, changes);
                }
            }
        }
        !before.may_revive && item.marks.pauses < PAUSES_FORGIVEN
    }

    /// The requests that failed in a pause were its victims, and take their places again.
    pub fn succeeded(
        &mut self,
        credential: u32,
        was_paused: bool,
        waiting: &mut VecDeque<Item>,
        now: Duration,
    ) {
        (self.last_success, self.working_credential) = (Some(now), Some(credential));
        self.in_the_run.clear();
        if !was_paused {
            return;
        }
        self.left_to_try = TRIED_AFTER_A_PAUSE;
        let is_victim = |item: &Item| !item.marks.may_revive && item.marks.pauses < PAUSES_FORGIVEN;
        let victims = Vec::from_iter(self.aside.values().map(|aside| aside.item).filter(is_victim));
        for mut item in victims {
            self.remove(item.position);
            item.marks.pauses += 1;
            waiting.push_back(item);
        }
        waiting.make_contiguous().sort_by_key(|item| item.position);
    }

    /// A paused queue's requests are no dead letters.
    pub fn spare_the_run(&mut self, changes: &mut Vec<Change>) {
        for position in std::mem::take(&mut self.in_the_run) {
            if let Some(Aside { item, .. }) =
                self.aside.get_mut(&position).filter(|aside| aside.item.marks.may_revive)
            {
                (item.marks.may_revive, item.marks.is_paused) = (false, true);
                self.shown_dead -= 1;
                changes.push(Change { item: *item, fate: Fate::Queued, cause: None });
            }
        }
    }

    fn fail(
        &mut self,
        item: Item,
        has_changed: bool,
        cause: &Arc<Meaning>,
        now: Duration,
        changes: &mut Vec<Change>,
    ) {
        let Some(wait) = WAITS.get(usize::from(item.marks.strikes)) else {
            return changes.push(Change::last(item, cause));
        };
        if has_changed {
            let fate = if item.marks.may_revive { Fate::Dead } else { Fate::Queued };
            changes.push(Change { item, fate, cause: Some(cause.clone()) });
            self.in_the_run.extend((item.marks.pauses < PAUSES_FORGIVEN).then_some(item.position));
        }
        self.set_aside(Aside { item, due: now + *wait, cause: Some(cause.brief()) });
    }

    /// A 401 is taken for all that came with that token, once a request with another has succeeded.
    fn take_all_under_its_credential(
        &mut self,
        item: Item,
        meaning: &Meaning,
        waiting: &mut VecDeque<Item>,
    ) -> Vec<Item> {
        let mut all = Vec::new();
        if meaning.blames_credential
            && self.working_credential.is_some_and(|working| working != item.credential)
        {
            let is_under_it = |other: &Item| other.credential == item.credential;
            all.extend(self.aside.values().map(|aside| aside.item).filter(is_under_it));
            all.retain(|other| {
                other.marks.strikes < item.marks.strikes && self.remove(other.position).is_some()
            });
            all.extend(waiting.iter().copied().filter(is_under_it));
            waiting.retain(|other| !is_under_it(other));
        }
        all
    }

    fn follows_a_success(&self, now: Duration) -> bool {
        self.last_success.is_some_and(|at| now <= at + MOMENT)
    }

    fn set_aside(&mut self, aside: Aside) {
        self.remove(aside.item.position);
        self.shown_dead += usize::from(aside.item.marks.may_revive);
        self.by_due.insert((aside.due, aside.item.position));
        self.aside.insert(aside.item.position, aside);
    }

    fn remove(&mut self, position: Position) -> Option<Item> {
        let Aside { item, due, .. } = self.aside.remove(&position)?;
        self.by_due.remove(&(due, position));
        self.shown_dead -= usize::from(item.marks.may_revive);
        Some(item)
    }
}
