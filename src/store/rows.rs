//! Putting changes to the vendor's rows into effect, for the mirror and for a restore.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::transaction::{Record, Transaction};
use super::words::{LoadedKeys, LoadedTenants, load_rows, save_rows};
use crate::auth::records::words::keys::KeyCells;
use crate::auth::records::words::revocations::{self, TokenRow};
use crate::auth::records::words::tenants::{TenantCells, TenantWords};
use crate::auth::records::words::vendor_row::{Problem, RowState, VendorRow};
use crate::auth::records::{Key, RevokedToken, Tenant};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::secret::Digest;

/// Changes that take effect together.
pub struct Slice<Cells> {
    pub arrived: Vec<VendorRow<Cells>>,
    pub left: Vec<VendorRow<Cells>>,
    pub withheld: Vec<VendorRow<Cells>>,
    pub returned: Vec<VendorRow<Cells>>,
}

#[derive(Clone, Copy)]
pub struct Rules {
    /// What a tenant gets on first falling overdue.
    pub grace: Duration,
    pub dry_run: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    Added,
    Changed,
    Removed,
}

/// What a slice does to the records, and to the reports of bad rows.
#[derive(Default)]
pub struct Effect {
    pub changes: Vec<(Change, String)>,
    pub problems_before: Vec<Problem>,
    pub problems: Vec<Problem>,
    /// The tenants that the changed records are, or belong to.
    pub tenants: Vec<Name>,
}

/// What a row of one kind holds.
pub trait Cells: Serialize + DeserializeOwned {
    type Record: Record;

    fn hash(&self) -> Option<Digest> {
        None
    }

    /// Whether anybody would notice that its row is gone.
    fn is_alive(&self, now: Time) -> bool;

    fn apply(slice: Slice<Self>, transaction: &mut Transaction<'_>, rules: Rules) -> Result<Effect>;
}

impl Cells for KeyCells {
    type Record = Key;

    fn hash(&self) -> Option<Digest> {
        self.sha256
    }

    fn is_alive(&self, now: Time) -> bool {
        self.sha256.is_some() && !self.terms.revoked && self.terms.expires_at.is_none_or(|end| now < end)
    }

    fn apply(slice: Slice<Self>, transaction: &mut Transaction<'_>, rules: Rules) -> Result<Effect> {
        let hashes = slice.all().filter_map(|row| row.cells.sha256).collect();
        let mut loaded = LoadedKeys::load(transaction.sql, slice.ids(), hashes)?;
        slice.set_states(&mut loaded.words.rows);
        loaded.words.follow(slice.arrived, &checksums(&slice.left));
        let after = if rules.dry_run { loaded.words.derive() } else { loaded.save(transaction)? };
        let before = loaded.derived_before;
        Ok(Effect {
            changes: changes(&before.records, &after.records, |key| key.vanished),
            problems_before: before.problems,
            problems: after.problems,
            tenants: after.records.into_values().filter(|key| !key.revoked).map(|key| key.tenant).collect(),
        })
    }
}

impl Cells for TenantCells {
    type Record = Tenant;

    fn is_alive(&self, _: Time) -> bool {
        self.tenant.is_some()
    }

    fn apply(slice: Slice<Self>, transaction: &mut Transaction<'_>, rules: Rules) -> Result<Effect> {
        let mut loaded = LoadedTenants::load(transaction.sql, slice.ids())?;
        slice.set_states(loaded.words.values_mut().flat_map(|words| &mut words.rows));
        let mut by_id = BTreeMap::<_, (Vec<_>, Vec<_>)>::new();
        for row in slice.left {
            by_id.entry(row.id).or_default().1.push(row.checksum);
        }
        for row in slice.arrived {
            by_id.entry(row.id.clone()).or_default().0.push(row);
        }
        for (id, (arrived, left)) in by_id {
            loaded.of(&id).follow(arrived, &left, (transaction.now + rules.grace).whole_secs());
        }
        if !rules.dry_run {
            loaded.save(transaction)?;
        }
        let records = |all: &BTreeMap<Name, TenantWords>| {
            all.iter()
                .filter_map(|(id, words)| Some((id.clone(), words.derive().0?)))
                .collect::<BTreeMap<_, _>>()
        };
        let problems =
            |all: &BTreeMap<Name, TenantWords>| all.values().flat_map(|words| words.derive().1).collect();
        let is_gone = |tenant: &Tenant| loaded.words[&tenant.id].rows.iter().all(|row| !row.state.counts());
        let after = records(&loaded.words);
        Ok(Effect {
            changes: changes(&records(&loaded.before), &after, is_gone),
            problems_before: problems(&loaded.before),
            problems: problems(&loaded.words),
            tenants: after.into_keys().collect(),
        })
    }
}

impl Cells for Vec<RevokedToken> {
    type Record = RevokedToken;

