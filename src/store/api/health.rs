//! How the store itself is doing.

use axum::Json;
use axum::extract::State;
use axum::response::IntoResponse;
use http::header::CONTENT_TYPE;

use super::Shared;
use super::caller::Operator;
use super::error::ApiResult;
use crate::base::metrics::Exposition;
use crate::store::db::Mode;
use crate::store::mirror::Health;
use crate::store::state::Store;
use crate::store::transaction::Revision;

pub async fn ready(State(store): Shared) -> ApiResult<&'static str> {
    store.database.run(Mode::Statement, Revision::head).await?;
    Ok("ready\n")
}

/// Null for a store with no mirror.
pub async fn mirror(State(store): Shared, _: Operator) -> ApiResult<Json<Option<Health>>> {
    Ok(Json(mirror_health(&store).await?))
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
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], out.0))
}

async fn mirror_health(store: &Store) -> anyhow::Result<Option<Health>> {
    match store.settings.mirror {
        Some(_) => store.database.run(Mode::Statement, Health::read).await.map(Some),
        None => Ok(None),
    }
}
