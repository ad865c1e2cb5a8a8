//! What has been spent under each limit, and how that carries over an edit.
//!
//! A budget does not know whose it is, so an edit cannot visit it. It catches up at its next request, with each edit
//! as of the moment that it was made.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::bucket::{Allowance, Bucket};
use super::limits::Limit;
use crate::base::name::Name;

/// Outsiders can make up addresses, so only this many are remembered: those seen last.
pub const MAX_ADDRESSES: u64 = 32_768;
/// A budget that has missed more edits than this goes by the last ones.
const MAX_EDITS: usize = 32;
/// A budget that has been full for this long is forgotten, with its figures for tuning.
const KEEP_FULL_FOR: Duration = Duration::from_secs(3600);

/// One limiter for each of the config's limits, in the same order.
#[derive(Clone, Default)]
pub struct Limiters(pub Vec<Limiter>);

/// A limit, and what has been spent under it.
#[derive(Clone)]
pub struct Limiter {
    pub limit: Arc<Limit>,
    /// Counts its edits.
    version: u32,
    edits: Vec<Edit>,
    /// The version from which refusals are counted. A dry run must report on its own rate alone.
    counts_since: u32,
    /// Requests that were over the limit, whether or not it is a dry run.
    exceeded: Arc<AtomicU64>,
    budgets: Arc<Budgets>,
}

#[derive(Clone)]
struct Edit {
    version: u32,
    at: Duration,
    limit: Arc<Limit>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum BudgetKey {
    Credential(u64),
    Address(IpAddr),
    Tenant(Name),
    Everyone,
}

struct Budgets {
    /// Only those who have passed every check get in here, so it needs no bound.
    /// A tier that only a token claims has a budget of its own: one that changed its rate with each
    /// request would hold to neither.
    callers: papaya::HashMap<(BudgetKey, Option<Name>), Budget, RandomState>,
    addresses: Cache<IpAddr, Arc<Budget>, RandomState>,
}

#[derive(Default)]
pub(super) struct Budget {
    pub bucket: Bucket,
    /// The last edit that it has caught up with.
    version: AtomicU32,
    /// For tuning: the most of its burst that was ever in use, and how often it ran out.
    peak_percent: AtomicU32,
    exceeded: AtomicU32,
}

impl Limiters {
    /// A limit keeps its budgets for as long as it keeps its name and its `per`.
    pub fn configure(&mut self, limits: &[Limit], now: Duration) {
        let limiter = |limit: &Limit| {
            let current =
                self.0.iter().find(|own| own.limit.name == limit.name && own.limit.per == limit.per);
            current.map_or_else(|| Limiter::new(limit), |current| current.edited(limit, now))
        };
        self.0 = limits.iter().map(limiter).collect();
    }
}

impl Limiter {
    fn new(limit: &Limit) -> Self {
        Self {
            limit: limit.clone().into(),
            version: 0,
            edits: Vec::new(),
            counts_since: 0,
            exceeded: Arc::default(),
            budgets: Arc::default(),
        }
    }

    fn edited(&self, limit: &Limit, now: Duration) -> Self {
        let mut next = Self { limit: limit.clone().into(), ..self.clone() };
        if limit.acts_like(&self.limit) {
            return next;
        }
        next.version += 1;
        next.edits.push(Edit { version: next.version, at: now, limit: next.limit.clone() });
        next.edits.drain(..next.edits.len().saturating_sub(MAX_EDITS));
        if limit.dry_run || self.limit.dry_run {
            next.counts_since = next.version;
            next.exceeded = Arc::default();
        }
        next
    }

    pub fn exceeded(&self) -> u64 {
        self.exceeded.load(Relaxed)
    }

