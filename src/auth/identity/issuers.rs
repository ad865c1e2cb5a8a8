//! Verifying tokens against the configured issuers, and remembering the outcome.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use foldhash::fast::RandomState;
use futures_util::future::join_all;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::claims::{TokenHashes, VerifiedClaims};
use super::config::IssuerConfig;
use super::credential::Credential;
use super::introspection::{self, Introspector, Question, Style};
use super::issuer::{Issuer, Keys};
use super::jwks::Jwks;
use super::jwt::{self, Jwt};
use crate::auth::policy::bucket::{Allowance, Bucket};
use crate::auth::policy::caller::Caller;
use crate::auth::policy::lockout::Lockout;
use crate::base::clock::{Moment, Time, uptime};
use crate::base::files::NewerFormat;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;

const CACHE_BYTES: u64 = 16 << 20;
/// A wrong token that is sent again within this time costs nothing.
const REMEMBER_FAILURE: Duration = Duration::from_secs(2);
/// Only failures count, so forgeries can take no more than a sliver of the CPU.
const FAILURES: Allowance = Allowance::per_second(300);
const PENDING_LOOKUPS: Allowance = Allowance::per_second(10);
const FORGED: Refusal = Refusal::InvalidToken("The token's signature does not verify.");
const NO_FRESH_KEYS: Refusal =
    Refusal::AuthUnavailable("The issuer's signing keys cannot be fetched just now.");

#[derive(Clone)]
pub struct Issuers {
    pub all: Vec<Issuer>,
    verified: Cache<Digest, Arc<Verified>, RandomState>,
    failed: Cache<Digest, (Refusal, Duration), RandomState>,
    failures: Arc<Bucket>,
    pending_lookups: Arc<Bucket>,
    /// Whether an issuer's answer depends on the address that a token comes from.
    binds_addresses: bool,
}

struct Verified {
    caller: Arc<Caller>,
    proof: Proof,
    bytes: u32,
    is_used_since_sweep: AtomicBool,
}

#[derive(Clone, Copy)]
enum Proof {
    Signature { issuer: usize, key: u64 },
    Introspection { until: Duration },
}

pub struct Requester<'a> {
    pub lockout: &'a Lockout,
    pub address: IpAddr,
    pub now: Moment,
}

impl Default for Issuers {
    fn default() -> Self {
        let failed = Cache::builder().max_capacity(2048).eviction_policy(EvictionPolicy::lru());
        Self {
            all: Vec::new(),
            verified: empty_cache(),
            failed: failed.build_with_hasher(RandomState::default()),
            failures: Arc::default(),
            pending_lookups: Arc::default(),
            binds_addresses: false,
        }
    }
}

fn empty_cache() -> Cache<Digest, Arc<Verified>, RandomState> {
    Cache::builder()
        .max_capacity(CACHE_BYTES)
        .weigher(|_, verified: &Arc<Verified>| verified.bytes)
        .eviction_policy(EvictionPolicy::lru())
        .build_with_hasher(RandomState::default())
}

impl Issuers {
    /// Forgets only what the new settings put in doubt, so that a change bites at once and a mere
    /// reload costs no request.
    pub fn configure(&mut self, configs: &[IssuerConfig]) {
        let new: Vec<_> = configs.iter().map(|config| Issuer::new(config, &self.all)).collect();
        if new.iter().map(|issuer| &issuer.rules).ne(self.all.iter().map(|issuer| &issuer.rules)) {
            self.verified = empty_cache();
        } else if !new.iter().zip(&self.all).all(|(new, old)| new.asks_like(old)) {
            // A new cache, since requests under way still fill the old one.
            let old = std::mem::replace(&mut self.verified, empty_cache());
            for (hash, verified) in &old {
                if matches!(verified.proof, Proof::Signature { .. }) {
                    self.verified.insert(*hash, verified);
                }
            }
        }
        self.failed.invalidate_all();
        let mut introspectors = new.iter().filter_map(|issuer| issuer.introspector.as_ref());
        self.binds_addresses =
            introspectors.any(|introspector| matches!(introspector.config.style, Style::Details));
        self.all = new;
    }

    /// Reads the copies of key sets in `state_dir`, and keeps copies there from now on.
    pub fn restore(&self, state_dir: &Path) -> Result<(), NewerFormat> {
        self.all.iter().filter_map(Issuer::jwks).try_for_each(|jwks| jwks.restore(state_dir))
    }

    /// Picks up changed files.
    pub fn refresh(&self) {
        self.all.iter().for_each(Issuer::refresh);
    }

    /// Keeps the signing keys fresh, and calls `on_fetch` whenever they may have changed. It never returns.
    pub async fn follow_keys(&self, on_fetch: impl Fn()) {
        let follow = async |jwks: &Arc<Jwks>| {
            loop {
                jwks.next_fetch().await;
                on_fetch();
            }
        };
        join_all(self.all.iter().filter_map(Issuer::jwks).map(follow)).await;
        std::future::pending().await
    }

