//! In an ordered queue, the oldest request is tried until it succeeds, or until a later one shows that the fault is its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Attempt, Change, Item, MOMENT, Origin, Pick, Waiting};
use crate::gateway::spool::answer::{Kind, Meaning, Verdict};
use crate::gateway::spool::request::Position;

/// A request has kept failing after this many doubtful answers.
const KEPT_FAILING: u8 = 2;
const MOST_OVERTAKEN: usize = 3;
/// An opinion goes past one credential for each so many seconds that the trouble has lasted.
const SECONDS_PER_CREDENTIAL: u64 = 2;
const OVERTAKEN: &str = "it kept failing, and the cloud stored a later request";
/// An outage that ends in the middle of a second opinion costs a dead letter, so these grow rare as it lasts.
const BETWEEN_OPINIONS: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(600));

#[derive(Default)]
pub enum InOrder {
    #[default]
    Fine,
    /// The oldest request draws doubtful answers.
    Failing(Trouble),
    /// Later requests are being asked for a second opinion.
    Asking(Opinion),
}

#[derive(Clone, Copy)]
pub struct Trouble {
    since: Duration,
    verdict: Verdict,
    is_denied: bool,
    /// When the next opinion is due, and when it would be if there were something new to learn.
    due: Duration,
    soonest: Duration,
}

/// The requests that have just failed, one after the other.
pub struct Opinion {
    trouble: Trouble,
    failed: Vec<(Position, Arc<Meaning>)>,
    /// A 401 blames a credential, so all that came with one of these are passed over, and count as none.
    denied: HashMap<u32, Arc<Meaning>>,
    last: Position,
    answered_at: Duration,
}

impl InOrder {
    pub fn opinion_due(&self) -> Duration {
        if let Self::Failing(trouble) = self { trouble.due } else { Duration::MAX }
    }

    /// A new request may be the first that can give a second opinion.
    pub fn note_arrival(&mut self, item: Item, waiting: &Waiting) {
        let within_reach: usize =
            waiting.values().take(MOST_OVERTAKEN + 1).map(|item| item.count as usize).sum();
        let is_under_a_new_token =
            waiting.values().next_back().is_some_and(|last| last.credential != item.credential);
        if let Self::Failing(trouble) = self
            && (within_reach <= MOST_OVERTAKEN || is_under_a_new_token)
        {
            trouble.due = trouble.soonest;
        }
    }

    pub fn take(&mut self, waiting: &mut Waiting, now: Duration) -> Option<Pick> {
        if let Self::Asking(opinion) = self {
            match opinion.next(waiting) {
                Some(next) if now <= opinion.answered_at + MOMENT => {
                    return Some(waiting.remove(&next)?.whole(Origin::SecondOpinion));
                }
                _ => *self = Self::Failing(opinion.trouble),
            }
        }
        Some(waiting.pop_first()?.1.whole(if matches!(self, Self::Fine) {
            Origin::Queue
        } else {
            Origin::Probe
        }))
    }

