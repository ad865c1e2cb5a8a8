//! The rate limits that ops configure, and the budgets kept under them.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::bucket::{Allowance, Bucket};
use super::verdict::Identity;
use crate::base::name::Name;
use crate::base::refusal::Refusal;
use crate::base::settings::units::Rate;
use crate::net::server::Headroom;

/// Outsiders can make up addresses, so only this many are remembered: those seen last.
pub const MAX_ADDRESSES: u64 = 32_768;

/// Whose requests share a budget. Narrowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Per {
    Credential,
    Address,
    Tenant,
    Gateway,
}

#[derive(Clone, Debug)]
pub struct Limit {
    pub name: Name,
    pub per: Per,
    pub rate: Rate,
    pub allowance: Allowance,
    pub tiers: HashMap<Name, Allowance>,
    pub overrides: HashMap<Name, Allowance>,
    pub dry_run: bool,
    /// It came from the store.
    pub is_central: bool,
}

/// A limit, and what has been spent under it.
#[derive(Clone)]
pub struct Limiter {
    pub limit: Limit,
    pub budgets: Arc<Budgets>,
}

/// One limiter for each of the config's limits, in the same order.
#[derive(Clone, Default)]
pub struct Limiters(pub Vec<Limiter>);

impl Limiters {
    /// A limit keeps its budgets for as long as it keeps its name and its `per`.
    pub fn configure(&mut self, limits: &[Limit]) {
        let limiter = |limit: &Limit| {
            let current =
                self.0.iter().find(|own| own.limit.name == limit.name && own.limit.per == limit.per);
            Limiter {
                limit: limit.clone(),
                budgets: current.map(|own| own.budgets.clone()).unwrap_or_default(),
            }
        };
        self.0 = limits.iter().map(limiter).collect();
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum BudgetKey {
    Credential(u64),
    Address(IpAddr),
    Tenant(Name),
    Everyone,
}

#[derive(Debug)]
pub struct Budgets {
    /// Only those who have passed every check get in here, so it needs no bound.
    /// A tier that only a token claims has a budget of its own: one that changed its rate with each
    /// request would hold to neither.
    callers: papaya::HashMap<(BudgetKey, Option<Name>), Bucket, RandomState>,
    addresses: Cache<IpAddr, Arc<Bucket>, RandomState>,
    /// Requests that were over the limit, whether or not it is a dry run.
    pub exceeded: AtomicU64,
}

impl Default for Budgets {
    fn default() -> Self {
        let addresses = Cache::builder().max_capacity(MAX_ADDRESSES).eviction_policy(EvictionPolicy::lru());
        let addresses = addresses.build_with_hasher(RandomState::default());
        // An incremental resize can stay half done for good, and every lookup then probes two tables.
        let callers = papaya::HashMap::builder().hasher(RandomState::default());
        Self {
            callers: callers.resize_mode(papaya::ResizeMode::Blocking).build(),
            addresses,
            exceeded: AtomicU64::new(0),
        }
    }
}

impl Budgets {
    /// Those who came closest to the limit, each with its peak and the times that it was over.
    pub fn closest(&self, count: usize) -> Vec<(BudgetKey, u32, u32)> {
        let read =
            |key, bucket: &Bucket| (key, bucket.peak_percent.load(Relaxed), bucket.exceeded.load(Relaxed));
        let mut all: Vec<_> =
            self.callers.pin().iter().map(|((key, _), bucket)| read(key.clone(), bucket)).collect();
        all.extend(
            self.addresses.iter().map(|(address, bucket)| read(BudgetKey::Address(*address), &bucket)),
        );
        all.sort_unstable_by_key(|(_, peak, exceeded)| std::cmp::Reverse((*exceeded, *peak)));
        all.truncate(count);
        all
    }

    /// Forgets budgets that have been full for a while, which is the same as never having used them.
    pub fn sweep(&self, now: Duration) {
        let a_while_ago = now.saturating_sub(Duration::from_secs(3600));
        self.callers.pin().retain(|_, bucket| !bucket.is_full(a_while_ago));
    }
}

/// One request against the limits of its route.
pub struct LimitCheck<'a> {
    pub limiters: &'a Limiters,
    /// Positions among the limiters.
    pub limits: &'a [usize],
    pub known: Option<&'a Identity>,
    pub address: IpAddr,
    pub now: Duration,
}

impl LimitCheck<'_> {
    pub fn limiters(&self) -> impl Iterator<Item = &Limiter> {
        self.limits.iter().filter_map(|position| self.limiters.0.get(*position))
    }

