//! Records in bulk: into the store, and out of it.

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};

use super::Shared;
use super::caller::Operator;
use super::error::{ApiResult, Body, Query};
use crate::auth::records::import::{Import, Summary};
use crate::auth::records::{Key, Records};
use crate::base::clock::Time;
use crate::store::db::Mode;
use crate::store::import;
use crate::store::transaction::Transaction;

const PAGE: i64 = 2000;

pub async fn import(
    State(store): Shared,
    Operator(actor): Operator,
    Body(import): Body<Import>,
) -> ApiResult<Json<Summary>> {
    if !import.dry_run {
        return Ok(Json(store.change(actor, move |transaction| import::run(transaction, import)).await?));
    }
    let mirrored_kinds = store.settings.mirrored_kinds();
    let planned = store.database.run(Mode::Snapshot, move |sql| {
        let mut transaction = Transaction::reading(sql, Time::system());
        transaction.mirrored_kinds = mirrored_kinds;
        Ok(import::run(&mut transaction, import)?.0)
    });
    Ok(Json(planned.await?))
}

#[derive(Deserialize)]
pub struct After {
    cursor: Option<i64>,
}

/// A record that changes meanwhile comes again on a later page.
#[derive(Serialize, Deserialize)]
pub struct ExportPage {
    pub records: Records,
    pub next: Option<String>,
}

pub async fn export(
    State(store): Shared,
    _: Operator,
    Query(after): Query<After>,
) -> ApiResult<Json<ExportPage>> {
    let page = store.database.run(Mode::Statement, move |sql| {
        let query =
            "SELECT position, kind, record FROM records WHERE position > $1 ORDER BY position LIMIT $2";
        let rows = sql.query(query, &[after.cursor.unwrap_or(0).into(), PAGE.into()])?;
        let mut records = Records::default();
        for row in &rows {
            match row.text(1)? {
                "tenants" => records.tenants.push(row.json(2)?),
                "keys" => {
                    // In a file it would count as a revocation, also of the same secret under its new hash.
                    let is_merely_replaced = |key: &Key| key.vanished && key.has_a_spare_id();
                    let key = Some(row.json(2)?).filter(|key| !is_merely_replaced(key));
                    records.keys.extend(key.map(Key::unmarked));
                }
                "revoked_tokens" => records.revoked_tokens.push(row.json(2)?),
                _ => {}
            }
        }
        // A file has no way to say "cannot tell", so it says no.
        for tenant in &mut records.tenants {
            tenant.suspended |= std::mem::take(&mut tenant.unreadable);
        }
        let next = rows.get(PAGE as usize - 1).and_then(|last| last.maybe_int(0));
        Ok(ExportPage { records, next: next.map(|position| position.to_string()) })
    });
    Ok(Json(page.await?))
}
