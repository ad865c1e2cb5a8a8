//! The budget for bodies held in memory, shared out without a lock.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::quality::RandomState;

use crate::base::refusal::Refusal;

const SLOTS: usize = 2048;

/// Each holder counts in two slots, and is over its share only when both are. So nobody is
/// refused for a neighbour's use, short of sharing both.
pub struct BodyMemory {
    used: AtomicU64,
    used_anonymously: AtomicU64,
    slots: [[AtomicU64; SLOTS]; 2],
    hasher: RandomState,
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

/// Memory that is counted as in use until this is dropped.
pub struct Reservation {
    memory: Arc<BodyMemory>,
    slots: [usize; 2],
    is_anonymous: bool,
    bytes: u64,
    /// What the same request holds under another reservation.
    beside: u64,
}

impl Default for BodyMemory {
    fn default() -> Self {
        let slots = [(); 2].map(|()| std::array::from_fn(|_| AtomicU64::new(0)));
        Self {
            used: AtomicU64::new(0),
            used_anonymously: AtomicU64::new(0),
            slots,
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
        let slots = [hash as usize % SLOTS, (hash >> 32) as usize % SLOTS];
        let is_anonymous = matches!(holder, Holder::Anonymous(_));
        let mut reservation = Reservation { memory: self.clone(), slots, is_anonymous, bytes: 0, beside: 0 };
        reservation.grow(bytes, bounds)?;
        Ok(reservation)
    }
}

impl Reservation {
    pub fn grow(&mut self, bytes: u64, bounds: Bounds) -> Result<(), Refusal> {
        let [total, first, second, anonymous] = self.add(bytes);
        // A holder's only request may exceed its share, or a large body could never be sent.
        let share = if self.is_anonymous { bounds.share / 4 } else { bounds.share };
        if first.min(second) > share.max(self.bytes + self.beside) {
            return Err(Refusal::Overloaded("This caller has too many requests under way at once."));
        }
        if total > bounds.total || anonymous > bounds.share.max(self.bytes + self.beside) {
            return Err(Refusal::Overloaded("The gateway has too many requests under way."));
        }
        Ok(())
    }

    /// For memory that the request can do without. It is given only while half of the share stays free.
    pub fn try_grow(&mut self, bytes: u64, bounds: Bounds) -> bool {
        let [total, first, second, anonymous] = self.add(bytes);
        let fits = total <= bounds.total / 2 && first.min(second).max(anonymous) <= bounds.share / 2;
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
        for counter in self.counters().into_iter().flatten() {
            counter.fetch_sub(bytes, Relaxed);
        }
    }

    /// Counts an answer's buffers. Returns false if its holder then has over half of all the memory.
    pub fn add_answer(&mut self, bytes: u64, bounds: Bounds) -> bool {
        let [_, first, second, anonymous] = self.add(bytes);
        first.min(second).max(anonymous) <= (bounds.total / 2).max(self.bytes)
    }

    /// Returns the new totals.
    fn add(&mut self, bytes: u64) -> [u64; 4] {
        self.bytes += bytes;
        self.counters().map(|counter| counter.map_or(0, |counter| counter.fetch_add(bytes, Relaxed) + bytes))
    }

    fn counters(&self) -> [Option<&AtomicU64>; 4] {
        let BodyMemory { used, used_anonymously, slots: [first, second], .. } = &*self.memory;
        [
            Some(used),
            first.get(self.slots[0]),
            second.get(self.slots[1]),
            self.is_anonymous.then_some(used_anonymously),
        ]
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.give_back(self.bytes);
    }
}
