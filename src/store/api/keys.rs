//! `/settings/api-keys`.

use axum::Json;
use axum::extract::State;
use http::StatusCode;

use super::Shared;
use super::caller::{Manager, Operator};
use super::error::{ApiResult, Body, Id, Problem, Query};
use super::paging::{Listing, Paging};
use crate::auth::records::Key;
use crate::auth::records::issue::{NewKey, Rotation, ShownKey};
use crate::auth::records::key_change::KeyChange;
use crate::base::clock::Time;
use crate::store::db::{Mode, Row};
use crate::store::keys::{self, Done};
use crate::store::rejection::Rejection;
use crate::store::transaction::{AuditEntry, Record, Transaction};

const SELECT: &str = "SELECT records.id, record, created_at, last_used_at
    FROM records LEFT JOIN key_use ON key_use.id = records.id WHERE records.kind = 'keys'";

type Created = ApiResult<(StatusCode, Json<ShownKey>)>;

pub async fn create(
    State(store): Shared,
    Manager { actor, tenant }: Manager,
    Body(new_key): Body<NewKey>,
) -> Created {
    let shown = store.change(actor, move |transaction| keys::create(transaction, tenant.as_ref(), new_key));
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
    let only = if tenant.is_some() { "AND tenant = $2" } else { "" };
    let query = format!("{SELECT} AND records.id > $1 {only} ORDER BY records.id");
    let parameters = [paging.after()].into_iter().chain(tenant.map(Into::into)).collect();
    if paging.cursor.is_none() {
        store.activity.flush(&store.database).await?;
    }
    let mut listing = paging.list(&store, query, parameters, |row| Ok(with_times(row.json(1)?, row))).await?;
    let is_mirroring = store.settings.mirrored_kinds().contains(&Key::KIND);
    for key in &mut listing.items {
        key.mirrored &= is_mirroring;
    }
    Ok(listing)
}

pub async fn show(State(store): Shared, manager: Manager, Id(id): Id) -> ApiResult<Json<ShownKey>> {
    let query = format!("{SELECT} AND records.id = $1");
    let found = store.database.run(Mode::Statement, move |sql| {
        sql.first(&query, &[(&id).into()])?.map(|row| Ok(with_times(row.json(1)?, &row))).transpose()
    });
    let key = found.await?.filter(|key| manager.tenant.as_ref().is_none_or(|own| *own == key.tenant_id));
    let key = key.ok_or(Rejection::NotFound("key"))?;
    Ok(Json(ShownKey {
        mirrored: key.mirrored && store.settings.mirrored_kinds().contains(&Key::KIND),
        ..key
    }))
}

pub async fn revoke(
    State(store): Shared,
    Manager { actor, tenant }: Manager,
    Id(id): Id,
) -> ApiResult<StatusCode> {
    store.change(actor, move |transaction| keys::revoke(transaction, tenant.as_ref(), &id)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn restore(
    State(store): Shared,
    Operator(actor): Operator,
    Id(id): Id,
) -> ApiResult<Json<ShownKey>> {
    let shown = store.change(actor, move |transaction| {
        let restored = keys::restore(transaction, &id)?;
        shown(transaction, restored)
    });
    Ok(Json(shown.await?))
}

pub async fn set(
    State(store): Shared,
    Manager { actor, tenant }: Manager,
    Id(id): Id,
    Body(change): Body<KeyChange>,
) -> ApiResult<Json<ShownKey>> {
    let shown = store.change(actor, move |transaction| {
        let changed = keys::set(transaction, tenant.as_ref(), &id, change)?;
        shown(transaction, changed)
    });
    Ok(Json(shown.await?))
}

pub async fn rotate(
    State(store): Shared,
    Manager { actor, tenant }: Manager,
    Id(id): Id,
    Body(rotation): Body<Rotation>,
) -> Created {
    let shown =
        store.change(actor, move |transaction| keys::rotate(transaction, tenant.as_ref(), &id, rotation));
    Ok((StatusCode::CREATED, Json(shown.await?)))
}

fn shown(transaction: &mut Transaction<'_>, (key, entry): (Key, Option<AuditEntry>)) -> Done<ShownKey> {
    let row = transaction.sql.first(&format!("{SELECT} AND records.id = $1"), &[(&key.id).into()])?;
    let mirrored = key.mirrored && transaction.is_mirroring::<Key>();
    Ok((ShownKey { mirrored, ..with_times(key, &row.unwrap_or(Row(Vec::new()))) }, entry))
}

fn with_times(key: Key, row: &Row) -> ShownKey {
    let [created_at, last_used_at] = [2, 3].map(|column| row.maybe_int(column).map(Time::from_secs));
    ShownKey { created_at, last_used_at, ..ShownKey::new(key, None) }
}
