//! A thread and a runtime for each core. A connection stays on the one that it starts on.

use std::num::NonZeroUsize;
use std::sync::Arc;

use anyhow::Result;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::base::{runtime, systemd};
use crate::gateway::proxy::Worker;
use crate::gateway::state::Gateway;
use crate::net::server::WorkerHandle;

/// The threads end when this is dropped.
pub struct Workers {
    pub handles: Arc<[WorkerHandle<Worker>]>,
    _running: DropGuard,
}

impl Workers {
    pub fn start(count: NonZeroUsize, gateway: &Arc<Gateway>) -> Result<Self> {
        let stop = CancellationToken::new();
        let running = stop.clone().drop_guard();
        let start = |index| {
            let runtime = runtime::single_threaded(8)?;
            let handle = WorkerHandle::new(runtime.handle().clone(), Worker::new(gateway.clone()));
            let worker = handle.service.clone();
            let stop = stop.clone();
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                runtime.block_on(stop.run_until_cancelled(async {
                    loop {
                        worker.sweep();
                        tokio::time::sleep(systemd::sign_of_life_interval()).await;
                    }
                }));
                runtime.shutdown_background();
            })?;
            Ok(handle)
        };
        Ok(Self { handles: (0..count.get()).map(start).collect::<Result<_>>()?, _running: running })
    }
}