    /// Whether every limit would let the request pass. If not, the wait is the longest of them.
    pub fn peek(&self) -> Result<(), Refusal> {
        match self.longest_wait() {
            Some((wait, limiter)) => Err(self.refusal(&limiter.limit, wait)),
            None => Ok(()),
        }
    }

    /// Spends from every limit, or from none. `on_dry_run` hears of what a dry run would refuse.
    pub fn spend(&self, on_dry_run: impl Fn(&Limit)) -> Result<Option<Headroom>, Refusal> {
        if self.limits.len() > 1
            && let Some((wait, limiter)) = self.longest_wait()
        {
            self.count_excess(limiter);
            return Err(self.refusal(&limiter.limit, wait));
        }
        let mut tightest: Option<Headroom> = None;
        for limiter in self.limiters() {
            let limit = &limiter.limit;
            let allowance = self.allowance(limit);
            match self.with_bucket(limiter, |bucket| bucket.take(allowance, self.now)) {
                Ok(remaining)
                    if !limit.dry_run && tightest.is_none_or(|other| remaining < other.remaining) =>
                {
                    tightest = Some(Headroom { limit: allowance.count, remaining });
                }
                Ok(_) => {}
                Err(wait) => {
                    self.count_excess(limiter);
                    if !limit.dry_run {
                        return Err(self.refusal(limit, wait));
                    }
                    on_dry_run(limit);
                }
            }
        }
        Ok(tightest)
    }

    fn longest_wait(&self) -> Option<(Duration, &Limiter)> {
        let refusals = self.limiters().filter(|limiter| !limiter.limit.dry_run).filter_map(|limiter| {
            let allowance = self.allowance(&limiter.limit);
            let wait = self.with_bucket(limiter, |bucket| bucket.peek(allowance, self.now)).err()?;
            Some((wait, limiter))
        });
        refusals.max_by_key(|(wait, _)| *wait)
    }

    fn count_excess(&self, limiter: &Limiter) {
        limiter.budgets.exceeded.fetch_add(1, Relaxed);
        self.with_bucket(limiter, |bucket| bucket.exceeded.fetch_add(1, Relaxed));
    }

    fn refusal(&self, limit: &Limit, wait: Duration) -> Refusal {
        Refusal::RateLimited { limit: limit.name.clone(), count: self.allowance(limit).count, wait }
    }

    fn with_bucket<T>(&self, Limiter { limit, budgets }: &Limiter, act: impl FnOnce(&Bucket) -> T) -> T {
        let key = match (limit.per, self.known.map(|known| &*known.caller)) {
            (Per::Gateway, _) => BudgetKey::Everyone,
            (Per::Address, _) | (_, None) => {
                return act(&budgets.addresses.get_with(self.address, Arc::default));
            }
            (Per::Tenant, Some(caller)) if let Some(tenant) = &caller.grant.tenant => {
                BudgetKey::Tenant(tenant.clone())
            }
            (_, Some(caller)) => BudgetKey::Credential(caller.holder),
        };
        let key = (key, self.claimed_tier(limit).cloned());
        let callers = budgets.callers.pin();
        act(callers.get(&key).unwrap_or_else(|| callers.get_or_insert_with(key, Bucket::new)))
    }

    /// The caller's tier, where it comes from a token and decides the allowance.
    fn claimed_tier(&self, limit: &Limit) -> Option<&Name> {
        let known = self.known?;
        let claimed = known.caller.token()?.tier.as_ref()?;
        let is_on_record = known.tenant.as_ref().is_some_and(|tenant| tenant.tier.is_some());
        (!is_on_record && std::ptr::eq(limit.tiers.get(claimed)?, self.allowance(limit))).then_some(claimed)
    }

