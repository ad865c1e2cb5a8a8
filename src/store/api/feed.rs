//! What gateways call.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::extract::{FromRequest, Request, State};
use axum::response::IntoResponse;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode};
use serde::Deserialize;

use super::Shared;
use super::caller::Presented;
use super::error::{ApiResult, Body, Query};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::store::db::Mode;
use crate::store::feed::{Cursor, subscriber};

#[derive(Deserialize)]
pub struct Poll {
    cursor: Option<String>,
    wait: Option<u64>,
}

pub async fn poll(
    State(store): Shared,
    token: Presented,
    Query(poll): Query<Poll>,
    headers: HeaderMap,
) -> ApiResult<impl IntoResponse> {
    let cursor = poll.cursor.as_deref().and_then(Cursor::parse);
    let wait = Duration::from_secs(poll.wait.unwrap_or(0).min(60));
    let page =
        store.poll(token.hash, cursor, wait, || token.peer.authenticated_as(token.hash.short())).await?;
    let page = page.ok_or_else(|| token.refuse(&store, token.hash.short()))?;
    let nonce = headers.get("x-tollgate-nonce").and_then(|nonce| nonce.to_str().ok());
    Ok(([(CONTENT_TYPE, "application/json")], page.render(Time::system(), nonce)))
}

#[derive(Deserialize)]
struct Usage {
    last_used: BTreeMap<Name, Time>,
}

/// A gateway can speak only of its own tenants' keys, and not of the future.
pub async fn usage(State(store): Shared, token: Presented, request: Request) -> ApiResult<StatusCode> {
    let gateway = store.database.run(Mode::Statement, move |sql| subscriber(sql, &token.hash)).await?;
    let gateway = gateway.ok_or_else(|| token.refuse(&store, token.hash.short()))?;
    let Body(Usage { last_used }) = Body::from_request(request, &store).await?;
    let now = Time::system();
    let row =
        |(id, at): (Name, Time)| vec![(&*id).into(), at.min(now).secs().into(), gateway.id.as_str().into()];
    let rows: Vec<_> = last_used.into_iter().map(row).collect();
    let after = ") INSERT INTO key_use SELECT used.id, used.used_at FROM used
                   JOIN records ON records.kind = 'keys' AND records.id = used.id
                   JOIN enrolments ON enrolments.gateway = used.gateway AND enrolments.tenant = records.tenant WHERE true
                 ON CONFLICT (id) DO UPDATE SET last_used_at = excluded.last_used_at WHERE excluded.last_used_at > key_use.last_used_at";
    store
        .database
        .run(Mode::Write, move |sql| sql.insert("WITH used (id, used_at, gateway) AS (", &rows, after))
        .await?;
    Ok(StatusCode::NO_CONTENT)
}
