//! What the store remembers when the vendor's rows about keys come and go.

use std::collections::{HashMap, HashSet};

use super::keys::{KeyCells, KeyRow, KeyWords};
use super::own_key::OwnKey;
use super::vendor_row::{RowState, leave};
use crate::auth::records::Key;
use crate::base::name::Name;
use crate::base::secret::Digest;

impl KeyWords {
    /// `left` holds checksums.
    pub fn follow(&mut self, mut arrived: Vec<KeyRow>, left: &[i64]) {
        let holders = self.holders_of_ids();
        self.fill_unreadable_cells(&mut arrived, left);
        let with_rows: HashSet<_> = self.rows.iter().filter_map(|row| row.cells.sha256).collect();
        let present_before = self.present_hashes();
        leave(&mut self.rows, left, &arrived);
        self.rows.extend(arrived);
        let present = self.present_hashes();
        let mut by_id = HashMap::<_, Vec<_>>::new();
        for row in self.rows.iter().filter(|row| row.state.counts() && holders.contains_key(&row.id)) {
            by_id.entry(row.id.clone()).or_default().push(row.clone());
        }
        // A row that merely takes another key's id, or shares it, says nothing about that key's secret.
        for (id, rows) in by_id {
            let [row] = &rows[..] else { continue };
            let is_a_successor = |holder: &&Key| {
                let had_its_id = |hash| holders[&id].iter().any(|holder| holder.sha256 == hash);
                row.cells.sha256.is_some_and(|hash| !present_before.contains(&hash) || had_its_id(hash))
                    && row.cells.tenant.as_ref() == Some(&holder.tenant)
                    && !present.contains(&holder.sha256)
                    && (holder.mirrored || !holder.was_made_by_tollgate())
            };
            for holder in holders[&id].iter().filter(is_a_successor) {
                self.pass_on_terms(holder, row);
                // A row that cannot be read ends no key that was imported.
                if !with_rows.contains(&holder.sha256) && row.problem.is_none() {
                    self.rows.push(replaced(holder));
                }
            }
        }
        self.forget_what_no_longer_matters();
    }

    fn present_hashes(&self) -> HashSet<Digest> {
        self.rows.iter().filter(|row| row.state.counts()).filter_map(|row| row.cells.sha256).collect()
    }

    /// An id that several rows claim has several holders.
    fn holders_of_ids(&self) -> HashMap<Name, Vec<Key>> {
        let mut ids = HashMap::<_, Vec<_>>::new();
        for row in self.rows.iter().filter(|row| row.state.counts()) {
            ids.entry(row.cells.sha256).or_default().push(&row.id);
        }
        let mut holders = HashMap::<_, Vec<_>>::new();
        for (id, key) in self.derive().records {
            for id in ids.get(&Some(key.sha256)).cloned().unwrap_or(vec![&id]) {
                holders.entry(id.clone()).or_default().push(key.clone());
            }
        }
        holders
    }

    /// So that a key whose hash or tenant is garbled gets 503 where it used to work.
    fn fill_unreadable_cells(&self, arrived: &mut [KeyRow], left: &[i64]) {
        let left: HashSet<_> = left.iter().collect();
        let leaving = || self.rows.iter().filter(|row| left.contains(&row.checksum));
        let by_id: HashMap<_, _> = leaving().map(|row| (&row.id, &row.cells)).collect();
        let mut tenants: HashMap<_, _> =
            self.own.iter().map(|(hash, own)| (*hash, &own.key.tenant)).collect();
        tenants.extend(self.rows.iter().filter_map(|row| row.cells.sha256.zip(row.cells.tenant.as_ref())));
        let readable: HashSet<_> = arrived.iter().filter_map(|row| row.cells.sha256).collect();
        for KeyRow { id, cells, .. } in arrived {
            let before = by_id.get(id);
            if cells.sha256.is_none()
                && let Some(before) =
                    before.filter(|before| before.sha256.is_some_and(|hash| !readable.contains(&hash)))
            {
                (cells.sha256, cells.from_sha512) = (before.sha256, before.from_sha512);
            }
            let earlier_tenant =
                || cells.sha256.and_then(|hash| tenants.get(&hash).copied()).or(before?.tenant.as_ref());
            cells.tenant = cells.tenant.clone().or_else(|| earlier_tenant().cloned());
        }
    }

    /// Or the vendor could lift the operator's limits, merely by hashing the same secret anew. A revocation, or the end
    /// of a rotation, is not passed on: it stays with the old hash, where a box still finds it if the secret is the same.
    fn pass_on_terms(&mut self, holder: &Key, row: &KeyRow) {
        let Some((own, hash)) = self.own.get_mut(&holder.sha256).zip(row.cells.sha256) else { return };
        let mut old = own.clone();
        own.has_an_heir = own.key.successor.is_none();
        old.restore();
        old.forget_rotation();
        if !old.terms().is_empty() {
            let about = || OwnKey::about(row.id.clone(), hash, holder.tenant.clone());
            let heir = self.own.entry(hash).or_insert_with(about);
            heir.has_an_heir = false;
            heir.operator = heir.operator.and(&old.operator);
            heir.admin = heir.admin.and(&old.admin);
        }
    }

    fn forget_what_no_longer_matters(&mut self) {
        let kept: HashSet<_> = self.rows_by_hash().into_values().flatten().map(|row| row.checksum).collect();
        let present = self.rows.iter().filter(|row| row.state.counts() && row.cells.sha256.is_some());
        let ids_in_use: HashSet<_> = present.map(|row| row.id.clone()).collect();
        self.rows.retain_mut(|row| {
            if row.state.counts() {
                return true;
            }
            if ids_in_use.contains(&row.id) {
                row.state = RowState::Replaced;
            }
            let has_own_word = row.cells.sha256.is_some_and(|hash| self.own.contains_key(&hash));
            let makes_a_record =
                row.cells.tenant.is_some() && (row.state == RowState::Gone || row.cells.from_sha512);
            kept.contains(&row.checksum) && (has_own_word || makes_a_record)
        });
    }
}

fn replaced(key: &Key) -> KeyRow {
    let cells = KeyCells {
        sha256: Some(key.sha256),
        from_sha512: key.from_sha512,
        tenant: Some(key.tenant.clone()),
        ..KeyCells::default()
    };
    KeyRow::stand_in(&["replaced", &key.sha256.to_string()], key.id.clone(), RowState::Replaced, cells)
}
