//! A running gateway: starting, reloading and stopping.

pub mod activity;
pub mod admin;
pub mod config;
pub mod proxy;
pub mod replica;
pub mod spool;
pub mod state;
pub mod upstream;
pub mod verify;
mod workers;

use std::fs::{File, TryLockError};
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use self::activity::traffic::SAMPLE_INTERVAL;
use self::admin::report::Status;
use self::admin::{control, http, reporter};
use self::spool::delivery;
use self::state::snapshot::Snapshot;
use self::state::{Gateway, Ready};
use self::workers::Workers;
use crate::base::clock::Clock;
use crate::base::file_events::FileEvents;
use crate::base::files;
use crate::net::server::config::Address;
use crate::net::server::{self, ClientLimits, Listener, RouterService, Security};

const LOOK_FOR_WARNINGS: Duration = Duration::from_secs(30);

/// Serves until it is stopped or dropped.
pub struct Running {
    pub gateway: Arc<Gateway>,
    pub admin: Option<(Arc<Listener>, AbortOnDropHandle<()>)>,
    accepting: JoinSet<()>,
    _tasks: JoinSet<()>,
    _workers: Workers,
    _lock: File,
}

pub async fn start(config_file: &Path) -> Result<Running> {
    let clock = Arc::new(Clock::default());
    let snapshot = Snapshot::load(config_file, &clock)?;
    let config = snapshot.config.clone();
    config.log.apply();
    let in_use = || format!("another Tollgate is already using state_dir {}", config.state_dir.display());
    let lock = try_lock_state_dir(&config.state_dir)?.with_context(in_use)?;
    let Ready { gateway, sockets, deliveries } = Gateway::open(config_file, snapshot, clock)?;

    let admin = config.admin.map(|Address(address)| {
        let service = RouterService::new(
            http::router(gateway.clone()),
            ClientLimits { max_connections: 32, ..ClientLimits::default() },
        );
        server::serve_router(&service.into(), address, Security::Plaintext)
    });
    let admin = admin.transpose()?;
    let mut tasks = JoinSet::new();
    tasks.spawn(delivery::deliver(deliveries));
    control::listen(&gateway, &mut tasks)?;
    tasks.spawn(follow_files(gateway.clone()));
    tasks.spawn(follow_signing_keys(gateway.clone()));
    tasks.spawn(repeat(gateway.clone(), Duration::from_secs(60), Gateway::sweep));
    tasks.spawn(repeat(gateway.clone(), SAMPLE_INTERVAL, Gateway::sample_traffic));
    tasks.spawn(follow_central_limits(gateway.clone()));
    tasks.spawn(notice_warnings(gateway.clone()));
    tasks.spawn(reporter::run(gateway.clone()));
    tasks.spawn(crate::base::heap::trim_now_and_then());

    let count = config.workers.or_else(|| std::thread::available_parallelism().ok());
    let workers = Workers::start(count.unwrap_or(NonZeroUsize::MIN), &gateway)?;
    let mut accepting = JoinSet::new();
    for ((listener, socket), handle) in
        gateway.listeners.iter().zip(sockets).zip(workers.handles.iter().cycle())
    {
        let accept = listener.clone().accept(socket, workers.handles.clone(), gateway.connections.clone());
        accepting.spawn_on(accept, &handle.runtime);
        tracing::info!("listening on {}", listener.url());
    }
    server::inherited::warn_of_unused();
    if let Some((listener, _)) = &admin {
        tracing::info!("admin pages on {}", listener.url());
    }
    Ok(Running { gateway, admin, accepting, _tasks: tasks, _workers: workers, _lock: lock })
}

impl Running {
    /// Takes no more connections, and lets requests under way finish.
    pub async fn stop(mut self) {
        self.gateway.begin_stopping();
        self.accepting.shutdown().await;
        let deadline = self.gateway.snapshot.load().config.drain_timeout;
        let began = Instant::now();
        let left = self.gateway.connections.drain(deadline).await;
        self.gateway.uploads.close();
        let _ = tokio::time::timeout_at(began + deadline, self.gateway.uploads.wait()).await;
        let left = left.max(self.gateway.uploads.len());
        tokio::join!(self.gateway.close(), reporter::report_stopping(&self.gateway));
        match left {
            0 => tracing::info!("stopped"),
            left => tracing::warn!("stopped, cutting off {left} connections that outlasted drain_timeout"),
        }
    }
}

async fn follow_files(gateway: Arc<Gateway>) {
    let mut events = FileEvents::listen();
    loop {
        events.next_look().await;
        let gateway = gateway.clone();
        let _ = spawn_blocking(move || gateway.refresh_files()).await;
    }
}

async fn follow_signing_keys(gateway: Arc<Gateway>) {
    let mut reloads = gateway.reloaded.subscribe();
    loop {
        let issuers = gateway.snapshot.load().issuers.clone();
        tokio::select! {
            () = issuers.follow_keys(|| gateway.signals.verdicts_may_differ()) => {}
            _ = reloads.changed() => {}
        }
    }
}

async fn follow_central_limits(gateway: Arc<Gateway>) {
    loop {
        gateway.signals.central_limits.notified().await;
        let gateway = gateway.clone();
        let _ = spawn_blocking(move || gateway.apply_central_limits()).await;
    }
}

/// So that a warning's start time does not depend on when somebody looks.
async fn notice_warnings(gateway: Arc<Gateway>) {
    loop {
        let _ = Status::read(gateway.clone(), drop).await;
        tokio::time::sleep(LOOK_FOR_WARNINGS).await;
    }
}

async fn repeat(gateway: Arc<Gateway>, interval: Duration, task: fn(&Gateway)) {
    loop {
        let gateway = gateway.clone();
        let _ = spawn_blocking(move || task(&gateway)).await;
        tokio::time::sleep(interval).await;
    }
}

/// The lock lasts as long as the returned file is open. `None` means that another process has it.
pub fn try_lock_state_dir(state_dir: &Path) -> Result<Option<File>> {
    let folder = files::create_folder(state_dir, 0o700).and_then(|()| File::open(state_dir));
    let folder = folder.with_context(|| format!("cannot use state_dir {}", state_dir.display()))?;
    match folder.try_lock() {
        Ok(()) => Ok(Some(folder)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => {
            Err(error).with_context(|| format!("cannot lock {}", state_dir.display()))
        }
    }
}
