//! One request against the limits of its route.

use std::net::IpAddr;
use std::time::Duration;

use super::bucket::Allowance;
use super::limiter::{Budget, BudgetKey, Limiter, Limiters};
use super::limits::{Limit, Per};
use super::verdict::Identity;
use crate::base::name::Name;
use crate::base::refusal::Refusal;
use crate::net::server::Headroom;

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
        match self.longest_wait(|limit| !limit.dry_run) {
            Some((wait, limiter)) => Err(self.refusal(&limiter.limit, wait)),
            None => Ok(()),
        }
    }

    /// Spends from every limit, or from none. Dry runs do the same among themselves, and `on_dry_run` hears of what
    /// they would refuse.
    pub fn spend(&self, on_dry_run: impl Fn(&Limit)) -> Result<Option<Headroom>, Refusal> {
        let headroom =
            self.spend_among(|limit| !limit.dry_run).map_err(|(wait, limit)| self.refusal(limit, wait))?;
        if let Err((_, limit)) = self.spend_among(|limit| limit.dry_run) {
            on_dry_run(limit);
        }
        Ok(headroom)
    }

    fn spend_among(&self, is_among: impl Fn(&Limit) -> bool) -> Result<Option<Headroom>, (Duration, &Limit)> {
        if self.limits.len() > 1
            && let Some((wait, limiter)) = self.longest_wait(&is_among)
        {
            return Err((wait, self.count_excess(limiter)));
        }
        let mut tightest: Option<Headroom> = None;
        for limiter in self.limiters().filter(|limiter| is_among(&limiter.limit)) {
            let taken = self.with_budget(limiter, |budget, allowance| {
                budget
                    .take(allowance, self.now)
                    .map(|remaining| Headroom { limit: allowance.count, remaining })
            });
            let headroom = taken.map_err(|wait| (wait, self.count_excess(limiter)))?;
            if tightest.is_none_or(|other| headroom.remaining < other.remaining) {
                tightest = Some(headroom);
            }
        }
        Ok(tightest)
    }

    fn longest_wait(&self, is_among: impl Fn(&Limit) -> bool) -> Option<(Duration, &Limiter)> {
        let refusals = self.limiters().filter(|limiter| is_among(&limiter.limit)).filter_map(|limiter| {
            let wait = self
                .with_budget(limiter, |budget, allowance| budget.bucket.peek(allowance, self.now))
                .err()?;
            Some((wait, limiter))
        });
        refusals.max_by_key(|(wait, _)| *wait)
    }

    fn count_excess<'l>(&self, limiter: &'l Limiter) -> &'l Limit {
        self.with_budget(limiter, |budget, _| limiter.count_excess(budget));
        &limiter.limit
    }

    fn refusal(&self, limit: &Limit, wait: Duration) -> Refusal {
        Refusal::RateLimited { limit: limit.name.clone(), count: self.allowance(limit).count, wait }
    }

    fn with_budget<T>(&self, limiter: &Limiter, act: impl FnOnce(&Budget, &Allowance) -> T) -> T {
        let key = match (limiter.limit.per, self.known.map(|known| &*known.caller)) {
            (Per::Gateway, _) => BudgetKey::Everyone,
            (Per::Address, _) | (_, None) => BudgetKey::Address(self.address),
            (Per::Tenant, Some(caller)) if let Some(tenant) = &caller.grant.tenant => {
                BudgetKey::Tenant(tenant.clone())
            }
            (_, Some(caller)) => BudgetKey::Credential(caller.holder),
        };
        let tier = self.claimed_tier(&limiter.limit).cloned();
        limiter.with_budget((key, tier), |limit| *self.allowance(limit), act)
    }

    /// The caller's tier, where it comes from a token and decides the allowance.
    fn claimed_tier(&self, limit: &Limit) -> Option<&Name> {
        let known = self.known?;
        let claimed = known.caller.token()?.tier.as_ref()?;
        let is_on_record = known.tenant.as_ref().is_some_and(|tenant| tenant.tier.is_some());
        let of_its_tier = limit.tiers.get(claimed)?;
        // A caller's own budget must not change with an override, but a tenant's override is for all of its users.
        let decides = limit.per == Per::Credential || std::ptr::eq(of_its_tier, self.allowance(limit));
        (!is_on_record && decides).then_some(claimed)
    }

    fn allowance<'l>(&self, limit: &'l Limit) -> &'l Allowance {
        limit.allowance_of(self.known, self.address)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use proptest::prelude::*;

    use super::super::bucket::Bucket;
    use super::super::limiter::MAX_ADDRESSES;
    use super::*;

    fn limit(per: Per, rate: &str) -> Limiter {
        limit_that_may_be_dry(per, rate, false)
    }

    fn limit_that_may_be_dry(per: Per, rate: &str, dry_run: bool) -> Limiter {
        let limit = Limit {
            rate: rate.parse().unwrap(),
            is_central: false,
            name: rate.parse().unwrap(),
            per,
            allowance: allowance(rate),
            tiers: HashMap::new(),
            overrides: HashMap::new(),
            dry_run,
        };
        let mut limiters = Limiters::default();
        limiters.configure(&[limit], Duration::ZERO);
        limiters.0.remove(0)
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
    fn dry_runs_count_what_the_same_limits_would_refuse() {
        let counts = [false, true].map(|dry_run| {
            let limits = [(Per::Address, "2/h"), (Per::Gateway, "5/h")]
                .map(|(per, rate)| limit_that_may_be_dry(per, rate, dry_run));
            for address in [1; 10].into_iter().chain([2, 3, 4, 5]) {
                let _ = call(&limits, address, Duration::ZERO);
            }
            limits.map(|limiter| limiter.exceeded())
        });
        assert_eq!(counts, [[8, 1]; 2]);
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
                assert!(limits[0].addresses_held() <= MAX_ADDRESSES + 1000);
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
