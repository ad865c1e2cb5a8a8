//! Whether a record of a revoked token applies to a caller.

use std::borrow::Cow;
use std::time::Duration;

use super::caller::Caller;
use crate::auth::records::RevokedToken;
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::secret::Digest;

/// What a revocation of this caller could be filed under. `hash` is that of its credential.
pub fn revocable_names<'a>(
    caller: &'a Caller,
    hash: &Digest,
) -> impl Iterator<Item = Cow<'a, str>> + use<'a> {
    let of_token = caller.token().into_iter().flat_map(|token| {
        [&token.jti, &caller.grant.subject, &token.client]
            .into_iter()
            .flatten()
            .map(|name| &**name)
            .chain(token.hashes.iter().map(|hash| &**hash))
    });
    of_token.map(Cow::from).chain(caller.token().is_none().then(|| hash.to_string().into()))
}

/// `record` is one that is filed under one of the caller's [`revocable_names`].
pub fn is_revoked_by(record: &RevokedToken, caller: &Caller, now: Time) -> bool {
    let token = caller.token();
    let is_named = match (&record.jti, &record.subject, token) {
        (None, None, _) => true,
        (Some(_), _, Some(token)) => token.jti == record.jti,
        // A token that does not say when it was issued may be an old one.
        (_, Some(_), Some(token)) => {
            [&caller.grant.subject, &token.client].contains(&&record.subject)
                && token.issued_at < record.issued_before
        }
        (.., None) => false,
    };
    let is_issuer = |named: &Name| {
        token.is_some_and(|token| token.issuer == *named || token.iss.as_deref() == Some(named))
    };
    is_named
        && record.issuer.as_ref().is_none_or(is_issuer)
        && (record.tenant.is_none() || record.tenant == caller.grant.tenant)
        // The token itself lasts for its leeway beyond its expiry.
        && record.expires_at.is_none_or(|end| now < end + token.map_or(Duration::ZERO, |token| token.leeway))
}
