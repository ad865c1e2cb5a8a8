//! In a queue with no order, a request that fails is set aside, and the others go on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Attempt, Change, Item, MOMENT, Origin, Pick, RUN, Waiting};
use crate::base::backoff::Backoff;
use crate::gateway::spool::answer::{Kind, Meaning};
use crate::gateway::spool::request::{Marks, Position};

/// The wait before the next try, by a request's failures straight after a success. One more of those ends it.
const WAITS: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(1), Duration::from_secs(10)];
const TURNED_AWAY: Backoff = Backoff::new(WAITS[0], Duration::from_secs(60));
/// One success speaks against this many requests at most, or a few of them could end a whole backlog.
const TRIES_PER_SUCCESS: u8 = 3;
/// After a pause, this many requests are sent whatever they draw, so that a bad stretch hides no good ones.
const SWEEP: u32 = 1000;
/// A request that has been through this many sweeps is probably no victim of an outage.
const MOST_SWEEPS: u8 = 2;
/// Requests that have failed this often take equal turns.
const MANY_FAILURES: u8 = 4;

#[derive(Default)]
pub struct AnyOrder {
    /// Whichever has failed least comes first, and then whichever may be tried again first.
    aside: BTreeMap<(u8, Duration, Position), Item>,
    /// Those of them that are shown as dead letters meanwhile.
    shown_dead: usize,
    /// When the last answer came, if it was a success, and how many more tries count as straight after it.
    last_success: Option<(Duration, u8)>,
    /// That of the last request that succeeded.
    working_credential: Option<u32>,
    left_to_sweep: u32,
    probes: u32,
    /// Since the last success.
    has_probed: bool,
}

impl AnyOrder {
    pub fn is_empty(&self) -> bool {
        self.aside.is_empty()
    }

    /// Whether any is not shown as a dead letter.
    pub fn has_queued(&self) -> bool {
        self.aside.len() > self.shown_dead
    }

    pub fn items(&self) -> impl Iterator<Item = &Item> {
        self.aside.values()
    }

    /// What is set aside goes straight after a success, or else as a probe.
    pub fn ready_at(&self, probe_at: Option<Duration>, now: Duration) -> Option<Duration> {
        let &(_, due, _) = self.aside.keys().next()?;
        if self.follows_a_success(due.max(now)) { Some(due) } else { probe_at.map(|at| at.max(due)) }
    }

    pub fn take(&mut self, waiting: &mut Waiting, now: Duration) -> Option<Pick> {
        let origin = if self.follows_a_success(now) { Origin::AfterSuccess } else { Origin::Queue };
        self.last_success.iter_mut().for_each(|(_, left)| *left = left.saturating_sub(1));
        match self.aside.keys().next() {
            Some((_, due, _)) if *due <= now && origin == Origin::AfterSuccess => {
                Some(self.take_nth(0)?.whole(origin))
            }
            _ if waiting.is_empty() => self.take_probe(waiting),
            _ => Some(waiting.pop_first()?.1.whole(origin)),
        }
    }

    /// Probes take turns among all places, so that bad requests hide no good ones wherever they lie.
    pub fn take_probe(&mut self, waiting: &mut Waiting) -> Option<Pick> {
        (self.probes, self.has_probed) = (self.probes + 1, true);
        // Steps of the golden ratio leave no wide gap, however few have been taken.
        let share = (f64::from(self.probes / 2) * 0.618_034).fract();
        let anywhere = |count: usize| (count as f64 * share) as usize;
        let count = || waiting.values().map(|item| item.count as usize).sum::<usize>();
        let mut nth = match self.probes % 4 {
            // It was only turned away for the moment.
            0 | 1 if self.aside.values().next().is_some_and(|item| item.failures == 0) => None,
            3 if !self.aside.is_empty() => None,
            _ if waiting.is_empty() => None,
            1 => Some(count() - 1),
            _ => Some(anywhere(count())),
        };
        let Some(nth) = &mut nth else {
            let index = if self.probes % 8 == 7 { anywhere(self.aside.len()) } else { 0 };
            return Some(self.take_nth(index)?.whole(Origin::Probe));
        };
        let holds_it = |item: &&Item| nth.checked_sub(item.count as usize).map(|rest| *nth = rest).is_none();
        let item = *waiting.values().find(holds_it)?;
        waiting.remove(&item.position);
        Some(Pick { item, nth: *nth as u32, origin: Origin::Probe })
    }

    /// A group has failed, and is split.
    pub fn note_failure(&mut self) {
        (self.last_success, self.left_to_sweep) = (None, self.left_to_sweep.saturating_sub(1));
    }

    pub fn is_sweeping(&self) -> bool {
        self.left_to_sweep > 0
    }

