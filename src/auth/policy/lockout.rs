//! Locks out addresses that guess passwords or credentials.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::Notify;

use super::bucket::{Allowance, Bucket};
use super::worked::Worked;
use crate::base::clock::{Moment, uptime};
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::base::settings::units::Period;

const MAX_ADDRESSES: u64 = 16_384;

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    /// How many failures lock an address out.
    pub failures: NonZeroUsize,
    /// How far back failures count.
    pub window: Period,
    /// How long a lockout lasts.
    pub duration: Period,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            failures: NonZeroUsize::MIN.saturating_add(9),
            window: Period::secs(600),
            duration: Period::secs(900),
        }
    }
}

pub struct Lockout {
    pub worked: Worked,
    /// Addresses that failed lately. A flood of new ones pushes out the oldest.
    recent: Cache<IpAddr, Arc<AddressRecord>, RandomState>,
    /// Addresses that are locked out, which no flood pushes out. When it is full, further ones
    /// stay in `recent` alone.
    locked: papaya::HashMap<IpAddr, Arc<AddressRecord>, RandomState>,
}

#[derive(Default)]
struct AddressRecord {
    logins: Mutex<Failures>,
    guesses: Mutex<Failures>,
    costly_work: Bucket,
    login_answered: Notify,
}

#[derive(Default)]
struct Failures {
    /// When each failure happened, and at which target or with which credential.
    failures: Vec<(Duration, u64)>,
    locked_at: Option<Duration>,
    unanswered: usize,
}

impl Failures {
    fn locked_for(&self, rules: &Rules, now: Duration) -> Option<Duration> {
        (self.locked_at? + rules.duration.0).checked_sub(now).filter(|left| !left.is_zero())
    }

    fn check(&mut self, rules: &Rules, now: Duration) -> Result<(), Refusal> {
        if let Some(wait) = self.locked_for(rules, now) {
            return Err(Refusal::LockedOut { wait });
        }
        self.locked_at = None;
        self.failures.retain(|(at, _)| now.saturating_sub(*at) < rules.window.0);
        Ok(())
    }

    /// Returns whether there is a guess left for one more login.
    fn try_begin(&mut self, rules: &Rules, now: Duration) -> Result<bool, Refusal> {
        self.check(rules, now)?;
        let has_a_guess =
            self.unanswered == 0 || self.failures.len() + self.unanswered < rules.failures.get();
        self.unanswered += usize::from(has_a_guess);
        Ok(has_a_guess)
    }

    /// Returns whether this failure locks the address out.
    fn fail(&mut self, what: u64, rules: &Rules, now: Duration) -> bool {
        self.failures.push((now, what));
        let locks = self.failures.len() >= rules.failures.get();
        if locks {
            self.locked_at = Some(now);
            self.failures = Vec::new();
        }
        locks
    }
}

/// Who is asking, for whatever spares a locked-out address the work.
#[derive(Clone, Copy)]
pub struct Requester<'a> {
    pub lockout: &'a Lockout,
    pub rules: &'a Rules,
    pub address: IpAddr,
    pub now: Moment,
}

impl Requester<'_> {
    /// What a further guess from this address would get, if it is locked out.
    pub fn refusal_of_guesses(&self) -> Option<Refusal> {
        self.locked().map(|(_, wait)| Refusal::LockedOut { wait })
    }

    /// Puts the signature checks and lookups of an address that is locked out on a small budget.
    pub fn allow_costly_work(&self) -> Result<(), Refusal> {
        match self.locked() {
            Some((record, _))
                if record.costly_work.take(&Allowance::per_second(5), self.now.uptime).is_err() =>
            {
                Err(Refusal::AuthUnavailable(
                    "Too many bad tokens have come from this address to verify more just now.",
                ))
            }
            _ => Ok(()),
        }
    }

    fn locked(&self) -> Option<(Arc<AddressRecord>, Duration)> {
        let record = self.lockout.find(self.address)?;
        let wait = record.guesses.lock().locked_for(self.rules, self.now.uptime)?;
        Some((record, wait))
    }
}

/// A login that is on its way to the cloud.
pub struct LoginAttempt {
    address: IpAddr,
    target: u64,
    record: Arc<AddressRecord>,
}

impl Drop for LoginAttempt {
    fn drop(&mut self) {
        self.record.logins.lock().unanswered -= 1;
        self.record.login_answered.notify_waiters();
    }
}

impl Default for Lockout {
    fn default() -> Self {
        let recent = Cache::builder().max_capacity(MAX_ADDRESSES).eviction_policy(EvictionPolicy::lru());
        Self {
            worked: Worked::default(),
            recent: recent.build_with_hasher(RandomState::default()),
            locked: papaya::HashMap::default(),
        }
    }
}

impl Lockout {
    /// Only a credential that was checked, is nobody's, and never worked is a guess.
    pub fn is_guess(&self, refusal: &Refusal, hash: &Digest) -> bool {
        refusal.is_wrong_credential() && !self.worked.holds(hash)
    }

    /// Counts an unknown credential, once however often it is sent.
    pub fn note_guess(
        &self,
        address: IpAddr,
        credential: u64,
        rules: &Rules,
        now: Duration,
    ) -> Result<(), Refusal> {
        let record = self.record(address);
        let mut guesses = record.guesses.lock();
        guesses.check(rules, now)?;
        guesses.failures.retain(|(_, seen)| *seen != credential);
        if guesses.fail(credential, rules, now) {
            self.lock(address, &record, "unknown credentials");
        }
        Ok(())
    }

