use std::path::Path;

use anyhow::Result;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::base::clock::uptime;
use crate::base::{heap, log, systemd};
use crate::gateway;
use crate::gateway::admin::report::Status;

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
            () = systemd::show_status(async || Status::read(gateway.clone(), status_line).await.unwrap_or_default()) => {}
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

fn status_line(status: Status) -> String {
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
