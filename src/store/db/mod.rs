//! Just enough SQL to be the same on SQLite and PostgreSQL, so that the store's logic is written once.

mod postgres;
mod sqlite;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::{Notify, Semaphore};

pub use self::postgres::Postgres;
use self::sqlite::Sqlite;

const READERS: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Int(Option<i64>),
    Text(Option<String>),
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Int(Some(number))
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(Some(text.into()))
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(Some(text))
    }
}

pub struct Row(Vec<Value>);

impl Row {
    pub fn maybe_int(&self, column: usize) -> Option<i64> {
        if let Some(Value::Int(number)) = self.0.get(column) { *number } else { None }
    }

    pub fn maybe_text(&self, column: usize) -> Option<&str> {
        if let Some(Value::Text(text)) = self.0.get(column) { text.as_deref() } else { None }
    }

    pub fn int(&self, column: usize) -> Result<i64> {
        self.maybe_int(column).context("the database holds no number where one belongs")
    }

    pub fn text(&self, column: usize) -> Result<&str> {
        self.maybe_text(column).context("the database holds no text where some belongs")
    }

    pub fn json<T: serde::de::DeserializeOwned>(&self, column: usize) -> Result<T> {
        Ok(serde_json::from_str(self.text(column)?)?)
    }
}

/// Statements number their parameters `$1`, `$2`, and columns are `BIGINT` or `TEXT`.
pub trait Sql {
    fn query(&mut self, statement: &str, parameters: &[Value]) -> Result<Vec<Row>>;

    fn has_table(&mut self, name: &str) -> Result<bool>;

    /// Tells other replicas of a change, once it commits.
    fn announce(&mut self) -> Result<()>;

    fn first(&mut self, statement: &str, parameters: &[Value]) -> Result<Option<Row>> {
        Ok(self.query(statement, parameters)?.into_iter().next())
    }

    /// Runs `{before} VALUES (…), (…) {after}` over all the rows, a few hundred at a time.
    fn insert(&mut self, before: &str, rows: &[Vec<Value>], after: &str) -> Result<()> {
        // Two sizes only, so that there are two statements to prepare.
        let batches = rows.chunks_exact(256);
        for rows in batches.clone().chain(batches.remainder().chunks(1)) {
            let mut numbers = 1..;
            let tuple = |row: &Vec<Value>| {
                row.iter()
                    .zip(&mut numbers)
                    .map(|(_, number)| format!("${number}"))
                    .collect::<Vec<_>>()
                    .join(",")
            };
            let tuples = rows.iter().map(tuple).collect::<Vec<_>>().join("),(");
            self.query(&format!("{before} VALUES ({tuples}) {after}"), &rows.concat())?;
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// One statement, with no transaction around it.
    Glance,
    /// Every statement sees the same moment.
    Snapshot,
    /// One at a time, over all replicas.
    Write,
}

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
    writer: Arc<Semaphore>,
}

impl Database {
    pub fn new(location: Location) -> Arc<Self> {
        let backend = match location {
            Location::Sqlite(path) => Backend::Sqlite(Sqlite::new(path)),
            Location::Postgres(postgres) => Backend::Postgres(postgres),
        };
        Arc::new(Self { backend, readers: Semaphore::new(READERS).into(), writer: Semaphore::new(1).into() })
    }

    /// Runs `work` off the runtime's thread. It commits if `work` succeeds, even if the caller has gone.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        mode: Mode,
        work: impl FnOnce(&mut dyn Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn =
            if mode == Mode::Write { &self.writer } else { &self.readers }.clone().acquire_owned().await?;
        let database = self.clone();
        let outcome = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            match &database.backend {
                Backend::Sqlite(sqlite) => sqlite.run(mode, work),
                Backend::Postgres(postgres) => postgres.run(mode, work),
            }
        });
        outcome.await?
    }

    /// Passes on other replicas' announcements. It never returns.
    pub async fn listen(&self, changed: &Notify) {
        match &self.backend {
            Backend::Sqlite(_) => std::future::pending().await,
            Backend::Postgres(postgres) => postgres.listen(changed).await,
        }
    }
}
