//! Central rate limits: pushing them, and undoing a push.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Shared;
use super::caller::Operator;
use super::error::{ApiResult, Body, Problem, Query};
use super::paging::{Listing, Paging};
use crate::auth::policy::limits_config::parse_central;
use crate::auth::records::fleet::CentralLimits;
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::store::db::{Mode, Sql};
use crate::store::gateways;
use crate::store::transaction::{AuditEntry, Record, RecordIndex, Transaction};

/// In place of a gateway's id.
const ALL: &str = "";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Push {
    pub text: String,
    /// Ids or names. Without any, it is for all boxes.
    #[serde(default)]
    pub gateways: Vec<Name>,
}

/// One step in the history.
#[derive(Serialize, Deserialize)]
pub struct LimitsRevision {
    pub revision: i64,
    pub at: Time,
    /// The names of the boxes that it changed; none for all.
    pub gateways: Vec<String>,
    /// What a push brought, or else the revision that a rollback undid.
    pub text: Option<String>,
    pub undoes: Option<i64>,
}

#[derive(Serialize, Deserialize)]
pub struct ShownLimits {
    /// The box's id and name, or neither for all boxes.
    pub gateway_id: Option<String>,
    pub gateway: Option<String>,
    pub revision: i64,
    pub text: String,
}

/// As the feed carries them.
#[derive(PartialEq, Serialize, Deserialize)]
struct ForBoxes {
    #[serde(skip)]
    gateway: String,
    #[serde(flatten)]
    limits: CentralLimits,
}

impl Record for ForBoxes {
    const KIND: &str = "limits";
    fn columns(&self) -> RecordIndex {
        // No tenant's id starts with a space.
        let tenant = if self.limits.is_own { format!(" {}", self.gateway) } else { String::new() };
        RecordIndex { id: self.gateway.clone(), tenant, share: None }
    }
}

pub async fn show(State(store): Shared, _: Operator) -> ApiResult<Json<Listing<ShownLimits>>> {
    let query = "SELECT id, name, revision, text FROM limits LEFT JOIN gateways ON id = gateway WHERE text <> '' ORDER BY gateway";
    let mut items = Vec::new();
    for row in store.database.run(Mode::Statement, |sql| sql.query(query, &[])).await? {
        let [gateway_id, gateway] = [0, 1].map(|column| row.maybe_text(column).map(Into::into));
        items.push(ShownLimits { gateway_id, gateway, revision: row.int(2)?, text: row.text(3)?.into() });
    }
    Ok(Json(Listing { items, next: None }))
}

pub async fn history(
    State(store): Shared,
    _: Operator,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<Listing<LimitsRevision>>> {
    let query = "SELECT revision, entry FROM limits_history WHERE revision < $1 ORDER BY revision DESC";
    paging.list(&store, query.into(), vec![paging.before()?], |row| row.json(1)).await
}

pub async fn push(
    State(store): Shared,
    Operator(actor): Operator,
    Body(push): Body<Push>,
) -> ApiResult<Json<LimitsRevision>> {
    parse_central(Path::new("the file"), &push.text).map_err(|error| Problem::bad_request(error.0))?;
    let revision = store.change(actor, move |transaction| {
        let mut texts = BTreeMap::new();
        for gateway in &push.gateways {
            texts.insert(gateways::find(transaction.sql, gateway)?, push.text.clone());
        }
        if texts.is_empty() {
            texts.insert(ALL.into(), push.text.clone());
        }
        revise(transaction, texts, Some(push.text), None)
    });
    Ok(Json(revision.await?))
}

/// Undoes the latest push that has not been undone.
pub async fn rollback(State(store): Shared, Operator(actor): Operator) -> ApiResult<Json<LimitsRevision>> {
    let revision = store.change(actor, |transaction| {
        let latest = "UPDATE limits_history SET can_undo = 0
            WHERE revision = (SELECT max(revision) FROM limits_history WHERE can_undo = 1) RETURNING revision, replaced";
        let row = transaction.sql.first(latest, &[])?.ok_or(Problem::conflict("There is no push left to undo."))?;
        revise(transaction, row.json(1)?, None, Some(row.int(0)?))
    });
    Ok(Json(revision.await?))
}

/// `texts` are by gateway.
fn revise(
    transaction: &mut Transaction<'_>,
    texts: BTreeMap<String, String>,
    pushed: Option<String>,
    undoes: Option<i64>,
) -> Result<(LimitsRevision, Option<AuditEntry>)> {
    let latest = transaction.sql.first("SELECT max(revision) FROM limits_history", &[])?;
    let revision = latest.and_then(|row| row.maybe_int(0)).unwrap_or(0) + 1;
    let mut replaced = BTreeMap::new();
    let mut names = Vec::new();
    for (gateway, text) in texts {
        if gateway != ALL {
            // It may have been removed since the push that is being undone.
            let Some(name) = text_of(transaction.sql, "SELECT name FROM gateways WHERE id = $1", &gateway)?
            else {
                names.push(format!("{gateway} (removed)"));
                continue;
            };
            names.push(name);
        }
        let old = text_of(transaction.sql, "SELECT text FROM limits WHERE gateway = $1", &gateway)?;
        replaced.insert(gateway.clone(), old.unwrap_or_default());
        let upsert = "INSERT INTO limits VALUES ($1, $2, $3) ON CONFLICT (gateway) DO UPDATE SET revision = excluded.revision, text = excluded.text";
        transaction.sql.query(upsert, &[gateway.as_str().into(), revision.into(), text.as_str().into()])?;
        transaction
            .put(&[ForBoxes { limits: CentralLimits { is_own: gateway != ALL, revision, text }, gateway }])?;
    }
    let shown =
        LimitsRevision { revision, at: transaction.now.whole_secs(), gateways: names, text: pushed, undoes };
    let row = [
        revision.into(),
        i64::from(undoes.is_none()).into(),
        json!(shown).to_string().into(),
        json!(replaced).to_string().into(),
    ];
    transaction.sql.query("INSERT INTO limits_history VALUES ($1, $2, $3, $4)", &row)?;
    let action = if undoes.is_some() { "limits.rollback" } else { "limits.push" };
    let detail = json!({ "revision": revision, "undoes": undoes, "gateways": shown.gateways });
    Ok((shown, Some(AuditEntry { action, tenant: None, target: None, detail })))
}

fn text_of(sql: &mut dyn Sql, query: &str, gateway: &str) -> Result<Option<String>> {
    Ok(sql.first(query, &[gateway.into()])?.and_then(|row| row.maybe_text(0).map(Into::into)))
}
