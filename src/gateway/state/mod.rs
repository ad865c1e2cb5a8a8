//! What lives in a running gateway, and all of its threads share.

mod central_limits;
pub mod identify;
#[cfg(test)]
mod limit_model;
pub mod reload;
pub mod snapshot;

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::watch;
use tokio_util::task::TaskTracker;

use self::identify::Identifier;
use self::snapshot::Snapshot;
use crate::auth::identity::logouts::Logouts;
use crate::auth::policy::lockout::Lockout;
use crate::base::clock::{Clock, Moment, Time, uptime};
use crate::base::warning::{Onsets, Warning};
use crate::gateway::activity::agents::{Agents, MAX_AGENTS};
use crate::gateway::activity::refusing::RefusingRoutes;
use crate::gateway::activity::throttle::LogThrottle;
use crate::gateway::activity::traffic::{Sample, Traffic};
use crate::gateway::config::Config;
use crate::gateway::replica::{DiskWriter, FeedTasks, Signals};
use crate::gateway::spool::{Delivery, Spool, Stats};
use crate::net::server::config::Address;
use crate::net::server::memory::BodyMemory;
use crate::net::server::{Connections, Listener};

/// A reload replaces the snapshot. Everything else lasts until the gateway stops.
pub struct Gateway {
    pub snapshot: ArcSwap<Snapshot>,
    pub clock: Arc<Clock>,
    pub lockout: Lockout,
    pub logouts: Logouts,
    pub memory: Arc<BodyMemory>,
    /// Uploads that go on after their answer has ended.
    pub uploads: TaskTracker,
    pub spool: Spool,
    pub disk_writer: DiskWriter,
    pub signals: Arc<Signals>,
    pub reloaded: watch::Sender<()>,
    pub listeners: Vec<Arc<Listener>>,
    pub connections: Arc<Connections>,
    pub traffic: Traffic,
    pub agents: Agents,
    pub refusing_routes: RefusingRoutes,
    pub log_throttle: LogThrottle,
    pub onsets: Mutex<Onsets>,
    pub config_file: PathBuf,
    pub fixed: Fixed,
    /// The uptime at which it started.
    pub started: Duration,
    reload_problem: Mutex<Option<String>>,
    /// The last that were found, and when.
    doubts: Mutex<Option<(Vec<Warning>, Duration)>>,
    awaiting_restart: Mutex<Vec<String>>,
    runtime: Handle,
    /// Locked for the whole of a reload.
    feed_tasks: Mutex<Option<FeedTasks>>,
    stopping: AtomicBool,
}

/// What only a restart changes.
pub struct Fixed {
    pub state_dir: PathBuf,
    workers: Option<NonZeroUsize>,
    admin: Option<Address>,
    spool_key_file: PathBuf,
}

impl Fixed {
    fn of(config: &Config) -> Self {
        Self {
            state_dir: config.state_dir.clone(),
            workers: config.workers,
            admin: config.admin,
            spool_key_file: config.spool.key_file.clone(),
        }
    }
}

/// A gateway that is ready to serve.
pub struct Ready {
    pub gateway: Arc<Gateway>,
    /// One for each listener.
    pub sockets: Vec<socket2::Socket>,
    pub deliveries: UnboundedReceiver<Delivery>,
}

