//! Which of a queue's requests goes next, and when.

use std::time::Duration;

use super::{InFlight, Item, MAX_UNPROVEN, Origin, Queue};

/// A pause with nothing untried left is probed with its dead letters: no more often, and no longer, than this.
const DEAD_PROBE_INTERVAL: Duration = Duration::from_secs(15);
const DEAD_PROBE_PERIOD: Duration = Duration::from_secs(3600);

impl Queue {
    /// When its next request may go, if it has one that could.
    pub fn ready_at(&self) -> Option<Duration> {
        if self.ordered && self.under_way > 0 {
            return None;
        }
        let due =
            |item: &Item| self.failures.get(&item.position).map_or(Duration::ZERO, |failures| failures.due);
        let own = match &self.hold {
            Some(_) if self.is_second_opinion() => Duration::ZERO,
            Some(hold) if !self.waiting.is_empty() || !self.retries.is_empty() => hold.probing.next,
            Some(_) => self.next_dead_probe()?,
            None if self.ordered => self
                .oldest_retry()
                .map(|at| due(&self.retries[at]))
                .or(self.waiting.front().map(|_| Duration::ZERO))?,
            None if self.waiting.is_empty() => self.retries.iter().map(due).min()?,
            None => Duration::ZERO,
        };
        Some(own.max(self.not_before).max(self.spacing.next))
    }

    /// Whether the next request follows at once on a failed probe, as its second half.
    pub fn is_second_opinion(&self) -> bool {
        self.skips_oldest && !self.waiting.is_empty()
    }

    /// The next request, once [`Self::ready_at`] has come.
    pub fn take(&mut self, now: Duration) -> Option<InFlight> {
        let item = if self.ordered { self.take_in_order() } else { self.take_any(now) }?;
        self.spacing.sent(now);
        Some(self.begin(item, if item.marks.may_revive { Origin::DeadLetter } else { Origin::Queue }))
    }

    pub fn begin(&mut self, item: Item, origin: Origin) -> InFlight {
        self.under_way += 1;
        self.turn += 1;
        InFlight { item, turn: self.turn, origin }
    }

    /// A probe is the newest untried request, so that no number of bad ones can hide a good one.
    fn take_any(&mut self, now: Duration) -> Option<Item> {
        if self.hold.is_some() {
            return self
                .waiting
                .pop_back()
                .or_else(|| self.retries.pop_front())
                .or_else(|| self.died.remove(self.dead_probe()?));
        }
        self.waiting.pop_front().or_else(|| {
            let is_due =
                |item: &Item| self.failures.get(&item.position).is_none_or(|failures| failures.due <= now);
            self.retries.remove(self.retries.iter().position(is_due)?)
        })
    }

    /// A probe starts with the oldest, dead or not, so that the order survives if the cloud is back.
    fn take_in_order(&mut self) -> Option<Item> {
        if std::mem::take(&mut self.skips_oldest) && !self.waiting.is_empty() {
            return self.waiting.pop_front();
        }
        match (self.dead_probe(), self.oldest_retry()) {
            (Some(dead), Some(retry)) if self.retries[retry].position < self.died[dead].position => {
                self.retries.remove(retry)
            }
            (Some(dead), _) => self.died.remove(dead),
            (None, Some(retry)) => self.retries.remove(retry),
            (None, None) => self.waiting.pop_front(),
        }
    }

    /// The retry that is older than everything else, if there is one.
    fn oldest_retry(&self) -> Option<usize> {
        let (at, oldest) = self.retries.iter().enumerate().min_by_key(|(_, item)| item.position)?;
        self.waiting.front().is_none_or(|first| oldest.position < first.position).then_some(at)
    }

    fn next_dead_probe(&self) -> Option<Duration> {
        let probing = &self.hold.as_ref()?.probing;
        let at = probing.next.max(probing.failed_at + DEAD_PROBE_INTERVAL);
        self.dead_probe().and((at < probing.since + DEAD_PROBE_PERIOD).then_some(at))
    }

    /// A dead letter that can spare a try, and still have one left for when the cloud is back.
    fn dead_probe(&self) -> Option<usize> {
        self.hold.as_ref().filter(|hold| hold.is_pause)?;
        self.died.iter().position(|item| item.marks.unproven + 1 < MAX_UNPROVEN)
    }
}
