//! Each tenant's part of the digest by which boxes check their records.

use std::collections::HashMap;

use anyhow::Result;

use super::db::Sql;
use crate::auth::records::digest::{RecordsDigest, Share};

/// What is to be XORed into the table, by tenant and by the day until which it counts.
#[derive(Default)]
pub struct DigestChanges(HashMap<(String, i64), u64>);

impl DigestChanges {
    pub fn toggle(&mut self, tenant: &str, share: Share) {
        *self.0.entry((tenant.into(), share.until_day)).or_default() ^= share.value;
    }

    /// Turns a recount into what the table would need to agree with it, for the days after `day`.
    pub fn against_table(mut self, sql: &mut dyn Sql, day: i64) -> Result<Self> {
        sql.each("SELECT tenant, until_day, sum FROM digests", &[], &mut |row| {
            self.toggle(row.text(0)?, Share { until_day: row.int(1)?, value: row.int(2)?.cast_unsigned() });
            Ok(())
        })?;
        self.0.retain(|(_, until_day), change| day < *until_day && *change != 0);
        Ok(self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// SQLite has no operator for XOR.
    pub fn save(self, sql: &mut dyn Sql) -> Result<()> {
        let row = |((tenant, until_day), change): ((String, i64), u64)| {
            vec![tenant.into(), until_day.into(), change.cast_signed().into()]
        };
        let xor = "ON CONFLICT (tenant, until_day) DO UPDATE SET sum = (digests.sum | excluded.sum) & ~(digests.sum & excluded.sum)";
        sql.with_values("INSERT INTO digests", &self.0.into_iter().map(row).collect::<Vec<_>>(), xor)
            .map(drop)
    }
}

pub fn of_gateway(sql: &mut dyn Sql, gateway: &str, day: i64) -> Result<RecordsDigest> {
    let query = "SELECT until_day, sum FROM digests
        WHERE tenant IN (SELECT tenant FROM enrolments WHERE gateway = $1 UNION ALL SELECT '') AND until_day > $2";
    let rows = sql.query(query, &[gateway.into(), day.into()])?;
    let shares =
        rows.iter().map(|row| Ok(Share { until_day: row.int(0)?, value: row.int(1)?.cast_unsigned() }));
    Ok(RecordsDigest::of(day, shares.collect::<Result<Vec<_>>>()?.into_iter()))
}
