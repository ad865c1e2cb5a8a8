//! Putting a backup in place of a store's contents.
//!
//! What the store is to hold is first put together in the backup's temporary copy, beside the store's present tables.
//! So what the operator is shown comes from the same code as what is then done.

mod carry_over;
pub mod listing;

use anyhow::Result;
use serde_json::json;

use self::listing::Listing;
use super::backup::{self, Backup, Inventory, copy_table, copy_tables};
use super::db::Sql;
use super::db::schema::{self, TABLES};
use super::mirror::Health;
use super::transaction::{self, AuditEntry, Revision, Writer};
use super::{upgrade, words};
use crate::base::clock::Time;

/// Each is copied as `live_NAME`.
const LIVE_TABLES: [&str; 7] =
    ["records", "own_keys", "own_tenants", "vendor_rows", "gateways", "limits", "audit"];
const INDEXES: [&str; 5] = [
    "live_records_by_id ON live_records (kind, id)",
    "live_own_keys_by_hash ON live_own_keys (sha256)",
    "live_own_keys_by_id ON live_own_keys (id)",
    "live_vendor_rows_by_checksum ON live_vendor_rows (checksum)",
    "live_gateways_by_id ON live_gateways (id)",
];

#[derive(Clone)]
pub struct Plan {
    /// Leaves dead whatever was revoked, suspended or removed since the backup.
    pub keep_revocations: bool,
    /// The kinds that the mirror has a query for. Their rows are the vendor's, and not the store's to take back.
    pub mirrored_kinds: Vec<&'static str>,
    pub now: Time,
}

/// What a restore would replace.
pub struct Loss {
    pub inventory: Inventory,
    pub listing: Listing,
    /// The database is an earlier release's, which cannot use it afterwards.
    pub is_upgraded: bool,
}

impl Backup {
    /// Absent for a store that nothing has been put into.
    pub fn would_replace(&mut self, store: &mut dyn Sql, plan: &Plan) -> Result<Option<Loss>> {
        let version = schema::version(store)?;
        if version == 0
            || store.first("SELECT position FROM commits WHERE position > 0 LIMIT 1", &[])?.is_none()
        {
            return Ok(None);
        }
        let mut copy = self.connection.transaction()?;
        if version == schema::VERSION {
            merge(&mut copy, store, plan)?;
        } else {
            // Looking must not upgrade the store, so a copy of it is upgraded.
            let folder = tempfile::tempdir()?;
            backup::write(store, &folder.path().join("store"))?;
            merge(&mut copy, &mut Self::open(&folder.path().join("store"))?.connection.transaction()?, plan)?;
        }
        let listing = Listing::of(&mut copy, plan.now)?;
        Ok(Some(Loss { inventory: Inventory::of(store)?, listing, is_upgraded: version < schema::VERSION }))
    }

    /// Replaces everything, within the caller's transaction.
    pub fn restore(mut self, store: &mut dyn Sql, plan: &Plan) -> Result<()> {
        upgrade::prepare(store)?;
        let mut copy = self.connection.transaction()?;
        merge(&mut copy, store, plan)?;
        for table in TABLES {
            if store.has_table(table)? {
                store.query(&format!("DELETE FROM {table}"), &[])?;
            }
        }
        copy_tables(&mut copy, store)?;
        store.announce()
    }
}

fn merge(copy: &mut dyn Sql, store: &mut dyn Sql, plan: &Plan) -> Result<()> {
    let inventory = Inventory::of(copy)?;
    for table in LIVE_TABLES {
        copy.query(&format!("CREATE TABLE live_{table} AS SELECT * FROM {table} LIMIT 0"), &[])?;
        copy_table(store, table, copy, &format!("live_{table}"))?;
    }
    for index in INDEXES {
        copy.query(&format!("CREATE INDEX {index}"), &[])?;
    }
    carry_over::audit_entries(copy, Revision::head(store)?.position)?;
    copy.query("DELETE FROM invites", &[])?;
    let writer = Writer { actor: "operator", now: plan.now, keep_changes: i64::from(u32::MAX) };
    transaction::commit(copy, writer, |transaction| {
        transaction.mirrored_kinds = plan.mirrored_kinds.clone();
        carry_over::vendor_rows(transaction, store)?;
        if plan.keep_revocations {
            carry_over::revocations(transaction)?;
        }
        Ok((
            (),
            Some(AuditEntry {
                action: "store.restore",
                tenant: None,
                target: None,
                detail: json!(inventory),
            }),
        ))
    })?;
    words::begin_edition(copy)?;
    Health::fall_behind(copy)
}