    /// A token that was verified before, if what vouched for it still holds.
    pub fn recall(&self, hash: &Digest, address: IpAddr, now: Moment) -> Option<Arc<Caller>> {
        if self.all.is_empty() {
            return None;
        }
        let bound = || self.binds_addresses.then(|| self.verified.get(&at_address(hash, address))).flatten();
        let verified = self.verified.get(hash).or_else(bound)?;
        verified.is_used_since_sweep.store(true, Relaxed);
        let holds = match verified.proof {
            Proof::Signature { issuer, key } => self.all.get(issuer)?.keys.as_ref()?.current(now)?.holds(key),
            Proof::Introspection { until } => now.uptime < until,
        };
        holds.then(|| verified.caller.clone())
    }

    /// How long the answers of this caller's issuer are believed, if it is asked about tokens.
    pub fn cache_for(&self, caller: &Caller) -> Option<Duration> {
        let name = &caller.token()?.issuer;
        let issuer = self.all.iter().find(|issuer| issuer.rules.name == *name)?;
        Some(issuer.introspector.as_ref()?.config.cache_for)
    }

    /// Forgets expired and revoked tokens, which would otherwise fill the cache. One that is still being sent stays,
    /// so that refusing it remains cheap.
    pub fn sweep(&self, now: Time, is_revoked: impl Fn(&Caller, &Digest) -> bool) {
        for (hash, verified) in &self.verified {
            let is_used = verified.is_used_since_sweep.swap(false, Relaxed);
            let caller = &verified.caller;
            if !is_used && (caller.expires_at.is_some_and(|end| end <= now) || is_revoked(caller, &hash)) {
                self.verified.invalidate(&*hash);
            }
        }
        self.verified.run_pending_tasks();
    }

    /// For a Bearer. `may_ask` says to which issuers an opaque token may be shown.
    pub async fn verify(
        &self,
        credential: &Credential<'_>,
        requester: &Requester<'_>,
        may_ask: impl Fn(&str) -> bool,
    ) -> Result<Arc<Caller>, Refusal> {
        let is_jwt = jwt::is_jwt(&credential.text);
        let mut askable = self.all.iter().filter(|issuer| may_ask(&issuer.rules.name));
        // An issuer with keys of its own never has its JWTs, or anyone else's, sent to it.
        let opaque = askable.find_map(|issuer| {
            if is_jwt && issuer.keys.is_some() {
                return None;
            }
            Some((issuer, issuer.introspector.as_ref()?))
        });
        if !is_jwt && opaque.is_none() {
            return Err(Refusal::InvalidKey);
        }
        let failure_key = Digest::of(
            [
                &at_address(&credential.hash, requester.address).0,
                opaque.map_or("", |(issuer, _)| &issuer.rules.name).as_bytes(),
            ]
            .concat(),
        );
        if let Some((refusal, _)) =
            self.failed.get(&failure_key).filter(|(_, until)| requester.now.uptime < *until)
        {
            return Err(refusal);
        }
        // A token that was good before is no guess, so others' failures do not count against it.
        let cache_keys = [credential.hash, at_address(&credential.hash, requester.address)];
        if !cache_keys.iter().any(|key| self.verified.contains_key(key)) {
            requester.lockout.allow_costly_work(requester.address, requester.now.uptime)?;
            self.failures
                .peek(&FAILURES, uptime())
                .map_err(|_| Refusal::AuthUnavailable("Too many bad tokens are arriving to verify more."))?;
        }

        let outcome = match opaque {
            Some((issuer, introspector)) if !is_jwt || !self.claims_a_signer(credential) => {
                self.ask(issuer, introspector, credential, requester).await
            }
            _ => self.check_signature(credential, requester.now).await,
        };
        if let Err(refusal) = &outcome
            && refusal.status() != 503
        {
            for key in &cache_keys {
                self.verified.invalidate(key);
            }
            let _ = self.failures.take(&FAILURES, uptime());
            self.failed.insert(failure_key, (refusal.clone(), uptime() + REMEMBER_FAILURE));
        }
        outcome
    }

