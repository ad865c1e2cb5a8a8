//! A running gateway: starting, reloading and stopping.

mod activity;
pub mod admin;
pub mod config;
mod proxy;
pub mod replica;
pub mod spool;
pub mod state;
pub mod upstream;
mod workers;

use std::fs::{File, TryLockError};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::{JoinSet, spawn_blocking};
use tokio_util::task::AbortOnDropHandle;

use self::activity::traffic::SAMPLE_INTERVAL;
use self::admin::{control, http};
use self::config::Config;
use self::proxy::Shared;
use self::replica::{Following, Keeper, Source};
use self::spool::{Spool, delivery};
use self::workers::Workers;
use crate::auth::identity::logouts::Logouts;
use crate::base::clock::{self, Clock};
use crate::base::{files, watched};
use crate::net::server::config::Address;
use crate::net::server::{self, Connections, Input, Listener, Routed, Security};

pub struct Gateway {
    pub shared: Arc<Shared>,
    pub listeners: Vec<Arc<Listener>>,
    pub connections: Arc<Connections>,
    config_file: PathBuf,
    fixed: Fixed,
    pub keeper: Keeper,
    /// The uptime at which it started.
    pub started: Duration,
    reload_problem: Mutex<Option<String>>,
    runtime: Handle,
    /// Locked for the whole of a reload.
    following: Mutex<Option<Following>>,
    stopping: AtomicBool,
}

/// What only a restart changes.
struct Fixed {
    state_dir: PathBuf,
    workers: Option<NonZeroUsize>,
    admin: Option<Address>,
    spool_key_file: PathBuf,
}

/// Serves until it is stopped or dropped.
pub struct Running {
    pub gateway: Arc<Gateway>,
    pub admin: Option<(Arc<Listener>, AbortOnDropHandle<()>)>,
    accepting: JoinSet<()>,
    _chores: JoinSet<()>,
    _workers: Workers,
    _lock: File,
}

pub async fn start(config_file: &Path) -> Result<Running> {
    let clock = Arc::new(Clock::default());
    let config = config::load(config_file, &clock, None)?;
    let fixed = Fixed {
        state_dir: config.state_dir.clone(),
        workers: config.workers,
        admin: config.admin,
        spool_key_file: config.spool.key_file.clone(),
    };
    config.log.apply();
    let in_use = || format!("another Tollgate is already using state_dir {}", fixed.state_dir.display());
    let lock = try_lock_state_dir(&fixed.state_dir)?.with_context(in_use)?;
    let keeper = Keeper::start(&fixed.state_dir, clock.clone())?;
    let following = Following::start(&config.records, None, &keeper, &Handle::current())?;
    config.issuers.restore(&fixed.state_dir)?;
    let logouts = Logouts::open(&fixed.state_dir)?;
    let bound =
        config.listeners.iter().map(|listener| Listener::bind(listener.address, listener.security.clone()));
    let (listeners, sockets): (Vec<_>, Vec<_>) = bound.collect::<Result<_>>()?;
    let (spool, deliveries) = Spool::start(&fixed.state_dir, &config.spool, &config.upstreams)?;
    let gateway = Arc::new(Gateway {
        shared: Shared::new(config, clock, logouts, spool),
        listeners,
        connections: Connections::new(),
        config_file: std::path::absolute(config_file)?,
        fixed,
        keeper,
        started: clock::uptime(),
        reload_problem: Mutex::default(),
        runtime: Handle::current(),
        following: following.into(),
        stopping: AtomicBool::new(false),
    });

    let admin = gateway.fixed.admin.map(|Address(address)| {
        let service =
            Routed::new(http::router(gateway.clone()), Input { max_connections: 32, ..Input::default() });
        server::serve_router(&service.into(), address, Security::Plaintext)
    });
    let admin = admin.transpose()?;
    let mut chores = JoinSet::new();
    chores.spawn(delivery::deliver(gateway.shared.clone(), deliveries));
    control::listen(&gateway, &mut chores)?;
    chores.spawn(gateway.clone().repeat(watched::POLL_INTERVAL, Gateway::refresh_files));
    chores.spawn(gateway.clone().repeat(Duration::from_secs(60), Gateway::sweep));
    chores.spawn(gateway.clone().repeat(SAMPLE_INTERVAL, Gateway::sample));
    chores.spawn(crate::base::heap::trim_now_and_then());

    let count = gateway.fixed.workers.or_else(|| std::thread::available_parallelism().ok());
    let workers = Workers::start(count.unwrap_or(NonZeroUsize::MIN), &gateway.shared)?;
    let mut accepting = JoinSet::new();
    for ((listener, socket), lane) in gateway.listeners.iter().zip(sockets).zip(workers.lanes.iter().cycle())
    {
        let accept = listener.clone().accept(socket, workers.lanes.clone(), gateway.connections.clone());
        accepting.spawn_on(accept, &lane.runtime);
        tracing::info!("listening on {}", listener.url());
    }
    server::inherited::warn_of_unused();
    if let Some((listener, _)) = &admin {
        tracing::info!("admin pages on {}", listener.url());
    }
    Ok(Running { gateway, admin, accepting, _chores: chores, _workers: workers, _lock: lock })
}

