//! Verifying tokens against the configured issuers, and remembering the outcome.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::claims::{TokenHashes, VerifiedClaims};
use super::config::IssuerConfig;
use super::credential::Credential;
use super::introspection::{self, Introspector, Question, Style};
use super::issuer::Issuer;
use super::jwks::Jwks;
use super::jwt::{self, Jwt};
use super::signature::{self, Signed};
use super::token_cache::{Edition, Proof, TokenCache, at_address};
use crate::auth::policy::bucket::{Allowance, Bucket};
use crate::auth::policy::caller::Caller;
use crate::auth::policy::lockout::Requester;
use crate::base::clock::{Moment, Time, uptime};
use crate::base::files::NewerFormat;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;

/// Only guesses count, so forgeries can take no more than a sliver of the CPU.
const FAILURES: Allowance = Allowance::per_second(300);
/// A second factor may be given at any moment, and the token must work right after. So a pending one is cached only
/// once such lookups threaten the budget that everyone shares, and then briefly.
const PENDING_LOOKUPS: Allowance = Allowance::per_second(10);
const CACHE_PENDING_FOR: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub struct Issuers {
    pub all: Vec<Issuer>,
    /// Which issuer a JWT belongs to depends on the rules of all.
    edition: Edition,
    cache: TokenCache,
    failures: Arc<Bucket>,
    pending_lookups: Arc<Bucket>,
    /// Whether an issuer's answer depends on the address that a token comes from.
    binds_addresses: bool,
}

/// How a token is to be checked.
enum Check<'a> {
    Signature,
    Ask(&'a Issuer, &'a Arc<Introspector>),
}

impl Issuers {
    /// Forgets only what the new settings put in doubt, so that a change bites at once and a mere
    /// reload costs no request.
    pub fn configure(&mut self, configs: &[IssuerConfig]) {
        let new: Vec<_> = configs.iter().map(|config| Issuer::new(config, &self.all)).collect();
        if new.iter().map(|issuer| &issuer.rules).ne(self.all.iter().map(|issuer| &issuer.rules)) {
            self.edition = Edition::default();
        }
        self.cache.forget_failures();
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
        let bound = || self.binds_addresses.then(|| self.cache.get(&at_address(hash, address))).flatten();
        let verified = self.cache.get(hash).or_else(bound)?;
        let holds = match verified.proof {
            Proof::Signature { edition, issuer, key } => {
                edition == self.edition && self.all.get(issuer)?.keys.as_ref()?.current(now)?.holds(key)
            }
            Proof::Introspection { edition, asked_at } => {
                let issuer = self.all.iter().find(|issuer| issuer.edition == edition)?;
                let lasts = match verified.caller.token()?.mfa_pending {
                    true => CACHE_PENDING_FOR,
                    false => issuer.introspector.as_ref()?.config.cache_for,
                };
                now.uptime < asked_at + lasts
            }
        };
        holds.then(|| verified.caller.clone())
    }

    /// How long the answers of this caller's issuer are believed, if it is asked about tokens.
    pub fn cache_for(&self, caller: &Caller) -> Option<Duration> {
        let name = &caller.token()?.issuer;
        let issuer = self.all.iter().find(|issuer| issuer.rules.name == *name)?;
        Some(issuer.introspector.as_ref()?.config.cache_for)
    }

    /// Forgets expired and revoked tokens, which would otherwise fill the cache.
    pub fn sweep(&self, now: Time, is_revoked: impl Fn(&Caller, &Digest) -> bool) {
        self.cache.sweep(|caller, hash| {
            caller.expires_at.is_some_and(|end| end <= now) || is_revoked(caller, hash)
        });
    }

