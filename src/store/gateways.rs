//! The boxes that are enrolled, and what is known of them.

use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::db::{Row, Sql};
use super::keys::Done;
use super::rejection::Rejection;
use super::transaction::{AuditEntry, Transaction};
use crate::auth::records::Tenant;
use crate::auth::records::fleet::Report;
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::secret::{self, Digest};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Enrolment {
    pub name: Name,
    pub tenants: Vec<Name>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewInvite {
    pub name: Name,
    pub tenants: Vec<Name>,
    pub expires_at: Option<Time>,
}

#[derive(Serialize, Deserialize)]
pub struct Invite {
    /// The Bearer for one call to `/join`.
    pub secret: String,
    pub expires_at: Time,
}

/// Worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GatewayState {
    Offline,
    Fault,
    NeverSeen,
    Ok,
}

impl GatewayState {
    pub const ALL: [Self; 4] = [Self::Offline, Self::Fault, Self::NeverSeen, Self::Ok];

    pub fn name(self) -> &'static str {
        ["offline", "fault", "never_seen", "ok"][self as usize]
    }
}

#[derive(Serialize, Deserialize)]
pub struct ShownGateway {
    pub id: String,
    pub name: String,
    pub tenants: Vec<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    pub created_at: Time,
    pub last_seen_at: Option<Time>,
    /// Whether there are changes that it has not confirmed.
    pub behind: bool,
    /// A store of the first release sends none of the rest.
    pub state: Option<GatewayState>,
    /// A box of the first release sends none.
    pub report: Option<Report>,
    pub reported_at: Option<Time>,
    /// The revision of the central limits that it should have.
    pub limits_revision: Option<i64>,
}

impl ShownGateway {
    pub(super) const SELECT: &str = "
        SELECT id, name, tenants, created_at, seen_at, position,
            (SELECT max((SELECT max(position) FROM records WHERE records.tenant = enrolments.tenant)) FROM enrolments WHERE gateway = gateways.id),
            (SELECT max(position) FROM records WHERE tenant IN ('', ' ' || gateways.id)),
            due_at, reported_at, report,
            (SELECT max(revision) FROM limits WHERE gateway IN ('', gateways.id))
        FROM gateways LEFT JOIN reports ON reports.gateway = gateways.id";

    pub(super) fn from_row(row: &Row) -> Result<Self> {
        let time = |column| row.maybe_int(column).map(Time::from_secs);
        let report: Option<Report> = row.maybe_text(10).map(serde_json::from_str).transpose()?;
        let last_seen_at = time(4).max(time(9));
        // A store of the first release noted no deadline.
        let due_at = time(8).or(last_seen_at.map(|at| at + Duration::from_secs(60)));
        let state = match &report {
            _ if last_seen_at.is_none() => GatewayState::NeverSeen,
            _ if due_at < Some(Time::system()) => GatewayState::Offline,
            Some(report) if report.is_stopping && time(9) >= time(4) => GatewayState::Offline,
            Some(report) if !report.faults.is_empty() => GatewayState::Fault,
            _ => GatewayState::Ok,
        };
        Ok(Self {
            id: row.text(0)?.into(),
            name: row.text(1)?.into(),
            tenants: row.json(2)?,
            token: None,
            created_at: Time::from_secs(row.int(3)?),
            last_seen_at,
            behind: row.maybe_int(5) < row.maybe_int(6).max(row.maybe_int(7)),
            state: Some(state),
            report,
            reported_at: time(9),
            limits_revision: row.maybe_int(11),
        })
    }

    pub(super) fn read(sql: &mut dyn Sql, id: &str) -> Result<Self> {
        let row = sql.first(&format!("{} WHERE id = $1", Self::SELECT), &[id.into()])?;
        Self::from_row(&row.context("the box has just been removed")?)
    }
}

/// A name will do in place of an id, unless two boxes have it.
pub fn find(sql: &mut dyn Sql, id_or_name: &Name) -> Result<String> {
    let rows = sql.query("SELECT id FROM gateways WHERE id = $1 OR name = $1", &[id_or_name.into()])?;
    let ids = rows.iter().map(|row| row.text(0)).collect::<Result<Vec<_>>>()?;
    match ids[..] {
        [] => Err(Rejection::NotFound("gateway").into()),
        [only] => Ok(only.into()),
        _ if ids.contains(&&**id_or_name) => Ok(id_or_name.to_string()),
        _ => Err(Rejection::Conflict(format!(
            "Several boxes have that name, so give an id: {}.",
            ids.join(", ")
        ))
        .into()),
    }
}

pub fn add(transaction: &mut Transaction<'_>, Enrolment { name, tenants }: Enrolment) -> Done<ShownGateway> {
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

pub fn set_tenants(transaction: &mut Transaction<'_>, id: &Name, tenants: Vec<Name>) -> Done<ShownGateway> {
    let id = find(transaction.sql, id)?;
    let old = ShownGateway::read(transaction.sql, &id)?;
    let tenants = checked(transaction, tenants)?;
    if tenants == old.tenants {
        return Ok((old, None));
    }
    let update =
        "UPDATE gateways SET tenants = $1, epoch = coalesce(epoch, 0) + 1, position = NULL WHERE id = $2";
    transaction.sql.query(update, &[json!(tenants).to_string().into(), id.as_str().into()])?;
    set_enrolments(transaction.sql, &id, &tenants)?;
    let detail = json!({ "from": { "tenants": old.tenants }, "to": { "tenants": tenants } });
    Ok((ShownGateway::read(transaction.sql, &id)?, entry("gateway.set", Some(id), detail)))
}

pub fn checked(transaction: &mut Transaction<'_>, mut tenants: Vec<Name>) -> Result<Vec<Name>> {
    tenants.sort();
    tenants.dedup();
    if tenants.is_empty() {
        return Err(Rejection::BadRequest("`tenants` must name at least one tenant.".into()).into());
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

pub fn entry(action: &'static str, target: Option<String>, detail: Value) -> Option<AuditEntry> {
    Some(AuditEntry { action, tenant: None, target, detail })
}
