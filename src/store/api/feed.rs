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
use crate::auth::records::digest::{DIGEST_VERSION, day_of};
use crate::auth::records::fleet::Report;
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::refusal::Refusal;
use crate::store::feed::Cursor;

#[derive(Deserialize)]
pub struct Poll {
    cursor: Option<String>,
    wait: Option<u64>,
    /// Seconds until a metered box asks again.
    pause: Option<u64>,
    /// The version of the digest that the box can check, if it wants one now.
    digest: Option<u32>,
    /// 1 if the box believes that the mirror is failing or behind, and 0 if not. Boxes before 0.3 do not say.
    doubt: Option<u8>,
}

pub async fn poll(
    State(store): Shared,
    token: Presented,
    Query(poll): Query<Poll>,
    headers: HeaderMap,
) -> ApiResult<impl IntoResponse> {
    let cursor = poll.cursor.as_deref().and_then(Cursor::parse);
    let wait = Duration::from_secs(poll.wait.unwrap_or(0).min(120));
    let gateway = token.gateway(&store).await?;
    // A running box always says how long to wait, and `doctor` never does.
    if poll.wait.is_some() {
        let position = cursor
            .as_ref()
            .filter(|cursor| cursor.is_whole_for(&gateway))
            .map(|cursor| cursor.revision.position);
        let pause = Duration::from_secs(poll.pause.unwrap_or(0).min(3600));
        store.activity.gateway_asked(&gateway.id, position, wait + pause);
    }
    let digest_day = (poll.digest == Some(DIGEST_VERSION)).then(|| day_of(Time::system()));
    let belief = poll.doubt.map(|doubt| doubt != 0);
    let page = store.poll(token.hash, gateway, cursor, wait, digest_day, belief).await?;
    let page = page.ok_or_else(|| token.refuse(&store, token.hash.short()))?;
    let nonce = headers.get("x-tollgate-nonce").and_then(|nonce| nonce.to_str().ok());
    Ok(([(CONTENT_TYPE, "application/json")], page.render(store.clock.now(), nonce)))
}

#[derive(Deserialize)]
struct Usage {
    last_used: BTreeMap<Name, Time>,
}

pub async fn usage(State(store): Shared, token: Presented, request: Request) -> ApiResult<StatusCode> {
    let gateway = token.gateway(&store).await?;
    let Body(Usage { last_used }) = Body::from_request(request, &store).await?;
    if !store.activity.keys_used(&gateway.id, last_used) {
        return Err(Refusal::Overloaded("The store has too many reports to write.").into());
    }
    Ok(StatusCode::NO_CONTENT)
}

pub async fn report(State(store): Shared, token: Presented, request: Request) -> ApiResult<StatusCode> {
    let gateway = token.gateway(&store).await?;
    let Body(mut report) = Body::<Report>::from_request(request, &store).await?;
    report.cut_short();
    store.activity.gateway_reported(&gateway.id, serde_json::to_string(&report).map_err(anyhow::Error::new)?);
    Ok(StatusCode::NO_CONTENT)
}
