//! The store's tables, and bringing an earlier release's up to date.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Dialect, Sql};
use crate::base::files::NewerFormat;

/// Each takes the database to the next version.
const MIGRATIONS: [&str; 3] = [include_str!("1.sql"), include_str!("2.sql"), include_str!("3.sql")];
pub const VERSION: u32 = MIGRATIONS.len() as u32;

/// Every table that holds data, in any version. A backup's checksum depends on their order.
pub const TABLES: [&str; 17] = [
    "commits",
    "records",
    "key_use",
    "gateways",
    "enrolments",
    "audit",
    "state",
    "mirrored",
    "barred",
    "reports",
    "invites",
    "limits",
    "limits_history",
    "own_keys",
    "own_tenants",
    "vendor_rows",
    "digests",
];

/// Other collations order ids differently, and can change under an index when the system is upgraded.
const TO_BYTE_ORDER: [(&str, &[&str]); 4] = [
    ("records", &["kind", "id", "tenant", "sha256"]),
    ("key_use", &["id"]),
    ("gateways", &["id", "token_sha256"]),
    ("enrolments", &["gateway", "tenant"]),
];

/// Zero for a database with no tables. A newer version is an error.
pub fn version(sql: &mut dyn Sql) -> Result<u32> {
    if !sql.has_table("tollgate")? {
        return Ok(0);
    }
    let row = sql.first("SELECT version FROM tollgate", &[])?.context("the database has no version")?;
    let version = row.int(0)?.try_into()?;
    NewerFormat::check(Path::new("the database"), version, VERSION)?;
    Ok(version)
}

pub fn migrate(sql: &mut dyn Sql, to: u32) -> Result<()> {
    let from = version(sql)?;
    if from >= to {
        return Ok(());
    }
    let is_postgres = sql.dialect() == Dialect::Postgres;
    for migration in MIGRATIONS.iter().take(to as usize).skip(from as usize) {
        for statement in migration.split(';') {
            let text = if is_postgres { r#" TEXT COLLATE "C""# } else { " TEXT" };
            sql.query(&statement.replace(" TEXT", text), &[])?;
        }
    }
    if is_postgres && from == 1 {
        for (table, columns) in TO_BYTE_ORDER {
            let changes: Vec<_> =
                columns.iter().map(|name| format!(r#"ALTER {name} TYPE TEXT COLLATE "C""#)).collect();
            sql.query(&format!("ALTER TABLE {table} {}", changes.join(", ")), &[])?;
        }
    }
    sql.query("DELETE FROM tollgate", &[])?;
    sql.query("INSERT INTO tollgate VALUES ($1)", &[i64::from(to).into()])?;
    Ok(())
}

pub fn read_state<T: DeserializeOwned>(sql: &mut dyn Sql, name: &str) -> Result<Option<T>> {
    sql.first("SELECT value FROM state WHERE name = $1", &[name.into()])?.map(|row| row.json(0)).transpose()
}

pub fn write_state(sql: &mut dyn Sql, name: &str, value: &impl Serialize) -> Result<()> {
    let upsert = "INSERT INTO state VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = excluded.value";
    sql.query(upsert, &[name.into(), serde_json::to_string(value)?.into()]).map(drop)
}
