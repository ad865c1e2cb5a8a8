//! One credential's requests on one route: what holds whether or not they are ordered.

mod any_order;
mod in_order;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use self::any_order::AnyOrder;
use self::in_order::InOrder;
use super::throttle::Throttle;
use super::timing::Probing;
use crate::gateway::spool::answer::{Kind, Meaning};
use crate::gateway::spool::request::{Marks, Position};

/// This many failures in a row pause a queue.
const RUN: u32 = 3;
/// So does a `Retry-After` that is longer than this.
const LONG_WAIT: Duration = Duration::from_secs(5);

/// All that memory holds of a request that has not failed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Item {
    pub position: Position,
    pub size: u32,
    /// The same for requests that came with one key or token.
    pub credential: u32,
    pub marks: Marks,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Delivered,
    Queued,
    Dead,
}

/// What has become of a request, to be written to disk.
pub struct Change {
    pub item: Item,
    pub fate: Fate,
    /// The answer that it is about.
    pub cause: Option<Arc<Meaning>>,
}

/// A request that is under way.
#[derive(Clone, Copy)]
pub struct Attempt {
    pub item: Item,
    pub sent_at: Duration,
    pub origin: Origin,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// It was sent as it arrived, and queued meanwhile.
    Live,
    Queue,
    /// It left straight after a success, so a failure is likely its own.
    AfterSuccess,
    Probe,
}

/// While it lasts, the queue sends only probes.
pub struct Pause {
    pub since: Duration,
    pub cause: Arc<Meaning>,
}

enum Failures {
    AnyOrder(AnyOrder),
    InOrder(InOrder),
}

pub struct Queue {
    /// Oldest first.
    waiting: VecDeque<Item>,
    failures: Failures,
    pub pause: Option<Pause>,
    /// Failures since the last success.
    run: u32,
    under_way: usize,
    probes_under_way: usize,
    probing: Probing,
    throttle: Throttle,
}

impl Queue {
    pub fn new(is_ordered: bool) -> Self {
        Self {
            waiting: VecDeque::new(),
            failures: if is_ordered {
                Failures::InOrder(InOrder::default())
            } else {
                Failures::AnyOrder(AnyOrder::default())
            },
            pause: None,
            run: 0,
            under_way: 0,
            probes_under_way: 0,
            probing: Probing::default(),
            throttle: Throttle::default(),
        }
    }

    pub fn is_ordered(&self) -> bool {
        matches!(self.failures, Failures::InOrder(_))
    }

    /// Its requests that are not shown as dead letters.
    pub fn len(&self) -> usize {
        let in_hand = self.waiting.len() + self.under_way;
        self.aside().map_or(in_hand, |aside| in_hand + aside.len() - aside.shown_dead())
    }

    pub fn is_finished(&self) -> bool {
        self.waiting.len() + self.under_way + self.aside().map_or(0, AnyOrder::len) == 0
    }

    pub fn oldest(&self) -> Option<Position> {
        self.waiting
            .front()
            .map(|item| item.position)
            .into_iter()
            .chain(self.aside().and_then(AnyOrder::oldest))
            .min()
    }

    pub fn last_failure(&self, position: Position) -> Option<&Meaning> {
        match &self.failures {
            Failures::AnyOrder(aside) => aside.cause_of(position),
            Failures::InOrder(front) => front.cause_of(position),
        }
    }

    /// Takes in queued requests, or dead letters that are still being tried. Each replaces one that waits at its position.
    pub fn add(&mut self, items: impl IntoIterator<Item = Item>) {
        let mut late = Vec::new();
        for item in items {
            match &mut self.failures {
                Failures::AnyOrder(aside) if item.marks.may_revive => {
                    aside.resume(item);
                    continue;
                }
                Failures::AnyOrder(aside) => aside.forget(item.position),
                Failures::InOrder(front) => front.note_arrival(&self.waiting, item),
            }
            match self.waiting.binary_search_by_key(&item.position, |other| other.position) {
                Ok(at) => self.waiting[at] = item,
                Err(at) if at == self.waiting.len() => self.waiting.push_back(item),
                Err(_) => late.push(item),
            }
        }
        if !late.is_empty() {
            self.waiting.extend(late);
            self.waiting.make_contiguous().sort_by_key(|item| item.position);
        }
    }

    /// `positions` are sorted.
    pub fn remove(&mut self, positions: &[Position]) {
        self.waiting.retain(|item| positions.binary_search(&item.position).is_err());
        if let Failures::AnyOrder(aside) = &mut self.failures {
            positions.iter().for_each(|position| aside.forget(*position));
        }
    }

    /// The operator has mended something.
    pub fn start_afresh(&mut self) {
        (self.pause, self.run, self.probing) = (None, 0, Probing::default());
    }

    /// When its next request may go, if it has one that could. `busy` counts those that take up its window.
    pub fn ready_at(&self, busy: usize, now: Duration) -> Option<Duration> {
        let probe_at = Some(self.probing.next).filter(|_| self.probes_under_way == 0);
        let own = match &self.failures {
            Failures::InOrder(_) if self.under_way > 0 || self.waiting.is_empty() => None,
            Failures::InOrder(front) => Some(front.ready_at(self.probing.next)),
            Failures::AnyOrder(aside) if self.pause.is_some() => {
                probe_at.filter(|_| self.waiting.len() + aside.len() > 0)
            }
            Failures::AnyOrder(_) if busy >= self.throttle.window() => None,
            Failures::AnyOrder(_) if !self.waiting.is_empty() => Some(Duration::ZERO),
            Failures::AnyOrder(aside) => aside.ready_at(probe_at, now),
        };
        Some(own?.max(self.throttle.ready_at()))
    }

