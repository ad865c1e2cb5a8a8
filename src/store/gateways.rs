//! The boxes that are enrolled, and what is known of them.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::db::Row;
use crate::base::clock::Time;
use crate::base::name::Name;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Enrolment {
    pub name: Name,
    pub tenants: Vec<Name>,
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
}

impl ShownGateway {
    pub(super) const SELECT: &str = "
        SELECT id, name, tenants, created_at, seen_at, position,
            (SELECT max((SELECT max(position) FROM records WHERE records.tenant = enrolments.tenant)) FROM enrolments WHERE gateway = gateways.id),
            (SELECT max(position) FROM records WHERE tenant = '')
        FROM gateways";

    pub(super) fn from_row(row: &Row) -> Result<Self> {
        Ok(Self {
            id: row.text(0)?.into(),
            name: row.text(1)?.into(),
            tenants: row.json(2)?,
            token: None,
            created_at: Time::from_secs(row.int(3)?),
            last_seen_at: row.maybe_int(4).map(Time::from_secs),
            behind: row.maybe_int(5) < row.maybe_int(6).max(row.maybe_int(7)),
        })
    }
}