impl Gateway {
    /// Opens what is kept in `state_dir`, which the caller has locked, and binds the listeners.
    pub fn open(config_file: &Path, mut snapshot: Snapshot, clock: Arc<Clock>) -> Result<Ready> {
        let config = &snapshot.config.clone();
        let signals = Arc::default();
        let disk_writer = DiskWriter::start(&config.state_dir, clock.clone())?;
        let feed_tasks =
            FeedTasks::start(&snapshot.records, None, &disk_writer, &signals, &Handle::current())?;
        snapshot.configure_limits();
        snapshot.restore(&config.state_dir)?;
        let logouts = Logouts::open(&config.state_dir)?;
        let lockout = Lockout::default();
        lockout.worked.restore(&config.state_dir)?;
        let agents = Agents::open(&config.state_dir, clock.now())?;
        let bound = config
            .listeners
            .iter()
            .map(|listener| Listener::bind(listener.address, listener.security.clone()));
        let (listeners, sockets): (Vec<_>, Vec<_>) = bound.collect::<Result<_>>()?;
        let (spool, deliveries) =
            Spool::start(&config.state_dir, &config.spool, &snapshot.upstreams.0, &clock)?;
        let gateway = Arc::new(Self {
            fixed: Fixed::of(config),
            snapshot: ArcSwap::from_pointee(snapshot),
            clock,
            lockout,
            logouts,
            memory: Arc::default(),
            uploads: TaskTracker::new(),
            spool,
            disk_writer,
            signals,
            reloaded: watch::Sender::default(),
            awaiting_restart: Mutex::default(),
            listeners,
            connections: Connections::new(config.client_limits.clone()),
            traffic: Traffic::default(),
            agents,
            refusing_routes: RefusingRoutes::default(),
            log_throttle: LogThrottle::default(),
            onsets: Mutex::default(),
            config_file: std::path::absolute(config_file)?,
            started: uptime(),
            reload_problem: Mutex::default(),
            doubts: Mutex::default(),
            runtime: Handle::current(),
            feed_tasks: Mutex::new(feed_tasks),
            stopping: AtomicBool::new(false),
        });
        Ok(Ready { gateway, sockets, deliveries })
    }

    pub fn identifier<'a>(&'a self, snapshot: &'a Snapshot, address: IpAddr, now: Moment) -> Identifier<'a> {
        Identifier {
            snapshot,
            logouts: &self.logouts,
            lockout: &self.lockout,
            clock: &self.clock,
            address,
            now,
        }
    }

    /// Whether the gateway can judge requests, or why not.
    pub fn readiness(&self) -> Result<(), String> {
        if self.stopping.load(Relaxed) {
            return Err("The gateway is stopping.".into());
        }
        match self.snapshot.load().records.view(self.clock.moment()) {
            Ok(_) => Ok(()),
            Err(refusal) => Err(refusal.to_string()),
        }
    }

    /// With many keys, these may be some minutes old.
    pub fn doubts(&self) -> Vec<Warning> {
        let snapshot = self.snapshot.load_full();
        let now = self.clock.moment();
        if snapshot.records.tables().key_count() <= MAX_AGENTS as u64 {
            return snapshot.doubts(now.time);
        }
        let mut last = self.doubts.lock();
        last.take_if(|(_, at)| now.uptime > *at + Duration::from_secs(300));
        last.get_or_insert_with(|| (snapshot.doubts(now.time), now.uptime)).0.clone()
    }

    pub fn sample_traffic(&self) {
        let spool = self.spool.stats();
        self.traffic.remember(self.sample(self.clock.now(), &spool));
        self.agents.save_if_due(self.clock.moment());
        self.lockout.worked.save_if_due(uptime());
    }

    pub fn sample(&self, at: Time, spool: &Stats) -> Sample {
        let is_link_down =
            self.snapshot.load().upstreams.0.iter().any(|upstream| upstream.link.problem().is_some());
        let totals = self.traffic.totals();
        Sample {
            at,
            accepted: totals.forwarded.iter().sum::<u64>() + totals.queued,
            refused: totals.refused.values().sum(),
            backlog: spool.queued,
            backlog_bytes: spool.bytes,
            is_link_down,
        }
    }

    pub fn refresh_files(&self) {
        for listener in &self.listeners {
            listener.refresh(&self.connections);
        }
        self.snapshot.load_full().refresh_files();
        self.signals.verdicts_may_differ();
    }

    /// Forgets what has run out.
    pub fn sweep(&self) {
        let Moment { time, uptime } = self.clock.moment();
        let snapshot = self.snapshot.load_full();
        self.lockout.sweep(&snapshot.config.lockout, uptime);
        self.agents.sweep(time);
        let tables = snapshot.records.tables();
        snapshot.issuers.sweep(time, |caller, hash| tables.revokes(caller, hash, time) == Ok(true));
        for limiter in &snapshot.limiters.0 {
            limiter.sweep(uptime);
        }
    }

    pub fn begin_stopping(&self) {
        self.stopping.store(true, Relaxed);
    }

    /// Reports and saves what is still in memory.
    pub async fn close(&self) {
        let feed_tasks = self.feed_tasks.lock().take();
        if let Some(feed_tasks) = feed_tasks {
            feed_tasks.stop().await;
        }
        self.agents.save(self.clock.moment());
        self.lockout.worked.save();
        tokio::join!(self.disk_writer.flush(), self.spool.stop());
    }
}
