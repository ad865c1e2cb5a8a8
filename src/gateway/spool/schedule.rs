//! Which queued request goes next. It holds only a window of each queue, so its memory does not
//! grow with the backlog, and a retry costs no write.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use anyhow::Result;

use super::Position;
use super::outcome::Retry;
use super::request::QueueKey;
use crate::net::client::backoff;

pub const WINDOW: u32 = 32;
const MAX_WAITING: usize = 256;
/// Failures beyond `MAX_WAITING` are forgotten, and found again on the next pass.
const NEXT_PASS: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default)]
pub struct Slot {
    pub position: Position,
    pub size: u64,
    pub failures: u32,
    pub last_failure: Option<String>,
    due: Duration,
    /// Whether it has failed while the link was up, so that it may be to blame itself.
    is_suspect: bool,
}

impl Slot {
    pub fn new(position: Position, size: u64) -> Self {
        Self { position, size, ..Self::default() }
    }

    /// Lower goes first: the oldest, except that requests which keep failing wait for the others.
    pub fn rank(&self, turn: Turn) -> (u32, Position) {
        let bad_record = if turn.is_probe { self.failures } else { self.is_suspect.into() };
        (if turn.ordered { 0 } else { bad_record }, self.position)
    }
}

#[derive(Default)]
pub struct Queue {
    pub queued: u64,
    /// Its first position.
    pub since: Position,
    /// The last position that has been read from the database.
    cursor: Position,
    is_read_to_end: bool,
    next_pass: Option<Duration>,
    fresh: VecDeque<Slot>,
    /// Tried before, oldest first.
    waiting: Vec<Slot>,
    under_way: HashSet<Position>,
    paused_until: Duration,
}

#[derive(Clone, Copy)]
pub struct Turn {
    pub now: Duration,
    pub ordered: bool,
    pub is_probe: bool,
}

impl Queue {
    pub fn add(&mut self, position: Position) {
        if self.queued == 0 {
            self.since = position;
        }
        self.queued += 1;
        self.is_read_to_end = false;
    }

    /// Reads the queue from its start again.
    pub fn rewind(&mut self) {
        (self.cursor, self.is_read_to_end, self.next_pass) = (0, false, None);
        self.fresh.clear();
    }

    /// `read` gives the positions and sizes after a position, and `is_settled` knows those that are only
    /// still in the database because it cannot be written.
    pub fn top_up(
        &mut self,
        now: Duration,
        read: impl Fn(Position) -> Result<Vec<(Position, u64)>>,
        is_settled: impl Fn(Position) -> bool,
    ) -> Result<()> {
        if self.is_read_to_end && self.fresh.is_empty() && self.next_pass.is_some_and(|at| now >= at) {
            self.rewind();
        }
        while self.fresh.is_empty() && !self.is_read_to_end {
            let window = read(self.cursor)?;
            self.is_read_to_end = window.len() < WINDOW as usize;
            for (position, size) in window {
                self.cursor = position;
                if !self.under_way.contains(&position)
                    && !is_settled(position)
                    && self.failure_of(position).is_none()
                {
                    self.fresh.push_back(Slot::new(position, size));
                }
            }
        }
        Ok(())
    }

    /// The request that is to go next, if it may go now.
    pub fn head(&self, turn @ Turn { now, ordered, .. }: Turn) -> Option<&Slot> {
        if now < self.paused_until || ordered && !self.under_way.is_empty() {
            return None;
        }
        let candidates =
            self.waiting.iter().filter(|slot| ordered || slot.due <= now).chain(self.fresh.front());
        let head = candidates.min_by_key(|slot| slot.rank(turn));
        head.filter(|slot| slot.due <= now)
    }

    pub fn begin(&mut self, position: Position) {
        self.fresh.retain(|slot| slot.position != position);
        self.waiting.retain(|slot| slot.position != position);
        self.under_way.insert(position);
    }

    pub fn finish(&mut self, position: Position) {
        self.under_way.remove(&position);
        self.queued = self.queued.saturating_sub(1);
    }