    /// Any other revocation outlasts its row.
    fn is_alive(&self, _: Time) -> bool {
        self.iter().any(|token| token.issued_before == Some(revocations::FOR_GOOD))
    }

    fn apply(slice: Slice<Self>, transaction: &mut Transaction<'_>, rules: Rules) -> Result<Effect> {
        let ids: HashSet<_> = slice.ids().into_iter().collect();
        let before: Vec<TokenRow> =
            load_rows::<RevokedToken, _>(transaction.sql, "id", ids.iter().map(Into::into).collect())?;
        let left: HashSet<_> = checksums(&slice.left).into_iter().collect();
        let mut after: Vec<_> = before
            .iter()
            .filter(|row| !left.contains(&row.checksum))
            .chain(&slice.arrived)
            .cloned()
            .collect();
        slice.set_states(&mut after);
        let [problems_before, problems] = [&before, &after].map(|rows| {
            rows.iter().filter_map(|row| Some(row.report(row.problem.as_ref()?))).collect::<Vec<_>>()
        });
        let mut revocations = revocations::follow(&after, &slice.left, transaction.now);
        let known: Vec<RevokedToken> = transaction.find(revocations.added.iter().map(RevokedToken::id))?;
        let known: HashSet<_> = known.iter().map(RevokedToken::id).collect();
        revocations.added.retain(|token| !known.contains(&token.id()));
        if !rules.dry_run {
            save_rows::<RevokedToken, _>(
                transaction.sql,
                (&before, &problems_before),
                (&after, &problems),
                |_| None,
            )?;
            transaction.remove::<RevokedToken>(revocations.lifted.iter().map(RevokedToken::id))?;
            transaction.put(&revocations.added)?;
        }
        let added = revocations.added.iter().map(|token| (Change::Added, token.named()));
        let changes =
            added.chain(revocations.lifted.iter().map(|token| (Change::Removed, token.named()))).collect();
        Ok(Effect { changes, problems_before, problems, tenants: Vec::new() })
    }
}

impl<Cells> Default for Slice<Cells> {
    fn default() -> Self {
        Self { arrived: Vec::new(), left: Vec::new(), withheld: Vec::new(), returned: Vec::new() }
    }
}

impl<Cells> Slice<Cells> {
    pub fn len(&self) -> usize {
        self.arrived.len() + self.left.len() + self.withheld.len() + self.returned.len()
    }

    fn all(&self) -> impl Iterator<Item = &VendorRow<Cells>> {
        [&self.arrived, &self.left, &self.withheld, &self.returned].into_iter().flatten()
    }

    fn ids(&self) -> Vec<Name> {
        self.all().map(|row| row.id.clone()).collect()
    }

    fn set_states<'a>(&self, rows: impl IntoIterator<Item = &'a mut VendorRow<Cells>>)
    where
        Cells: 'a,
    {
        let withheld = self.withheld.iter().map(|row| (row.checksum, RowState::Withheld));
        let states: BTreeMap<_, _> =
            withheld.chain(self.returned.iter().map(|row| (row.checksum, RowState::Present))).collect();
        for row in rows.into_iter().filter(|row| row.state.counts()) {
            row.state = states.get(&row.checksum).copied().unwrap_or(row.state);
        }
    }
}

fn checksums<Cells>(rows: &[VendorRow<Cells>]) -> Vec<i64> {
    rows.iter().map(|row| row.checksum).collect()
}

fn changes<R: PartialEq>(
    before: &BTreeMap<Name, R>,
    after: &BTreeMap<Name, R>,
    is_gone: impl Fn(&R) -> bool,
) -> Vec<(Change, String)> {
    let change = |(id, new): (&Name, &R)| match before.get(id) {
        Some(old) if old == new => None,
        _ if is_gone(new) => Some((Change::Removed, id.to_string())),
        Some(_) => Some((Change::Changed, id.to_string())),
        None => Some((Change::Added, id.to_string())),
    };
    after.iter().filter_map(change).collect()
}
