//! Whether rows that have vanished were deleted, or only seem so. No I/O.

use super::config::Percent;
use super::source::RowSecurity;

/// Up to this many removals in a round are never too many.
const FEW: u64 = 10;

/// What one query lacks in this round.
pub struct Removals<'a> {
    /// How many of the missing rows still let somebody in, or bar somebody for good.
    pub alive: u64,
    pub rows_before: u64,
    pub rows_now: u64,
    pub row_security: Option<&'a RowSecurity>,
    /// The store has the rows of a backup, since which any number may have been deleted.
    pub is_restored: bool,
}

pub enum Verdict {
    Apply,
    TooMany,
    Hidden(String),
}

impl Removals<'_> {
    pub fn judge(&self, most: Percent) -> Verdict {
        let are_many = self.alive > FEW && self.alive as f64 * 100.0 > self.rows_before as f64 * most.0;
        match self.row_security {
            _ if self.alive == 0 => Verdict::Apply,
            Some(RowSecurity { table, hides_every_row }) if *hides_every_row || self.rows_now == 0 => {
                Verdict::Hidden(format!(
                    "row-level security hides the rows of {table}; give the mirror's role a policy that shows them, or run `tollgate store sync --force` if they are really gone"
                ))
            }
            _ if are_many && (!self.is_restored || self.rows_now == 0) => Verdict::TooMany,
            _ => Verdict::Apply,
        }
    }
}
