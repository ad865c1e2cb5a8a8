//! Applying an edited config to a running gateway.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Gateway;
use super::snapshot::Snapshot;
use crate::base::clock::uptime;
use crate::base::files;
use crate::base::secret::Digest;
use crate::gateway::config::Config;
use crate::gateway::replica::{FeedTasks, Source};

/// A change that was made and could not be used.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Unapplied {
    #[serde(skip)]
    pub about: String,
    pub problem: String,
}

impl Gateway {
    /// Applies the config file as it is now. Returns what must wait for a restart.
    pub fn reload(&self) -> Result<Vec<String>> {
        let mut feed_tasks = self.feed_tasks.lock();
        let next = self.prepare_reload(&mut feed_tasks);
        *self.reload_problem.lock() = next.is_err().then(|| "The last reload failed.".into());
        let next = next.inspect_err(|error| {
            tracing::error!("reload failed, so the old config still serves: {error:#}")
        })?;
        let waiting = self.apply_to_listeners(&next.config);
        next.config.log.apply();
        self.connections.configure(&next.config.client_limits);
        self.spool.configure(&next.config.spool, &next.upstreams.0);
        self.lockout.retire_rules(&self.snapshot.load().config.lockout, uptime());
        self.snapshot.store(Arc::new(next));
        *self.doubts.lock() = None;
        self.reloaded.send_replace(());
        self.signals.verdicts_may_differ();
        tracing::info!("reloaded {}", self.config_file.display());
        for notice in &waiting {
            tracing::warn!("{notice}");
        }
        *self.awaiting_restart.lock() = waiting.clone();
        Ok(waiting)
    }

    pub fn apply_central_limits(&self) {
        let _no_reload_meanwhile = self.feed_tasks.lock();
        let mut next = Snapshot::clone(&self.snapshot.load());
        next.configure_limits();
        if let Some(revision) = next.central_limits.revision {
            tracing::info!("revision {revision} of the central limits is in force");
        }
        self.snapshot.store(Arc::new(next));
        *self.doubts.lock() = None;
    }

    /// Whether the config file differs from the one in force. Blocks.
    pub fn awaits_reload(&self) -> bool {
        files::read_text(&self.config_file)
            .is_ok_and(|text| Digest::of(text) != self.snapshot.load().config.digest)
    }

    pub fn awaiting_restart(&self) -> Vec<String> {
        self.awaiting_restart.lock().clone()
    }

    pub fn unapplied(&self) -> Vec<Unapplied> {
        let of = |about: String, problem: Option<String>| Some(Unapplied { about, problem: problem? });
        let mut all: Vec<_> =
            self.listeners.iter().filter_map(|listener| of(listener.url(), listener.problem())).collect();
        if let Source::File(records) = &self.snapshot.load().records {
            all.extend(of("records".into(), records.problem()));
        }
        all.extend(of("config".into(), self.reload_problem.lock().clone()));
        all
    }

    /// Every step of a reload that can fail.
    fn prepare_reload(&self, feed_tasks: &mut Option<FeedTasks>) -> Result<Snapshot> {
        let mut next = self.snapshot.load_full().reloaded(&self.config_file, &self.clock)?;
        next.restore(&self.fixed.state_dir)?;
        *feed_tasks = FeedTasks::start(
            &next.records,
            feed_tasks.as_ref(),
            &self.disk_writer,
            &self.signals,
            &self.runtime,
        )?;
        next.configure_limits();
        Ok(next)
    }

    fn apply_to_listeners(&self, config: &Config) -> Vec<String> {
        let mut unmatched: Vec<_> = config.listeners.iter().collect();
        let mut addresses_changed = unmatched.len() != self.listeners.len();
        for listener in &self.listeners {
            match unmatched.iter().position(|new| new.address == listener.configured) {
                Some(at) => listener.security.store(Arc::new(unmatched.remove(at).security.clone())),
                None => addresses_changed = true,
            }
        }
        let changes = [
            ("listener addresses", addresses_changed),
            ("the admin address", config.admin != self.fixed.admin),
            ("`workers`", config.workers != self.fixed.workers),
            (
                "the spool's `key_file`",
                config.state_dir == self.fixed.state_dir
                    && config.spool.key_file != self.fixed.spool_key_file,
            ),
            ("`state_dir`", config.state_dir != self.fixed.state_dir),
        ];
        let changed = changes.into_iter().filter(|(_, changed)| *changed);
        changed.map(|(what, _)| format!("the change to {what} takes effect only after a restart")).collect()
    }
}
