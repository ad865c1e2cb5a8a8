//! What each answer does to its request, and to the queue.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Changes, Failures, Fate, Hold, InFlight, Item, MAX_UNPROVEN, Origin, Proof, Queue, RUN};
use crate::gateway::spool::answer::{Meaning, Verdict};
use crate::gateway::spool::request::Position;
use crate::gateway::spool::schedule::timing::{Probing, retry_delay};

/// A request is the cause of its 500s once it has drawn this many, over this long, while others succeeded.
const POISON_ERRORS: u32 = 8;
const POISON_AGE: Duration = Duration::from_secs(20);

impl Queue {
    pub fn settle(
        &mut self,
        attempt: InFlight,
        meaning: &Meaning,
        now: Duration,
        rng: &mut fastrand::Rng,
    ) -> Changes {
        let InFlight { mut item, origin, .. } = attempt;
        self.under_way -= 1;
        if matches!(meaning.verdict, Verdict::Page | Verdict::Unreadable) {
            item.marks.unproven = item.marks.unproven.saturating_add(1);
        }
        let attempt = InFlight { item, ..attempt };
        let mut changes = Vec::new();
        match meaning.verdict {
            Verdict::NotTried | Verdict::Unreachable => self.add(item),
            Verdict::Delivered | Verdict::Rejects => {
                let had_failed = self.failures.contains_key(&item.position)
                    || item.marks.is_last_try
                    || origin == Origin::DeadLetter;
                changes.push(self.finish(
                    item,
                    if meaning.verdict == Verdict::Delivered { Fate::Delivered } else { Fate::Dead },
                ));
                self.succeeded(attempt.turn, item.position, now, &mut changes);
                if had_failed {
                    // So it was an outage after all, and another can follow.
                    self.proof = None;
                }
            }
            Verdict::Damaged => changes.push(self.finish(item, Fate::Dead)),
            Verdict::Refused => {
                changes.push(self.finish(item, Fate::Dead));
                self.refused(attempt.turn, now, &mut changes);
            }
            // The agent was not shown the page, so the request gets the tries of a queued one.
            Verdict::Page if origin == Origin::Live && item.marks.unproven < MAX_UNPROVEN => {
                self.add(item);
                changes.push((item, Fate::Queued));
            }
            Verdict::Ambiguous | Verdict::Page => {
                changes.push(self.settle_ambiguous(attempt, meaning, now, rng))
            }
            _ => changes.extend(self.failed(attempt, meaning, now, rng)),
        }
        if let Some(&(item, fate @ (Fate::Delivered | Fate::Dead))) = changes.first()
            && !item.marks.may_revive
            && let Some(others) = self.awaiting_sample.remove(&item.position)
        {
            self.decide_on_dead(others, fate == Fate::Delivered, &mut changes);
        }
        changes
    }

    /// A live request of the same credential and route has succeeded.
    pub fn live_success(&mut self, now: Duration) -> Changes {
        let mut changes = Vec::new();
        let newest = self.waiting.back().map_or(0, |item| item.position);
        self.succeeded(self.turn + 1, newest + 1, now, &mut changes);
        changes
    }

    /// Makes the streak's dead letters a run, and sends only probes until one succeeds.
    pub fn pause(&mut self, cause: &Meaning, now: Duration) {
        if !self.died.is_empty() {
            self.streak.is_run = true;
            self.hold(cause, now).is_pause = true;
        }
    }

    fn finish(&mut self, mut item: Item, fate: Fate) -> (Item, Fate) {
        self.failures.remove(&item.position);
        item.marks.may_revive = false;
        (item, fate)
    }

    /// A dead letter that gets another try if its streak turns out to be a run.
    fn mark_dead_provisionally(&mut self, mut item: Item) -> (Item, Fate) {
        self.failures.remove(&item.position);
        item.marks.may_revive = true;
        self.add(item);
        (item, Fate::Dead)
    }

