//! The budget for bodies held in memory, shared out with no lock on a usual request's way.
//!
//! Bytes are counted first and judged after, so two threads can never both take the last of them. Whatever a
//! reservation has counted, granted or not, it gives back when it is dropped.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::quality::RandomState;
use parking_lot::Mutex;

use crate::base::refusal::Refusal;

const SLOTS: usize = 2048;
const A_FEW_STREAMS: u64 = 512 * 1024;

#[derive(Default)]
pub struct BodyMemory {
    requests: Ledger,
    /// Apart from requests, so that open streams use up neither their caller's share for readings, nor anybody else's.
    answers: ExactLedger,
    hasher: RandomState,
}

/// Each holder counts in two slots, and is over its share only when both are. So nobody is
/// refused for a neighbour's use, short of sharing both.
struct Ledger {
    all: AtomicU64,
    slots: [[AtomicU64; SLOTS]; 2],
    anonymous: AtomicU64,
}

/// A holder with a single answer may be refused for it, so this must mistake nobody for a neighbour.
#[derive(Default)]
struct ExactLedger {
    all: AtomicU64,
    anonymous: AtomicU64,
    holders: Mutex<HashMap<u64, u64, RandomState>>,
}

/// What everyone has, what a holder has, and if it is anonymous, what all such have.
#[derive(Clone, Copy)]
struct Held {
    all: u64,
    own: u64,
    anonymous: u64,
}

#[derive(Clone, Copy)]
struct Account {
    hash: u64,
    is_anonymous: bool,
}

#[derive(Clone, Copy, Debug, Hash)]
pub enum Holder {
    Credential(u64),
    /// Someone on a public route. All of them together count as one credential.
    Anonymous(IpAddr),
}

#[derive(Clone, Copy)]
pub struct Bounds {
    pub total: u64,
    pub share: u64,
}

impl Account {
    /// One address on a public route gets a quarter of what all such share.
    fn part_of(self, share: u64) -> u64 {
        if self.is_anonymous { share / 4 } else { share }
    }
}

impl Bounds {
    /// Once answers hold most of the memory, a share shrinks to half of the rest, so that nobody can take all of it.
    fn less_by(self, answers: u64) -> Self {
        let left = self.total - answers;
        Self { total: left, share: if answers > left { self.share.min(left / 2) } else { self.share } }
    }

    /// What may be taken for things that a request can do without.
    fn spare(self) -> Self {
        Self { total: self.total / 2, share: self.share / 2 }
    }

    /// However many answers are open, requests keep this much.
    fn kept_for_requests(self) -> u64 {
        self.total / 4
    }

    /// Beyond this, a holder's GETs lose their answers.
    fn answers_of_one(self) -> u64 {
        self.total / 2
    }

    /// Beyond this, a holder's requests are refused. A burst can still pass it, and the excess counts against nobody else.
    fn hoard(self) -> u64 {
        (self.total + self.share) / 2
    }

    /// Other answers are never turned away, since the cloud has acted. So they are bounded by refusing requests.
    fn is_hoarding(self, answers: &ExactLedger, account: Account) -> bool {
        let is_over = |all: u64| {
            let allowed = match all {
                all if all > 2 * self.total => 0,
                all if all > self.total + self.kept_for_requests() => A_FEW_STREAMS,
                _ if account.is_anonymous && answers.anonymous.load(Relaxed) > self.hoard() => 0,
                _ => account.part_of(self.hoard()),
            };
            answers.all.load(Relaxed) > allowed && answers.held(account).own > allowed
        };
        is_over(answers.all.load(Relaxed)) && is_over(answers.all_up_to(self.hoard()))
    }
}

/// Memory that is counted as in use until this is dropped.
pub struct Reservation {
    memory: Arc<BodyMemory>,
    account: Account,
    purpose: Purpose,
    bytes: u64,
    /// What the same request holds under another reservation.
    beside: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Request,
    /// An exchange whose answer has begun, with whatever it still uploads.
    Answer,
}

