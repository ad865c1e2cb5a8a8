//! Tokens that have been verified, and those that have just failed.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use crate::auth::policy::caller::Caller;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;

const MAX_BYTES: u64 = 16 << 20;
const MAX_FAILURES: u64 = 2048;
/// What an entry takes, besides its claims. Those take about four times their text.
const ENTRY_BYTES: usize = 1500;
/// A wrong token that is sent again within this time costs nothing.
const REMEMBER_FAILURE: Duration = Duration::from_secs(2);

/// An entry says what vouched for its token. Whether that still holds is for the issuers to say.
#[derive(Clone)]
pub(super) struct TokenCache {
    verified: Cache<Digest, Arc<Verified>, RandomState>,
    failed: Cache<Digest, (Refusal, Duration), RandomState>,
}

pub(super) struct Verified {
    pub caller: Arc<Caller>,
    pub proof: Proof,
    bytes: u32,
    is_used_since_sweep: AtomicBool,
}

#[derive(Clone, Copy)]
pub(super) enum Proof {
    Signature { edition: Edition, issuer: usize, key: u64 },
    Introspection { edition: Edition, asked_at: Duration },
}

/// Stands for settings, until they are edited. Each new one differs from all before it.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Edition(usize);

impl Default for Edition {
    fn default() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

impl Default for TokenCache {
    fn default() -> Self {
        let verified =
            Cache::builder().max_capacity(MAX_BYTES).weigher(|_, verified: &Arc<Verified>| verified.bytes);
        let failed = Cache::builder().max_capacity(MAX_FAILURES);
        Self {
            verified: verified
                .eviction_policy(EvictionPolicy::lru())
                .build_with_hasher(RandomState::default()),
            failed: failed.eviction_policy(EvictionPolicy::lru()).build_with_hasher(RandomState::default()),
        }
    }
}

impl TokenCache {
    pub fn get(&self, key: &Digest) -> Option<Arc<Verified>> {
        let verified = self.verified.get(key)?;
        verified.is_used_since_sweep.store(true, Relaxed);
        Some(verified)
    }

    pub fn contains(&self, key: &Digest) -> bool {
        self.verified.contains_key(key)
    }

    pub fn insert(&self, key: Digest, caller: Caller, proof: Proof, text_length: usize) -> Arc<Caller> {
        let caller = Arc::new(caller);
        let bytes = u32::try_from(ENTRY_BYTES + 4 * text_length).unwrap_or(u32::MAX);
        let verified = Verified { caller: caller.clone(), proof, bytes, is_used_since_sweep: true.into() };
        self.verified.insert(key, verified.into());
        caller
    }

    pub fn remove(&self, key: &Digest) {
        self.verified.invalidate(key);
    }

    /// Forgets tokens that have ended. One that is still being sent stays, so that refusing it remains cheap.
    pub fn sweep(&self, has_ended: impl Fn(&Caller, &Digest) -> bool) {
        for (hash, verified) in &self.verified {
            let is_used = verified.is_used_since_sweep.swap(false, Relaxed);
            if !is_used && has_ended(&verified.caller, &hash) {
                self.verified.invalidate(&*hash);
            }
        }
        self.verified.run_pending_tasks();
    }

    pub fn recent_failure(&self, key: &Digest, now: Duration) -> Option<Refusal> {
        self.failed.get(key).filter(|(_, until)| now < *until).map(|(refusal, _)| refusal)
    }

    pub fn note_failure(&self, key: Digest, refusal: Refusal, now: Duration) {
        self.failed.insert(key, (refusal, now + REMEMBER_FAILURE));
    }

    pub fn forget_failures(&self) {
        self.failed.invalidate_all();
    }
}

/// The key for what holds only at one address.
pub(super) fn at_address(hash: &Digest, address: IpAddr) -> Digest {
    Digest::of([&hash.0, address.to_string().as_bytes()].concat())
}
