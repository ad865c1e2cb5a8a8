//! Enrolling boxes, and what is known of them.

use std::time::Duration;

use anyhow::Result;
use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Shared;
use super::caller::{Operator, Presented};
use super::error::{ApiResult, Body, Id, Problem, Query};
use super::paging::{Listing, Paging};
use crate::auth::records::Tenant;
use crate::base::name::Name;
use crate::base::refusal::Refusal;
use crate::base::secret::{self, Digest};
use crate::store::db::{Mode, Sql};
use crate::store::gateways::{Enrolment, Invite, NewInvite, ShownGateway};
use crate::store::rejection::Rejection;
use crate::store::transaction::{AuditEntry, Transaction};

const INVITE_LASTS: Duration = Duration::from_secs(24 * 3600);

type Created<T> = ApiResult<(StatusCode, Json<T>)>;

pub async fn enrol(
    State(store): Shared,
    Operator(actor): Operator,
    Body(enrolment): Body<Enrolment>,
) -> Created<ShownGateway> {
    Ok((
        StatusCode::CREATED,
        Json(store.change(actor, move |transaction| add(transaction, enrolment)).await?),
    ))
}

pub async fn invite(
    State(store): Shared,
    Operator(actor): Operator,
    Body(new): Body<NewInvite>,
) -> Created<Invite> {
    let invite = store.change(actor, move |transaction| {
        let enrolment = Enrolment { name: new.name, tenants: checked(transaction, new.tenants)? };
        let expires_at = new.expires_at.unwrap_or(transaction.now + INVITE_LASTS).whole_secs();
        if expires_at <= transaction.now {
            return Err(Problem::bad_request("`expires_at` is in the past.").into());
        }
        let secret = secret::new_secret("tgi")?;
        transaction
            .sql
            .query("DELETE FROM invites WHERE expires_at < $1", &[transaction.now.secs().into()])?;
        let row = [
            Digest::of(&secret).to_string().into(),
            expires_at.secs().into(),
            json!(enrolment).to_string().into(),
        ];
        transaction.sql.query("INSERT INTO invites VALUES ($1, $2, $3)", &row)?;
        let detail =
            json!({ "name": enrolment.name, "tenants": enrolment.tenants, "expires_at": expires_at });
        Ok((Invite { secret, expires_at }, entry("gateway.invite", None, detail)))
    });
    Ok((StatusCode::CREATED, Json(invite.await?)))
}

pub async fn join(State(store): Shared, code: Presented) -> Created<ShownGateway> {
    let now = store
        .clock
        .now()
        .ok_or(Refusal::AuthUnavailable("The store's clock is wrong, so it cannot judge codes."))?;
    let parameters = [code.hash.to_string().into(), now.secs().into()];
    let valid = "FROM invites WHERE sha256 = $1 AND expires_at > $2";
    // Looked up first, so that a stranger never takes the write lock.
    let same = parameters.clone();
    let mut gateway = None;
    if store
        .database
        .run(Mode::Statement, move |sql| sql.first(&format!("SELECT sha256 {valid}"), &same))
        .await?
        .is_some()
    {
        let joined = store.change("invite".into(), move |transaction| {
            match transaction.sql.first(&format!("DELETE {valid} RETURNING enrolment"), &parameters)? {
                Some(row) => add(transaction, row.json(0)?).map(|(gateway, entry)| (Some(gateway), entry)),
                None => Ok((None, None)),
            }
        });
        gateway = joined.await?;
    }
    let refusal = || match code.refuse(&store, code.hash.short()) {
        Problem::Own(status, code, _) => {
            Problem::new(status, code, "This code has been used, has expired, or is not this store's.")
        }
        locked_out => locked_out,
    };
    Ok((StatusCode::CREATED, Json(gateway.ok_or_else(refusal)?)))
}

