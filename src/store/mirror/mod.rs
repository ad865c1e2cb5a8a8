//! Following keys and subscriptions in the vendor's own database.

pub mod cells;
mod commit;
pub mod config;
mod health;
pub mod kind;
mod plan;
mod round;
pub mod row;
mod source;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::spawn_blocking;

use self::config::{MirrorConfig, SourceLocation};
pub use self::health::Health;
pub use self::plan::Difference;
pub use self::round::{Mirror, Options};
use super::db::Database;
use crate::base::backoff::Backoff;

/// A single failed round, as during a failover, is no fault yet.
const FAILURES_TO_FAULT: u32 = 3;
const FIRST_RETRY: Duration = Duration::from_secs(2);
/// Keeps a source that notifies all the time from being read without a pause.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

/// Mirrors whenever this replica has the lock. `committed` hears of each round.
pub(super) async fn run(config: &Arc<MirrorConfig>, database: &Arc<Database>, committed: &Notify) {
    let mut backoff = Backoff::DATABASE;
    loop {
        let lock = database.become_mirror().await;
        if let Err(error) = &lock
            && backoff.failures() + 1 == FAILURES_TO_FAULT
        {
            tracing::error!("the mirror cannot take its lock, so no round runs: {error:#}");
            let _ = Health::record(database, Err(error)).await;
        }
        if let Ok(lost) = lock {
            backoff.succeeded();
            tracing::info!("this replica mirrors the vendor's database");
            let changed = Notify::new();
            tokio::select! {
                () = lost => {}
                () = listen(config, &changed) => {}
                () = run_rounds(config, database, &changed, committed) => {}
            }
        }
        backoff.wait().await;
    }
}

async fn listen(config: &MirrorConfig, changed: &Notify) {
    match (&config.source, &config.channel) {
        (SourceLocation::Postgres(server), Some(channel)) => server.listen(channel, changed).await,
        _ => std::future::pending().await,
    }
}

async fn run_rounds(
    config: &Arc<MirrorConfig>,
    database: &Arc<Database>,
    changed: &Notify,
    committed: &Notify,
) {
    let mut mirror = Mirror::new(config.clone(), database.clone());
    // With a long interval, a failure is tried again sooner.
    let mut backoff = Backoff::new(FIRST_RETRY, config.interval);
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
        match (&outcome, backoff.failures()) {
            (Err(error), 0) => {
                tracing::error!("a round of the mirror failed, and changed nothing: {error:#}")
            }
            (Ok(_), 1..) => tracing::info!("the mirror works again"),
            _ => {}
        }
        let pause = if outcome.is_ok() {
            backoff.succeeded();
            config.interval
        } else {
            backoff.failed()
        };
        committed.notify_one();
        if outcome.is_ok() || backoff.failures() >= FAILURES_TO_FAULT {
            let _ = Health::record(database, outcome.as_ref()).await;
        }
        tokio::time::sleep(SHORTEST_PAUSE).await;
        let _ = tokio::time::timeout(pause, changed.notified()).await;
    }
}
