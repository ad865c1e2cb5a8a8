//! What lives in a running store, and all of its requests share.

use std::sync::Arc;

use anyhow::Result;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::broadcast::News;
use super::config;
use super::db::{Database, Mode};
use super::gateways::Sightings;
use super::ledger::{self, Entry, Ledger};
use crate::auth::identity::issuers::Issuers;
use crate::auth::policy::lockout::Lockout;
use crate::net::server::memory::Memory;

pub(super) struct Store {
    pub settings: config::Settings,
    pub database: Arc<Database>,
    pub news: News,
    pub changed: Notify,
    pub sightings: Sightings,
    pub issuers: Issuers,
    pub lockout: Lockout,
    pub memory: Arc<Memory>,
    pub stopping: CancellationToken,
}

impl Store {
    /// Makes a change and its audit entry in one transaction, and tells the gateways.
    pub async fn change<T: Send + 'static>(
        &self,
        actor: String,
        work: impl FnOnce(&mut Ledger<'_>) -> Result<(T, Option<Entry>)> + Send + 'static,
    ) -> Result<T> {
        let keep = self.settings.keep_changes;
        let outcome =
            self.database.run(Mode::Write, move |sql| ledger::commit(sql, &actor, keep, work)).await;
        self.changed.notify_one();
        outcome
    }
}