    /// Those who came closest to the limit, each with its peak and the times that it was over.
    pub fn closest(&self, count: usize) -> Vec<(BudgetKey, u32, u32)> {
        let read = |key, budget: &Budget| {
            let is_counted = budget.version.load(Relaxed) >= self.counts_since;
            is_counted.then(|| (key, budget.peak_percent.load(Relaxed), budget.exceeded.load(Relaxed)))
        };
        let Budgets { callers, addresses } = &*self.budgets;
        let mut all: Vec<_> =
            callers.pin().iter().filter_map(|((key, _), budget)| read(key.clone(), budget)).collect();
        all.extend(
            addresses.iter().filter_map(|(address, budget)| read(BudgetKey::Address(*address), &budget)),
        );
        all.sort_unstable_by_key(|(_, peak, exceeded)| std::cmp::Reverse((*exceeded, *peak)));
        all.truncate(count);
        all
    }

    /// Forgets budgets that have been full for a while, which is the same as never having used them.
    pub fn sweep(&self, now: Duration) {
        let a_while_ago = now.saturating_sub(KEEP_FULL_FOR);
        // One that has yet to catch up may fill more slowly than it thinks.
        let all_have_filled =
            self.edits.last().is_none_or(|edit| edit.at + edit.limit.longest_time_to_fill() <= now);
        self.budgets.callers.pin().retain(|_, budget| {
            !budget.bucket.is_full(a_while_ago)
                || budget.version.load(Relaxed) < self.version && !all_have_filled
        });
    }

    /// Calls `act` with a caller's budget, and the allowance to use it with. `allowance_of` picks that from a limit.
    pub(super) fn with_budget<T>(
        &self,
        key: (BudgetKey, Option<Name>),
        allowance_of: impl Fn(&Limit) -> Allowance,
        act: impl FnOnce(&Budget, &Allowance) -> T,
    ) -> T {
        let new = || Budget { version: self.version.into(), ..Budget::default() };
        let act = |budget: &Budget| act(budget, &self.catch_up(budget, allowance_of));
        if let (BudgetKey::Address(address), _) = key {
            return act(&self.budgets.addresses.get_with(address, || new().into()));
        }
        let callers = self.budgets.callers.pin();
        act(callers.get(&key).unwrap_or_else(|| callers.get_or_insert_with(key, new)))
    }

    pub(super) fn count_excess(&self, budget: &Budget) {
        self.exceeded.fetch_add(1, Relaxed);
        budget.exceeded.fetch_add(1, Relaxed);
    }

    fn catch_up(&self, budget: &Budget, allowance_of: impl Fn(&Limit) -> Allowance) -> Allowance {
        if budget.version.load(Relaxed) != self.version {
            let seen = budget.version.fetch_max(self.version, Relaxed);
            if seen > self.version {
                // A request from before an edit must not undo it.
                return budget.bucket.last_allowance(allowance_of(&self.limit));
            }
            for edit in self.edits.iter().filter(|edit| edit.version > seen) {
                budget.bucket.adopt(&allowance_of(&edit.limit), edit.at);
            }
            if seen < self.counts_since {
                budget.peak_percent.store(0, Relaxed);
                budget.exceeded.store(0, Relaxed);
            }
        }
        allowance_of(&self.limit)
    }
}

impl Budget {
    /// Spends one request. Returns how many are left, or how long to wait.
    pub fn take(&self, allowance: &Allowance, now: Duration) -> Result<u32, Duration> {
        let outcome = self.bucket.take(allowance, now);
        let burst = u64::from(allowance.burst());
        let percent = (burst.saturating_sub(outcome.unwrap_or(0).into()) * 100 / burst) as u32;
        if percent > self.peak_percent.load(Relaxed) {
            self.peak_percent.store(percent, Relaxed);
        }
        outcome
    }
}

impl Default for Budgets {
    fn default() -> Self {
        let addresses = Cache::builder().max_capacity(MAX_ADDRESSES).eviction_policy(EvictionPolicy::lru());
        let addresses = addresses.build_with_hasher(RandomState::default());
        // An incremental resize can stay half done for good, and every lookup then probes two tables.
        let callers = papaya::HashMap::builder().hasher(RandomState::default());
        Self { callers: callers.resize_mode(papaya::ResizeMode::Blocking).build(), addresses }
    }
}

#[cfg(test)]
impl Limiter {
    pub(super) fn addresses_held(&self) -> u64 {
        self.budgets.addresses.entry_count()
    }
}
