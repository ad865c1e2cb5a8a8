//! Records in bulk: into the store, and out of it.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Shared;
use super::caller::Operator;
use super::error::{ApiResult, Body, Problem, Query};
use crate::auth::records::import::{Import, Plan, Summary};
use crate::auth::records::{Key, Records};
use crate::store::db::{BATCH, Mode};
use crate::store::import::plan;
use crate::store::transaction::{AuditEntry, Transaction};

const PAGE: i64 = 2000;

pub async fn import(
    State(store): Shared,
    Operator(actor): Operator,
    Body(import): Body<Import>,
) -> ApiResult<Json<Summary>> {
    let bad_rows = |report| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "bad_rows", report);
    if import.dry_run {
        let mirrored_kinds = store.mirrored_kinds();
        let planned = store.database.run(Mode::Snapshot, move |sql| {
            let mut transaction = Transaction::reading(sql);
            transaction.mirrored_kinds = mirrored_kinds;
            let Plan { records, summary } = plan(&mut transaction, import)?.map_err(bad_rows)?;
            refuse_mirrored_keys(&mut transaction, &records)?;
            Ok(summary)
        });
        return Ok(Json(planned.await?));
    }
    let summary = store.change(actor, move |transaction| {
        let Plan { records, summary } = plan(transaction, import)?.map_err(bad_rows)?;
        refuse_mirrored_keys(transaction, &records)?;
        if records == Records::default() {
            return Ok((summary, None));
        }
        transaction.put_all(&records)?;
        let mut detail = json!(summary);
        for list in detail.as_object_mut().into_iter().flatten().filter_map(|(_, field)| field.as_array_mut())
        {
            list.truncate(1000);
        }
        Ok((summary, Some(AuditEntry { action: "key.import", tenant: None, target: None, detail })))
    });
    Ok(Json(summary.await?))
}

fn refuse_mirrored_keys(transaction: &mut Transaction<'_>, records: &Records) -> anyhow::Result<()> {
    let to_check = if transaction.mirrored_kinds.contains(&"keys") { &records.keys[..] } else { &[] };
    for batch in to_check.chunks(BATCH) {
        let ids: Vec<_> = batch.iter().map(|key| vec![(&key.id).into()]).collect();
        let mirrored = transaction.sql.with_values(
            "SELECT id FROM mirrored WHERE kind = 'keys' AND id IN (",
            &ids,
            ")",
        )?;
        if let Some(row) = mirrored.first() {
            let detail =
                format!("Nothing was imported: the key `{}` follows the vendor's database.", row.text(0)?);
            return Err(Problem::conflict(detail).into());
        }
    }
    Ok(())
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
                "keys" => records.keys.push(row.json(2)?),
                "revoked_tokens" => records.revoked_tokens.push(row.json(2)?),
                _ => {}
            }
        }
        // A file has no way to say "cannot tell", so it says no.
        for tenant in &mut records.tenants {
            tenant.suspended |= std::mem::take(&mut tenant.unreadable);
        }
        records.keys.retain(|key| *key.tenant != *Key::NO_TENANT);
        for key in &mut records.keys {
            key.revoked |= std::mem::take(&mut key.unreadable);
        }
        let next = rows.get(PAGE as usize - 1).and_then(|last| last.maybe_int(0));
        Ok(ExportPage { records, next: next.map(|position| position.to_string()) })
    });
    Ok(Json(page.await?))
}
