//! The central store: it holds the records, and feeds them to gateways.

mod api;
mod broadcast;
pub mod config;
pub mod db;
pub mod feed;
mod gateways;
pub mod ledger;
mod long_poll;
mod state;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

pub use self::api::Listing;
use self::broadcast::News;
use self::db::{Database, Mode};
use self::gateways::Sightings;
pub use self::gateways::{Enrolment, ShownGateway};
use self::state::Store;
use crate::auth::identity::issuers::Issuers;
use crate::auth::policy::lockout::Lockout;
use crate::base::settings::units::Size;
use crate::base::watched;
use crate::net::server::{self, Listener, Routed};

/// Serves until it is stopped or dropped.
pub struct Running {
    pub listeners: Vec<Arc<Listener>>,
    store: Arc<Store>,
    service: Arc<Routed>,
    accepting: Vec<AbortOnDropHandle<()>>,
    _chores: JoinSet<()>,
}

pub async fn start(config_file: &Path) -> Result<Running> {
    let config::Config { settings, database, listeners } = config::load(config_file)?;
    settings.log.apply();
    let database = Database::new(database);
    let head = database.run(Mode::Write, ledger::prepare).await.context("cannot use the database")?;
    let mut issuers = Issuers::default();
    issuers.configure(&settings.issuers);
    let store = Arc::new(Store {
        settings,
        database,
        news: News::new(head),
        changed: Notify::new(),
        sightings: Sightings::default(),
        issuers,
        lockout: Lockout::default(),
        memory: Arc::default(),
        stopping: CancellationToken::new(),
    });

    let roomy = Some((api::IMPORT_PATH, Size::mib(1024)));
    let service =
        Arc::new(Routed { roomy, ..Routed::new(api::router(store.clone()), store.settings.input.clone()) });
    let served = listeners
        .into_iter()
        .map(|listener| server::serve_router(&service, listener.address, listener.security));
    let (listeners, accepting): (Vec<_>, Vec<_>) = served.collect::<Result<_>>()?;

    let mut chores = JoinSet::new();
    let (follower, watcher, watched) = (store.clone(), store.clone(), listeners.clone());
    chores.spawn(async move {
        let Store { news, database, changed, sightings, .. } = &*follower;
        tokio::join!(news.follow(database, changed), database.listen(changed), sightings.record(database));
    });
    chores.spawn(async move {
        loop {
            tokio::time::sleep(watched::POLL_INTERVAL).await;
            watched.iter().for_each(|listener| listener.refresh_files());
            watcher.settings.operator_token.refresh();
            watcher.issuers.refresh();
            watcher.lockout.sweep(crate::base::clock::uptime());
        }
    });
    chores.spawn(crate::base::heap::trim_now_and_then());
    listeners.iter().for_each(|listener| tracing::info!("store listening on {}", listener.url()));
    Ok(Running { listeners, store, service, accepting, _chores: chores })
}

impl Running {
    pub async fn stop(mut self) {
        self.accepting.clear();
        self.store.stopping.cancel();
        self.service.connections.drain(Duration::from_secs(10)).await;
    }
}
