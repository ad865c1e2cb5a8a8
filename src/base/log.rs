//! Log set-up. Lines go through a bounded queue, so a blocked log never blocks traffic.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use schemars::JsonSchema;
use serde::Deserialize;
use tracing::{Event, Level, Subscriber};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{self, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

static AS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Text takes journald's form by itself under systemd.
    format: Format,
    /// Logs every request.
    pub access: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Text,
    Json,
}

impl Settings {
    pub fn apply(self) {
        AS_JSON.store(self.format == Format::Json, Relaxed);
    }
}

/// Lines are flushed when the guard is dropped.
pub fn start() -> WorkerGuard {
    let (writer, guard) = NonBlockingBuilder::default().buffered_lines_limit(2048).finish(std::io::stderr());
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(writer)
        .event_format(Line { for_journald: goes_to_journald() });
    // Libraries stay silent: their lines may quote URLs and headers.
    let _ = tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("tollgate", Level::INFO))
        .try_init();
    guard
}

fn goes_to_journald() -> bool {
    let own = rustix::fs::fstat(std::io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}

struct Line {
    for_journald: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N>
    for Line
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        if self.for_journald {
            // journald takes a syslog priority from the start of a line, and adds the time itself.
            writer.write_str(match *event.metadata().level() {
                Level::ERROR => "<3>",
                Level::WARN => "<4>",
                _ => "<6>",
            })?;
        }
        let usual = format::format().with_target(false);
        match (AS_JSON.load(Relaxed), self.for_journald) {
            (true, _) => usual.json().flatten_event(true).format_event(context, writer, event),
            (false, true) => usual.without_time().with_level(false).format_event(context, writer, event),
            (false, false) => usual.format_event(context, writer, event),
        }
    }
}
