//! Following keys and subscriptions in the vendor's own database.

pub mod cells;
pub mod config;
pub mod difference;
mod health;
pub mod kind;
mod known;
mod removals;
mod round;
pub mod row;
mod source;
mod staged;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::spawn_blocking;

use self::config::{MirrorConfig, SourceLocation};
pub use self::difference::Difference;
use self::health::FAILURES_TO_FAULT;
pub use self::health::{Health, Outcome};
pub use self::round::{Mirror, Options};
use super::db::Database;
use crate::base::backoff::Backoff;
use crate::base::clock::{Time, uptime};

const FIRST_RETRY: Duration = Duration::from_secs(2);
/// Keeps a source that notifies all the time from being read without a pause.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

/// Mirrors whenever this replica has the lock. `wanted` starts a round at once, and `committed` hears of each.
pub(super) async fn run(
    config: &Arc<MirrorConfig>,
    database: &Arc<Database>,
    wanted: &Notify,
    committed: &Notify,
) {
    let mut backoff = Backoff::DATABASE;
    loop {
        match database.become_mirror().await {
            Ok(lost) => {
                backoff.succeeded();
                tracing::info!("this replica mirrors the vendor's database");
                tokio::select! {
                    () = lost => {}
                    () = listen(config, wanted) => {}
                    () = run_rounds(config, database, wanted, committed) => {}
                }
            }
            Err(error) if backoff.failures() + 1 == FAILURES_TO_FAULT => {
                tracing::error!("the mirror cannot take its lock, so no round runs: {error:#}");
                let database = database.clone();
                let failed = move || {
                    Health::record(
                        &database,
                        Outcome::Failed { error: &error, in_a_row: FAILURES_TO_FAULT },
                        Time::system(),
                    )
                };
                let _ = spawn_blocking(failed).await;
            }
            Err(_) => {}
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
        let (database, interval, in_a_row) = (database.clone(), config.interval, backoff.failures() + 1);
        let round = spawn_blocking(move || {
            let began = uptime();
            let outcome = mirror.round(Options::default(), Time::system());
            let for_health = match &outcome {
                Ok(difference) => {
                    Outcome::Worked { difference, next_within: interval + 2 * (uptime() - began) }
                }
                Err(error) => Outcome::Failed { error, in_a_row },
            };
            let _ = Health::record(&database, for_health, Time::system());
            (mirror, outcome)
        });
        let Ok((back, outcome)) = round.await else { return };
        mirror = back;
        match (&outcome, backoff.failures()) {
            (Err(error), 0) => {
                tracing::error!("a round of the mirror failed: {error:#}")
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
        tokio::time::sleep(SHORTEST_PAUSE).await;
        let _ = tokio::time::timeout(pause, changed.notified()).await;
    }
}
