//! Which queued request goes next. It holds only a window of each lane, so its memory does not
//! grow with the backlog, and a retry costs no write.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use anyhow::Result;

use super::Ticket;
use super::outcome::Setback;
use super::request::LaneKey;
use crate::net::client::backoff;

pub const WINDOW: u32 = 32;
const MOST_WAITING: usize = 256;
/// Failures beyond `MOST_WAITING` are forgotten, and found again on the next pass.
const NEXT_PASS: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default)]
pub struct Slot {
    pub ticket: Ticket,
    pub size: u64,
    pub failures: u32,
    pub last_failure: Option<String>,
    due: Duration,
    /// Whether it has failed while the link was up, so that it may be to blame itself.
    is_suspect: bool,
}

impl Slot {
    pub fn new(ticket: Ticket, size: u64) -> Self {
        Self { ticket, size, ..Self::default() }
    }

    /// Lower goes first: the oldest, except that requests which keep failing wait for the others.
    pub fn rank(&self, turn: Turn) -> (u32, Ticket) {
        let doubt = if turn.is_probe { self.failures } else { self.is_suspect.into() };
        (if turn.ordered { 0 } else { doubt }, self.ticket)
    }
}

#[derive(Default)]
pub struct Lane {
    pub queued: u64,
    /// Its first ticket.
    pub since: Ticket,
    /// The last ticket that has been read from the database.
    cursor: Ticket,
    is_read_to_end: bool,
    next_pass: Option<Duration>,
    fresh: VecDeque<Slot>,
    /// Tried before, oldest first.
    waiting: Vec<Slot>,
    under_way: HashSet<Ticket>,
    paused_until: Duration,
}

#[derive(Clone, Copy)]
pub struct Turn {
    pub now: Duration,
    pub ordered: bool,
    pub is_probe: bool,
}

impl Lane {
    pub fn add(&mut self, ticket: Ticket) {
        if self.queued == 0 {
            self.since = ticket;
        }
        self.queued += 1;
        self.is_read_to_end = false;
    }

    /// Reads the lane from its start again.
    pub fn rewind(&mut self) {
        (self.cursor, self.is_read_to_end, self.next_pass) = (0, false, None);
        self.fresh.clear();
    }

    /// `read` gives the tickets and sizes after a ticket, and `is_settled` knows those that are only
    /// still in the database because it cannot be written.
    pub fn top_up(
        &mut self,
        now: Duration,
        read: impl Fn(Ticket) -> Result<Vec<(Ticket, u64)>>,
        is_settled: impl Fn(Ticket) -> bool,
    ) -> Result<()> {
        if self.is_read_to_end && self.fresh.is_empty() && self.next_pass.is_some_and(|at| now >= at) {
            self.rewind();
        }
        while self.fresh.is_empty() && !self.is_read_to_end {
            let window = read(self.cursor)?;
            self.is_read_to_end = window.len() < WINDOW as usize;
            for (ticket, size) in window {
                self.cursor = ticket;
                if !self.under_way.contains(&ticket)
                    && !is_settled(ticket)
                    && self.failure_of(ticket).is_none()
                {
                    self.fresh.push_back(Slot::new(ticket, size));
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

    pub fn begin(&mut self, ticket: Ticket) {
        self.fresh.retain(|slot| slot.ticket != ticket);
        self.waiting.retain(|slot| slot.ticket != ticket);
        self.under_way.insert(ticket);
    }

    pub fn finish(&mut self, ticket: Ticket) {
        self.under_way.remove(&ticket);
        self.queued = self.queued.saturating_sub(1);
    }

    /// Without a setback it was not tried, and may go again at once.
    pub fn put_back(&mut self, mut slot: Slot, setback: Option<Setback>, link_is_down: bool, now: Duration) {
        self.under_way.remove(&slot.ticket);
        match setback {
            Some(Setback { why, is_outage, retry_after, slows_credential }) => {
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
                self.fresh.retain(|other| other.ticket < slot.ticket);
                (self.cursor, self.is_read_to_end) = (self.cursor.min(slot.ticket - 1), false);
                return;
            }
        }
        self.waiting.insert(self.waiting.partition_point(|other| other.ticket < slot.ticket), slot);
        if self.waiting.len() > MOST_WAITING {
            self.next_pass =
                self.next_pass.max(self.waiting.pop().map(|forgotten| forgotten.due.max(now + NEXT_PASS)));
        }
    }

    pub fn failure_of(&self, ticket: Ticket) -> Option<&Slot> {
        self.waiting
            .binary_search_by_key(&ticket, |slot| slot.ticket)
            .ok()
            .and_then(|at| self.waiting.get(at))
    }
}

pub type Lanes = HashMap<LaneKey, Lane>;

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// Runs a lane of tickets for an hour, and returns those that got through, in order.
    fn drain(count: Ticket, ordered: bool, fails: impl Fn(Ticket, Duration) -> bool) -> Vec<Ticket> {
        let (mut stored, mut lane, mut delivered): (BTreeSet<_>, _, _) =
            ((1..=count).collect(), Lane::default(), Vec::new());
        for now in (0..3600).step_by(5).map(Duration::from_secs) {
            loop {
                let read = |after| {
                    Ok(stored.range(after + 1..).take(WINDOW as usize).map(|ticket| (*ticket, 1)).collect())
                };
                lane.top_up(now, read, |_| false).unwrap();
                assert!(lane.fresh.len() + lane.waiting.len() <= WINDOW as usize + MOST_WAITING);
                let Some(slot) = lane.head(Turn { now, ordered, is_probe: false }).cloned() else { break };
                lane.begin(slot.ticket);
                if fails(slot.ticket, now) {
                    lane.put_back(slot, Some(Setback::default()), false, now);
                } else {
                    lane.finish(slot.ticket);
                    delivered.extend(stored.take(&slot.ticket));
                }
            }
        }
        delivered
    }

    #[test]
    fn requests_that_always_fail_hold_up_no_others() {
        assert_eq!(drain(400, false, |ticket, _| ticket <= 300), Vec::from_iter(301..=400));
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
        let (mut lane, now) = (Lane::default(), Duration::ZERO);
        let read_up_to = |last: Ticket| {
            move |after| Ok((after + 1..=last).take(WINDOW as usize).map(|ticket| (ticket, 1)).collect())
        };
        for ticket in 1..=1000 {
            lane.add(ticket);
            lane.begin(ticket);
            lane.top_up(now, read_up_to(ticket), |_| false).unwrap();
            lane.put_back(Slot::new(ticket, 1), None, false, now);
        }
        for expected in 1..=1000 {
            lane.top_up(now, read_up_to(1000), |_| false).unwrap();
            assert_eq!(
                lane.head(Turn { now, ordered: true, is_probe: false }).map(|slot| slot.ticket),
                Some(expected)
            );
            lane.begin(expected);
            lane.finish(expected);
        }
    }

    #[test]
    fn an_ordered_lane_waits_for_its_oldest() {
        assert_eq!(
            drain(100, true, |ticket, now| ticket % 40 == 0 && now.as_secs() < ticket as u64),
            Vec::from_iter(1..=100)
        );
    }
}
