//! The boxes that are enrolled, and what is known of them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::db::{Database, Mode, Row, Value};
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

/// When each gateway last asked, and from which position. Written in batches, so that a poll
/// costs no write of its own.
#[derive(Default)]
pub struct LastSeen(Mutex<BTreeMap<String, (Time, Option<i64>)>>);

impl LastSeen {
    pub fn note(&self, gateway: &str, position: Option<i64>) {
        self.0.lock().insert(gateway.into(), (Time::system(), position));
    }

    pub async fn record(&self, database: &Arc<Database>) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let _ = self.flush(database).await;
        }
    }

    pub async fn flush(&self, database: &Arc<Database>) -> Result<()> {
        let seen = std::mem::take(&mut *self.0.lock());
        if seen.is_empty() {
            return Ok(());
        }
        let rows: Vec<_> = seen
            .into_iter()
            .map(|(id, (at, position))| vec![id.into(), at.secs().into(), Value::Int(position)])
            .collect();
        let before = "WITH seen (id, seen_at, position) AS (";
        let after = ") UPDATE gateways SET seen_at = seen.seen_at, position = seen.position FROM seen WHERE gateways.id = seen.id";
        database.run(Mode::Write, move |sql| sql.insert(before, &rows, after)).await
    }
}
