use std::path::Path;

use anyhow::Result;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;

use crate::{gateway, log};

pub async fn run(config: &Path) -> Result<()> {
    let _log = log::start(LevelFilter::INFO);
    let (mut stop, mut hangup) = (Stop::listen()?, signal(SignalKind::hangup())?);
    let running = gateway::start(config).await?;
    loop {
        tokio::select! {
            () = stop.asked() => break,
            _ = hangup.recv() => {
                let gateway = running.gateway.clone();
                tokio::task::spawn_blocking(move || gateway.reload());
            }
        }
    }
    tokio::select! {
        () = running.stop() => {}
        () = stop.asked() => tracing::warn!("stopped at once, on a second signal"),
    }
    Ok(())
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
