//! One credential's requests on one route: what holds whether or not they are ordered.

mod any_order;
mod in_order;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use self::any_order::AnyOrder;
use self::in_order::InOrder;
use super::item::{Attempt, Change, Item, Origin};
use super::throttle::Throttle;
use super::timing::Probing;
use crate::gateway::spool::answer::{Kind, Meaning};
use crate::gateway::spool::request::Position;

/// This many failures in a row pause a queue.
const RUN: u32 = 3;
/// So does a `Retry-After` that is longer than this.
const LONG_WAIT: Duration = Duration::from_secs(5);
/// How long an answer still says how the cloud is just now.
const MOMENT: Duration = Duration::from_secs(2);

type Waiting = BTreeMap<Position, Item>;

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

    /// Its requests that are not shown as dead letters.
    pub fn len(&self) -> usize {
        self.waiting.len() + self.sent().count() + self.aside().map_or(0, AnyOrder::queued)
    }

    pub fn is_finished(&self) -> bool {
        self.waiting.is_empty() && self.under_way.is_empty() && self.aside().is_none_or(AnyOrder::is_empty)
    }

    pub fn oldest(&self) -> Option<Position> {
        let others = self.sent().chain(self.aside().and_then(AnyOrder::oldest));
        self.waiting.keys().next().copied().into_iter().chain(others).min()
    }

    /// Takes in a queued request, or a dead letter that is still being tried.
    pub fn add(&mut self, item: Item) {
        match &mut self.rule {
            Rule::AnyOrder(rule) if item.marks.may_revive => return rule.set_aside(item, Duration::ZERO),
            Rule::AnyOrder(_) => {}
            Rule::InOrder(rule) => rule.note_arrival(item, &self.waiting),
        }
        self.waiting.insert(item.position, item);
    }

    /// `positions` are sorted. Those that are under way stay so.
    pub fn remove(&mut self, positions: &[Position]) {
        let is_elsewhere = positions.iter().filter(|at| self.waiting.remove(at).is_none()).count() > 0;
        if let (Rule::AnyOrder(rule), true) = (&mut self.rule, is_elsewhere) {
            rule.take_out(|item| positions.binary_search(&item.position).is_ok());
        }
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
    pub fn take(&mut self, now: Duration) -> Option<Attempt> {
        let (item, origin) = match (&mut self.rule, &self.state) {
            (Rule::InOrder(rule), _) => rule.take(&mut self.waiting, now)?,
            (Rule::AnyOrder(rule), State::Paused(_)) => (rule.take_probe(&mut self.waiting)?, Origin::Probe),
            (Rule::AnyOrder(rule), _) => rule.take(&mut self.waiting, now)?,
        };
        self.throttle.sent(now);
        let origin = if origin == Origin::Queue && self.pause().is_some() { Origin::Probe } else { origin };
        Some(self.begin(item, origin, now))
    }

    pub fn begin(&mut self, item: Item, origin: Origin, sent_at: Duration) -> Attempt {
        *self.under_way.push_mut(Attempt { item, sent_at, origin })
    }

    pub fn settle(
        &mut self,
        attempt: Attempt,
        cause: &Arc<Meaning>,
        now: Duration,
        rng: &mut fastrand::Rng,
    ) -> Vec<Change> {
        self.under_way.retain(|other| other.item.position != attempt.item.position);
        let kind = cause.verdict.kind();
        if let Kind::Down | Kind::Doubtful = kind {
            self.count_failure(attempt, cause, now);
        }
        let mut changes = match &mut self.rule {
            Rule::AnyOrder(rule) => rule.settle(attempt, cause, &mut self.waiting, now),
            Rule::InOrder(rule) => rule.settle(attempt, cause, &mut self.waiting, now),
        };
        if cause.verdict.is_refusal() && self.pause().is_some() {
            match (&mut self.rule, self.waiting.values_mut().next()) {
                (Rule::AnyOrder(rule), _) => changes.extend(rule.spare(cause)),
                (_, Some(first)) if !first.marks.is_paused => {
                    first.marks.is_paused = true;
                    changes.push(Change::marked(*first, cause));
                }
                _ => {}
            }
        }
        match kind {
            Kind::Stored => {
                self.probing = Probing::default();
                self.succeeded(attempt.item.credential, attempt.sent_at, now);
            }
            // The cloud is there, so the next probe need not wait.
            Kind::Bad => self.probing.next = now,
            Kind::Down | Kind::Doubtful => self.probing.failed(self.len() > 0, now, rng),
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

    /// What is under way, and not shown as a dead letter.
    fn sent(&self) -> impl Iterator<Item = Position> {
        self.under_way.iter().filter(|sent| !sent.item.marks.may_revive).map(|sent| sent.item.position)
    }

    fn aside(&self) -> Option<&AnyOrder> {
        if let Rule::AnyOrder(rule) = &self.rule { Some(rule) } else { None }
    }
}
