//! The number by which a box and its store tell whether they hold the same records.
//!
//! It is the XOR of one share for each record, so the store can keep it up to date change by change. Revocations leave
//! the feed as they expire, so a digest counts those that last beyond its own day.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;

use super::{Key, RevokedToken, Tenant};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::secret::Digest;

/// Boxes ask for it by this number. Whoever changes what goes into a share must go on serving this one too.
pub const DIGEST_VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RecordsDigest {
    pub day: i64,
    pub sum: u64,
}

#[derive(Clone, Copy)]
pub struct Share {
    /// It counts in digests of earlier days.
    pub until_day: i64,
    pub value: u64,
}

pub fn day_of(time: Time) -> i64 {
    time.secs().div_euclid(86_400)
}

impl RecordsDigest {
    pub fn of(day: i64, shares: impl Iterator<Item = Share>) -> Self {
        Self {
            day,
            sum: shares.filter(|share| day < share.until_day).fold(0, |sum, share| sum ^ share.value),
        }
    }
}

impl Share {
    pub fn of_tenant(tenant: &Tenant) -> Self {
        let Tenant { id, status, tier, grace_until, suspended, unreadable } = tenant;
        match unreadable {
            true => Self::of_unreadable(id, None),
            false => Self::lasting(&(id, status, tier, grace_until, suspended)),
        }
    }

    pub fn of_key(key: &Key) -> Self {
        if key.unreadable {
            return Self::of_unreadable(&key.id, Some(key.sha256));
        }
        let who = (&key.id, key.sha256, &key.tenant, &key.name, &key.prefix, &key.role, &key.subject);
        let terms = (&key.scopes, &key.networks, key.expires_at, key.revoked);
        let marks = [key.from_sha512, key.mirrored, key.vanished, key.firm_scopes];
        Self::lasting(&(who, terms, &key.former_ids, &key.successor, marks))
    }

    /// A box is told nothing more of such a record.
    pub fn of_unreadable(id: &Name, hash: Option<Digest>) -> Self {
        Self::lasting(&(id, hash))
    }

    pub fn of_token(token: &RevokedToken) -> Self {
        Self { until_day: token.expires_at.map_or(i64::MAX, day_of), ..Self::lasting(&token.id()) }
    }

    fn lasting(fields: &impl Serialize) -> Self {
        Self {
            until_day: i64::MAX,
            value: Digest::of(serde_json::to_vec(fields).unwrap_or_default()).short(),
        }
    }
}

impl fmt::Display for RecordsDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:016x}", self.day, self.sum)
    }
}

impl FromStr for RecordsDigest {
    type Err = std::num::ParseIntError;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (day, sum) = text.split_once('.').unwrap_or((text, ""));
        Ok(Self { day: day.parse()?, sum: u64::from_str_radix(sum, 16)? })
    }
}
