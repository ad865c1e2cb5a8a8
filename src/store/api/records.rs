//! What only the operator manages: tenants, revoked tokens and the audit log.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde_json::{Value, json};

use super::Shared;
use super::caller::Operator;
use super::error::{ApiResult, Body, Id, Problem, Query};
use super::paging::{Listing, Paging};
use crate::auth::records::tenant_change::TenantChange;
use crate::auth::records::{RevokedToken, Tenant};
use crate::store::rejection::Rejection;
use crate::store::tenants;
use crate::store::transaction::AuditEntry;

pub async fn set_tenant(
    State(store): Shared,
    Operator(actor): Operator,
    Id(id): Id,
    Body(change): Body<TenantChange>,
) -> ApiResult<Json<Tenant>> {
    let grace = store.settings.grace;
    Ok(Json(store.change(actor, move |transaction| tenants::set(transaction, &id, change, grace)).await?))
}

pub async fn remove_tenant(
    State(store): Shared,
    Operator(actor): Operator,
    Id(id): Id,
) -> ApiResult<StatusCode> {
    store.change(actor, move |transaction| tenants::remove(transaction, &id)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn tenants(
    State(store): Shared,
    _: Operator,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<Listing<Tenant>>> {
    let query = "SELECT id, record FROM records WHERE kind = 'tenants' AND id > $1 ORDER BY id";
    paging.list(&store, query.into(), vec![paging.after()], |row| row.json(1)).await
}

pub async fn revoke_token(
    State(store): Shared,
    Operator(actor): Operator,
    Body(token): Body<RevokedToken>,
) -> ApiResult<(StatusCode, Json<RevokedToken>)> {
    token.validate().map_err(Problem::bad_request)?;
    let token = store.change(actor, move |transaction| {
        if let Some(tenant) = &token.tenant {
            transaction.get::<Tenant>(tenant)?.ok_or(Rejection::UnknownTenant(tenant.clone()))?;
        }
        if transaction.get::<RevokedToken>(&token.id())?.is_some() {
            return Ok((token, None));
        }
        transaction.put(std::slice::from_ref(&token))?;
        let entry = AuditEntry {
            action: "token.revoke",
            tenant: token.tenant.clone(),
            target: None,
            detail: json!(token),
        };
        Ok((token, Some(entry)))
    });
    Ok((StatusCode::CREATED, Json(token.await?)))
}

/// Newest first.
pub async fn audit(
    State(store): Shared,
    _: Operator,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<Listing<Value>>> {
    let query = "SELECT position, entry FROM audit WHERE position < $1 AND ($2 = '' OR tenant = $2) ORDER BY position DESC";
    let parameters = vec![paging.before()?, paging.tenant_id.as_deref().unwrap_or_default().into()];
    paging.list(&store, query.into(), parameters, |row| row.json(1)).await
}
