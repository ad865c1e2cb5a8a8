//! One credential's requests on one route: what holds whether or not they are ordered.

mod any_order;
mod in_order;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use self::any_order::AnyOrder;
use self::in_order::InOrder;
use super::item::{Attempt, Change, Cut, Item, Origin, Pick};
use super::throttle::Throttle;
use super::timing::Probing;
use crate::gateway::spool::answer::{Kind, Meaning};
use crate::gateway::spool::entry::Span;
use crate::gateway::spool::request::Position;

/// This many failures in a row pause a queue.
const RUN: u32 = 3;
/// So does a `Retry-After` that is longer than this.
const LONG_WAIT: Duration = Duration::from_secs(5);
/// How long an answer still says how the cloud is just now.
const MOMENT: Duration = Duration::from_secs(2);

/// A queue has several lanes only if it serves several routes or keys.
pub const LANES_PER_QUEUE: usize = 8;

pub type Waiting = BTreeMap<Position, Item>;

pub struct Queue {
    waiting: Waiting,
    under_way: Vec<Attempt>,
    rule: Rule,
    state: State,
    probing: Probing,
    throttle: Throttle,
}

/// What a failure does to a request.
enum Rule {
    AnyOrder(AnyOrder),
    InOrder(InOrder),
}

enum State {
    Flowing {
        failures_in_a_row: u32,
    },
    /// It sends only probes.
    Paused(Pause),
}

pub struct Pause {
    pub since: Duration,
    pub cause: Arc<Meaning>,
}

const FLOWING: State = State::Flowing { failures_in_a_row: 0 };

impl Queue {
    pub fn new(is_ordered: bool) -> Self {
        let rule =
            if is_ordered { Rule::InOrder(InOrder::Fine) } else { Rule::AnyOrder(AnyOrder::default()) };
        let (waiting, under_way, probing, throttle) = Default::default();
        Self { waiting, under_way, rule, state: FLOWING, probing, throttle }
    }

    pub fn is_ordered(&self) -> bool {
        matches!(self.rule, Rule::InOrder(_))
    }

    pub fn pause(&self) -> Option<&Pause> {
        if let State::Paused(pause) = &self.state { Some(pause) } else { None }
    }

    /// Whether it has requests that are not shown as dead letters.
    pub fn has_backlog(&self) -> bool {
        !self.waiting.is_empty()
            || self.under_way.iter().any(|sent| !sent.item.marks.may_revive)
            || self.aside().is_some_and(AnyOrder::has_queued)
    }

    pub fn backlog(&self) -> impl Iterator<Item = &Item> {
        let others = self
            .under_way
            .iter()
            .map(|sent| &sent.item)
            .chain(self.aside().into_iter().flat_map(AnyOrder::items));
        self.waiting.values().chain(others.filter(|item| !item.marks.may_revive))
    }

    pub fn is_finished(&self) -> bool {
        self.waiting.is_empty() && self.under_way.is_empty() && self.aside().is_none_or(AnyOrder::is_empty)
    }

    /// Takes in queued requests, or dead letters that are still being tried. `follows` is the request before them in their lane.
    pub fn add(&mut self, item: Item, follows: Option<Position>) {
        if let Rule::InOrder(rule) = &mut self.rule {
            rule.note_arrival(item, &self.waiting);
        }
        let mut earlier = self.waiting.range_mut(..item.position).rev().take(LANES_PER_QUEUE);
        if !earlier.any(|(_, earlier)| Some(earlier.last) == follows && earlier.extend(&item)) {
            self.put(item);
        }
    }

    /// Takes out whatever overlaps the span, and returns the span of all that. What is under way stays so.
    pub fn remove(&mut self, span: Span) -> Span {
        let overlaps = |item: &Item| item.span().overlaps(span);
        let aside =
            if let Rule::AnyOrder(rule) = &mut self.rule { rule.take_out(overlaps) } else { Vec::new() };
        let waiting = self.waiting.extract_if(..=span.last, |_, item| overlaps(item)).map(|(_, item)| item);
        waiting.chain(aside).fold(span, |all, item| all.with(item.span()))
    }

    /// The operator has mended something.
    pub fn start_afresh(&mut self) {
        (self.state, self.probing) = (FLOWING, Probing::default());
    }

    /// When its next request may go, if it has one that could. `busy` counts those that take up its window.
    pub fn ready_at(&self, busy: usize, now: Duration) -> Option<Duration> {
        let is_probing = self.under_way.iter().any(|attempt| attempt.origin == Origin::Probe);
        let probe_at = (!is_probing).then_some(self.probing.next);
        let own = match &self.rule {
            Rule::InOrder(_) if !self.under_way.is_empty() || self.waiting.is_empty() => None,
            Rule::InOrder(InOrder::Asking(_)) => return Some(self.throttle.not_before),
            Rule::InOrder(rule) => Some(rule.opinion_due().min(self.probing.next)),
            Rule::AnyOrder(rule) if rule.is_empty() && self.waiting.is_empty() => None,
            Rule::AnyOrder(_) if self.pause().is_some() => probe_at,
            Rule::AnyOrder(_) if busy >= self.throttle.window() => None,
            Rule::AnyOrder(_) if !self.waiting.is_empty() => Some(Duration::ZERO),
            Rule::AnyOrder(rule) => rule.ready_at(probe_at, now),
        };
        Some(own?.max(self.throttle.ready_at()))
    }

