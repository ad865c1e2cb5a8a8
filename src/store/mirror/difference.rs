//! What a round changed, and what it could not use.

use std::collections::{BTreeSet, HashSet};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::cells::without_hashes;
use super::kind::Kind;
use crate::base::name::Name;
use crate::base::settings::suggestion;
use crate::store::db::Sql;
use crate::store::rows::{Change, Effect};

const MAX_LISTED: usize = 20;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Difference {
    pub added: u64,
    pub changed: u64,
    pub removed: u64,
    /// All removals that await `store sync --force`, from earlier rounds too.
    pub withheld: u64,
    /// Why, if it is not for their number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub withheld_because: Option<String>,
    pub bad_rows: u64,
    /// The first few of each.
    pub changes: Vec<String>,
    pub problems: Vec<String>,
    /// What is valid, but may not be meant.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub remarks: Vec<String>,
}

impl Difference {
    pub(super) fn count(&mut self, kind: Kind, effect: &Effect) {
        for (change, id) in &effect.changes {
            let (count, verb) = match change {
                Change::Added => (&mut self.added, "added"),
                Change::Changed => (&mut self.changed, "changed"),
                Change::Removed => (&mut self.removed, "removed"),
            };
            *count += 1;
            if self.changes.len() < MAX_LISTED {
                self.changes.push(without_hashes(&format!("{verb} in {}: {id}", kind.name())));
            }
        }
    }
}

/// The rows that cannot be used, as the store has them on record.
#[derive(Clone, Default)]
pub(super) struct BadRows {
    pub count: u64,
    pub first_few: Vec<String>,
}

impl BadRows {
    pub fn add_those_on_record(&mut self, sql: &mut dyn Sql, kind: Kind) -> Result<()> {
        let rows = "FROM vendor_rows WHERE kind = $1 AND problem IS NOT NULL";
        let count = sql.first(&format!("SELECT count(*) {rows}"), &[kind.name().into()])?;
        self.count += count.and_then(|row| row.maybe_int(0)).unwrap_or(0).unsigned_abs();
        let room = MAX_LISTED - self.first_few.len();
        for row in sql.query(
            &format!("SELECT problem {rows} ORDER BY kind, id LIMIT $2"),
            &[kind.name().into(), (room as i64).into()],
        )? {
            self.first_few.push(shown(kind, row.text(0)?));
        }
        Ok(())
    }

    /// For a dry run, which puts nothing on record.
    pub fn foresee(&mut self, kind: Kind, effect: &Effect) {
        self.count =
            (self.count + effect.problems.len() as u64).saturating_sub(effect.problems_before.len() as u64);
        let outdated: HashSet<_> =
            effect.problems_before.iter().map(|(_, problem)| shown(kind, problem)).collect();
        self.first_few.retain(|problem| !outdated.contains(problem));
        self.first_few.extend(effect.problems.iter().map(|(_, problem)| shown(kind, problem)));
        self.first_few.truncate(MAX_LISTED);
    }
}

fn shown(kind: Kind, problem: &str) -> String {
    without_hashes(&format!("query `{}`, {problem}", kind.name()))
}

/// Tenants that keys belong to, and that do not exist. It reads every record.
pub fn missing_tenants(sql: &mut dyn Sql) -> Result<BTreeSet<Name>> {
    let query = "SELECT DISTINCT tenant FROM records AS keys WHERE kind = 'keys' AND record NOT LIKE '%\"revoked\":true%'
        AND NOT EXISTS (SELECT 1 FROM records WHERE kind = 'tenants' AND id = keys.tenant) LIMIT $1";
    let rows = sql.query(query, &[(MAX_LISTED as i64).into()])?;
    Ok(rows.iter().filter_map(|row| row.maybe_text(0)?.parse().ok()).collect())
}

pub fn remarks_on_missing_tenants(sql: &mut dyn Sql, missing: &BTreeSet<Name>) -> Result<Vec<String>> {
    if missing.is_empty() {
        return Ok(Vec::new());
    }
    let known = sql.query("SELECT id FROM records WHERE kind = 'tenants' LIMIT 10000", &[])?;
    let remark = |id: &Name| {
        let hint = suggestion(id, known.iter().filter_map(|row| row.maybe_text(0)));
        format!("some keys belong to the tenant `{id}`, which does not exist, so no box gets them{hint}")
    };
    Ok(missing.iter().take(MAX_LISTED).map(remark).collect())
}