    fn succeeded(&mut self, turn: u64, position: Position, now: Duration, changes: &mut Changes) {
        self.successes += 1;
        self.spacing.succeeded();
        // One that left before the trouble began says nothing about its end.
        if turn < self.streak.first_turn || now < self.not_before {
            return;
        }
        if let Some(hold) = self.hold.take() {
            self.proof = Some(Proof { position, ended_a_pause: hold.is_pause });
            self.restore_order();
        }
        self.end_streak(changes);
    }

    /// The cloud has judged a request, so it is there.
    fn refused(&mut self, turn: u64, now: Duration, changes: &mut Changes) {
        if turn < self.streak.first_turn {
            return;
        }
        if let Some(hold) = &mut self.hold
            && hold.is_pause
        {
            hold.probing.next = now;
            return;
        }
        self.hold = None;
        if !self.has_run() {
            self.end_streak(changes);
        }
    }

    fn end_streak(&mut self, changes: &mut Changes) {
        let is_run = std::mem::take(&mut self.streak).is_run;
        self.skips_oldest = false;
        let mut died = std::mem::take(&mut self.died);
        // So many die with no pause only just after one. Either they are bad, or the outage came back.
        if !is_run
            && died.len() >= RUN as usize
            && let Some(sample) = died.pop_back()
        {
            self.awaiting_sample.insert(sample.position, died);
            self.decide_on_dead([sample].into(), true, changes);
        } else {
            self.decide_on_dead(died, is_run, changes);
        }
    }

    /// Provisional dead letters get their last try, or stay dead.
    fn decide_on_dead(&mut self, items: VecDeque<Item>, revives: bool, changes: &mut Changes) {
        for mut item in items.into_iter().rev() {
            item.marks.may_revive = false;
            if revives {
                item.marks.is_last_try = true;
                self.add(item);
            }
            changes.push((item, if revives { Fate::Queued } else { Fate::Dead }));
        }
    }

    /// Requests that failed only once, in what was an outage, take their old places again.
    fn restore_order(&mut self) {
        for item in std::mem::take(&mut self.retries) {
            if self
                .failures
                .get(&item.position)
                .is_some_and(|failures| failures.count == 1 && failures.server_errors == 0)
            {
                self.add(item);
            } else {
                self.retries.push_back(item);
            }
        }
    }

    /// The later success which shows that this request fails for a reason of its own.
    fn later_success(&self, item: &Item) -> Option<Proof> {
        if self.hold.is_some() {
            return None;
        }
        self.proof.filter(|proof| item.position < proof.position)
    }

    fn settle_ambiguous(
        &mut self,
        attempt: InFlight,
        meaning: &Meaning,
        now: Duration,
        rng: &mut fastrand::Rng,
    ) -> (Item, Fate) {
        let InFlight { item, turn, origin } = attempt;
        let is_final = item.marks.unproven >= MAX_UNPROVEN || item.marks.is_last_try && self.hold.is_none();
        let change =
            if is_final { self.finish(item, Fate::Dead) } else { self.mark_dead_provisionally(item) };
        if self.later_success(&item).is_some_and(|proof| proof.ended_a_pause) {
            return change;
        }
        self.extend_streak(turn, meaning, now, rng);
        let follows_a_death =
            self.streak.last_death.replace(turn).is_some_and(|last| last.abs_diff(turn) == 1);
        if follows_a_death
            || self.died.len() >= RUN as usize
            || self.hold.is_some() && self.len() > 0 && self.streak.length > RUN
        {
            self.pause(meaning, now);
        }
        self.skips_oldest = self.ordered && origin == Origin::DeadLetter;
        change
    }