const OVER_SHARE: Refusal = Refusal::Overloaded("This caller has too many requests under way at once.");
const OVER_TOTAL: Refusal = Refusal::Overloaded("The gateway has too many requests under way.");

impl BodyMemory {
    pub fn reserve(
        self: &Arc<Self>,
        holder: Holder,
        bytes: u64,
        bounds: Bounds,
    ) -> Result<Reservation, Refusal> {
        let account = Account {
            hash: self.hasher.hash_one(holder),
            is_anonymous: matches!(holder, Holder::Anonymous(_)),
        };
        if bounds.is_hoarding(&self.answers, account) {
            return Err(OVER_SHARE);
        }
        let mut reservation =
            Reservation { memory: self.clone(), account, purpose: Purpose::Request, bytes: 0, beside: 0 };
        reservation.grow(bytes, bounds)?;
        Ok(reservation)
    }
}

impl Reservation {
    /// Once the answer has begun, this is never refused.
    pub fn grow(&mut self, bytes: u64, bounds: Bounds) -> Result<(), Refusal> {
        let held = self.add(bytes);
        if self.purpose == Purpose::Answer {
            return Ok(());
        }
        // A holder's only request may exceed its share, or a large body could never be sent.
        let own_request = self.bytes + self.beside;
        let answers = self.memory.answers.all.load(Relaxed).min(bounds.total - bounds.kept_for_requests());
        if held.own > self.account.part_of(bounds.less_by(answers).share).max(own_request) {
            return Err(OVER_SHARE);
        }
        if held.all + answers > bounds.total || held.anonymous > bounds.share.max(own_request) {
            return Err(OVER_TOTAL);
        }
        Ok(())
    }

    /// For memory that the request can do without.
    pub fn try_grow(&mut self, bytes: u64, bounds: Bounds) -> bool {
        let held = self.add(bytes);
        let spare = bounds.spare();
        let fits =
            held.all + self.memory.answers.all.load(Relaxed) <= spare.total && held.most() <= spare.share;
        if !fits {
            self.give_back(bytes);
        }
        fits
    }

