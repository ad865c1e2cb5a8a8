//! `/settings/api-keys`.

use anyhow::Result;
use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde_json::json;

use super::Shared;
use super::caller::{Manager, Operator};
use super::error::{ApiResult, Body, Id, Problem, Query};
use super::paging::{Listing, Paging};
use crate::auth::records::issue::{self, Issued, NewKey, Rotation, ShownKey};
use crate::auth::records::key_change::KeyChange;
use crate::auth::records::{Key, Tenant};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::store::db::Row;
use crate::store::transaction::{AuditEntry, Record, Transaction};

const SELECT: &str = "SELECT records.id, record, created_at, last_used_at, mirrored.state
    FROM records LEFT JOIN key_use ON key_use.id = records.id
    LEFT JOIN mirrored ON mirrored.kind = 'keys' AND mirrored.id = records.id WHERE records.kind = 'keys'";

type Created = ApiResult<(StatusCode, Json<ShownKey>)>;

pub async fn create(State(store): Shared, manager: Manager, Body(new_key): Body<NewKey>) -> Created {
    new_key.validate().map_err(Problem::bad_request)?;
    let tenant = match (manager.tenant, new_key.tenant_id.clone()) {
        (None, named) => named.ok_or(Problem::bad_request("`tenant_id` must say whose key it is."))?,
        (Some(own), Some(named)) if own != named => {
            return Err(Problem::forbidden("That is another tenant."));
        }
        (Some(_), _)
            if new_key.id.is_some()
                || new_key.sha256.is_some()
                || new_key.role.is_some()
                || new_key.subject.is_some() =>
        {
            return Err(Problem::forbidden("Only the operator may set `id`, `sha256`, `role` or `subject`."));
        }
        (Some(own), _) => own,
    };
    let shown = store.change(manager.actor, move |transaction| {
        transaction.get::<Tenant>(&tenant)?.ok_or(Problem::unknown_tenant(&tenant))?;
        let issued = new_key.issue(tenant)?;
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
    let only = if tenant.is_some() { "AND tenant = $2" } else { "" };
    let query = format!("{SELECT} AND records.id > $1 {only} ORDER BY records.id");
    let parameters = [paging.after()].into_iter().chain(tenant.map(Into::into)).collect();
    if paging.cursor.is_none() {
        store.activity.flush(&store.database).await?;
    }
    let mut listing = paging.list(&store, query, parameters, |row| Ok(with_times(row.json(1)?, row))).await?;
    let is_mirroring = store.mirrored_kinds().contains(&Key::KIND);
    for key in &mut listing.items {
        key.mirrored &= is_mirroring;
    }
    Ok(listing)
}

pub async fn revoke(State(store): Shared, manager: Manager, Id(id): Id) -> ApiResult<StatusCode> {
    let revoked = store.change(manager.actor, move |transaction| {
        let key = find(transaction, &id, manager.tenant.as_ref())?;
        let mut is_new = !key.revoked;
        if manager.tenant.is_some() { refuse_if_mirrored(transaction, Key::KIND, &id)?; }
// Also while no mirror runs, since it may be turned on again.
let bar = "INSERT INTO barred SELECT $1 FROM mirrored WHERE kind = 'keys' AND id = $2 ON CONFLICT DO NOTHING RETURNING sha256";
is_new |= transaction.sql.first(bar, &[key.sha256.to_string().into(), (&id).into()])?.is_some();
        if !is_new {
            return Ok(((), None));
        }
        let entry = entry("key.revoke", &key, json!({}));
        Ok((transaction.put(&[Key { revoked: true, unreadable: false, ..key }])?, entry))
    });
    revoked.await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn restore(
    State(store): Shared,
    Operator(actor): Operator,
    Id(id): Id,
) -> ApiResult<Json<ShownKey>> {
    let shown = store.change(actor, move |transaction| {
        let old = find(transaction, &id, None)?;
        let lifted = transaction.sql.first(
            "DELETE FROM barred WHERE sha256 = $1 RETURNING sha256",
            &[old.sha256.to_string().into()],
        )?;
        if transaction.is_mirrored(Key::KIND, &id)? {
            // Only the operator's own revocation is lifted. The next round says what the vendor thinks.
            lifted.ok_or(Problem::mirrored())?;
            return Ok((shown(transaction, &old)?, entry("key.restore", &old, json!({}))));
        }
        replace(transaction, &old, Key { revoked: false, ..old.clone() }, "key.restore")
    });
    Ok(Json(shown.await?))
}

pub async fn set(
    State(store): Shared,
    manager: Manager,
    Id(id): Id,
    Body(change): Body<KeyChange>,
) -> ApiResult<Json<ShownKey>> {
    let shown = store.change(manager.actor, move |transaction| {
        let old = find(transaction, &id, manager.tenant.as_ref())?;
        refuse_if_mirrored(transaction, Key::KIND, &id)?;
        if manager.tenant.is_some() && (old.role.is_some() || change.role.is_some()) {
            return Err(Problem::forbidden(
                "Only the operator may change a personal access token or a role.",
            )
            .into());
        }
        replace(transaction, &old, change.apply(old.clone()).map_err(Problem::bad_request)?, "key.set")
    });
    Ok(Json(shown.await?))
}

fn replace(
    transaction: &mut Transaction<'_>,
    old: &Key,
    new: Key,
    action: &'static str,
) -> Result<(ShownKey, Option<AuditEntry>)> {
    let shown = shown(transaction, &new)?;
    if new == *old {
        return Ok((shown, None));
    }
    let detail = json!({ "from": ShownKey::new(old.clone(), None), "to": ShownKey::new(new.clone(), None) });
    transaction.put(&[new])?;
    Ok((shown, entry(action, old, detail)))
}

fn shown(transaction: &mut Transaction<'_>, key: &Key) -> Result<ShownKey> {
    let row = transaction.sql.first(&format!("{SELECT} AND records.id = $1"), &[(&key.id).into()])?;
    let shown = with_times(key.clone(), &row.ok_or(Problem::not_found("key"))?);
    Ok(ShownKey { mirrored: transaction.is_mirrored(Key::KIND, &key.id)?, ..shown })
}

fn with_times(key: Key, row: &Row) -> ShownKey {
    let [created_at, last_used_at] = [2, 3].map(|column| row.maybe_int(column).map(Time::from_secs));
    ShownKey { created_at, last_used_at, mirrored: row.maybe_text(4).is_some(), ..ShownKey::new(key, None) }
}

pub async fn rotate(
    State(store): Shared,
    manager: Manager,
    Id(id): Id,
    Body(rotation): Body<Rotation>,
) -> Created {
    let shown = store.change(manager.actor, move |transaction| {
        let mut old = find(transaction, &id, manager.tenant.as_ref())?;
        refuse_if_mirrored(transaction, Key::KIND, &id)?;
        if manager.tenant.is_some() && old.role.is_some() {
            return Err(Problem::forbidden("Only the operator may rotate a personal access token.").into());
        }
        if manager.tenant.is_some() && rotation.id.is_some() {
            return Err(Problem::forbidden("Only the operator may set `id`.").into());
        }
        if let Some(why) = issue::cannot_rotate(&old, transaction.now) {
            return Err(Problem::conflict(why).into());
        }
        let issued = rotation.apply(&mut old, transaction.now)?;
        let entry =
            entry("key.rotate", &old, json!({ "successor": issued.record.id, "ends_at": old.expires_at }));
        transaction.put(&[old])?;
        Ok((add(transaction, issued)?, entry))
    });
    Ok((StatusCode::CREATED, Json(shown.await?)))
}

pub(super) fn refuse_if_mirrored(transaction: &mut Transaction<'_>, kind: &str, id: &str) -> Result<()> {
    if transaction.is_mirrored(kind, id)? { Err(Problem::mirrored().into()) } else { Ok(()) }
}

/// Another tenant's key looks the same as none.
fn find(transaction: &mut Transaction<'_>, id: &Name, only: Option<&Name>) -> Result<Key> {
    let key = transaction.get::<Key>(id)?.filter(|key| only.is_none_or(|tenant| key.tenant == *tenant));
    Ok(key.ok_or(Problem::not_found("key"))?)
}

fn add(transaction: &mut Transaction<'_>, Issued { record, secret }: Issued) -> Result<ShownKey> {
    if transaction.get::<Key>(&record.id)?.is_some() {
        return Err(Problem::conflict(format!("There is already a key with the id `{}`.", record.id)).into());
    }
    let same_hash = "SELECT id FROM records WHERE sha256 = $1";
    if let Some(other) = transaction.sql.first(same_hash, &[record.sha256.to_string().into()])? {
        return Err(
            Problem::conflict(format!("This key is already registered, as `{}`.", other.text(0)?)).into()
        );
    }
    transaction.put(std::slice::from_ref(&record))?;
    Ok(ShownKey { created_at: Some(transaction.now.whole_secs()), ..ShownKey::new(record, secret) })
}

fn entry(action: &'static str, key: &Key, detail: serde_json::Value) -> Option<AuditEntry> {
    Some(AuditEntry { action, tenant: Some(key.tenant.clone()), target: Some(key.id.to_string()), detail })
}