    /// For a Bearer. `may_ask` says to which issuers an opaque token may be shown.
    pub async fn verify(
        &self,
        credential: &Credential<'_>,
        requester: &Requester<'_>,
        may_ask: impl Fn(&str) -> bool,
    ) -> Result<Arc<Caller>, Refusal> {
        let check = self.check_for(credential, may_ask).ok_or(Refusal::InvalidKey)?;
        let cache_keys = [credential.hash, at_address(&credential.hash, requester.address)];
        let asked = if let Check::Ask(issuer, _) = check { &issuer.rules.name } else { "" };
        let failure_key = Digest::of([&cache_keys[1].0, asked.as_bytes()].concat());
        if let Some(refusal) = self.cache.recent_failure(&failure_key, requester.now.uptime) {
            return Err(refusal);
        }
        // A token that was good before is no guess, so others' failures do not count against it.
        if !requester.lockout.worked.holds(&credential.hash)
            && !cache_keys.iter().any(|key| self.cache.contains(key))
        {
            self.allow_new_token(requester)?;
        }

        let outcome = match check {
            Check::Signature => self.check_signature(credential, requester.now).await,
            Check::Ask(issuer, introspector) => self.ask(issuer, introspector, credential, requester).await,
        };
        if let Err(refusal) = &outcome
            && refusal.status() != 503
        {
            cache_keys.iter().for_each(|key| self.cache.remove(key));
            if requester.lockout.is_guess(refusal, &credential.hash) {
                let _ = self.failures.take(&FAILURES, uptime());
            }
            self.cache.note_failure(failure_key, refusal.clone(), uptime());
        }
        outcome
    }

    /// `None` for an opaque token that nobody may be asked about.
    fn check_for(&self, credential: &Credential<'_>, may_ask: impl Fn(&str) -> bool) -> Option<Check<'_>> {
        let mut ways_to_ask = self
            .all
            .iter()
            .filter(|issuer| may_ask(&issuer.rules.name))
            .filter_map(|issuer| Some((issuer, issuer.introspector.as_ref()?)));
        if !jwt::is_jwt(&credential.text) {
            return ways_to_ask.next().map(|(issuer, introspector)| Check::Ask(issuer, introspector));
        }
        // An issuer with keys of its own never has its JWTs, or anyone else's, sent to it.
        let has_a_signer =
            || Jwt::parse(&credential.text).is_ok_and(|jwt| signature::claims_a_signer(&self.all, &jwt));
        Some(match ways_to_ask.find(|(issuer, _)| issuer.keys.is_none()) {
            Some((issuer, introspector)) if !has_a_signer() => Check::Ask(issuer, introspector),
            _ => Check::Signature,
        })
    }

    fn allow_new_token(&self, requester: &Requester<'_>) -> Result<(), Refusal> {
        requester.allow_costly_work()?;
        match self.failures.peek(&FAILURES, uptime()) {
            Ok(_) => Ok(()),
            Err(_) => Err(Refusal::AuthUnavailable("Too many bad tokens are arriving to verify more.")),
        }
    }

    async fn check_signature(
        &self,
        credential: &Credential<'_>,
        now: Moment,
    ) -> Result<Arc<Caller>, Refusal> {
        let Signed { caller, issuer, key } =
            signature::check(&self.all, &Jwt::parse(&credential.text)?, now).await?;
        Ok(self.cache.insert(
            credential.hash,
            caller,
            Proof::Signature { edition: self.edition, issuer, key },
            credential.text.len(),
        ))
    }

    async fn ask(
        &self,
        issuer: &Issuer,
        introspector: &Arc<Introspector>,
        credential: &Credential<'_>,
        &Requester { address, now, .. }: &Requester<'_>,
    ) -> Result<Arc<Caller>, Refusal> {
        let token =
            str::from_utf8(&credential.text).map_err(|_| Refusal::InvalidToken("The token is malformed."))?;
        let url = issuer.introspection_url().await.ok_or(introspection::UNAVAILABLE)?;
        let key = match introspector.config.style {
            Style::Details => at_address(&credential.hash, address),
            Style::Standard(_) => credential.hash,
        };
        let is_renewal = self.cache.contains(&key);
        let answer = introspector.ask(&Question { url: &url, key, token, address, is_renewal }).await?;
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
        let is_pending = caller.token().is_some_and(|token| token.mfa_pending);
        if answer.is_one_time || is_pending && self.pending_lookups.take(&PENDING_LOOKUPS, uptime()).is_ok() {
            return Ok(caller.into());
        }
        let proof = Proof::Introspection { edition: issuer.edition, asked_at: now.uptime };
        Ok(self.cache.insert(key, caller, proof, size))
    }
}