    /// Without a failure it was not tried, and may go again at once.
    pub fn put_back(&mut self, mut slot: Slot, retry: Option<Retry>, link_is_down: bool, now: Duration) {
        self.under_way.remove(&slot.position);
        match retry {
            Some(Retry { why, is_outage, retry_after, slows_credential }) => {
                (slot.failures, slot.last_failure) = (slot.failures.saturating_add(1), Some(why));
                slot.is_suspect = !(is_outage && link_is_down);
                let longest = Duration::from_secs(if is_outage { 10 } else { 300 });
                // While the link is down, the pace of probes is the backoff.
                let own = if slot.is_suspect {
                    backoff(slot.failures, Duration::from_secs(1), longest)
                } else {
                    Duration::ZERO
                };
                slot.due = now + own.max(retry_after.unwrap_or_default());
                if slows_credential {
                    self.paused_until = now + retry_after.unwrap_or(Duration::from_secs(1)).min(NEXT_PASS);
                }
            }
            None if slot.failures > 0 => {}
            // It is read again in its place, so it can be neither forgotten nor overtaken.
            None => {
                self.fresh.retain(|other| other.position < slot.position);
                (self.cursor, self.is_read_to_end) = (self.cursor.min(slot.position - 1), false);
                return;
            }
        }
        self.waiting.insert(self.waiting.partition_point(|other| other.position < slot.position), slot);
        if self.waiting.len() > MAX_WAITING {
            self.next_pass =
                self.next_pass.max(self.waiting.pop().map(|forgotten| forgotten.due.max(now + NEXT_PASS)));
        }
    }

    pub fn failure_of(&self, position: Position) -> Option<&Slot> {
        self.waiting
            .binary_search_by_key(&position, |slot| slot.position)
            .ok()
            .and_then(|at| self.waiting.get(at))
    }
}

pub type Queues = HashMap<QueueKey, Queue>;

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// Runs a queue of positions for an hour, and returns those that got through, in order.
    fn drain(count: Position, ordered: bool, fails: impl Fn(Position, Duration) -> bool) -> Vec<Position> {
        let (mut stored, mut queue, mut delivered): (BTreeSet<_>, _, _) =
            ((1..=count).collect(), Queue::default(), Vec::new());
        for now in (0..3600).step_by(5).map(Duration::from_secs) {
            loop {
                let read = |after| {
                    Ok(stored
                        .range(after + 1..)
                        .take(WINDOW as usize)
                        .map(|position| (*position, 1))
                        .collect())
                };
                queue.top_up(now, read, |_| false).unwrap();
                assert!(queue.fresh.len() + queue.waiting.len() <= WINDOW as usize + MAX_WAITING);
                let Some(slot) = queue.head(Turn { now, ordered, is_probe: false }).cloned() else { break };
                queue.begin(slot.position);
                if fails(slot.position, now) {
                    queue.put_back(slot, Some(Retry::default()), false, now);
                } else {
                    queue.finish(slot.position);
                    delivered.extend(stored.take(&slot.position));
                }
            }
        }
        delivered
    }

    #[test]
    fn requests_that_always_fail_hold_up_no_others() {
        assert_eq!(drain(400, false, |position, _| position <= 300), Vec::from_iter(301..=400));
    }

    #[test]
    fn what_was_forgotten_is_found_again() {
        assert_eq!(
            BTreeSet::from_iter(drain(1000, false, |_, now| now.as_secs() < 100)),
            (1..=1000).collect()
        );
    }

    #[test]
    fn requests_that_come_back_untried_keep_their_order_however_many() {
        let mut queue = Queue::default();
        let now = Duration::ZERO;
        let read_up_to = |last: Position| {
            move |after| Ok((after + 1..=last).take(WINDOW as usize).map(|position| (position, 1)).collect())
        };
        for position in 1..=1000 {
            queue.add(position);
            queue.begin(position);
            queue.top_up(now, read_up_to(position), |_| false).unwrap();
            queue.put_back(Slot::new(position, 1), None, false, now);
        }
        for expected in 1..=1000 {
            queue.top_up(now, read_up_to(1000), |_| false).unwrap();
            assert_eq!(
                queue.head(Turn { now, ordered: true, is_probe: false }).map(|slot| slot.position),
                Some(expected)
            );
            queue.begin(expected);
            queue.finish(expected);
        }
    }

    #[test]
    fn an_ordered_queue_waits_for_its_oldest() {
        assert_eq!(
            drain(100, true, |position, now| position % 40 == 0 && now.as_secs() < position as u64),
            Vec::from_iter(1..=100)
        );
    }
}
