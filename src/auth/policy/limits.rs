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
use serde::Deserialize;

use super::bucket::{Allowance, Bucket};
use super::verdict::Known;
use crate::base::name::Name;
use crate::base::refusal::Refusal;

/// Outsiders can make up addresses, so only this many are remembered: those seen last.
pub const MOST_ADDRESSES: u64 = 32_768;

/// Whose requests share a budget. Narrowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Per {
    Credential,
    Address,
    Tenant,
    Gateway,
}

#[derive(Debug)]
pub struct Limit {
    pub name: Name,
    pub per: Per,
    pub allowance: Allowance,
    pub tiers: HashMap<Name, Allowance>,
    pub overrides: HashMap<Name, Allowance>,
    pub dry_run: bool,
    /// Handed on from one config to the next.
    pub budgets: Arc<Budgets>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Spender {
    Credential(u64),
    Address(IpAddr),
    Tenant(Name),
    Everyone,
}

#[derive(Debug)]
pub struct Budgets {
    /// Only those who have passed every check get in here, so it needs no bound.
    callers: papaya::HashMap<Spender, Bucket, RandomState>,
    addresses: Cache<IpAddr, Arc<Bucket>, RandomState>,
    /// Requests that were over the limit, whether or not it is a dry run.
    pub exceeded: AtomicU64,
}

impl Default for Budgets {
    fn default() -> Self {
        let addresses = Cache::builder().max_capacity(MOST_ADDRESSES).eviction_policy(EvictionPolicy::lru());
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
    pub fn closest(&self, count: usize) -> Vec<(Spender, u32, u32)> {
        let read = |spender, bucket: &Bucket| {
            (spender, bucket.peak_percent.load(Relaxed), bucket.exceeded.load(Relaxed))
        };
        let mut all: Vec<_> =
            self.callers.pin().iter().map(|(spender, bucket)| read(spender.clone(), bucket)).collect();
        all.extend(self.addresses.iter().map(|(address, bucket)| read(Spender::Address(*address), &bucket)));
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

/// What the rate-limit headers say: the limit that is closest to refusing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Headroom {
    pub limit: u32,
    pub remaining: u32,
}

pub struct Claim<'a> {
    pub known: Option<&'a Known>,
    pub address: IpAddr,
    pub now: Duration,
}

impl Claim<'_> {
    /// Whether every limit would let the request pass. If not, the wait is the longest of them.
    pub fn peek(&self, limits: &[Arc<Limit>]) -> Result<(), Refusal> {
        self.longest_wait(limits).map_or(Ok(()), |(wait, limit)| Err(self.refusal(limit, wait)))
    }

    fn longest_wait<'l>(&self, limits: &'l [Arc<Limit>]) -> Option<(Duration, &'l Arc<Limit>)> {
        let refusals = limits.iter().filter(|limit| !limit.dry_run).filter_map(|limit| {
            let allowance = self.allowance(limit);
            let wait = self.with_bucket(limit, |bucket| bucket.peek(allowance, self.now)).err()?;
            Some((wait, limit))
        });
        refusals.max_by_key(|(wait, _)| *wait)
    }

    /// Spends from every limit, or from none. `on_dry_run` hears of what a dry run would refuse.
    pub fn spend(
        &self,
        limits: &[Arc<Limit>],
        on_dry_run: impl Fn(&Limit),
    ) -> Result<Option<Headroom>, Refusal> {
        if let Some((wait, limit)) = (limits.len() > 1).then(|| self.longest_wait(limits)).flatten() {
            self.count_excess(limit);
            return Err(self.refusal(limit, wait));
        }
        let mut tightest: Option<Headroom> = None;
        for limit in limits {
            let allowance = self.allowance(limit);
            match self.with_bucket(limit, |bucket| bucket.take(allowance, self.now)) {
                Ok(remaining)
                    if !limit.dry_run && tightest.is_none_or(|other| remaining < other.remaining) =>
                {
                    tightest = Some(Headroom { limit: allowance.count, remaining });
                }
                Ok(_) => {}
                Err(wait) => {
                    self.count_excess(limit);
                    if !limit.dry_run {
                        return Err(self.refusal(limit, wait));
                    }
                    on_dry_run(limit);
                }
            }
        }
        Ok(tightest)
    }

    fn count_excess(&self, limit: &Limit) {
        limit.budgets.exceeded.fetch_add(1, Relaxed);
        self.with_bucket(limit, |bucket| bucket.exceeded.fetch_add(1, Relaxed));
    }

    fn refusal(&self, limit: &Limit, wait: Duration) -> Refusal {
        Refusal::RateLimited { limit: limit.name.clone(), count: self.allowance(limit).count, wait }
    }

    fn with_bucket<T>(&self, limit: &Limit, act: impl FnOnce(&Bucket) -> T) -> T {
        let spender = match (limit.per, self.known.map(|known| &*known.caller)) {
            (Per::Gateway, _) => Spender::Everyone,
            (Per::Address, _) | (_, None) => {
                return act(&limit.budgets.addresses.get_with(self.address, Arc::default));
            }
            (Per::Tenant, Some(caller)) if let Some(tenant) = &caller.grant.tenant => {
                Spender::Tenant(tenant.clone())
            }
            (_, Some(caller)) => Spender::Credential(caller.holder),
        };
        let callers = limit.budgets.callers.pin();
        act(callers.get(&spender).unwrap_or_else(|| callers.get_or_insert_with(spender, Bucket::new)))
    }

    fn allowance<'l>(&self, limit: &'l Limit) -> &'l Allowance {
        let overridden = |name: &Option<Name>| limit.overrides.get(name.as_ref()?);
        let special = match (limit.per, self.known) {
            _ if limit.overrides.is_empty() && limit.tiers.is_empty() => None,
            (Per::Address, _) => limit.overrides.get(&*self.address.to_string()),
            (Per::Gateway, _) | (_, None) => None,
            (per, Some(known @ Known { caller, .. })) => {
                let own = || overridden(&caller.key_id).or_else(|| overridden(&caller.grant.subject));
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

    fn limit(per: Per, rate: &str) -> Arc<Limit> {
        Arc::new(Limit {
            name: rate.parse().unwrap(),
            per,
            allowance: allowance(rate),
            tiers: HashMap::new(),
            overrides: HashMap::new(),
            dry_run: false,
            budgets: Arc::default(),
        })
    }

    fn allowance(rate: &str) -> Allowance {
        Allowance::new(rate.parse().unwrap(), None)
    }

    fn call(limits: &[Arc<Limit>], address: u32, now: Duration) -> Result<Option<Headroom>, Refusal> {
        Claim { known: None, address: IpAddr::V4(address.into()), now }.spend(limits, |_| {})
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
        let (bucket, now) = (Bucket::new(), Duration::from_secs(5));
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
                assert!(limits[0].budgets.addresses.entry_count() <= MOST_ADDRESSES + 1000);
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
