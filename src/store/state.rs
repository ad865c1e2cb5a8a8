//! What lives in a running store, and all of its requests share.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::activity::Activity;
use super::broadcast::Broadcast;
use super::clock::StoreClock;
use super::config;
use super::db::{Database, Mode, Sql};
use super::feed::Subscriber;
use super::transaction::{self, AuditEntry, Transaction, Writer};
use crate::auth::identity::issuers::Issuers;
use crate::auth::policy::lockout::Lockout;
use crate::base::clock::Time;
use crate::base::secret::Digest;
use crate::net::server::memory::BodyMemory;

pub(super) struct Store {
    pub settings: config::Settings,
    pub database: Arc<Database>,
    pub broadcast: Broadcast,
    pub changed: Notify,
    pub round_wanted: Notify,
    pub activity: Activity,
    /// By the hash of their token.
    pub subscribers: Mutex<HashMap<Digest, Subscriber>>,
    pub clock: StoreClock,
    pub issuers: Issuers,
    pub lockout: Lockout,
    pub memory: Arc<BodyMemory>,
    pub stopping: CancellationToken,
}

impl Store {
    /// Makes a change and its audit entry in one transaction, and tells the gateways.
    pub async fn change<T: Send + 'static>(
        &self,
        actor: String,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<(T, Option<AuditEntry>)> + Send + 'static,
    ) -> Result<T> {
        let keep_changes = self.settings.keep_changes;
        let mirrored_kinds = self.settings.mirrored_kinds();
        let work = move |transaction: &mut Transaction<'_>| {
            transaction.mirrored_kinds = mirrored_kinds;
            work(transaction)
        };
        let write = move |sql: &mut dyn Sql| {
            transaction::commit(sql, Writer { actor: &actor, now: Time::system(), keep_changes }, work)
        };
        let outcome = self.database.run(Mode::Write, write).await;
        self.changed.notify_one();
        outcome
    }
}