    fn signers<'a>(&'a self, jwt: &'a Jwt<'_>) -> impl Iterator<Item = (usize, &'a Issuer, &'a Keys)> {
        let with_keys = self
            .all
            .iter()
            .enumerate()
            .filter_map(|(index, issuer)| Some((index, issuer, issuer.keys.as_ref()?)));
        with_keys.filter(|(_, issuer, _)| issuer.rules.admits_iss(&jwt.claims))
    }

    fn claims_a_signer(&self, credential: &Credential<'_>) -> bool {
        Jwt::parse(&credential.text).is_ok_and(|jwt| self.signers(&jwt).next().is_some())
    }

    async fn check_signature(
        &self,
        credential: &Credential<'_>,
        now: Moment,
    ) -> Result<Arc<Caller>, Refusal> {
        let jwt = Jwt::parse(&credential.text)?;
        let signers: Vec<_> = self.signers(&jwt).collect();
        let mut refusal = if signers.is_empty() {
            Refusal::InvalidToken("The token's issuer is missing, or not known here.")
        } else {
            FORGED
        };
        // The keys at hand come first, so that one issuer's outage delays no other's tokens.
        for is_second_pass in [false, true] {
            for &(index, issuer, keys) in &signers {
                if is_second_pass
                    && !find_new_keys(keys, &jwt, now)
                        .await
                        .inspect_err(|unsure| refusal = unsure.clone())
                        .unwrap_or(false)
                {
                    continue;
                }
                let Some(key) = keys.current(now).and_then(|keys| jwt.signer(&keys)) else { continue };

                match issuer.rules.caller(VerifiedClaims {
                    claims: jwt.claims.clone(),
                    hashes: jwt.hashes(),
                    awaits_mfa: jwt.has_preauth_prefix,
                    is_jwt: true,
                }) {
                    Ok(caller) => {
                        return Ok(self.remember(
                            credential.hash,
                            caller,
                            Proof::Signature { issuer: index, key },
                            credential.text.len(),
                        ));
                    }
                    Err(unfit) => refusal = unfit,
                }
            }
            if !signers.is_empty() && refusal != FORGED {
                break;
            }
        }
        Err(refusal)
    }

    async fn ask(
        &self,
        issuer: &Issuer,
        introspector: &Arc<Introspector>,
        credential: &Credential<'_>,
        requester: &Requester<'_>,
    ) -> Result<Arc<Caller>, Refusal> {
        let token =
            str::from_utf8(&credential.text).map_err(|_| Refusal::InvalidToken("The token is malformed."))?;
        let known_url = || {
            introspector
                .config
                .url
                .clone()
                .or_else(|| issuer.jwks()?.cache.fetched.load().as_ref()?.introspection_url.clone())
        };
        if let Some(jwks) = issuer.jwks()
            && known_url().is_none()
        {
            jwks.discover().await;
        }
        let url = known_url().ok_or(introspection::UNAVAILABLE)?;
        let key = if matches!(introspector.config.style, Style::Details) {
            at_address(&credential.hash, requester.address)
        } else {
            credential.hash
        };
        let answer = introspector
            .ask(&Question {
                url: &url,
                key,
                token,
                address: requester.address,
                is_renewal: self.verified.contains_key(&key),
            })
            .await?;
        let size = answer.claims.to_string().len();
        let hashes = match Jwt::parse(&credential.text) {
            Ok(jwt) => jwt.hashes(),
            Err(_) => TokenHashes::of_opaque(credential.hash),
        };
        let caller = issuer.rules.caller(VerifiedClaims {
            claims: answer.claims,
            hashes,
            awaits_mfa: answer.awaits_mfa,
            is_jwt: false,
        })?;
        // A second factor may be given at any moment, and the token must work right after. So a
        // pending one is cached only once such lookups threaten the budget that everyone shares.
        let is_pending = caller.token().is_some_and(|token| token.mfa_pending);
        if answer.is_one_time || is_pending && self.pending_lookups.take(&PENDING_LOOKUPS, uptime()).is_ok() {
            return Ok(caller.into());
        }
        let until =
            requester.now.uptime + if is_pending { REMEMBER_FAILURE } else { introspector.config.cache_for };
        Ok(self.remember(key, caller, Proof::Introspection { until }, size))
    }

    fn remember(&self, key: Digest, caller: Caller, proof: Proof, text_length: usize) -> Arc<Caller> {
        let caller = Arc::new(caller);
        let bytes = u32::try_from(1500 + 4 * text_length).unwrap_or(u32::MAX);
        let verified = Verified { caller: caller.clone(), proof, bytes, is_used_since_sweep: true.into() };
        self.verified.insert(key, verified.into());
        caller
    }
}

/// Whether there are now other keys to try. An error means that there is no telling.
async fn find_new_keys(keys: &Keys, jwt: &Jwt<'_>, now: Moment) -> Result<bool, Refusal> {
    let Keys::Remote(jwks) = keys else { return Ok(false) };
    let before = keys.current(now);
    if jwt.algorithm.is_hmac() {
        return Ok(false);
    }
    if let Some(before) = before.filter(|keys| keys.has_kid(jwt.kid.as_deref())) {
        // A fetch that finished since the first pass may have brought the key.
        if jwt.signer(&before).is_none() {
            jwks.look_again().await;
        }
        return Ok(true);
    }
    let is_fresh = jwks.look_for(jwt.kid.clone()).await;
    match keys.current(now).filter(|keys| !keys.0.is_empty()) {
        Some(after) if is_fresh || after.has_kid(jwt.kid.as_deref()) => Ok(true),
        _ => Err(NO_FRESH_KEYS),
    }
}

fn at_address(hash: &Digest, address: IpAddr) -> Digest {
    Digest::of([&hash.0, address.to_string().as_bytes()].concat())
}
