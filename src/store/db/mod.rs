//! Just enough SQL to be the same on SQLite and PostgreSQL, so that the store's logic is written once.

mod postgres;
pub mod postgres_server;
pub mod schema;
mod sql;
mod sqlite;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use futures_util::future::BoxFuture;
use tokio::sync::{Notify, Semaphore};

pub use self::postgres::Postgres;
use self::sql::READERS;
pub use self::sql::{BATCH, Dialect, Mode, Row, Sql, Value};
use self::sqlite::Sqlite;

pub enum Location {
    Sqlite(PathBuf),
    Postgres(Box<Postgres>),
}

enum Backend {
    Sqlite(Sqlite),
    Postgres(Box<Postgres>),
}

pub struct Database {
    backend: Backend,
    readers: Arc<Semaphore>,
    follower: Arc<Semaphore>,
    side_writer: Arc<Semaphore>,
    writer: Arc<Semaphore>,
}

impl Database {
    pub fn new(location: Location) -> Arc<Self> {
        let backend = match location {
            Location::Sqlite(path) => Backend::Sqlite(Sqlite::new(path)),
            Location::Postgres(postgres) => Backend::Postgres(postgres),
        };
        let one = || Arc::new(Semaphore::new(1));
        let writer = one();
        // SQLite has one writer. Taking turns here is fairer than its own waiting.
        let side_writer = if matches!(backend, Backend::Sqlite(_)) { writer.clone() } else { one() };
        Arc::new(Self {
            backend,
            readers: Semaphore::new(READERS).into(),
            follower: one(),
            side_writer,
            writer,
        })
    }

    /// Runs `work` off the runtime's thread. It commits if `work` succeeds, even if the caller has gone.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        mode: Mode,
        work: impl FnOnce(&mut dyn Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let permit = self.semaphore(mode).clone().acquire_owned().await?;
        let database = self.clone();
        let outcome = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            database.transact(mode, work)
        });
        outcome.await?
    }

    /// The same, for a caller that is off the runtime's thread already.
    pub fn run_blocking<T>(&self, mode: Mode, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        let _permit = tokio::runtime::Handle::current().block_on(self.semaphore(mode).acquire())?;
        self.transact(mode, work)
    }

    fn semaphore(&self, mode: Mode) -> &Arc<Semaphore> {
        match mode {
            Mode::Statement | Mode::Snapshot => &self.readers,
            Mode::Follow => &self.follower,
            Mode::SideWrite => &self.side_writer,
            Mode::Write => &self.writer,
        }
    }

    fn transact<T>(&self, mode: Mode, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        match &self.backend {
            Backend::Sqlite(sqlite) => sqlite.run(mode, work),
            Backend::Postgres(postgres) => postgres.run(mode, work),
        }
    }

    /// Resolves once this replica is the one that mirrors, with a future that resolves when it no longer is.
    pub async fn become_mirror(&self) -> Result<BoxFuture<'static, ()>> {
        match &self.backend {
            Backend::Sqlite(sqlite) => sqlite.lock("mirror-lock").await,
            Backend::Postgres(postgres) => postgres.lock(7_011_698).await,
        }
    }

    /// Passes on other replicas' announcements. It never returns.
    pub async fn listen(&self, changed: &Notify) {
        match &self.backend {
            Backend::Sqlite(_) => std::future::pending().await,
            Backend::Postgres(postgres) => postgres.listen(changed).await,
        }
    }
}
