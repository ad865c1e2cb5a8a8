use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::base::clock::uptime;
use crate::base::{heap, log, systemd};
use crate::gateway;
use crate::gateway::admin::report::Status;
use crate::gateway::state::Gateway;

pub async fn run(config: &Path) -> Result<()> {
    heap::return_large_buffers_at_once();
    let _log = log::start();
    let mut stop = Stop::listen()?;
    let mut hangup = signal(SignalKind::hangup())?;
    let running = gateway::start(config).await?;
    let gateway = running.gateway.clone();
    systemd::ready();
    let reloads = async {
        while hangup.recv().await.is_some() {
            let gateway = gateway.clone();
            tokio::task::spawn_blocking(move || gateway.reload());
        }
    };
    let serve = async {
        tokio::select! {
            () = stop.asked() => systemd::stopping(),
            () = reloads => {}
            () = systemd::show_status(async || status_line(gateway.clone()).await) => {}
        }
        tokio::select! {
            () = running.stop() => {}
            () = stop.asked() => tracing::warn!("stopped at once, on a second signal"),
        }
    };
    tokio::select! {
        () = serve => {}
        () = systemd::feed_watchdog(|within| gateway.traffic.workers_alive_since(uptime().saturating_sub(within))) => {}
    }
    Ok(())
}

async fn status_line(gateway: Arc<Gateway>) -> String {
    let Ok(status) = tokio::task::spawn_blocking(move || Status::of(&gateway)).await else {
        return String::new();
    };
    let fault =
        status.warnings.iter().find(|warning| warning.is_fault).map_or("Serving.", |warning| &warning.state);
    format!("{fault} Keys: {}. Queued: {}.", status.records.keys, status.spool.stats.queued)
}

/// SIGTERM and Ctrl-C.
pub struct Stop(Signal, Signal);

impl Stop {
    pub fn listen() -> Result<Self> {
        Ok(Self(signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?))
    }

    pub async fn asked(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
        }
    }
}
