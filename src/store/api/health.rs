//! How the store itself is doing.

use axum::Json;
use axum::extract::State;
use axum::response::IntoResponse;
use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};

use super::Shared;
use super::caller::Operator;
use super::error::{ApiResult, Query};
use crate::base::clock::Time;
use crate::base::metrics::{self, Exposition};
use crate::store::db::Mode;
use crate::store::gateways::{GatewayState, ShownGateway};
use crate::store::mirror::Health;
use crate::store::mirror::difference::{missing_tenants, remarks_on_missing_tenants};
use crate::store::state::Store;
use crate::store::transaction::Revision;

pub async fn ready(State(store): Shared) -> ApiResult<&'static str> {
    store.database.run(Mode::Statement, Revision::head).await?;
    Ok("ready\n")
}

#[derive(Deserialize)]
pub struct Wish {
    /// They take a look at every record.
    #[serde(default)]
    remarks: bool,
}

#[derive(Serialize, Deserialize)]
pub struct ShownHealth {
    #[serde(flatten)]
    pub health: Health,
    #[serde(default)]
    pub remarks: Vec<String>,
}

/// Null for a store with no mirror.
pub async fn mirror(
    State(store): Shared,
    _: Operator,
    Query(wish): Query<Wish>,
) -> ApiResult<Json<Option<ShownHealth>>> {
    let Some(health) = mirror_health(&store).await? else { return Ok(Json(None)) };
    let remarks = store.database.run(Mode::Snapshot, move |sql| {
        let missing = if wish.remarks { missing_tenants(sql)? } else { Default::default() };
        remarks_on_missing_tenants(sql, &missing)
    });
    Ok(Json(Some(ShownHealth { health, remarks: remarks.await? })))
}

pub async fn metrics(State(store): Shared, _: Operator) -> ApiResult<impl IntoResponse> {
    let mut out = Exposition::default();
    let mirror = mirror_health(&store).await?;
    let of_mirror = |read: fn(&Health) -> u64| mirror.as_ref().map(read);
    out.one(
        "mirror_fault",
        "Whether the mirror keeps failing, or withholds removals.",
        of_mirror(|health| health.fault().is_some().into()),
    );
    out.one(
        "mirror_withheld_removals",
        "Removals that await `store sync --force`.",
        of_mirror(|health| health.withheld),
    );
    out.one(
        "mirror_bad_rows",
        "Rows of the vendor's that cannot be used.",
        of_mirror(|health| health.bad_rows),
    );
    store.activity.flush(&store.database).await?;
    let text = store.database.run(Mode::Snapshot, move |sql| {
        let counts = sql.query(
            "SELECT kind, count(*) FROM records WHERE kind IN ('keys', 'tenants') GROUP BY kind",
            &[],
        )?;
        let counts = counts.iter().filter_map(|row| row.maybe_text(0).zip(row.maybe_int(1)));
        out.each("store_records", "Keys and tenants in the store.", "kind", counts);
        let rows = sql.query(ShownGateway::SELECT, &[])?;
        of_boxes(&mut out, &rows.iter().map(ShownGateway::from_row).collect::<anyhow::Result<Vec<_>>>()?);
        Ok(out.into_text())
    });
    Ok(([(CONTENT_TYPE, metrics::CONTENT_TYPE)], text.await?))
}

fn of_boxes(out: &mut Exposition, boxes: &[ShownGateway]) {
    let count = |state| boxes.iter().filter(|one| one.state == Some(state)).count();
    out.each(
        "boxes",
        "Enrolled boxes.",
        "state",
        GatewayState::ALL.map(|state| (state.name(), count(state))),
    );
    let mut each = |name, help, read: &dyn Fn(&ShownGateway) -> Option<u64>| {
        let labels = |one: &ShownGateway| vec![("box", one.name.clone()), ("id", one.id.clone())];
        out.labelled(name, help, boxes.iter().filter_map(|one| Some((labels(one), read(one)?))));
    };
    let seconds = |time: Time| time.secs().try_into().ok();
    each("box_online", "Whether the box is in touch.", &|one| {
        Some(matches!(one.state?, GatewayState::Ok | GatewayState::Fault).into())
    });
    each("box_last_seen_timestamp_seconds", "When it last spoke.", &|one| seconds(one.last_seen_at?));
    each("box_faults", "Faults in its last report.", &|one| Some(one.report.as_ref()?.faults.len() as u64));
    each("box_backlog_requests", "Its queued requests.", &|one| Some(one.report.as_ref()?.backlog.count));
    each("box_backlog_bytes", "What its spool holds.", &|one| Some(one.report.as_ref()?.backlog.bytes));
    each("box_backlog_age_seconds", "How long its oldest request has waited.", &|one| {
        Some(one.report.as_ref()?.backlog.age_seconds)
    });
    each("box_dead_letters", "Its dead letters.", &|one| Some(one.report.as_ref()?.dead_letters));
    each("box_agents_in_trouble", "Its agents that are silent, refused or unable to connect.", &|one| {
        Some(one.report.as_ref()?.agents.in_trouble as u64)
    });
    each("box_certificate_expiry_timestamp_seconds", "When its certificate expires.", &|one| {
        seconds(one.report.as_ref()?.certificate_expires_at?)
    });
    each("box_limits_behind", "Whether it lacks the latest central limits.", &|one| {
        let limits = &one.report.as_ref()?.limits;
        Some((!limits.opted_out && limits.revision != one.limits_revision).into())
    });
}

async fn mirror_health(store: &Store) -> anyhow::Result<Option<Health>> {
    match store.settings.mirror {
        Some(_) => store.database.run(Mode::Statement, Health::read).await.map(Some),
        None => Ok(None),
    }
}
