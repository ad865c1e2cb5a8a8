//! `/settings/api-keys`.

use anyhow::Result;
use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use serde_json::json;

use super::Shared;
use super::caller::{Manager, Operator};
use super::error::{ApiResult, Body, Id, Problem, Query};
use super::paging::{Listing, Paging};
use crate::auth::records::import::{Import, Summary};
use crate::auth::records::issue::{self, Issued, NewKey, ShownKey};
use crate::auth::records::{Key, Tenant};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::settings::units::Wait;
use crate::store::db::Row;
use crate::store::transaction::{AuditEntry, Transaction};

type Created = ApiResult<(StatusCode, Json<ShownKey>)>;

pub async fn create(State(store): Shared, manager: Manager, Body(order): Body<NewKey>) -> Created {
    order.validate().map_err(Problem::bad_request)?;
    let tenant = match (manager.tenant, order.tenant_id.clone()) {
        (None, named) => named.ok_or(Problem::bad_request("`tenant_id` must say whose key it is."))?,
        (Some(own), Some(named)) if own != named => {
            return Err(Problem::forbidden("That is another tenant."));
        }
        (Some(_), _)
            if order.id.is_some()
                || order.sha256.is_some()
                || order.role.is_some()
                || order.subject.is_some() =>
        {
            return Err(Problem::forbidden("Only the operator may set `id`, `sha256`, `role` or `subject`."));
        }
        (Some(own), _) => own,
    };
    let shown = store.change(manager.actor, move |transaction| {
        transaction.get::<Tenant>(&tenant)?.ok_or(Problem::unknown_tenant(&tenant))?;
        let issued = order.issue(tenant)?;
        if transaction.get::<Key>(&issued.record.id)?.is_some() {
            return Err(Problem::conflict(format!(
                "There is already a key with the id `{}`.",
                issued.record.id
            ))
            .into());
        }
        if let Some(other) = transaction
            .sql
            .first("SELECT id FROM records WHERE sha256 = $1", &[issued.record.sha256.to_string().into()])?
        {
            return Err(Problem::conflict(format!(
                "This key is already registered, as `{}`.",
                other.text(0)?
            ))
            .into());
        }
        let entry = entry("key.create", &issued.record, json!(ShownKey::new(issued.record.clone(), None)));
        Ok((add(transaction, issued)?, entry))
    });
    Ok((StatusCode::CREATED, Json(shown.await?)))
}

pub async fn list(
    State(store): Shared,
    manager: Manager,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<Listing<ShownKey>>> {
    if manager.tenant.is_some() && paging.tenant_id.is_some() && manager.tenant != paging.tenant_id {
        return Err(Problem::forbidden("That is another tenant."));
    }
    let tenant = manager.tenant.as_ref().or(paging.tenant_id.as_ref());
    let query = format!(
        "SELECT records.id, record, created_at, last_used_at FROM records LEFT JOIN key_use ON key_use.id = records.id
         WHERE kind = 'keys' AND records.id > $1 {} ORDER BY records.id",
        if tenant.is_some() { "AND tenant = $2" } else { "" }
    );
    let read = |row: &Row| {
        let created_at = row.maybe_int(2).map(Time::from_secs);
        let last_used_at = row.maybe_int(3).map(Time::from_secs);
        Ok(ShownKey { created_at, last_used_at, ..ShownKey::new(row.json(1)?, None) })
    };
    paging
        .list(
            &store,
            query,
            [paging.after()].into_iter().chain(tenant.map(|tenant| (&**tenant).into())).collect(),
            read,
        )
        .await
}

pub async fn revoke(State(store): Shared, manager: Manager, Id(id): Id) -> ApiResult<StatusCode> {
    let revoked = store.change(manager.actor, move |transaction| {
        let key = find(transaction, &id, manager.tenant.as_ref())?;
        if key.revoked {
            return Ok(((), None));
        }
        let entry = entry("key.revoke", &key, json!({}));
        Ok((transaction.put(&[Key { revoked: true, ..key }])?, entry))
    });
    revoked.await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    overlap: Option<Wait>,
}

pub async fn rotate(
    State(store): Shared,
    manager: Manager,
    Id(id): Id,
    Body(rotation): Body<Rotation>,
) -> Created {
    let shown = store.change(manager.actor, move |transaction| {
        let mut old = find(transaction, &id, manager.tenant.as_ref())?;
        if manager.tenant.is_some() && old.role.is_some() {
            return Err(Problem::forbidden("Only the operator may rotate a personal access token.").into());
        }
        if let Some(why) = issue::cannot_rotate(&old, transaction.now) {
            return Err(Problem::conflict(why).into());
        }
        let issued = issue::rotate(
            &mut old,
            rotation.overlap.map_or(issue::DEFAULT_OVERLAP, |overlap| overlap.0),
            transaction.now,
        )?;
        let entry =
            entry("key.rotate", &old, json!({ "successor": issued.record.id, "ends_at": old.expires_at }));
        transaction.put(&[old])?;
        Ok((add(transaction, issued)?, entry))
    });
    Ok((StatusCode::CREATED, Json(shown.await?)))
}

pub async fn import(
    State(store): Shared,
    Operator(actor): Operator,
    Body(import): Body<Import>,
) -> ApiResult<Json<Summary>> {
    let summary = store.change(actor, move |transaction| {
        let tenants = transaction.all::<Tenant>()?.into_iter().map(|tenant| tenant.id).collect();
        let planned = import.plan(&transaction.all()?, &tenants);
        let (keys, summary) =
            planned.map_err(|report| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "bad_rows", report))?;
        transaction.put(&keys)?;
        let entry = (!keys.is_empty()).then(|| AuditEntry {
            action: "key.import",
            tenant: None,
            target: None,
            detail: json!(summary),
        });
        Ok((summary, entry))
    });
    Ok(Json(summary.await?))
}

/// Another tenant's key looks the same as none.
fn find(transaction: &mut Transaction<'_>, id: &Name, only: Option<&Name>) -> Result<Key> {
    let key = transaction.get::<Key>(id)?.filter(|key| only.is_none_or(|tenant| key.tenant == *tenant));
    Ok(key.ok_or(Problem::not_found("key"))?)
}

fn add(transaction: &mut Transaction<'_>, Issued { record, secret }: Issued) -> Result<ShownKey> {
    transaction.put(std::slice::from_ref(&record))?;
    Ok(ShownKey { created_at: Some(transaction.now.whole_secs()), ..ShownKey::new(record, secret) })
}

fn entry(action: &'static str, key: &Key, detail: serde_json::Value) -> Option<AuditEntry> {
    Some(AuditEntry { action, tenant: Some(key.tenant.clone()), target: Some(key.id.to_string()), detail })
}
