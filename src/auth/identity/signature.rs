//! Finding the issuer, and the key of its, that signed a JWT.

use super::claims::VerifiedClaims;
use super::issuer::{Issuer, Keys};
use super::jwk::KeySet;
use super::jwks::Freshness;
use super::jwt::Jwt;
use crate::auth::policy::caller::Caller;
use crate::base::clock::Moment;
use crate::base::refusal::Refusal;

const UNKNOWN_ISSUER: &str = "The token's issuer is missing, or not known here.";
const UNKNOWN_KEY: Refusal = Refusal::UnfitToken("The token's signing key is not one of its issuer's.");
const WRONG_SIGNATURE: &str = "The token's signature does not verify.";
const FORGED: Refusal = Refusal::InvalidToken(WRONG_SIGNATURE);
const NO_FRESH_KEYS: Refusal =
    Refusal::AuthUnavailable("The issuer's signing keys cannot be fetched just now.");

pub(super) struct Signed {
    pub caller: Caller,
    /// A position among the issuers.
    pub issuer: usize,
    /// The key's fingerprint.
    pub key: u64,
}

/// An issuer that the token's `iss` fits, and that has keys.
struct Candidate<'a> {
    position: usize,
    issuer: &'a Issuer,
    keys: &'a Keys,
}

/// What came of asking an issuer for a key that was not at hand.
enum Search {
    /// The keys are as fresh as they can be, and worth another try.
    Done,
    /// No fetch could bring such a key.
    Pointless,
    /// The key at hand says no. Its issuer may have replaced it, and cannot be asked, so the token is no guess.
    Unconfirmed,
    CannotTell,
}

pub(super) fn claims_a_signer(issuers: &[Issuer], jwt: &Jwt<'_>) -> bool {
    !candidates(issuers, jwt).is_empty()
}

pub(super) async fn check(issuers: &[Issuer], jwt: &Jwt<'_>, now: Moment) -> Result<Signed, Refusal> {
    let candidates = candidates(issuers, jwt);
    if issuers.is_empty() {
        // Where there are only keys, it is a wrong key.
        return Err(Refusal::InvalidToken(UNKNOWN_ISSUER));
    } else if candidates.is_empty() {
        return Err(Refusal::UnfitToken(UNKNOWN_ISSUER));
    }
    // The keys at hand come first, so that one issuer's outage delays no other's tokens.
    let (mut refusal, mut lacking) = (None, Vec::new());
    for candidate in &candidates {
        match candidate.verify(jwt, now) {
            Some(Ok(signed)) => return Ok(signed),
            Some(Err(unfit)) => refusal = Some(unfit),
            None => lacking.push(candidate),
        }
    }
    // Issuers that differ only in audience share their keys, and each fetches a new one by itself.
    let mut cannot_tell = false;
    for candidate in lacking {
        match candidate.search(jwt, now).await {
            Search::Done => match candidate.verify(jwt, now) {
                Some(Ok(signed)) => return Ok(signed),
                Some(Err(unfit)) => refusal = Some(unfit),
                None => {}
            },
            Search::Pointless => {}
            Search::Unconfirmed => refusal = refusal.or(Some(Refusal::UnfitToken(WRONG_SIGNATURE))),
            Search::CannotTell => cannot_tell = true,
        }
    }
    if cannot_tell {
        return Err(NO_FRESH_KEYS);
    }
    let was_checked = candidates
        .iter()
        .any(|candidate| candidate.keys.current(now).is_some_and(|keys| has_a_key_for(&keys, jwt)));
    Err(refusal.unwrap_or(if was_checked { FORGED } else { UNKNOWN_KEY }))
}

fn has_a_key_for(keys: &KeySet, jwt: &Jwt<'_>) -> bool {
    keys.has_kid(jwt.kid.as_deref()) || keys.candidates(jwt.kid.as_deref(), jwt.algorithm).next().is_some()
}

fn candidates<'a>(issuers: &'a [Issuer], jwt: &Jwt<'_>) -> Vec<Candidate<'a>> {
    let named = issuers.iter().enumerate().filter(|(_, issuer)| issuer.rules.admits_iss(&jwt.claims));
    named
        .filter_map(|(position, issuer)| Some(Candidate { position, issuer, keys: issuer.keys.as_ref()? }))
        .collect()
}

impl Candidate<'_> {
    /// `None` if no key at hand signed it. An error if one did, but the claims are not fit.
    fn verify(&self, jwt: &Jwt<'_>, now: Moment) -> Option<Result<Signed, Refusal>> {
        let key = jwt.signer(&*self.keys.current(now)?)?;
        let caller = self.issuer.rules.caller(VerifiedClaims {
            claims: jwt.claims.clone(),
            hashes: jwt.hashes(),
            awaits_mfa: jwt.has_preauth_prefix,
            is_jwt: true,
        });
        Some(caller.map(|caller| Signed { caller, issuer: self.position, key }))
    }

    async fn search(&self, jwt: &Jwt<'_>, now: Moment) -> Search {
        let jwks = match self.keys {
            Keys::Remote(jwks) if !jwt.algorithm.is_hmac() => jwks,
            _ => return Search::Pointless,
        };
        let kid = jwt.kid.as_deref();
        if let Some(at_hand) = jwks.keys(now).filter(|keys| keys.has_kid(kid)) {
            // A fetch that has just ended may have brought the key.
            let is_unconfirmed =
                jwt.signer(&at_hand).is_none() && jwks.look_again().await == Freshness::Unknown;
            return if is_unconfirmed { Search::Unconfirmed } else { Search::Done };
        }
        let freshness = jwks.look_for(jwt.kid.clone()).await;
        match jwks.keys(now).filter(|keys| !keys.0.is_empty()) {
            Some(fetched) if freshness == Freshness::Conclusive || fetched.has_kid(kid) => Search::Done,
            // Keys with no `kid` are tried for any, so a made-up one must not save a forgery from being counted.
            Some(fetched) if freshness == Freshness::Recent && has_a_key_for(&fetched, jwt) => Search::Done,
            _ => Search::CannotTell,
        }
    }
}
