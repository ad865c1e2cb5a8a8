use std::path::Path;

use anyhow::Result;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;

use crate::{gateway, log};

pub fn run(config: &Path) -> Result<()> {
    let _log = log::start(LevelFilter::INFO);
    block_on(async {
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
    })
}

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(32).build()?;
    let outcome = runtime.block_on(work);
    // A DNS lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome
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