pub async fn list(
    State(store): Shared,
    _: Operator,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<Listing<ShownGateway>>> {
    store.activity.flush(&store.database).await?;
    let query = format!("{} WHERE id > $1 ORDER BY id", ShownGateway::SELECT);
    paging.list(&store, query, vec![paging.after()], ShownGateway::from_row).await
}

pub async fn show(State(store): Shared, _: Operator, Id(id): Id) -> ApiResult<Json<ShownGateway>> {
    store.activity.flush(&store.database).await?;
    let shown = store
        .database
        .run(Mode::Snapshot, move |sql| find(sql, &id).and_then(|id| ShownGateway::read(sql, &id)));
    Ok(Json(shown.await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    tenants: Vec<Name>,
}

pub async fn set(
    State(store): Shared,
    Operator(actor): Operator,
    Id(id): Id,
    Body(change): Body<Change>,
) -> ApiResult<Json<ShownGateway>> {
    let shown = store.change(actor, move |transaction| {
        let id = find(transaction.sql, &id)?;
        let old = ShownGateway::read(transaction.sql, &id)?;
        let tenants = checked(transaction, change.tenants)?;
        if tenants == old.tenants {
            return Ok((old, None));
        }
        let update =
            "UPDATE gateways SET tenants = $1, epoch = coalesce(epoch, 0) + 1, position = NULL WHERE id = $2";
        transaction.sql.query(update, &[json!(tenants).to_string().into(), id.as_str().into()])?;
        set_enrolments(transaction.sql, &id, &tenants)?;
        let detail = json!({ "from": { "tenants": old.tenants }, "to": { "tenants": tenants } });
        Ok((ShownGateway::read(transaction.sql, &id)?, entry("gateway.set", Some(id), detail)))
    });
    let shown = shown.await?;
    store.subscribers.lock().retain(|_, gateway| gateway.id != shown.id);
    Ok(Json(shown))
}

pub async fn remove(State(store): Shared, Operator(actor): Operator, Id(id): Id) -> ApiResult<StatusCode> {
    let removed = store.change(actor, move |transaction| {
        let id = find(transaction.sql, &id)?;
        let name = ShownGateway::read(transaction.sql, &id)?.name;
        for rows in
            ["gateways WHERE id", "enrolments WHERE gateway", "reports WHERE gateway", "limits WHERE gateway"]
        {
            transaction.sql.query(&format!("DELETE FROM {rows} = $1"), &[id.as_str().into()])?;
        }
        Ok((id.clone(), entry("gateway.remove", Some(id), json!({ "name": name }))))
    });
    let id = removed.await?;
    store.subscribers.lock().retain(|_, gateway| gateway.id != id);
    Ok(StatusCode::NO_CONTENT)
}

/// A name will do in place of an id, unless two boxes have it.
pub(super) fn find(sql: &mut dyn Sql, id_or_name: &Name) -> Result<String> {
    let rows = sql.query("SELECT id FROM gateways WHERE id = $1 OR name = $1", &[id_or_name.into()])?;
    let ids = rows.iter().map(|row| row.text(0)).collect::<Result<Vec<_>>>()?;
    match ids[..] {
        [] => Err(Rejection::NotFound("gateway").into()),
        [only] => Ok(only.into()),
        _ if ids.contains(&&**id_or_name) => Ok(id_or_name.to_string()),
        _ => Err(Problem::conflict(format!(
            "Several boxes have that name, so give an id: {}.",
            ids.join(", ")
        ))
        .into()),
    }
}

fn add(
    transaction: &mut Transaction<'_>,
    Enrolment { name, tenants }: Enrolment,
) -> Result<(ShownGateway, Option<AuditEntry>)> {
    let tenants = checked(transaction, tenants)?;
    let id = secret::new_id("gw")?;
    let token = secret::new_secret("tgw")?;
    let row = [
        id.as_str().into(),
        (&name).into(),
        json!(tenants).to_string().into(),
        Digest::of(&token).to_string().into(),
        transaction.now.secs().into(),
    ];
    transaction.sql.query(
        "INSERT INTO gateways (id, name, tenants, token_sha256, created_at) VALUES ($1, $2, $3, $4, $5)",
        &row,
    )?;
    set_enrolments(transaction.sql, &id, &tenants)?;
    let shown = ShownGateway { token: Some(token), ..ShownGateway::read(transaction.sql, &id)? };
    Ok((shown, entry("gateway.add", Some(id), json!({ "name": name, "tenants": tenants }))))
}

fn checked(transaction: &mut Transaction<'_>, mut tenants: Vec<Name>) -> Result<Vec<Name>> {
    tenants.sort();
    tenants.dedup();
    if tenants.is_empty() {
        return Err(Problem::bad_request("`tenants` must name at least one tenant.").into());
    }
    for tenant in &tenants {
        transaction.get::<Tenant>(tenant)?.ok_or(Rejection::UnknownTenant(tenant.clone()))?;
    }
    Ok(tenants)
}

fn set_enrolments(sql: &mut dyn Sql, id: &str, tenants: &[Name]) -> Result<()> {
    sql.query("DELETE FROM enrolments WHERE gateway = $1", &[id.into()])?;
    let rows: Vec<_> = tenants.iter().map(|tenant| vec![id.into(), tenant.into()]).collect();
    sql.with_values("INSERT INTO enrolments", &rows, "").map(drop)
}

fn entry(action: &'static str, target: Option<String>, detail: Value) -> Option<AuditEntry> {
    Some(AuditEntry { action, tenant: None, target, detail })
}