    /// Its next request is a second opinion, which must leave at once or not at all.
    pub fn is_in_a_hurry(&self) -> bool {
        matches!(self.rule, Rule::InOrder(InOrder::Asking(_)))
    }

    /// The next request, once [`Self::ready_at`] has come.
    pub fn take(&mut self, now: Duration, cut: impl FnOnce(Pick, &Waiting) -> Cut) -> Option<Attempt> {
        let mut pick = match (&mut self.rule, &self.state) {
            (Rule::InOrder(rule), _) => rule.take(&mut self.waiting, now)?,
            (Rule::AnyOrder(rule), State::Paused(_)) => rule.take_probe(&mut self.waiting)?,
            (Rule::AnyOrder(rule), _) => rule.take(&mut self.waiting, now)?,
        };
        if pick.origin == Origin::Queue && self.pause().is_some() {
            pick.origin = Origin::Probe;
        }
        let Cut { request, used, rest } = cut(pick, &self.waiting);
        for position in &used {
            self.waiting.remove(position);
        }
        rest.into_iter().for_each(|item| self.put(item));
        self.throttle.sent(now);
        Some(self.begin(request?, pick.origin, now))
    }

    pub fn begin(&mut self, item: Item, origin: Origin, sent_at: Duration) -> Attempt {
        *self.under_way.push_mut(Attempt { item, sent_at, origin })
    }

    /// `parts` take the place of a group that is split.
    pub fn settle(
        &mut self,
        attempt: Attempt,
        parts: Option<[Item; 2]>,
        cause: &Arc<Meaning>,
        now: Duration,
        rng: &mut fastrand::Rng,
    ) -> Vec<Change> {
        self.under_way.retain(|other| other.item.position != attempt.item.position);
        let kind = cause.verdict.kind();
        if let Kind::Down | Kind::Doubtful = kind {
            self.count_failure(attempt, cause, now);
        }
        let mut changes = Vec::new();
        match (&mut self.rule, parts) {
            (Rule::AnyOrder(rule), None) => changes = rule.settle(attempt, cause, &mut self.waiting, now),
            (Rule::InOrder(rule), None) => changes = rule.settle(attempt, cause, &mut self.waiting, now),
            (Rule::AnyOrder(rule), Some(_)) => rule.note_failure(),
            (Rule::InOrder(rule), Some(_)) => *rule = InOrder::Fine,
        }
        parts.into_iter().flatten().for_each(|part| self.put(part));
        if cause.verdict.is_refusal() && self.pause().is_some() {
            if let Rule::AnyOrder(rule) = &mut self.rule {
                changes.extend(rule.spare(cause));
            }
            if let Some(first) =
                self.waiting.values_mut().next().filter(|first| changes.is_empty() && !first.marks.is_paused)
            {
                first.marks.is_paused = true;
                changes.push(Change::marked(*first, cause));
            }
        }
        match kind {
            Kind::Stored => {
                self.probing = Probing::default();
                self.succeeded(attempt.item.credential, attempt.sent_at, now);
            }
            // The cloud is there, so the next probe need not wait.
            Kind::Bad => self.probing.next = now,
            Kind::Down | Kind::Doubtful => self.probing.failed(self.has_backlog(), now, rng),
            Kind::NotSent => {}
        }
        changes
    }

    /// A request has succeeded: a queued one, or a live one of the same credential and route.
    pub fn succeeded(&mut self, credential: u32, sent_at: Duration, now: Duration) {
        self.throttle.succeeded();
        let paused_since = self.pause().map(|pause| pause.since);
        // One that left before the trouble began says nothing about its end.
        if paused_since > Some(sent_at) || self.throttle.must_wait(now) {
            return;
        }
        self.state = FLOWING;
        if let Some(since) = paused_since {
            self.probing = Probing::default();
            if now > since + LONG_WAIT {
                self.throttle.forget_the_load();
            }
        }
        if let Rule::AnyOrder(rule) = &mut self.rule {
            rule.succeeded(credential, paused_since.is_some(), &mut self.waiting, now);
        }
    }

    fn count_failure(&mut self, attempt: Attempt, cause: &Arc<Meaning>, now: Duration) {
        self.throttle.failed(attempt, cause, self.under_way.len() + 1, now);
        let is_doubtful = cause.verdict.kind() == Kind::Doubtful;
        let sweeps_on = !self.waiting.is_empty() && self.aside().is_some_and(AnyOrder::is_sweeping);
        match &mut self.state {
            State::Paused(pause) => pause.cause = cause.clone(),
            State::Flowing { failures_in_a_row } => {
                if is_doubtful && attempt.item.failures == 0 {
                    // This is new trouble, however seldom old dead letters are tried by now.
                    self.probing = Probing::default();
                }
                // That a dead letter fails again says nothing about the cloud.
                *failures_in_a_row += u32::from(!(is_doubtful && attempt.item.marks.may_revive));
                if *failures_in_a_row >= RUN && !sweeps_on || cause.retry_after > Some(LONG_WAIT) {
                    self.state = State::Paused(Pause { since: now, cause: cause.clone() });
                }
            }
        }
    }

    fn put(&mut self, item: Item) {
        match &mut self.rule {
            Rule::AnyOrder(rule) if item.marks.may_revive => rule.set_aside(item, Duration::ZERO),
            _ => drop(self.waiting.insert(item.position, item)),
        }
    }

    fn aside(&self) -> Option<&AnyOrder> {
        if let Rule::AnyOrder(rule) = &self.rule { Some(rule) } else { None }
    }
}
