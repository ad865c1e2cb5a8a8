//! The async runtime that the main thread and each worker use.

use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

pub fn single_threaded(max_blocking_threads: usize) -> std::io::Result<Runtime> {
    Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(max_blocking_threads)
        // Otherwise routine jobs keep every spare thread alive in turn, each with its own cache of freed memory.
        .thread_keep_alive(Duration::from_secs(1))
        .build()
}
