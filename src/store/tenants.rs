//! What the operator does to tenants.

use std::time::Duration;

use anyhow::{Context, ensure};
use serde_json::json;

use super::keys::Done;
use super::rejection::Rejection;
use super::transaction::{AuditEntry, Transaction};
use super::words::{LoadedTenants, begin_edition};
use crate::auth::records::Tenant;
use crate::auth::records::tenant_change::TenantChange;
use crate::auth::records::words::tenants::TenantWords;
use crate::base::name::Name;

/// `grace` is what a tenant gets on first falling overdue.
pub fn set(
    transaction: &mut Transaction<'_>,
    id: &Name,
    change: TenantChange,
    grace: Duration,
) -> Done<Tenant> {
    let mut loaded = LoadedTenants::load(transaction.sql, vec![id.clone()])?;
    let words = loaded.of(id);
    let old = words.derive().0;
    if !words.rows.is_empty() && transaction.is_mirroring::<Tenant>() {
        let TenantChange { status: None, tier: None, grace_until: None, suspended: Some(suspended) } = change
        else {
            return Err(Rejection::mirrored().into());
        };
        words.set_suspended(suspended);
    } else {
        let own = change
            .apply(id.clone(), old.as_ref(), Some(grace), transaction.now)
            .map_err(Rejection::BadRequest)?;
        forget_rows(transaction, words)?;
        words.own = Some(own);
    }
    let new = words.derive().0.context("the tenant has no record")?;
    loaded.save(transaction)?;
    let entry = entry("tenant.set", id, json!({ "from": old, "to": new }));
    Ok((new, entry.filter(|_| loaded.words != loaded.before)))
}

/// Only one that has no key and no box, so no box holds its record.
pub fn remove(transaction: &mut Transaction<'_>, id: &Name) -> Done<()> {
    let mut loaded = LoadedTenants::load(transaction.sql, vec![id.clone()])?;
    let words = loaded.of(id);
    let old = words.derive().0.ok_or(Rejection::NotFound("tenant"))?;
    let has_a_row = words.rows.iter().any(|row| row.state.counts());
    ensure!(!has_a_row || !transaction.is_mirroring::<Tenant>(), Rejection::mirrored());
    for (what, query) in [
        ("keys", "SELECT id FROM records WHERE tenant = $1 AND kind = 'keys' LIMIT 1"),
        ("boxes", "SELECT name FROM gateways JOIN enrolments ON gateway = id WHERE tenant = $1 LIMIT 1"),
    ] {
        if let Some(row) = transaction.sql.first(query, &[id.into()])? {
            let why = format!(
                "The tenant still has {what}, such as `{}`. To end its service, suspend it.",
                row.text(0)?
            );
            return Err(Rejection::Conflict(why).into());
        }
    }
    forget_rows(transaction, words)?;
    words.own = None;
    loaded.save(transaction)?;
    Ok(((), entry("tenant.remove", id, json!({ "from": old }))))
}

fn forget_rows(transaction: &mut Transaction<'_>, words: &mut TenantWords) -> anyhow::Result<()> {
    if !std::mem::take(&mut words.rows).is_empty() {
        begin_edition(transaction.sql)?;
    }
    Ok(())
}

fn entry(action: &'static str, id: &Name, detail: serde_json::Value) -> Option<AuditEntry> {
    Some(AuditEntry { action, target: Some(id.to_string()), tenant: Some(id.clone()), detail })
}