    /// An empty reservation for the same request, which can be dropped at another time.
    pub fn sibling(&self) -> Self {
        Self { memory: self.memory.clone(), bytes: 0, beside: self.bytes, ..*self }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn give_back(&mut self, bytes: u64) {
        self.bytes -= bytes;
        match self.purpose {
            Purpose::Request => self.memory.requests.subtract(self.account, bytes),
            Purpose::Answer => self.memory.answers.subtract(self.account, bytes),
        }
    }

    /// From now on it counts `bytes` among the answers, and nothing among the requests.
    pub fn become_answer(&mut self, bytes: u64) {
        self.give_back(self.bytes);
        self.purpose = Purpose::Answer;
        self.add(bytes);
    }

    /// Whether the answer that this counts is within its holder's bounds, and everyone's.
    pub fn is_within(&self, bounds: Bounds) -> bool {
        let answers = self.memory.answers.held(self.account);
        let requests = self.memory.requests.held(self.account);
        let of_one = bounds.answers_of_one();
        let fits = |all: u64| all + requests.all.saturating_sub(bounds.kept_for_requests()) <= bounds.total;
        answers.own + requests.own <= self.account.part_of(of_one).max(self.bytes)
            && answers.anonymous + requests.anonymous <= of_one.max(self.bytes)
            && (fits(answers.all) || fits(self.memory.answers.all_up_to(bounds.hoard())))
    }

    fn add(&mut self, bytes: u64) -> Held {
        self.bytes += bytes;
        match self.purpose {
            Purpose::Request => self.memory.requests.add(self.account, bytes),
            Purpose::Answer => self.memory.answers.add(self.account, bytes),
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.give_back(self.bytes);
    }
}

impl Default for Ledger {
    fn default() -> Self {
        let slots = [const { [const { AtomicU64::new(0) }; SLOTS] }; 2];
        Self { all: AtomicU64::new(0), slots, anonymous: AtomicU64::new(0) }
    }
}

impl Ledger {
    fn add(&self, account: Account, bytes: u64) -> Held {
        self.visit(account, |counter| counter.fetch_add(bytes, Relaxed) + bytes)
    }

    fn subtract(&self, account: Account, bytes: u64) {
        self.visit(account, |counter| counter.fetch_sub(bytes, Relaxed));
    }

    fn held(&self, account: Account) -> Held {
        self.visit(account, |counter| counter.load(Relaxed))
    }

    fn visit(&self, account: Account, act: impl Fn(&AtomicU64) -> u64) -> Held {
        let [first, second] =
            [0, 1].map(|row| act(&self.slots[row][(account.hash >> (32 * row)) as usize % SLOTS]));
        Held {
            all: act(&self.all),
            own: first.min(second),
            anonymous: if account.is_anonymous { act(&self.anonymous) } else { 0 },
        }
    }
}

impl ExactLedger {
    fn add(&self, account: Account, bytes: u64) -> Held {
        self.change(account, |held| held + bytes)
    }

    fn subtract(&self, account: Account, bytes: u64) {
        self.change(account, |held| held - bytes);
    }

    fn held(&self, account: Account) -> Held {
        self.change(account, |held| held)
    }

    /// What everyone has, with no holder counted for more than `most`. It visits each holder.
    fn all_up_to(&self, most: u64) -> u64 {
        self.holders.lock().values().map(|own| most.min(*own)).sum()
    }

    fn change(&self, account: Account, change: impl Fn(u64) -> u64) -> Held {
        let mut holders = self.holders.lock();
        let own = change(holders.remove(&account.hash).unwrap_or(0));
        if own > 0 {
            holders.insert(account.hash, own);
        }
        let of = |counter: &AtomicU64| {
            let changed = change(counter.load(Relaxed));
            counter.store(changed, Relaxed);
            changed
        };
        Held {
            all: of(&self.all),
            own,
            anonymous: if account.is_anonymous { of(&self.anonymous) } else { 0 },
        }
    }
}

impl Held {
    fn most(self) -> u64 {
        self.own.max(self.anonymous)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOUNDS: Bounds = Bounds { total: 64 << 20, share: 16 << 20 };

    fn open_answer(memory: &Arc<BodyMemory>, holder: Holder) -> Option<Reservation> {
        let mut reservation = memory.reserve(holder, 16 << 10, BOUNDS).ok()?;
        reservation.become_answer(128 << 10);
        Some(reservation)
    }

    #[test]
    fn only_callers_that_hold_answers_are_refused_for_them() {
        let memory = Arc::default();
        let held = Vec::from_iter((0..2000).map(|key| open_answer(&memory, Holder::Credential(key))));
        assert!(held.iter().all(Option::is_some));
        assert!(open_answer(&memory, Holder::Credential(0)).is_none());
    }

    #[test]
    fn a_burst_that_passes_its_callers_bound_costs_nobody_else() {
        let memory = Arc::<BodyMemory>::default();
        let _listening = open_answer(&memory, Holder::Credential(1));
        let _earlier = Vec::from_iter((0..300).map(|_| open_answer(&memory, Holder::Credential(0))));
        let mut burst =
            Vec::from_iter((0..900).flat_map(|_| memory.reserve(Holder::Credential(0), 16 << 10, BOUNDS)));
        burst.iter_mut().for_each(|reservation| reservation.become_answer(128 << 10));
        assert!(open_answer(&memory, Holder::Credential(0)).is_none());
        assert!(open_answer(&memory, Holder::Credential(1)).unwrap().is_within(BOUNDS));
    }

    #[test]
    fn one_address_closes_no_public_route() {
        let memory = Arc::default();
        let address = |last| Holder::Anonymous([10, 0, 0, last].into());
        let held = Vec::from_iter((0..1000).map_while(|_| open_answer(&memory, address(1))));
        assert_eq!(held.len(), 81);
        assert!(open_answer(&memory, address(2)).unwrap().is_within(BOUNDS));
    }
}
