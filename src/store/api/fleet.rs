//! What only the operator manages: tenants, revoked tokens, gateways and the audit log.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde_json::{Value, json};

use super::Shared;
use super::caller::Operator;
use super::error::{ApiResult, Body, Id, Problem, Query};
use super::keys::refuse_if_mirrored;
use super::paging::{Listing, Paging};
use crate::auth::records::tenant_change::TenantChange;
use crate::auth::records::{RevokedToken, Tenant};
use crate::base::secret::{self, Digest};
use crate::store::gateways::{Enrolment, ShownGateway};
use crate::store::transaction::{AuditEntry, Record};

pub async fn set_tenant(
    State(store): Shared,
    Operator(actor): Operator,
    Id(id): Id,
    Body(change): Body<TenantChange>,
) -> ApiResult<Json<Tenant>> {
    let grace = store.settings.grace;
    let tenant = store.change(actor, move |transaction| {
        refuse_if_mirrored(transaction, Tenant::KIND, &id)?;
        let old = transaction.get::<Tenant>(&id)?;
        let tenant = change
            .apply(id.clone(), old.as_ref(), Some(grace), transaction.now)
            .map_err(Problem::bad_request)?;
        if old.as_ref() == Some(&tenant) {
            return Ok((tenant, None));
        }
        transaction.put(std::slice::from_ref(&tenant))?;
        let detail = json!({ "from": old, "to": tenant });
        Ok((
            tenant,
            Some(AuditEntry { action: "tenant.set", target: Some(id.to_string()), tenant: Some(id), detail }),
        ))
    });
    Ok(Json(tenant.await?))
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
            transaction.get::<Tenant>(tenant)?.ok_or(Problem::unknown_tenant(tenant))?;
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

pub async fn enrol(
    State(store): Shared,
    Operator(actor): Operator,
    Body(enrolment): Body<Enrolment>,
) -> ApiResult<(StatusCode, Json<ShownGateway>)> {
    let Enrolment { name, mut tenants } = enrolment;
    tenants.sort();
    tenants.dedup();
    if tenants.is_empty() {
        return Err(Problem::bad_request("`tenants` must name at least one tenant."));
    }
    let gateway = store.change(actor, move |transaction| {
        let id = secret::new_id("gw")?;
        let token = secret::new_secret("tgw")?;
        let created_at = transaction.now.whole_secs();
        let mut enrolments = Vec::new();
        for tenant in &tenants {
            transaction.get::<Tenant>(tenant)?.ok_or(Problem::unknown_tenant(tenant))?;
            enrolments.push(vec![id.as_str().into(), (&**tenant).into()]);
        }
        let row = [
            id.as_str().into(),
            (&*name).into(),
            json!(tenants).to_string().into(),
            Digest::of(&token).to_string().into(),
            created_at.secs().into(),
        ];
        transaction.sql.query("INSERT INTO gateways VALUES ($1, $2, $3, $4, $5, NULL, NULL)", &row)?;
        transaction.sql.with_values("INSERT INTO enrolments", &enrolments, "")?;
        let entry = AuditEntry {
            action: "gateway.add",
            tenant: None,
            target: Some(id.clone()),
            detail: json!({ "name": name, "tenants": tenants }),
        };
        let name = name.to_string();
        Ok((
            ShownGateway {
                id,
                name,
                tenants,
                token: Some(token),
                created_at,
                last_seen_at: None,
                behind: true,
            },
            Some(entry),
        ))
    });
    Ok((StatusCode::CREATED, Json(gateway.await?)))
}

pub async fn gateways(
    State(store): Shared,
    _: Operator,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<Listing<ShownGateway>>> {
    store.notes.flush(&store.database).await?;
    let query = format!("{} WHERE id > $1 ORDER BY id", ShownGateway::SELECT);
    paging.list(&store, query, vec![paging.after()], ShownGateway::from_row).await
}

pub async fn remove_gateway(
    State(store): Shared,
    Operator(actor): Operator,
    Id(id): Id,
) -> ApiResult<StatusCode> {
    let forgotten = id.to_string();
    let removed = store.change(actor, move |transaction| {
        let parameters = [(&*id).into()];
        let row = transaction
            .sql
            .first("DELETE FROM gateways WHERE id = $1 RETURNING name", &parameters)?
            .ok_or(Problem::not_found("gateway"))?;
        transaction.sql.query("DELETE FROM enrolments WHERE gateway = $1", &parameters)?;
        Ok((
            (),
            Some(AuditEntry {
                action: "gateway.remove",
                tenant: None,
                target: Some(id.to_string()),
                detail: json!({ "name": row.text(0)? }),
            }),
        ))
    });
    removed.await?;
    store.subscribers.lock().retain(|_, gateway| gateway.id != forgotten);
    Ok(StatusCode::NO_CONTENT)
}

/// Newest first.
pub async fn audit(
    State(store): Shared,
    _: Operator,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<Listing<Value>>> {
    let before = paging.cursor.as_ref().map_or(Ok(i64::MAX), |cursor| cursor.parse());
    let before =
        before.map_err(|_| Problem::bad_request("`cursor` is not the `next` of an earlier page."))?;
    let query = "SELECT position, entry FROM audit WHERE position < $1 AND ($2 = '' OR tenant = $2) ORDER BY position DESC";
    let parameters = vec![before.into(), paging.tenant_id.as_deref().unwrap_or_default().into()];
    paging.list(&store, query.into(), parameters, |row| row.json(1)).await
}