impl Running {
    /// Takes no more connections, and lets requests under way finish.
    pub async fn stop(mut self) {
        self.gateway.stopping.store(true, Relaxed);
        self.accepting.shutdown().await;
        let deadline = self.gateway.shared.config.load().drain_timeout;
        let left = self.gateway.connections.drain(deadline).await;
        let following = self.gateway.following.lock().take();
        if let Some(following) = following {
            following.stop().await;
        }
        tokio::join!(self.gateway.keeper.flush(), self.gateway.shared.spool.stop());
        match left {
            0 => tracing::info!("stopped"),
            left => tracing::warn!("stopped, cutting off {left} connections that outlasted drain_timeout"),
        }
    }
}

impl Gateway {
    /// Applies the config file as it is now. Returns what must wait for a restart.
    pub fn reload(&self) -> Result<Vec<String>> {
        let mut following = self.following.lock();
        let loaded =
            config::load(&self.config_file, &self.shared.clock, Some(&self.shared.config.load_full()));
        let followed = loaded.map_err(anyhow::Error::new).and_then(|config| {
            config.issuers.restore(&self.fixed.state_dir)?;
            *following = Following::start(&config.records, following.as_ref(), &self.keeper, &self.runtime)?;
            Ok(config)
        });
        *self.reload_problem.lock() = followed.as_ref().err().map(|_| "The last reload failed.".into());
        let config = followed.inspect_err(|error| {
            tracing::error!("reload failed, so the old config still serves: {error:#}")
        })?;
        let waiting = self.apply_to_listeners(&config);
        config.log.apply();
        self.shared.spool.configure(&config.spool, &config.upstreams);
        self.shared.config.store(Arc::new(config));
        tracing::info!("reloaded {}", self.config_file.display());
        waiting.iter().for_each(|notice| tracing::warn!("{notice}"));
        Ok(waiting)
    }

    fn apply_to_listeners(&self, config: &Config) -> Vec<String> {
        let mut unmatched: Vec<_> = config.listeners.iter().collect();
        let mut addresses_changed = unmatched.len() != self.listeners.len();
        for listener in &self.listeners {
            match unmatched.iter().position(|new| new.address == listener.configured) {
                Some(at) => listener.security.store(Arc::new(unmatched.remove(at).security.clone())),
                None => addresses_changed = true,
            }
        }
        let changes = [
            ("listener addresses", addresses_changed),
            ("the admin address", config.admin != self.fixed.admin),
            ("`workers`", config.workers != self.fixed.workers),
            (
                "the spool's `key_file`",
                config.state_dir == self.fixed.state_dir
                    && config.spool.key_file != self.fixed.spool_key_file,
            ),
            ("`state_dir`", config.state_dir != self.fixed.state_dir),
        ];
        let changed = changes.into_iter().filter(|(_, changed)| *changed);
        changed.map(|(what, _)| format!("the change to {what} takes effect only after a restart")).collect()
    }

    /// Whether the gateway can judge requests, or why not.
    pub fn readiness(&self) -> Result<(), String> {
        if self.stopping.load(Relaxed) {
            return Err("The gateway is stopping.".into());
        }
        self.shared
            .config
            .load()
            .records
            .view(self.shared.clock.moment())
            .map(drop)
            .map_err(|refusal| refusal.to_string())
    }

    /// Changes that were made and could not be used.
    pub fn unapplied(&self) -> Vec<String> {
        let records = if let Source::File(records) = &self.shared.config.load().records {
            records.problem()
        } else {
            None
        };
        self.listeners
            .iter()
            .filter_map(|listener| listener.problem())
            .chain(records)
            .chain(self.reload_problem.lock().clone())
            .collect()
    }

    fn sample(&self) {
        let (traffic, spool) = (&self.shared.traffic, self.shared.spool.stats());
        traffic.remember(traffic.sample(self.shared.clock.now(), spool.queued, spool.bytes));
    }

    async fn repeat(self: Arc<Self>, interval: Duration, chore: fn(&Self)) {
        loop {
            let gateway = self.clone();
            let _ = spawn_blocking(move || chore(&gateway)).await;
            tokio::time::sleep(interval).await;
        }
    }

    fn refresh_files(&self) {
        self.listeners.iter().for_each(|listener| listener.refresh_files());
        self.shared.config.load_full().refresh_files();
    }

    fn sweep(&self) {
        let now = clock::uptime();
        self.shared.lockout.sweep(now);
        self.shared.agents.sweep(self.shared.clock.now());
        self.shared.config.load_full().limits.iter().for_each(|limit| limit.budgets.sweep(now));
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
