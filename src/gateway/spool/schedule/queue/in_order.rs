//! In an ordered queue, the oldest request is tried until it succeeds, or until a later one shows that the fault is its own.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::{Change, Item, insert_sorted};
use crate::gateway::spool::answer::{Kind, Meaning};
use crate::gateway::spool::request::Position;

/// A request has kept failing after this many doubtful answers, or after two that took this long.
const KEPT_FAILING: (u32, Duration) = (3, Duration::from_secs(20));
const MOST_OVERTAKEN: usize = 3;
/// An outage that ends in the middle of a second opinion costs a dead letter, so these grow rare as it lasts.
const BETWEEN_OPINIONS: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(600));

#[derive(Default)]
pub struct InOrder {
    failed: BTreeMap<Position, Failed>,
    /// Since when the oldest has drawn the same doubtful answer, and when a second opinion is next due.
    trouble: Option<(Duration, Duration)>,
    /// Present while later requests are being asked.
    opinion: Option<Opinion>,
}

struct Failed {
    count: u32,
    since: Duration,
    cause: Arc<Meaning>,
}

/// The requests that have just failed, one after the other.
#[derive(Default)]
struct Opinion {
    last: Position,
    overtaken: usize,
    refused_credentials: HashMap<u32, Arc<Meaning>>,
}

impl InOrder {
    pub fn cause_of(&self, position: Position) -> Option<&Meaning> {
        self.failed.get(&position).map(|failed| &*failed.cause)
    }

    pub fn ready_at(&self, probe_at: Duration) -> Duration {
        if self.opinion.is_some() {
            Duration::ZERO
        } else {
            self.trouble.map_or(probe_at, |(_, due)| due.min(probe_at))
        }
    }

    /// A new request may be the first that can give a second opinion.
    pub fn note_arrival(&mut self, waiting: &VecDeque<Item>, item: Item) {
        let is_under_a_new_token = waiting.back().is_some_and(|last| last.credential != item.credential);
        let is_of_use =
            waiting.len() <= MOST_OVERTAKEN || is_under_a_new_token && self.failed.len() <= MOST_OVERTAKEN;
        if let Some((since, due)) = self.trouble.as_mut().filter(|_| is_of_use) {
            *due = (*since + BETWEEN_OPINIONS.0).min(*due);
        }
    }

    pub fn take(&mut self, waiting: &mut VecDeque<Item>) -> Option<Item> {
        let next = self.opinion.as_ref().and_then(|opinion| opinion.next_in(waiting));
        self.opinion.take_if(|_| next.is_none());
        waiting.remove(next.unwrap_or(0))
    }

    /// Returns whether a failure says something about the cloud, which in an ordered queue all do.
    pub fn settle(
        &mut self,
        item: Item,
        meaning: &Arc<Meaning>,
        waiting: &mut VecDeque<Item>,
        now: Duration,
        changes: &mut Vec<Change>,
    ) -> bool {
        let opinion = self.opinion.take();
        match meaning.verdict.kind() {
            Kind::Stored => {
                changes.push(Change::last(item, meaning));
                while let Some(opinion) = &opinion
                    && let Some(overtaken) = waiting.pop_front_if(|other| other.position < item.position)
                {
                    let own = self.failed.get(&overtaken.position).map(|failed| &failed.cause);
                    let cause = own.or(opinion.refused_credentials.get(&overtaken.credential));
                    changes.extend(cause.map(|cause| Change::last(overtaken, cause)));
                }
                *self = Self::default();
            }
            Kind::Bad => {
                changes.push(Change::last(item, meaning));
                self.failed.remove(&item.position);
                self.opinion = opinion.filter(|opinion| opinion.next_in(waiting).is_some());
            }
            Kind::NotSent | Kind::Down => {
                insert_sorted(waiting, item);
                self.trouble = None;
            }
            Kind::Doubtful => {
                insert_sorted(waiting, item);
                // With no other credential to try, only a neighbour can show whether a 401 is this request's own.
                let is_under_another =
                    |other: &Item| other.position > item.position && other.credential != item.credential;
                let blames_credential = meaning.blames_credential && waiting.iter().any(is_under_another);
                self.opinion = self
                    .fail(item, meaning, blames_credential, opinion, now)
                    .filter(|opinion| opinion.next_in(waiting).is_some());
            }
        }
        true
    }

    /// Returns the second opinion, if it is to go past this request.
    fn fail(
        &mut self,
        item: Item,
        cause: &Arc<Meaning>,
        blames_credential: bool,
        opinion: Option<Opinion>,
        now: Duration,
    ) -> Option<Opinion> {
        let failed =
            self.failed.entry(item.position).or_insert(Failed { count: 0, since: now, cause: cause.clone() });
        let is_a_new_answer = failed.count == 0 || failed.cause.why != cause.why;
        (failed.count, failed.cause) = (failed.count + 1, cause.clone());
        let has_kept_failing = failed.count >= KEPT_FAILING.0 || now >= failed.since + KEPT_FAILING.1;
        self.trouble.take_if(|_| is_a_new_answer && opinion.is_none());
        let first_due = if blames_credential { now } else { now + BETWEEN_OPINIONS.0 };
        let (since, due) = self.trouble.get_or_insert((now, first_due));
        if opinion.is_none() && now < *due {
            return None;
        }
        let mut opinion = Opinion { last: item.position, ..opinion.unwrap_or_default() };
        if blames_credential {
            opinion.refused_credentials.insert(item.credential, cause.brief());
        } else if opinion.overtaken < MOST_OVERTAKEN && !has_kept_failing {
            *due = now + Duration::from_secs(1);
            return None;
        } else {
            opinion.overtaken += 1;
        }
        *due = now + (now - *since).clamp(BETWEEN_OPINIONS.0, BETWEEN_OPINIONS.1);
        (opinion.overtaken <= MOST_OVERTAKEN).then_some(opinion)
    }
}

impl Opinion {
    /// A 401 blames a credential, so all that came with it are passed over.
    fn next_in(&self, waiting: &VecDeque<Item>) -> Option<usize> {
        let start = waiting.partition_point(|item| item.position <= self.last);
        (start..waiting.len()).find(|at| !self.refused_credentials.contains_key(&waiting[*at].credential))
    }
}
