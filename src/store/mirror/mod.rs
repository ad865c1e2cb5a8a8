//! Following keys and subscriptions in the vendor's own database.

pub mod cells;
mod commit;
pub mod config;
mod plan;
mod round;
pub mod row;
mod source;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::task::spawn_blocking;

use self::config::{MirrorConfig, SourceLocation};
pub use self::plan::Difference;
pub use self::round::{Mirror, Options};
use super::db::{Database, Mode, Sql, schema};
use super::state::Store;

/// A single failed round, as during a failover, is no fault yet.
const FAILURES_TO_FAULT: u32 = 3;
/// Keeps a source that notifies all the time from being read without a pause.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

/// How the mirror is doing. It is kept in the database, so that every replica can tell.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Health {
    /// Why rounds keep failing.
    pub failure: Option<String>,
    pub withheld: u64,
    pub bad_rows: u64,
    /// The first few of those.
    pub problems: Vec<String>,
}

impl Health {
    pub fn read(sql: &mut dyn Sql) -> Result<Self> {
        Ok(schema::read_state(sql, "mirror")?.unwrap_or_default())
    }

    /// As boxes are told it, with nothing of any tenant's.
    pub fn fault(&self) -> Option<String> {
        match (&self.failure, self.withheld) {
            (Some(_), _) => Some("it cannot read the vendor's database".into()),
            (None, 0) => None,
            (None, count) => Some(format!("it withholds {count} removals, since so many may be an accident")),
        }
    }

    /// Writes only if something is new.
    pub async fn record(
        database: &Arc<Database>,
        outcome: Result<&Difference, &anyhow::Error>,
    ) -> Result<()> {
        let old = database.run(Mode::Statement, Self::read).await?;
        let new = match outcome {
            Ok(Difference { withheld, bad_rows, problems, .. }) => {
                Self { failure: None, withheld: *withheld, bad_rows: *bad_rows, problems: problems.clone() }
            }
            Err(error) => Self { failure: Some(format!("{error:#}")), ..old.clone() },
        };
        if new == old {
            return Ok(());
        }
        for problem in new.problems.iter().filter(|problem| !old.problems.contains(problem)) {
            tracing::warn!("the mirror cannot use a row: {problem}");
        }
        if new.withheld > old.withheld {
            tracing::error!(
                "the mirror withholds {} removals; if they are meant, run `tollgate store sync --force`",
                new.withheld
            );
        }
        database
            .run(Mode::SideWrite, move |sql| {
                schema::write_state(sql, "mirror", &new).and_then(|()| sql.announce())
            })
            .await
    }
}

pub(super) async fn run(store: Arc<Store>) {
    let Some(config) = &store.settings.mirror else { return };
    let mut failures = 0;
    loop {
        let lock = store.database.become_mirror().await;
        failures = if lock.is_ok() { 0 } else { u32::saturating_add(failures, 1) };
        if let Err(error) = &lock
            && failures == FAILURES_TO_FAULT
        {
            tracing::error!("the mirror cannot take its lock, so no round runs: {error:#}");
            let _ = Health::record(&store.database, Err(error)).await;
        }
        if let Ok(lost) = lock {
            tracing::info!("this replica mirrors the vendor's database");
            let changed = Notify::new();
            tokio::select! {
                () = lost => {}
                () = listen(config, &changed) => {}
                () = run_rounds(&store, config, &changed) => {}
            }
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

async fn listen(config: &MirrorConfig, changed: &Notify) {
    match (&config.source, &config.channel) {
        (SourceLocation::Postgres(server), Some(channel)) => server.listen(channel, changed).await,
        _ => std::future::pending().await,
    }
}

async fn run_rounds(store: &Store, config: &Arc<MirrorConfig>, changed: &Notify) {
    let mut mirror = Mirror::new(config.clone(), store.database.clone());
    let mut failures = 0u32;
    loop {
        let Ok((back, outcome)) = spawn_blocking(move || {
            let outcome = mirror.round(Options::default());
            (mirror, outcome)
        })
        .await
        else {
            return;
        };
        mirror = back;
        match (&outcome, failures) {
            (Err(error), 0) => {
                tracing::error!("a round of the mirror failed, and changed nothing: {error:#}")
            }
            (Ok(_), 1..) => tracing::info!("the mirror works again"),
            _ => {}
        }
        failures = if outcome.is_ok() { 0 } else { failures.saturating_add(1) };
        store.changed.notify_one();
        if outcome.is_ok() || failures >= FAILURES_TO_FAULT {
            let _ = Health::record(&store.database, outcome.as_ref()).await;
        }
        // With a long interval, a failure is tried again sooner.
        let pause = if (1..FAILURES_TO_FAULT).contains(&failures) {
            config.interval.min(Duration::from_secs(2))
        } else {
            config.interval
        };
        tokio::time::sleep(SHORTEST_PAUSE).await;
        let _ = tokio::time::timeout(pause, changed.notified()).await;
    }
}
