//! What the store does by the clock: watching that clock, and deleting what has grown old.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::clock::StoreClock;
use super::db::{Mode, Sql};
use super::state::Store;
use super::transaction::{Record, recount_digests};
use crate::auth::records::digest::day_of;
use crate::auth::records::{Key, RevokedToken};
use crate::base::clock::Time;

const INTERVAL: Duration = Duration::from_secs(60);
const ROUNDS_IN_A_DAY: u64 = 24 * 60;
const PAGE: i64 = 1000;

pub(super) async fn run(store: Arc<Store>) {
    let retention = store.settings.audit_retention;
    for round in 0u64.. {
        let Some(now) = store.clock.now() else {
            tracing::error!(
                "the system clock is earlier than it has been, so boxes are not told the time and tenants' admins get 503; \
                 set the clock, or if it is right, start the store once with `store run --accept-clock`"
            );
            tokio::time::sleep(INTERVAL).await;
            continue;
        };
        // Revocations are in the database, and not worth a query for each token.
        store.issuers.sweep(now, |_, _| false);
        let outcome = async {
            store.database.run(Mode::SideWrite, move |sql| StoreClock::save(sql, now)).await?;
            let now = now.min(store.clock.steady());
            if let Some(retention) = retention {
                while store
                    .database
                    .run(Mode::SideWrite, move |sql| delete_old_entries(sql, retention, now))
                    .await?
                {}
            }
            let mut after = (round % 60 == 0).then(String::new);
            while let Some(id) = after {
                after = store
                    .database
                    .run(Mode::SideWrite, move |sql| delete_old_revocations(sql, id, now))
                    .await?;
            }
            if round % ROUNDS_IN_A_DAY == 0 {
                store.database.run(Mode::Write, move |sql| delete_old_removals(sql, now)).await?;
                mend_digests(&store, now).await?;
            }
            anyhow::Ok(())
        };
        if let Err(error) = outcome.await {
            tracing::warn!("cannot tidy the database: {error:#}");
        }
        tokio::time::sleep(retention.unwrap_or(INTERVAL).clamp(Duration::from_secs(1), INTERVAL)).await;
    }
}

/// No box can be sent the changes from before the oldest commit, so none needs the removals among them.
fn delete_old_removals(sql: &mut dyn Sql, now: Time) -> Result<()> {
    for kind in [Key::REMOVAL, RevokedToken::REMOVAL].into_iter().flatten() {
        sql.query(
            "DELETE FROM records WHERE kind = $1 AND position < (SELECT min(position) FROM commits)",
            &[kind.into()],
        )?;
    }
    let long_ago = day_of(now.earlier_by(RevokedToken::KEPT_FOR / 2));
    sql.query("DELETE FROM digests WHERE until_day < $1", &[long_ago.into()]).map(drop)
}

/// If somebody has edited the records by hand, no box could otherwise agree with the digest again.
async fn mend_digests(store: &Store, now: Time) -> Result<()> {
    let drift = move |sql: &mut dyn Sql| recount_digests(sql)?.against_table(sql, day_of(now));
    if store.database.run(Mode::Snapshot, drift).await?.is_empty() {
        return Ok(());
    }
    tracing::warn!("the records were changed behind the store's back, so their digests are worked out anew");
    store.database.run(Mode::Write, move |sql| drift(sql)?.save(sql)).await
}

/// Returns whether there may be more.
fn delete_old_entries(sql: &mut dyn Sql, retention: Duration, now: Time) -> Result<bool> {
    #[derive(serde::Deserialize)]
    struct Entry {
        at: Time,
    }
    let mut last = None;
    // Nothing else tells a restore that a box or tenant was removed.
    let may_go = "action NOT IN ('gateway.remove', 'tenant.remove')";
    let query = format!("SELECT position, entry FROM audit WHERE {may_go} ORDER BY position LIMIT $1");
    for row in sql.query(&query, &[PAGE.into()])? {
        if row.json::<Entry>(1)?.at + retention > now {
            break;
        }
        last = Some(row.int(0)?);
    }
    let Some(last) = last else { return Ok(false) };
    sql.query(&format!("DELETE FROM audit WHERE position <= $1 AND {may_go}"), &[last.into()])?;
    Ok(true)
}

/// Returns the id to go on after, if there may be more.
fn delete_old_revocations(sql: &mut dyn Sql, after: String, now: Time) -> Result<Option<String>> {
    let query =
        "SELECT id, record FROM records WHERE kind = 'revoked_tokens' AND id > $1 ORDER BY id LIMIT $2";
    let rows = sql.query(query, &[after.into(), PAGE.into()])?;
    let mut old = Vec::new();
    for row in &rows {
        if row.json::<RevokedToken>(1)?.is_over_by(RevokedToken::KEPT_FOR, now) {
            old.push(vec![row.text(0)?.into()]);
        }
    }
    sql.with_values("DELETE FROM records WHERE kind = 'revoked_tokens' AND id IN (", &old, ")")?;
    rows.last().map(|row| Ok(row.text(0)?.into())).transpose()
}
