//! Enrolling boxes, and what is known of them.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use serde_json::json;

use super::Shared;
use super::caller::{Operator, Presented};
use super::error::{ApiResult, Body, Id, Problem, Query};
use super::paging::{Listing, Paging};
use crate::base::name::Name;
use crate::base::refusal::Refusal;
use crate::base::secret::{self, Digest};
use crate::store::db::Mode;
use crate::store::gateways::{
    Enrolment, Invite, NewInvite, ShownGateway, add, checked, entry, find, set_tenants,
};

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
    let shown = store.change(actor, move |transaction| set_tenants(transaction, &id, change.tenants)).await?;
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
