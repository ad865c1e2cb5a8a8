//! The store's database on SQLite.

use std::fs::{File, TryLockError};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ToSql, Transaction, TransactionBehavior, params_from_iter};

use super::sql::{Dialect, Mode, Row, Sql, Value};
use crate::base::backoff::Backoff;
use crate::base::files;

pub struct Sqlite {
    path: PathBuf,
    idle: Mutex<Vec<Connection>>,
}

impl Sqlite {
    pub fn new(path: PathBuf) -> Self {
        Self { path, idle: Mutex::default() }
    }

    pub fn run<T>(&self, mode: Mode, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        let idle = self.idle.lock().pop();
        let mut connection = idle.map_or_else(
            || self.open().with_context(|| format!("cannot open {}", self.path.display())),
            Ok,
        )?;
        let behaviour = if matches!(mode, Mode::Write | Mode::SideWrite) {
            TransactionBehavior::Immediate
        } else {
            TransactionBehavior::Deferred
        };
        let mut transaction = connection.transaction_with_behavior(behaviour)?;
        let outcome = work(&mut transaction);
        if outcome.is_ok() { transaction.commit() } else { transaction.rollback() }?;
        self.idle.lock().push(connection);
        outcome
    }

    /// The lock is held until the future that this returns is dropped.
    pub(super) async fn lock(&self, name: &str) -> Result<BoxFuture<'static, ()>> {
        let file = File::create(self.path.with_added_extension(name))?;
        let mut backoff = Backoff::DATABASE;
        loop {
            match file.try_lock() {
                Ok(()) => break,
                Err(TryLockError::WouldBlock) => backoff.wait().await,
                Err(TryLockError::Error(error)) => return Err(error.into()),
            }
        }
        Ok(Box::pin(async move {
            let _locked = file;
            std::future::pending().await
        }))
    }

    fn open(&self) -> Result<Connection> {
        if !self.path.exists() {
            let _ = files::create(&self.path, &[], files::PRIVATE);
        }
        let connection = Connection::open(&self.path)?;
        connection.busy_timeout(Duration::from_secs(30))?;
        connection.set_prepared_statement_cache_capacity(64);
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16777216",
        )?;
        Ok(connection)
    }
}

impl Sql for Transaction<'_> {
    fn each(
        &mut self,
        statement: &str,
        parameters: &[Value],
        take: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        let mut statement = self.prepare_cached(&statement.replace('$', "?"))?;
        // A null has no type of its own, and PostgreSQL wants one when a backup is restored.
        let is_number: Vec<_> =
            statement.columns().map(|column| column.decl_type() == Some("BIGINT")).collect();
        let mut rows = statement.query(params_from_iter(parameters.iter().map(parameter)))?;
        while let Some(row) = rows.next()? {
            let value = |column| match row.get_ref(column)? {
                ValueRef::Integer(number) => Ok(Value::Int(Some(number))),
                ValueRef::Null if is_number[column] => Ok(Value::Int(None)),
                _ => row.get(column).map(Value::Text),
            };
            take(Row((0..is_number.len()).map(value).collect::<rusqlite::Result<_>>()?))?;
        }
        Ok(())
    }

    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

    fn has_table(&mut self, name: &str) -> Result<bool> {
        Ok(self.table_exists(None, name)?)
    }

    fn announce(&mut self) -> Result<()> {
        Ok(())
    }
}

fn parameter(value: &Value) -> &dyn ToSql {
    match value {
        Value::Int(number) => number,
        Value::Text(text) => text,
    }
}