    fn allowance<'l>(&self, limit: &'l Limit) -> &'l Allowance {
        let overridden = |name: &Option<Name>| limit.overrides.get(name.as_ref()?);
        let special = match (limit.per, self.known) {
            _ if limit.overrides.is_empty() && limit.tiers.is_empty() => None,
            (Per::Address, _) => limit.overrides.get(&*self.address.to_string()),
            (Per::Gateway, _) | (_, None) => None,
            (per, Some(known @ Identity { caller, .. })) => {
                let former = || caller.grant.former_ids.iter().rev().find_map(|id| limit.overrides.get(id));
                let own = || {
                    overridden(&caller.key_id).or_else(former).or_else(|| overridden(&caller.grant.subject))
                };
                let own = if per == Per::Credential { own() } else { None };
                own.or_else(|| overridden(&caller.grant.tenant)).or_else(|| limit.tiers.get(known.tier()?))
            }
        };
        special.unwrap_or(&limit.allowance)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn limit(per: Per, rate: &str) -> Limiter {
        let limit = Limit {
            rate: rate.parse().unwrap(),
            is_central: false,
            name: rate.parse().unwrap(),
            per,
            allowance: allowance(rate),
            tiers: HashMap::new(),
            overrides: HashMap::new(),
            dry_run: false,
        };
        Limiter { limit, budgets: Arc::default() }
    }

    fn allowance(rate: &str) -> Allowance {
        Allowance::new(rate.parse().unwrap(), None)
    }

    fn call(limits: &[Limiter], address: u32, now: Duration) -> Result<Option<Headroom>, Refusal> {
        let limiters = &Limiters(limits.to_vec());
        let limits = &Vec::from_iter(0..limits.len());
        LimitCheck { limiters, limits, known: None, address: IpAddr::V4(address.into()), now }.spend(|_| {})
    }

    #[test]
    fn a_request_that_one_limit_refuses_spends_from_none() {
        let limits = [limit(Per::Address, "2/h"), limit(Per::Gateway, "1/s")];
        assert!(call(&limits, 1, Duration::ZERO).is_ok());
        (0..10).for_each(|_| assert!(call(&limits, 1, Duration::ZERO).is_err()));
        assert!(call(&limits, 1, Duration::from_secs(1)).is_ok(), "the gateway's refusals cost the address");
        (0..10).for_each(|_| assert!(call(&limits, 1, Duration::from_secs(2)).is_err()));
        assert!(call(&limits, 2, Duration::from_secs(2)).is_ok(), "the address's refusals cost the gateway");
    }

    #[test]
    fn a_new_rate_keeps_what_was_spent() {
        let bucket = Bucket::new();
        let now = Duration::from_secs(5);
        assert_eq!([(); 2].map(|()| bucket.take(&allowance("2/h"), now)), [Ok(1), Ok(0)]);
        assert_eq!(bucket.take(&allowance("10/min"), now), Ok(7));
        assert_eq!(bucket.take(&allowance("1/s"), now), Err(Duration::from_secs(1)));
    }

    #[test]
    fn a_million_addresses_leave_memory_bounded_and_a_busy_one_limited() {
        let limits = [limit(Per::Address, "1/h")];
        assert!(call(&limits, 0, Duration::ZERO).is_ok());
        for address in 1..=1_000_000 {
            assert!(call(&limits, address, Duration::ZERO).is_ok());
            if address % 1000 == 0 {
                assert!(call(&limits, 0, Duration::ZERO).is_err());
                assert!(limits[0].budgets.addresses.entry_count() <= MAX_ADDRESSES + 1000);
            }
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(200))]
        #[test]
        fn retry_after_is_true(gaps in prop::collection::vec(0..3000u64, 1..100)) {
            let limits = [limit(Per::Address, "3/7s"), limit(Per::Gateway, "7/min")];
            let mut now = Duration::ZERO;
            for gap in gaps {
                now += Duration::from_millis(gap);
                if let Err(refusal) = call(&limits, 1, now) {
                    now += Duration::from_secs(refusal.retry_after().unwrap());
                    prop_assert!(call(&limits, 1, now).is_ok());
                }
            }
        }
    }
}
