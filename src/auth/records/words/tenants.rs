//! From the authors' words about one tenant to the record that boxes get.

use serde::{Deserialize, Serialize};

use super::vendor_row::{Problem, VendorRow, leave};
use crate::auth::records::Tenant;
use crate::base::clock::Time;
use crate::base::name::Name;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TenantCells {
    /// Absent where the row's id cannot be read.
    pub tenant: Option<Tenant>,
    /// Whether the query has the column `suspended`. Absent for a row from 0.2, whose suspension may be either author's.
    pub speaks_of_suspension: Option<bool>,
    /// The end of the store's own grace, for as long as the tenant is overdue.
    pub usual_grace_until: Option<Time>,
}

pub type TenantRow = VendorRow<TenantCells>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TenantWords {
    /// Where the vendor has a row, only its suspension counts.
    pub own: Option<Tenant>,
    pub rows: Vec<TenantRow>,
}

impl TenantWords {
    pub fn derive(&self) -> (Option<Tenant>, Vec<Problem>) {
        let mut present: Vec<_> = self.rows.iter().filter(|row| row.state.counts()).collect();
        present.sort_by_key(|row| row.checksum);
        let problem = |row: &&TenantRow| {
            let other = present.iter().find(|other| other.cells.tenant != row.cells.tenant);
            let conflict = other
                .map(|other| format!("column `id` is the same as in row {}, which differs", other.number));
            Some(row.report(&row.problem.clone().or(conflict)?))
        };
        let problems: Vec<_> = present.iter().filter_map(problem).collect();
        let is_suspended_here = self.own.as_ref().is_some_and(|own| own.suspended);
        let record = match (present.first(), self.rows.first()) {
            (Some(row), _) => row.cells.tenant.clone().map(|tenant| Tenant {
                grace_until: tenant.grace_until.or(row.cells.usual_grace_until),
                suspended: tenant.suspended || is_suspended_here,
                unreadable: !problems.is_empty() && !is_suspended_here,
                ..tenant
            }),
            (None, Some(gone)) => gone.cells.tenant.clone().map(|tenant| Tenant {
                status: Name::fixed("canceled"),
                suspended: true,
                ..tenant
            }),
            (None, None) => self.own.clone(),
        };
        (record, problems)
    }

    /// `left` holds checksums. A tenant that falls overdue now has its grace until `grace_until`.
    pub fn follow(&mut self, arrived: Vec<TenantRow>, left: &[i64], grace_until: Time) {
        let running_grace = match &self.rows[..] {
            [] => self.own.as_ref().filter(|own| own.is_overdue()).and_then(|own| own.grace_until),
            rows => rows.iter().filter_map(|row| row.cells.usual_grace_until).min(),
        };
        if arrived.iter().any(|row| row.cells.speaks_of_suspension == Some(false)) {
            self.take_over_old_suspension();
        }
        leave(&mut self.rows, left, &arrived);
        for mut row in arrived {
            let cells = &mut row.cells;
            cells.usual_grace_until = match &cells.tenant {
                _ if row.problem.is_some() => cells.usual_grace_until.or(running_grace),
                Some(tenant) if tenant.is_overdue() => {
                    cells.usual_grace_until.or(running_grace).or(tenant.grace_until).or(Some(grace_until))
                }
                _ => None,
            };
            // Of those that are gone the first is kept, and a restore brings the latest.
            self.rows.insert(if row.state.counts() { self.rows.len() } else { 0 }, row);
        }
        self.rows.sort_by_key(|row| !row.state.counts());
        let present = self.rows.iter().filter(|row| row.state.counts()).count();
        self.rows.truncate(present.max(1));
        self.rows.retain(|row| row.state.counts() || row.cells.tenant.is_some());
    }

    pub fn set_suspended(&mut self, suspended: bool) {
        let record = self.own.take().or_else(|| self.derive().0);
        self.own = record.map(|record| Tenant { suspended, unreadable: false, ..record });
    }

    /// A query with no such column cannot have suspended it, so the operator did.
    fn take_over_old_suspension(&mut self) {
        let is_old_suspension = |row: &TenantRow| {
            row.state.counts()
                && row.cells.speaks_of_suspension.is_none()
                && row.cells.tenant.as_ref().is_some_and(|tenant| tenant.suspended)
        };
        if self.rows.iter().any(is_old_suspension) {
            self.set_suspended(true);
        }
    }
}
