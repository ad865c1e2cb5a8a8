//! When a merged request, a group, is split, and how large the next one may be. No I/O.

use std::collections::HashMap;
use std::time::Duration;

use super::answer::{Kind, Meaning, Verdict};
use super::request::{Position, QueueId};
use super::schedule::{Item, Shape};

/// A group that may have been stored keeps its form until it has failed so often, over so long.
const PATIENCE: (u32, Duration) = (3, Duration::from_secs(15));
/// A middlebox may give a page or a 404 to everything, so these take this long while nothing else succeeds.
const PATIENCE_WITH_REFUSALS: Duration = Duration::from_secs(3600);
/// After so many 429s, one after the other, a group may be larger than the cloud's burst.
const THROTTLES: u32 = 3;
/// After so many successes, a lowered limit is doubled on trial. Each trial that fails quadruples the number.
const SUCCESSES_PER_TRIAL: u32 = 8;

#[derive(Default)]
pub struct Groups {
    sizes: HashMap<QueueId, Sizes>,
    failing: HashMap<Position, Failing>,
}

/// A group that may have been stored.
struct Failing {
    queue: QueueId,
    since: Duration,
    count: u32,
    /// Another request of its queue has been stored meanwhile.
    is_singled_out: bool,
}

/// What a queue has learnt about the size of its groups.
#[derive(Default)]
struct Sizes {
    limit: Option<u32>,
    successes: u32,
    is_on_trial: bool,
    failed_trials: u32,
    /// The 429s since a group of about their size last succeeded.
    throttled: Option<Throttled>,
}

#[derive(Clone, Copy)]
struct Throttled {
    count: u32,
    size: u32,
    at: Duration,
}

/// What was sent.
#[derive(Clone, Copy)]
pub struct Sent {
    pub queue: QueueId,
    pub item: Item,
    /// Its shape before this attempt, unless an earlier one may have been stored.
    pub was: Option<Shape>,
    pub at: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sequel {
    /// It may have been stored, or it has been.
    SameForm,
    /// It was not stored, and has this shape from now on.
    Free(Shape),
    /// Into parts of this shape.
    Split(Shape),
}

impl Groups {
    /// In bytes before compression.
    pub fn limit(&self, queue: QueueId) -> usize {
        self.sizes.get(&queue).and_then(|sizes| sizes.limit).map_or(usize::MAX, |limit| limit as usize)
    }

    pub fn after(&mut self, sent: Sent, meaning: &Meaning, now: Duration) -> Sequel {
        let Sent { queue, item, was, .. } = sent;
        let kind = meaning.verdict.kind();
        let is_too_large = self.learn(sent, meaning, now);
        let free = was.filter(|_| !meaning.may_be_stored());
        let has_failed = item.count > 1 && (kind == Kind::Doubtful || is_too_large);
        let mut failing = self.failing.remove(&item.position).unwrap_or(Failing {
            queue,
            since: now,
            count: 0,
            is_singled_out: false,
        });
        failing.count += 1;
        if kind == Kind::Stored {
            self.failing.values_mut().for_each(|other| other.is_singled_out |= other.queue == queue);
        }
        match free {
            _ if kind == Kind::Stored => Sequel::SameForm,
            _ if item.count > 1 && (kind == Kind::Bad || meaning.is_about_size) => Sequel::Split(Shape::Part),
            _ if has_failed && was == Some(Shape::Suspect) => Sequel::Split(Shape::Suspect),
            Some(_) if has_failed => Sequel::Split(Shape::Part),
            // It must not join its neighbours again, or they would be split again.
            Some(Shape::Run) if kind == Kind::Doubtful => Sequel::Free(Shape::Part),
            Some(shape) => Sequel::Free(shape),
            None if has_failed && failing.has_lasted(meaning, now) => Sequel::Split(Shape::Suspect),
            None => {
                self.failing.extend(has_failed.then_some((item.position, failing)));
                Sequel::SameForm
            }
        }
    }

    /// Returns whether 429s say that it is too large.
    fn learn(&mut self, Sent { queue, item, at, .. }: Sent, meaning: &Meaning, now: Duration) -> bool {
        let is_throttled = meaning.verdict == Verdict::Throttled && item.count > 1;
        if !(is_throttled || meaning.is_about_size && item.count > 1 || self.sizes.contains_key(&queue)) {
            return false;
        }
        let sizes = self.sizes.entry(queue).or_default();
        match sizes.throttled {
            _ if meaning.verdict.kind() == Kind::Stored => sizes.succeeded(item.size),
            // A single request that is too large says nothing against smaller groups.
            _ if meaning.is_about_size && item.count == 1 => {
                sizes.limit = sizes.limit.map(|limit| limit.max(item.size / 2))
            }
            _ if meaning.is_about_size => sizes.lower(item.size),
            // Those that left together count as one.
            Some(last) if is_throttled && at < last.at => {}
            last if is_throttled => {
                let count = last.map_or(0, |last| last.count) + 1;
                sizes.throttled = Some(Throttled { count, size: item.size, at: now });
                if count >= THROTTLES {
                    sizes.lower(item.size);
                    return true;
                }
            }
            _ => {}
        }
        if sizes.limit.is_none() && sizes.throttled.is_none() {
            self.sizes.remove(&queue);
        }
        false
    }
}

impl Failing {
    fn has_lasted(&self, meaning: &Meaning, now: Duration) -> bool {
        let may_be_an_outage =
            meaning.verdict.is_refusal() && !meaning.blames_credential && !self.is_singled_out;
        self.count >= PATIENCE.0
            && now >= self.since + if may_be_an_outage { PATIENCE_WITH_REFUSALS } else { PATIENCE.1 }
    }
}

impl Sizes {
    fn lower(&mut self, refused: u32) {
        self.limit = Some(self.limit.unwrap_or(u32::MAX).min(refused / 2));
        self.failed_trials += u32::from(std::mem::take(&mut self.is_on_trial));
        self.successes = 0;
    }

    fn succeeded(&mut self, size: u32) {
        self.throttled.take_if(|last| size >= last.size / 2);
        let Some(limit) = self.limit.filter(|limit| size >= limit / 2) else { return };
        self.successes += 1;
        if self.successes >= SUCCESSES_PER_TRIAL << (2 * self.failed_trials.min(5)) {
            (self.limit, self.successes, self.is_on_trial) = (limit.max(size).checked_mul(2), 0, true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_may_have_been_stored_outlasts_a_page_that_everything_gets() {
        let queue = QueueId { holder: 1, route: 2 };
        let answer = |groups: &mut Groups, position, verdict, second| {
            let (item, at) = (Item { position, count: 9, ..Item::default() }, Duration::from_secs(second));
            groups.after(Sent { queue, item, was: None, at }, &Meaning { verdict, ..Meaning::default() }, at)
        };
        for (another, second, sequel) in [
            (Verdict::Page, 3599, Sequel::SameForm),
            (Verdict::Page, 3600, Sequel::Split(Shape::Suspect)),
            (Verdict::Delivered, 15, Sequel::Split(Shape::Suspect)),
        ] {
            let mut groups = Groups::default();
            answer(&mut groups, 1, Verdict::Unanswered, 0);
            answer(&mut groups, 1, Verdict::Page, 1);
            answer(&mut groups, 20, another, 2);
            assert_eq!(answer(&mut groups, 1, Verdict::Page, second), sequel);
        }
    }
}