    fn failed(
        &mut self,
        attempt: InFlight,
        meaning: &Meaning,
        now: Duration,
        rng: &mut fastrand::Rng,
    ) -> Option<(Item, Fate)> {
        let InFlight { item, turn, origin } = attempt;
        let is_server_error = meaning.verdict == Verdict::ServerError;
        if meaning.verdict == Verdict::Throttled {
            self.spacing.throttled(now);
            self.not_before =
                self.not_before.max(now + meaning.retry_after.unwrap_or(Duration::from_secs(1)));
        }
        let may_be_its_own = meaning.verdict == Verdict::Unreadable
            || is_server_error && (self.ordered || !self.waiting.is_empty());
        let is_its_own =
            may_be_its_own && self.later_success(&item).is_some_and(|proof| !proof.ended_a_pause);
        if !is_its_own {
            self.extend_streak(turn, meaning, now, rng);
        }
        if item.marks.unproven >= MAX_UNPROVEN || is_its_own && self.ordered {
            return Some(self.finish(item, Fate::Dead));
        }
        if origin == Origin::DeadLetter {
            self.skips_oldest = self.ordered && is_server_error;
            return Some(self.mark_dead_provisionally(item));
        }

        let successes = self.successes;
        let failures = self.failures.entry(item.position).or_insert_with(|| Failures {
            count: 0,
            server_errors: 0,
            since: now,
            due: now,
            why: String::new(),
            successes_at_first: successes,
            successes_at_last: successes,
        });
        failures.count = failures.count.saturating_add(1);
        failures.server_errors = failures.server_errors.saturating_add(is_server_error.into());
        failures.why.clone_from(&meaning.why);
        // Under a hold, the probes' own pace is the wait.
        failures.due = if self.hold.is_some() { now } else { now + retry_delay(failures.count) };
        let has_fresh_success = std::mem::replace(&mut failures.successes_at_last, successes) < successes;
        let keeps_failing =
            is_server_error && failures.server_errors >= POISON_ERRORS && now >= failures.since + POISON_AGE;
        // One lucky success in an outage must not condemn a whole backlog.
        let others_succeed =
            successes - failures.successes_at_first > self.retries.len().min(POISON_ERRORS as usize) as u64;
        let is_merely_throttled = meaning.verdict == Verdict::Throttled && failures.count == 1;

        if keeps_failing && others_succeed && (has_fresh_success || item.marks.is_last_try) {
            return Some(self.finish(item, Fate::Dead));
        }
        if keeps_failing && others_succeed {
            // Nothing has succeeded lately, so this may be an outage that began since.
            self.streak.is_run = true;
            return Some(self.mark_dead_provisionally(item));
        }
        self.skips_oldest = self.ordered && keeps_failing && self.oldest_is(&item);
        if is_merely_throttled {
            self.add(item)
        } else {
            self.retries.push_back(item)
        }
        (meaning.verdict == Verdict::Unreadable).then_some((item, Fate::Queued))
    }

    fn oldest_is(&self, item: &Item) -> bool {
        self.retries.iter().all(|other| other.position > item.position)
    }

    fn extend_streak(&mut self, turn: u64, meaning: &Meaning, now: Duration, rng: &mut fastrand::Rng) {
        let wait = meaning.retry_after.unwrap_or_default();
        self.not_before = self.not_before.max(now + wait);
        self.streak.first_turn =
            if self.streak.length == 0 { turn } else { self.streak.first_turn.min(turn) };
        self.streak.length = self.streak.length.saturating_add(1);
        if let Some(hold) = &mut self.hold {
            hold.cause.clone_from(&meaning.why);
            hold.blames_credential = meaning.blames_credential;
            hold.probing.failed(now, rng);
        } else if self.streak.length >= RUN || wait > Duration::from_secs(5) {
            self.hold(meaning, now);
        }
    }

    fn hold(&mut self, cause: &Meaning, now: Duration) -> &mut Hold {
        self.hold.get_or_insert_with(|| Hold {
            is_pause: false,
            cause: cause.why.clone(),
            blames_credential: cause.blames_credential,
            probing: Probing::new(now),
        })
    }
}
