//! The central store: it holds the records, and feeds them to gateways.

mod activity;
mod api;
pub mod backup;
mod broadcast;
pub mod clock;
pub mod config;
pub mod db;
mod digests;
pub mod feed;
pub mod gateways;
mod housekeeping;
pub mod import;
pub mod keys;
mod long_poll;
pub mod mirror;
pub mod rejection;
pub mod restore;
mod rows;
mod state;
pub mod tenants;
pub mod transaction;
pub mod upgrade;
mod words;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use self::activity::Activity;
pub use self::api::{ExportPage, LimitsRevision, Listing, Push, ShownHealth, ShownLimits};
use self::broadcast::Broadcast;
use self::clock::StoreClock;
use self::db::{Database, Mode};
pub use self::gateways::{Enrolment, GatewayState, Invite, NewInvite, ShownGateway};
use self::state::Store;
use crate::auth::identity::issuers::Issuers;
use crate::auth::policy::lockout::Lockout;
use crate::base::file_events::FileEvents;
use crate::base::settings::units::Size;
use crate::net::server::{self, Listener, RouterService};

/// Serves until it is stopped or dropped.
pub struct Running {
    pub listeners: Vec<Arc<Listener>>,
    store: Arc<Store>,
    service: Arc<RouterService>,
    accepting: Vec<AbortOnDropHandle<()>>,
    _tasks: JoinSet<()>,
}

pub async fn start(config_file: &Path) -> Result<Running> {
    let config::Config { settings, database, listeners, .. } = config::load(config_file)?;
    settings.log.apply();
    let database = Database::new(database);
    let head = database.run(Mode::Write, upgrade::prepare).await.context("cannot use the database")?;
    let clock = database.run(Mode::Statement, StoreClock::read).await?;
    let kinds = settings.mirrored_kinds();
    let mirror = database.run(Mode::Statement, move |sql| broadcast::read_mirror(sql, &kinds)).await?;
    let mut issuers = Issuers::default();
    issuers.configure(&settings.issuers);
    let store = Arc::new(Store {
        settings,
        database,
        broadcast: Broadcast::new(head, mirror),
        changed: Notify::new(),
        round_wanted: Notify::new(),
        activity: Activity::default(),
        subscribers: Default::default(),
        clock,
        issuers,
        lockout: Lockout::default(),
        memory: Arc::default(),
        stopping: CancellationToken::new(),
    });

    let large_body_path = Some((api::IMPORT_PATH, Size::mib(1024)));
    let service = Arc::new(RouterService {
        large_body_path,
        ..RouterService::new(api::router(store.clone()), store.settings.client_limits.clone())
    });
    let served = listeners
        .into_iter()
        .map(|listener| server::serve_router(&service, listener.address, listener.security));
    let (listeners, accepting): (Vec<_>, Vec<_>) = served.collect::<Result<_>>()?;

    let mut tasks = JoinSet::new();
    let follower = store.clone();
    let watcher = store.clone();
    let watched = listeners.clone();
    let connections = service.connections.clone();
    tasks.spawn(async move {
        let Store { broadcast, database, changed, round_wanted, activity, settings, .. } = &*follower;
        let kinds = settings.mirrored_kinds();
        tokio::join!(
            broadcast.follow(database, changed, round_wanted, &kinds),
            database.listen(changed),
            activity.keep_writing(database)
        );
    });
    tasks.spawn(async move {
        let mut events = FileEvents::listen();
        loop {
            events.next_look().await;
            for listener in &watched {
                listener.refresh(&connections);
            }
            watcher.settings.operator_token.refresh();
            watcher.issuers.refresh();
            watcher.lockout.sweep(&watcher.settings.lockout, crate::base::clock::uptime());
        }
    });
    let fetcher = store.clone();
    tasks.spawn(async move { fetcher.issuers.follow_keys(|| {}).await });
    if let Some(config) = store.settings.mirror.clone() {
        let store = store.clone();
        tasks.spawn(async move {
            mirror::run(&config, &store.database, &store.round_wanted, &store.changed).await
        });
    }
    tasks.spawn(housekeeping::run(store.clone()));
    tasks.spawn(crate::base::heap::trim_now_and_then());
    for listener in &listeners {
        tracing::info!("store listening on {}", listener.url());
    }
    Ok(Running { listeners, store, service, accepting, _tasks: tasks })
}

impl Running {
    pub async fn stop(mut self) {
        self.accepting.clear();
        self.store.stopping.cancel();
        self.service.connections.drain(Duration::from_secs(10)).await;
        let _ = tokio::time::timeout(Duration::from_secs(5), self.store.activity.flush(&self.store.database))
            .await;
    }
}