    /// The next request, once [`Self::ready_at`] has come.
    pub fn take(&mut self, now: Duration) -> Option<Attempt> {
        let (item, origin) = match &mut self.failures {
            Failures::InOrder(front) => {
                (front.take(&mut self.waiting)?, if self.run > 0 { Origin::Probe } else { Origin::Queue })
            }
            Failures::AnyOrder(aside) if self.pause.is_some() => {
                (aside.take_probe(&mut self.waiting)?, Origin::Probe)
            }
            Failures::AnyOrder(aside) => aside.take(&mut self.waiting, now)?,
        };
        self.throttle.sent(now);
        Some(self.begin(item, origin, now))
    }

    pub fn begin(&mut self, item: Item, origin: Origin, sent_at: Duration) -> Attempt {
        self.under_way += 1;
        self.probes_under_way += usize::from(origin == Origin::Probe);
        if let Failures::AnyOrder(aside) = &mut self.failures {
            aside.note_departure(item);
        }
        Attempt { item, sent_at, origin }
    }

    pub fn settle(
        &mut self,
        attempt: Attempt,
        meaning: &Arc<Meaning>,
        now: Duration,
        rng: &mut Rng,
    ) -> Vec<Change> {
        let Attempt { item, origin, sent_at } = attempt;
        self.under_way -= 1;
        self.probes_under_way -= usize::from(origin == Origin::Probe);
        let mut changes = Vec::new();
        let counts_toward_a_pause = match &mut self.failures {
            Failures::AnyOrder(aside) => aside.settle(attempt, meaning, &mut self.waiting, now, &mut changes),
            Failures::InOrder(front) => front.settle(item, meaning, &mut self.waiting, now, &mut changes),
        };
        match meaning.verdict.kind() {
            Kind::NotSent => {}
            Kind::Stored => {
                self.probing = Probing::default();
                self.succeeded(item.credential, sent_at, now);
            }
            // The cloud is there, so the next probe need not wait.
            Kind::Bad => self.probing.next = now,
            Kind::Down | Kind::Doubtful => {
                self.throttle.failed(meaning, sent_at, self.under_way + 1, now);
                self.run = self.run.saturating_add(counts_toward_a_pause.into());
                self.pause_if_due(meaning, now, &mut changes);
                self.probing.failed(self.len() > 0, now, rng);
            }
        }
        changes
    }

    /// A request has succeeded: a queued one, or a live one of the same credential and route.
    pub fn succeeded(&mut self, credential: u32, sent_at: Duration, now: Duration) {
        self.throttle.succeeded();
        // One that left before the trouble began says nothing about its end.
        if self.pause.as_ref().is_some_and(|pause| sent_at < pause.since) || self.throttle.must_wait(now) {
            return;
        }
        self.run = 0;
        let was_paused = self.pause.is_some();
        if let Some(pause) = self.pause.take() {
            self.probing = Probing::default();
            if now > pause.since + LONG_WAIT {
                self.throttle.forget_window();
            }
        }
        if let Failures::AnyOrder(aside) = &mut self.failures {
            aside.succeeded(credential, was_paused, &mut self.waiting, now);
        }
    }

    fn pause_if_due(&mut self, cause: &Arc<Meaning>, now: Duration, changes: &mut Vec<Change>) {
        let is_excused = cause.verdict.kind() == Kind::Doubtful
            && !self.waiting.is_empty()
            && self.aside().is_some_and(AnyOrder::is_trying_everything);
        if self.run >= RUN && !is_excused || cause.retry_after > Some(LONG_WAIT) || self.pause.is_some() {
            let since = self.pause.as_ref().map_or(now, |pause| pause.since);
            self.pause = Some(Pause { since, cause: cause.clone() });
            match (&mut self.failures, self.waiting.front_mut()) {
                (Failures::AnyOrder(aside), _) => aside.spare_the_run(changes),
                (_, Some(first)) if cause.verdict.is_refusal() && !first.marks.is_paused => {
                    first.marks.is_paused = true;
                    changes.push(Change { item: *first, fate: Fate::Queued, cause: None });
                }
                _ => {}
            }
        }
    }

    fn aside(&self) -> Option<&AnyOrder> {
        if let Failures::AnyOrder(aside) = &self.failures { Some(aside) } else { None }
    }
}

impl Change {
    /// Nothing more is tried.
    fn last(item: Item, cause: &Arc<Meaning>) -> Self {
        let fate = if cause.verdict.is_delivery() { Fate::Delivered } else { Fate::Dead };
        Self { item: Item { marks: Marks::default(), ..item }, fate, cause: Some(cause.clone()) }
    }
}

fn insert_sorted(items: &mut VecDeque<Item>, item: Item) {
    match items.binary_search_by_key(&item.position, |other| other.position) {
        Ok(at) => items[at] = item,
        Err(at) => items.insert(at, item),
    }
}
