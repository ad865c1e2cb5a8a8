//! The budget for bodies held in memory, shared out without a lock.
//!
//! Bytes are counted first and judged after, so two threads can never both take the last of them. Whatever a
//! reservation has counted, granted or not, it gives back when it is dropped.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::quality::RandomState;

use crate::base::refusal::Refusal;

const SLOTS: usize = 2048;

pub struct BodyMemory {
    used: AtomicU64,
    requests: Ledger,
    /// Apart from requests, so that a caller's open streams do not use up the share for its readings.
    answers: Ledger,
    hasher: RandomState,
}

/// Each holder counts in two slots, and is over its share only when both are. So nobody is
/// refused for a neighbour's use, short of sharing both.
struct Ledger {
    slots: [[AtomicU64; SLOTS]; 2],
    anonymous: AtomicU64,
}

/// What a holder has, and if it is anonymous, what all such have.
#[derive(Clone, Copy)]
struct Held {
    own: u64,
    anonymous: u64,
}

#[derive(Clone, Copy)]
struct Account {
    slots: [usize; 2],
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

impl Bounds {
    /// One address on a public route gets a quarter of what all such share.
    fn share_of(self, account: Account) -> u64 {
        if account.is_anonymous { self.share / 4 } else { self.share }
    }

    /// What may be taken for things that a request can do without.
    fn spare(self) -> Self {
        Self { total: self.total / 2, share: self.share / 2 }
    }

    /// Beyond this, a holder's GETs lose their answers.
    fn answers_of_one(self) -> u64 {
        self.total / 2
    }

    /// Other answers are never turned away, so beyond this their holder's requests are.
    fn unrefusable_answers_of_one(self) -> u64 {
        (self.total + self.share) / 2
    }
}

/// Memory that is counted as in use until this is dropped.
pub struct Reservation {
    memory: Arc<BodyMemory>,
    account: Account,
    bytes: u64,
    answer_bytes: u64,
    /// What the same request holds under another reservation.
    beside: u64,
}

const OVER_SHARE: Refusal = Refusal::Overloaded("This caller has too many requests under way at once.");
const OVER_TOTAL: Refusal = Refusal::Overloaded("The gateway has too many requests under way.");

impl Default for BodyMemory {
    fn default() -> Self {
        let ledger = || Ledger {
            slots: [const { [const { AtomicU64::new(0) }; SLOTS] }; 2],
            anonymous: AtomicU64::new(0),
        };
        Self {
            used: AtomicU64::new(0),
            requests: ledger(),
            answers: ledger(),
            hasher: RandomState::default(),
        }
    }
}

impl BodyMemory {
    pub fn reserve(
        self: &Arc<Self>,
        holder: Holder,
        bytes: u64,
        bounds: Bounds,
    ) -> Result<Reservation, Refusal> {
        let hash = self.hasher.hash_one(holder);
        let account = Account {
            slots: [hash as usize % SLOTS, (hash >> 32) as usize % SLOTS],
            is_anonymous: matches!(holder, Holder::Anonymous(_)),
        };
        if self.answers.held(account).most() > bounds.unrefusable_answers_of_one() {
            return Err(OVER_SHARE);
        }
        let mut reservation =
            Reservation { memory: self.clone(), account, bytes: 0, answer_bytes: 0, beside: 0 };
        reservation.grow(bytes, bounds)?;
        Ok(reservation)
    }
}

impl Reservation {
    pub fn grow(&mut self, bytes: u64, bounds: Bounds) -> Result<(), Refusal> {
        let (total, held) = self.add(bytes);
        // A holder's only request may exceed its share, or a large body could never be sent.
        let own_request = self.bytes + self.beside;
        if held.own > bounds.share_of(self.account).max(own_request) {
            return Err(OVER_SHARE);
        }
        if total > bounds.total || held.anonymous > bounds.share.max(own_request) {
            return Err(OVER_TOTAL);
        }
        Ok(())
    }

    /// For memory that the request can do without. It is given only while half of the share stays free.
    pub fn try_grow(&mut self, bytes: u64, bounds: Bounds) -> bool {
        let (total, held) = self.add(bytes);
        let fits = total <= bounds.spare().total && held.most() <= bounds.spare().share;
        if !fits {
            self.give_back(bytes);
        }
        fits
    }

    /// An empty reservation for the same request, which can be dropped at another time.
    pub fn sibling(&self) -> Self {
        Self {
            memory: self.memory.clone(),
            account: self.account,
            bytes: 0,
            answer_bytes: 0,
            beside: self.bytes,
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn give_back(&mut self, bytes: u64) {
        self.bytes -= bytes;
        self.memory.used.fetch_sub(bytes, Relaxed);
        self.memory.requests.subtract(self.account, bytes);
    }

    /// Counts an answer's buffers. Returns false if its holder then has over half of all the memory.
    pub fn add_answer(&mut self, bytes: u64, bounds: Bounds) -> bool {
        self.answer_bytes += bytes;
        self.memory.used.fetch_add(bytes, Relaxed);
        let answers = self.memory.answers.add(self.account, bytes).most();
        answers + self.memory.requests.held(self.account).most()
            <= bounds.answers_of_one().max(self.bytes + self.answer_bytes)
    }

    /// Returns what is then in use in all, and by this holder's requests.
    fn add(&mut self, bytes: u64) -> (u64, Held) {
        self.bytes += bytes;
        (self.memory.used.fetch_add(bytes, Relaxed) + bytes, self.memory.requests.add(self.account, bytes))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.give_back(self.bytes);
        if self.answer_bytes > 0 {
            self.memory.used.fetch_sub(self.answer_bytes, Relaxed);
            self.memory.answers.subtract(self.account, self.answer_bytes);
        }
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
        let [first, second] = [0, 1].map(|row| act(&self.slots[row][account.slots[row]]));
        Held {
            own: first.min(second),
            anonymous: if account.is_anonymous { act(&self.anonymous) } else { 0 },
        }
    }
}

impl Held {
    fn most(self) -> u64 {
        self.own.max(self.anonymous)
    }
}