    fn find(&self, address: IpAddr) -> Option<Arc<AddressRecord>> {
        self.locked.pin().get(&address).cloned().or_else(|| self.recent.get(&address))
    }

    /// Waits while the attempts still unanswered could use up the address's guesses, since sending many at once
    /// must not buy more.
    pub async fn begin_login(
        &self,
        address: IpAddr,
        target: u64,
        rules: &Rules,
    ) -> Result<LoginAttempt, Refusal> {
        let record = self.record(address);
        loop {
            let answered = record.login_answered.notified();
            if record.logins.lock().try_begin(rules, uptime())? {
                return Ok(LoginAttempt { address, target, record: record.clone() });
            }
            answered.await;
        }
    }

    pub fn login_failed(&self, attempt: LoginAttempt, rules: &Rules, now: Duration) {
        let mut logins = attempt.record.logins.lock();
        if logins.check(rules, now).is_ok() && logins.fail(attempt.target, rules, now) {
            self.lock(attempt.address, &attempt.record, "failed logins");
        }
    }

    /// Clears only the failures at its own target, so a known password buys no guesses at the second factor.
    pub fn login_succeeded(&self, attempt: LoginAttempt) {
        attempt.record.logins.lock().failures.retain(|(_, target)| *target != attempt.target);
    }

    /// Who is locked out, why, and for how much longer.
    pub fn locked(&self, rules: &Rules, now: Duration) -> Vec<(IpAddr, &'static str, Duration)> {
        let reasons = |(address, record): (&IpAddr, &Arc<AddressRecord>)| {
            [("failed logins", &record.logins), ("unknown credentials", &record.guesses)]
                .map(|(cause, failures)| Some((*address, cause, failures.lock().locked_for(rules, now)?)))
        };
        self.locked.pin().iter().flat_map(reasons).flatten().collect()
    }

    /// Returns whether the address was locked out.
    pub fn lift(&self, address: IpAddr) -> bool {
        self.recent.invalidate(&address);
        self.locked.pin().remove(&address).is_some()
    }

    pub fn sweep(&self, rules: &Rules, now: Duration) {
        let locked = self.locked.pin();
        for (address, record) in &locked {
            if [&record.logins, &record.guesses]
                .iter()
                .all(|failures| failures.lock().check(rules, now).is_ok())
            {
                self.recent.insert(*address, record.clone());
                locked.remove(address);
            }
        }
    }

    /// Forgets what has run out under the old rules, so that longer ones cannot bring it back.
    pub fn retire_rules(&self, old: &Rules, now: Duration) {
        self.sweep(old, now);
        for (_, record) in &self.recent {
            for failures in [&record.logins, &record.guesses] {
                let _ = failures.lock().check(old, now);
            }
        }
    }

    fn record(&self, address: IpAddr) -> Arc<AddressRecord> {
        self.locked
            .pin()
            .get(&address)
            .cloned()
            .unwrap_or_else(|| self.recent.get_with(address, Arc::default))
    }

    fn lock(&self, address: IpAddr, record: &Arc<AddressRecord>, cause: &str) {
        tracing::warn!(%address, "locked out after too many {cause}");
        if (self.locked.len() as u64) < MAX_ADDRESSES {
            self.locked.pin().insert(address, record.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const AGENT: IpAddr = IpAddr::V4(std::net::Ipv4Addr::LOCALHOST);

    fn guess(lockout: &Lockout, credential: u64, second: u64) -> Result<(), Refusal> {
        lockout.note_guess(AGENT, credential, &Rules::default(), Duration::from_secs(second))
    }

    #[test]
    fn the_window_slides_and_the_lockout_ends_when_it_said() {
        let lockout = Lockout::default();
        (0..50).for_each(|n| assert_eq!(guess(&lockout, n, n * 67), Ok(()), "nine fit in the window"));
        (0..10).for_each(|n| assert_eq!(guess(&lockout, n, 10_000), Ok(())));
        assert_eq!(guess(&lockout, 77, 10_100), Err(Refusal::LockedOut { wait: Duration::from_secs(800) }));
        assert_eq!(guess(&lockout, 78, 10_900), Ok(()));
    }

    #[test]
    fn a_longer_duration_brings_back_no_lockout_that_has_ended() {
        let lockout = Lockout::default();
        (0..10).for_each(|n| guess(&lockout, n, 0).unwrap());
        let now = Duration::from_secs(901);
        lockout.retire_rules(&Rules::default(), now);
        let longer = Rules { duration: Period::secs(9000), ..Rules::default() };
        assert_eq!(lockout.note_guess(AGENT, 77, &longer, now), Ok(()));
    }

    #[test]
    fn a_flood_of_addresses_lifts_no_lockout() {
        let lockout = Lockout::default();
        (0..10).for_each(|n| guess(&lockout, n, 0).unwrap());
        for n in 0..4 * MAX_ADDRESSES as u32 {
            lockout.note_guess(IpAddr::V4(n.into()), 1, &Rules::default(), Duration::ZERO).unwrap();
        }
        lockout.sweep(&Rules::default(), Duration::from_secs(1));
        assert!(guess(&lockout, 99, 1).is_err());
        assert!(lockout.recent.entry_count() <= MAX_ADDRESSES + 1000);
    }
}
