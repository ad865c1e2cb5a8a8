//! One row of the vendor's, as the store remembers it.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use crate::base::name::Name;
use crate::base::secret::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RowState {
    Present,
    /// It has vanished with so many others that it still counts as present.
    Withheld,
    Gone,
    /// It is gone, and its id has passed to another secret.
    Replaced,
}

impl RowState {
    pub fn name(self) -> &'static str {
        ["present", "withheld", "gone", "replaced"][self as usize]
    }

    pub fn counts(self) -> bool {
        matches!(self, Self::Present | Self::Withheld)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VendorRow<Cells> {
    /// Of its cells, so a row that is edited is one that leaves and another that arrives.
    pub checksum: i64,
    /// Where it stood in the query's result when it was read.
    pub number: u64,
    pub id: Name,
    pub state: RowState,
    /// The first cell that cannot be read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    pub cells: Cells,
}

/// What is wrong with a row, by its checksum.
pub type Problem = (i64, String);

impl<Cells> VendorRow<Cells> {
    /// For a row that was never read as such. Its checksum is that of no cells.
    pub fn stand_in(of: &[&str], id: Name, state: RowState, cells: Cells) -> Self {
        let checksum = Digest::number(of).cast_signed();
        Self { checksum, number: 0, id, state, problem: None, cells }
    }

    pub fn report(&self, problem: &str) -> Problem {
        let id =
            if self.id == Self::no_id(self.checksum) { String::new() } else { format!(" (id {})", self.id) };
        (self.checksum, format!("row {}{id}: {problem}", self.number))
    }

    /// What a row is filed under if its id cannot be read.
    pub fn no_id(checksum: i64) -> Name {
        format!("none-{checksum:x}").parse().unwrap_or(Name::fixed("none"))
    }
}

/// Marks the rows that have left as gone, and forgets earlier states of those that arrive.
pub(super) fn leave<Cells>(rows: &mut Vec<VendorRow<Cells>>, left: &[i64], arrived: &[VendorRow<Cells>]) {
    let left: HashSet<_> = left.iter().collect();
    let arrived: HashSet<_> = arrived.iter().map(|row| row.checksum).collect();
    rows.retain(|row| !arrived.contains(&row.checksum));
    for row in rows.iter_mut().filter(|row| left.contains(&row.checksum) && row.state.counts()) {
        row.state = RowState::Gone;
    }
}
