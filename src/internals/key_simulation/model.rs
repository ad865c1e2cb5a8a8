//! The laws of keys, for secrets and tenants. It knows nothing of records, feeds or databases.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::clock::Time;

pub const TENANTS: [&str; 3] = ["acme", "mill", "yard"];
pub const SCOPES: [&str; 3] = ["ingest", "agent", "admin"];
const DEFAULT_SCOPES: Set = 0b011;

/// One bit for each scope, or for each of two networks.
pub type Set = u8;
pub type Secret = usize;
pub type Tenant = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hashing {
    Sha256,
    Sha512,
    AfterTheMark,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Limits {
    pub scopes: Option<Set>,
    pub networks: Option<Set>,
    pub ends: Option<Time>,
    pub revoked: bool,
}

impl Limits {
    pub fn and(self, other: Self) -> Self {
        let common = |ours: Option<Set>, theirs| ours.into_iter().chain(theirs).reduce(|a, b| a & b);
        Self {
            scopes: common(self.scopes, other.scopes),
            networks: common(self.networks, other.networks),
            ends: self.ends.into_iter().chain(other.ends).min(),
            revoked: self.revoked || other.revoked,
        }
    }

    pub fn is_dead(self, now: Time) -> bool {
        self.revoked || self.networks == Some(0) || self.ends.is_some_and(|end| end <= now)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub id: String,
    pub secret: Secret,
    pub hashing: Hashing,
    pub tenant: Tenant,
    pub limits: Limits,
    /// The column whose cell cannot be read.
    pub garbled: Option<&'static str>,
}

/// What the operator and a tenant's admin have said of a secret.
#[derive(Clone, Debug, Default)]
pub struct Word {
    /// Its id and tenant, if it was made or imported here.
    pub registered: Option<(String, Tenant)>,
    pub operator: Limits,
    pub admin: Limits,
    pub is_rotated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subscription {
    Active,
    Ended,
    Unreadable,
}

/// All that a backup holds, and a restore takes back.
#[derive(Clone, Debug, Default)]
pub struct Own {
    pub words: BTreeMap<Secret, Word>,
    pub suspended: [bool; 3],
    pub revoked_tokens: BTreeSet<usize>,
}

#[derive(Clone, Debug)]
pub struct Model {
    pub own: Own,
    /// As the store last read them.
    pub rows: Vec<Row>,
    pub subscriptions: [Subscription; 3],
    pub blocklist: BTreeSet<usize>,
    pub had_a_row: BTreeSet<Secret>,
    pub is_mirror_in_doubt: bool,
    /// The store sees only hashes and ids, so it may have to apply a word to more secrets than it was said of.
    pub may_be_stricter: BTreeSet<Secret>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Admitted(Tenant),
    /// 401.
    Denied,
    /// 402 or 403.
    Forbidden,
    /// 503.
    CannotTell,
}

/// A request that needs one scope, from one network.
#[derive(Clone, Copy, Debug)]
pub struct Ask {
    pub scope: usize,
    pub network: usize,
}

impl Model {
    /// What a box that serves `served`, and is in step with the store, says to a secret.
    pub fn verdict(&self, secret: Secret, ask: Ask, served: &[Tenant], now: Time) -> Verdict {
        let word = self.own.words.get(&secret).cloned().unwrap_or_default();
        let rows: Vec<_> = self.rows.iter().filter(|row| row.secret == secret).collect();
        let tenant = match &rows[..] {
            [] if self.had_a_row.contains(&secret) => None,
            [] => word.registered.map(|(_, tenant)| tenant).filter(|tenant| served.contains(tenant)),
            rows => rows.iter().map(|row| row.tenant).find(|tenant| served.contains(tenant)),
        };
        let Some(tenant) = tenant else { return Verdict::Denied };
        let readable = rows.iter().filter(|row| row.garbled.is_none());
        let limits = readable.fold(word.operator.and(word.admin), |limits, row| limits.and(row.limits));
        let lacks = |set: Option<Set>, default: Set, member| set.unwrap_or(default) >> member & 1 == 0;
        if limits.revoked {
            Verdict::Denied
        } else if rows.iter().any(|row| self.is_unreadable(row)) || self.is_tenant_unreadable(tenant) {
            Verdict::CannotTell
        } else if limits.is_dead(now) {
            Verdict::Denied
        } else if lacks(limits.scopes, DEFAULT_SCOPES, ask.scope)
            || lacks(limits.networks, Set::MAX, ask.network)
            || self.own.suspended[tenant]
            || self.subscriptions[tenant] == Subscription::Ended
        {
            Verdict::Forbidden
        } else {
            Verdict::Admitted(tenant)
        }
    }

    /// A dead key may get 503 in place of 401 while anything about it cannot be read.
    pub fn is_anything_unreadable(&self, secret: Secret) -> bool {
        (0..TENANTS.len()).any(|tenant| self.is_tenant_unreadable(tenant))
            || self.rows.iter().any(|row| row.secret == secret && self.is_unreadable(row))
    }

    fn is_tenant_unreadable(&self, tenant: Tenant) -> bool {
        self.subscriptions[tenant] == Subscription::Unreadable && !self.own.suspended[tenant]
    }

    /// Two rows that claim one id or one hash are no more use than a garbled one.
    fn is_unreadable(&self, row: &Row) -> bool {
        let contests = |other: &Row| {
            other != row && (other.id == row.id || (other.secret, other.hashing) == (row.secret, row.hashing))
        };
        row.garbled.is_some() || self.rows.iter().any(contests)
    }
}
