//! The checksums of the rows that the store has, so that a round need look no further at a row that is unchanged.
//!
//! It takes ten bytes for each row.

use anyhow::Result;

use super::kind::Kind;
use crate::auth::records::words::vendor_row::RowState;
use crate::store::db::Sql;

#[derive(Default)]
pub struct Known {
    /// Sorted.
    checksums: Vec<i64>,
    is_seen: Vec<bool>,
    /// Those of them whose removal is withheld. Sorted.
    withheld: Vec<i64>,
}

impl Known {
    pub fn load(sql: &mut dyn Sql, kind: Kind) -> Result<Self> {
        let mut known = Self::default();
        let query =
            "SELECT checksum, state FROM vendor_rows WHERE kind = $1 AND state IN ('present', 'withheld')";
        sql.each(query, &[kind.name().into()], &mut |row| {
            known.checksums.push(row.int(0)?);
            known.withheld.extend((row.text(1)? == RowState::Withheld.name()).then_some(row.int(0)?));
            Ok(())
        })?;
        known.sort();
        Ok(known)
    }

    pub fn begin_round(&mut self) {
        self.is_seen.clear();
        self.is_seen.resize(self.checksums.len(), false);
    }

    /// Returns whether the row is known.
    pub fn see(&mut self, checksum: i64) -> bool {
        self.checksums.binary_search(&checksum).map(|at| self.is_seen[at] = true).is_ok()
    }

    pub fn present(&self) -> u64 {
        (self.checksums.len() - self.withheld.len()) as u64
    }

    pub fn withheld(&self) -> u64 {
        self.withheld.len() as u64
    }

    /// Rows that this round has not seen, whose removal is withheld already or is not.
    pub fn missing(&self, are_withheld: bool) -> impl Iterator<Item = i64> {
        let unseen = self.checksums.iter().zip(&self.is_seen).filter(|(_, is_seen)| !**is_seen);
        unseen
            .map(|(checksum, _)| *checksum)
            .filter(move |checksum| self.is_withheld(checksum) == are_withheld)
    }

    pub fn returned(&self) -> impl Iterator<Item = i64> {
        let is_seen =
            |checksum: &i64| self.checksums.binary_search(checksum).is_ok_and(|at| self.is_seen[at]);
        self.withheld.iter().copied().filter(is_seen)
    }

    /// Each list is sorted.
    pub fn update(&mut self, arrived: Vec<i64>, left: &[i64], withheld: Vec<i64>, returned: &[i64]) {
        let is_in = |list: &[i64], checksum: &i64| list.binary_search(checksum).is_ok();
        self.checksums.retain(|checksum| !is_in(left, checksum));
        self.withheld.retain(|checksum| !is_in(left, checksum) && !is_in(returned, checksum));
        self.checksums.extend(arrived);
        self.withheld.extend(withheld);
        self.sort();
    }

    fn is_withheld(&self, checksum: &i64) -> bool {
        self.withheld.binary_search(checksum).is_ok()
    }

    fn sort(&mut self) {
        self.checksums.sort_unstable();
        self.withheld.sort_unstable();
    }
}
