//! Log set-up. Lines go through a bounded queue, so a blocked log never blocks traffic.

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

/// Lines are flushed when the guard is dropped.
pub fn start(level: LevelFilter) -> WorkerGuard {
    let (writer, guard) = NonBlockingBuilder::default().buffered_lines_limit(1024).finish(std::io::stderr());
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    // Libraries stay silent: their lines may quote URLs and headers.
    let _ = tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("tollgate", level))
        .try_init();
    guard
}