    pub fn settle(
        &mut self,
        Attempt { mut item, origin, .. }: Attempt,
        cause: &Arc<Meaning>,
        waiting: &mut Waiting,
        now: Duration,
    ) -> Vec<Change> {
        let (kind, verdict, soonest) = (item.blame(cause), cause.verdict, now + BETWEEN_OPINIONS.0);
        let is_denied = cause.blames_credential;
        let new = Trouble { since: now, verdict, is_denied, due: soonest, soonest };
        let mut changes = Vec::new();
        item.failures = item.failures.saturating_add((kind == Kind::Doubtful).into());
        match kind {
            Kind::Stored | Kind::Bad => changes.push(Change::last(item, cause)),
            _ => drop(waiting.insert(item.position, item)),
        }
        *self = match (std::mem::take(self), kind) {
            (Self::Asking(opinion), Kind::Stored) => {
                let overtaken =
                    waiting.extract_if(..item.position, |_, other| opinion.blames(other).is_some());
                changes.extend(
                    overtaken.filter_map(|(_, other)| Some(Change::last(other, opinion.blames(&other)?))),
                );
                Self::Fine
            }
            // The queue was built anew while this was under way.
            (_, Kind::Stored) if origin == Origin::SecondOpinion => {
                let cause = Arc::new(Meaning { why: OVERTAKEN.into(), ..Meaning::default() });
                changes.extend(
                    waiting
                        .extract_if(..item.position, |_, other| other.last < item.position)
                        .map(|(_, other)| Change::last(other, &cause)),
                );
                Self::Fine
            }
            (Self::Asking(opinion), Kind::Bad) => opinion.go_on(waiting, now),
            (Self::Asking(opinion), Kind::Doubtful) => opinion.pass(item, cause, waiting, now),
            // A 401 may end all that came with one credential, so it must have lasted by itself.
            (Self::Failing(trouble), Kind::Doubtful) if is_denied && !trouble.is_denied => Self::Failing(new),
            (Self::Failing(trouble), Kind::Doubtful) if now >= trouble.due => {
                let (failed, denied, last, answered_at) = Default::default();
                Opinion { trouble, failed, denied, last, answered_at }.pass(item, cause, waiting, now)
            }
            (Self::Failing(trouble), Kind::Doubtful)
                if (verdict, is_denied) == (trouble.verdict, trouble.is_denied) =>
            {
                Self::Failing(trouble)
            }
            // Another answer may mean that an outage is over, and that this request is bad.
            (before, Kind::Doubtful) => {
                let due = before.opinion_due().min(soonest);
                Self::Failing(Trouble { due, soonest: due, ..new })
            }
            _ => Self::Fine,
        };
        changes
    }
}

impl Opinion {
    fn next(&self, waiting: &Waiting) -> Option<Position> {
        waiting
            .range(self.last + 1..)
            .find(|(_, item)| self.blames(item).is_none())
            .map(|(position, _)| *position)
    }

    fn blames(&self, item: &Item) -> Option<&Arc<Meaning>> {
        let own = self.failed.iter().find(|(position, _)| *position == item.position);
        own.map(|(_, cause)| cause).or(self.denied.get(&item.credential))
    }

    /// Goes past a request that has just failed, if it may.
    fn pass(mut self, item: Item, cause: &Arc<Meaning>, waiting: &Waiting, now: Duration) -> InOrder {
        // With no other credential to try, only a neighbour can show whether a 401 is this request's own.
        if cause.blames_credential
            && waiting.range(item.position..).any(|(_, other)| other.credential != item.credential)
        {
            // The longer this takes, the likelier that an outage of 401s ends in the middle of it.
            if self.denied.len() as u64 >= (now - self.trouble.since).as_secs() / SECONDS_PER_CREDENTIAL {
                return self.put_off(now - self.trouble.since, now);
            }
            self.denied.insert(item.credential, cause.brief());
        } else if self.failed.len() == MOST_OVERTAKEN {
            return self.put_off(now - self.trouble.since, now);
        } else if item.failures < KEPT_FAILING {
            return self.put_off(Duration::ZERO, now);
        } else {
            self.failed.push((item.position, cause.clone()));
        }
        Self { last: item.position, ..self }.go_on(waiting, now)
    }

    fn go_on(self, waiting: &Waiting, now: Duration) -> InOrder {
        match self.next(waiting) {
            Some(_) => InOrder::Asking(Self { answered_at: now, ..self }),
            None => self.put_off(now - self.trouble.since, now),
        }
    }

    fn put_off(&self, wait: Duration, now: Duration) -> InOrder {
        // An opinion that went past many tokens has cost a request for each.
        let soonest = now + BETWEEN_OPINIONS.0 + Duration::from_secs(self.denied.len() as u64);
        InOrder::Failing(Trouble {
            due: soonest.max(now + wait.min(BETWEEN_OPINIONS.1)),
            soonest,
            ..self.trouble
        })
    }
}
