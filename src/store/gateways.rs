//! The boxes that are enrolled, and what is known of them.

use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::db::{Row, Sql};
use crate::auth::records::fleet::Report;
use crate::base::clock::Time;
use crate::base::name::Name;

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