    pub fn settle(
        &mut self,
        Attempt { item, origin, .. }: Attempt,
        cause: &Arc<Meaning>,
        waiting: &mut Waiting,
        now: Duration,
    ) -> Vec<Change> {
        self.left_to_sweep = self.left_to_sweep.saturating_sub(1);
        match item.blame(cause) {
            Kind::Stored | Kind::Bad => return vec![Change::last(item, cause)],
            Kind::NotSent if item.marks.may_revive => self.set_aside(item, Duration::ZERO),
            Kind::NotSent => drop(waiting.insert(item.position, item)),
            Kind::Down => {
                self.last_success = None;
                // A few such answers end a sweep, as they would pause the queue.
                self.left_to_sweep = self.left_to_sweep.saturating_sub(SWEEP / RUN);
                let deferrals = item.deferrals.saturating_add((origin == Origin::AfterSuccess).into());
                // It is not blamed, so it goes first, unless it has just had its turn as a probe.
                let failures = if origin == Origin::Probe { item.failures.max(1) } else { deferrals / 3 };
                self.set_aside(
                    Item { failures, deferrals, ..item },
                    now + TURNED_AWAY.after(deferrals.into()),
                );
            }
            Kind::Doubtful => {
                self.last_success = None;
                let mut marks = item.marks;
                marks.strikes += u8::from(origin == Origin::AfterSuccess);
                marks.may_revive |= cause.verdict.is_refusal() && origin != Origin::Live;

                let mut blamed = vec![item];
                // A 401 is taken for all that came with that token, once a request with another has succeeded.
                if cause.blames_credential
                    && self.working_credential.is_some_and(|own| own != item.credential)
                {
                    let is_blamed = |other: &Item| other.credential == item.credential;
                    blamed.extend(
                        self.take_out(|other| is_blamed(other) && other.marks.strikes < marks.strikes),
                    );
                    blamed
                        .extend(waiting.extract_if(.., |_, other| is_blamed(other)).map(|(_, other)| other));
                }
                return blamed.into_iter().filter_map(|item| self.mark(item, marks, cause, now)).collect();
            }
        }
        Vec::new()
    }

    /// A paused queue's requests are no dead letters.
    pub fn spare(&mut self, cause: &Arc<Meaning>) -> Vec<Change> {
        let shown_dead = std::mem::take(&mut self.shown_dead);
        let spare = |item: &mut Item| {
            (item.marks.may_revive, item.marks.is_paused) = (false, true);
            Change::marked(*item, cause)
        };
        self.aside
            .values_mut()
            .rev()
            .filter(|item| item.marks.may_revive)
            .take(shown_dead)
            .map(spare)
            .collect()
    }

    /// After a pause, its victims take their places again, and all are swept.
    pub fn succeeded(&mut self, credential: u32, was_paused: bool, waiting: &mut Waiting, now: Duration) {
        (self.last_success, self.working_credential) = (Some((now, TRIES_PER_SUCCESS)), Some(credential));
        if was_paused {
            self.left_to_sweep = SWEEP;
            for item in self.take_out(|item| !item.marks.may_revive && item.sweeps < MOST_SWEEPS) {
                waiting.insert(item.position, Item { sweeps: item.sweeps + 1, ..item });
            }
        }
        // How often a request failed while nothing succeeded says nothing against it.
        if std::mem::take(&mut self.has_probed) {
            for item in self.take_out(|item| item.failures > 1 && item.marks.strikes == 0) {
                self.set_aside(Item { failures: 1, ..item }, Duration::ZERO);
            }
        }
    }

    pub fn set_aside(&mut self, item: Item, due: Duration) {
        self.shown_dead += usize::from(item.marks.may_revive);
        self.aside.insert((item.failures.min(MANY_FAILURES), due, item.position), item);
    }

    pub fn take_out(&mut self, is_wanted: impl Fn(&Item) -> bool) -> Vec<Item> {
        let taken =
            Vec::from_iter(self.aside.extract_if(.., |_, item| is_wanted(item)).map(|(_, item)| item));
        self.shown_dead -= taken.iter().filter(|item| item.marks.may_revive).count();
        taken
    }

    fn mark(&mut self, before: Item, marks: Marks, cause: &Arc<Meaning>, now: Duration) -> Option<Change> {
        let item = Item { marks, failures: before.failures.saturating_add(1), ..before };
        let Some(wait) = WAITS.get(usize::from(marks.strikes)) else {
            return Some(Change::last(item, cause));
        };
        self.set_aside(item, now + *wait);
        (marks != before.marks).then(|| Change::marked(item, cause))
    }

    fn take_nth(&mut self, index: usize) -> Option<Item> {
        let item = self.aside.remove(&self.aside.keys().nth(index).copied()?)?;
        self.shown_dead -= usize::from(item.marks.may_revive);
        Some(item)
    }

    fn follows_a_success(&self, now: Duration) -> bool {
        self.last_success.is_some_and(|(at, left)| left > 0 && now <= at + MOMENT)
    }
}
