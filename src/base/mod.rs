//! What everything else stands on: time, files, settings, logs and secrets.

pub mod backoff;
pub mod clock;
pub mod file_events;
pub mod files;
pub mod heap;
pub mod log;
pub mod metrics;
pub mod name;
pub mod refusal;
pub mod runtime;
pub mod secret;
pub mod settings;
pub mod systemd;
pub mod text;
pub mod warning;
pub mod watched;
