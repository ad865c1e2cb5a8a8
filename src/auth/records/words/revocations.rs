//! From the vendor's blocklist to the revocations that boxes get.

use std::collections::HashSet;

use super::vendor_row::VendorRow;
use crate::auth::records::RevokedToken;
use crate::base::clock::Time;

/// Stands in for a time that cannot be read, or has no end.
pub const FOR_GOOD: Time = Time::from_secs(253_402_041_600);

pub type TokenRow = VendorRow<Vec<RevokedToken>>;

#[derive(Default)]
pub struct Revocations {
    pub added: Vec<RevokedToken>,
    pub lifted: Vec<RevokedToken>,
}

/// A revocation outlasts its row. But one that also barred a subject's future tokens ends with the row, or nobody could
/// lift it: a mended row takes its place, and a deleted one leaves all that was issued until `now` revoked.
pub fn follow(present: &[TokenRow], left: &[TokenRow], now: Time) -> Revocations {
    let still_said: Vec<_> = present.iter().flat_map(|row| &row.cells).collect();
    let ids: HashSet<_> = still_said.iter().map(|token| token.id()).collect();
    let subjects: HashSet<_> =
        still_said.iter().map(|token| (&token.subject, &token.tenant, &token.issuer)).collect();
    let is_lifted =
        |token: &&RevokedToken| token.issued_before == Some(FOR_GOOD) && !ids.contains(&token.id());
    let lifted: Vec<_> = left.iter().flat_map(|row| &row.cells).filter(is_lifted).cloned().collect();
    let until_now = lifted
        .iter()
        .filter(|token| !subjects.contains(&(&token.subject, &token.tenant, &token.issuer)))
        .map(|token| RevokedToken { issued_before: Some(now), ..token.clone() });
    let mut seen = HashSet::new();
    let added = still_said.into_iter().cloned().chain(until_now);
    let added =
        added.filter(|token| !token.is_over_by(RevokedToken::KEPT_FOR, now) && seen.insert(token.id()));
    Revocations { added: added.collect(), lifted }
}
