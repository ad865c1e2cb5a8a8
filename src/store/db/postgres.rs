//! The store's database on PostgreSQL.

use std::time::Duration;

use anyhow::{Context, Result};
use deadpool_postgres::{Manager, ManagerConfig, Object, Pool};
use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::types::{ToSql, Type};
use tokio_util::task::AbortOnDropHandle;

use super::postgres_server::{CONNECT_TIMEOUT, PostgresServer, cannot_connect};
use super::sql::{Dialect, Mode, READERS, Row, Sql, Value};
use crate::base::backoff::Backoff;

const STATEMENT_TIMEOUT: Duration = Duration::from_secs(120);

/// The lock makes positions commit in order, so that a reader can never see a later one before an
/// earlier one. The timeout frees it if a replica vanishes while it holds it.
const BEGIN_WRITE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '30s'; SELECT pg_advisory_xact_lock(7011697)";

pub struct Postgres {
    server: PostgresServer,
    pool: Pool,
}

impl Postgres {
    pub fn new(mut server: PostgresServer) -> Result<Self> {
        // A standby may lag, and would then bring revoked keys back.
        server.config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        let manager = Manager::from_connect(server.config.clone(), server.clone(), ManagerConfig::default());
        Ok(Self { server, pool: Pool::builder(manager).max_size(READERS + 3).build()? })
    }

    /// Blocks, so it runs off the runtime's thread.
    pub fn run<T>(&self, mode: Mode, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        let client = wait(CONNECT_TIMEOUT, self.pool.get()).map_err(cannot_connect)?;
        let mut session = Session { client, is_sound: true };
        let outcome = session.transact(mode, work);
        if !session.is_sound {
            drop(Object::take(session.client));
        }
        outcome
    }

    pub async fn listen(&self, changed: &Notify) {
        self.server.listen("tollgate", changed).await;
    }

    /// Resolves once this replica has the lock, with a future that resolves when it has lost it.
    pub(super) async fn lock(&self, number: i64) -> Result<BoxFuture<'static, ()>> {
        let (client, connection) = self.server.connect().await?;
        let connection = AbortOnDropHandle::new(tokio::spawn(connection));
        // The lock must not outlast a replica that hangs or vanishes. PostgreSQL before 14 lacks the second setting.
        client
            .batch_execute(
                "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 3; SET tcp_keepalives_count = 3",
            )
            .await?;
        let _ = client.batch_execute("SET idle_session_timeout = '15s'").await;
        // A statement that waited for the lock would hold a snapshot, and keep the database from tidying up.
        let mut backoff = Backoff::DATABASE;
        while !client.query_one("SELECT pg_try_advisory_lock($1)", &[&number]).await?.try_get::<_, bool>(0)? {
            backoff.wait().await;
        }
        Ok(Box::pin(async move {
            let pings = async {
                while matches!(
                    tokio::time::timeout(CONNECT_TIMEOUT, client.batch_execute("SELECT")).await,
                    Ok(Ok(()))
                ) {
                    tokio::time::sleep(Duration::from_secs(3)).await;
                }
            };
            tokio::select! {
                () = pings => {}
                _ = connection => {}
            }
        }))
    }
}

struct Session {
    client: Object,
    /// False once the connection may be in the middle of something.
    is_sound: bool,
}

impl Session {
    fn transact<T>(&mut self, mode: Mode, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        match mode {
            Mode::Statement | Mode::SideWrite => return work(self),
            // READ WRITE, so that a pooler cannot send it to a standby.
            Mode::Snapshot | Mode::Follow => {
                self.batch("BEGIN ISOLATION LEVEL REPEATABLE READ READ WRITE")?
            }
            Mode::Write => self.batch(BEGIN_WRITE)?,
        }
        let outcome = work(self);
        if self.is_sound {
            self.batch(if outcome.is_ok() { "COMMIT" } else { "ROLLBACK" })?;
        }
        outcome
    }

    fn batch(&mut self, statements: &str) -> Result<()> {
        wait(STATEMENT_TIMEOUT, self.client.batch_execute(statements)).inspect_err(|_| self.is_sound = false)
    }
}

impl Sql for Session {
    fn each(
        &mut self,
        statement: &str,
        parameters: &[Value],
        take: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        let (types, values): (Vec<_>, Vec<_>) = parameters.iter().map(parameter).collect();
        let query = async {
            self.client.query_raw(&self.client.prepare_typed_cached(statement, &types).await?, values).await
        };
        let was_sound = std::mem::replace(&mut self.is_sound, false);
        let mut rows = std::pin::pin!(wait(STATEMENT_TIMEOUT, query)?);
        while let Some(row) = wait(STATEMENT_TIMEOUT, rows.try_next())? {
            let value = |(at, column): (usize, &tokio_postgres::Column)| match *column.type_() {
                Type::INT8 => row.try_get(at).map(Value::Int),
                _ => row.try_get(at).map(Value::Text),
            };
            take(Row(row.columns().iter().enumerate().map(value).collect::<Result<_, _>>()?))?;
        }
        self.is_sound = was_sound;
        Ok(())
    }

    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn has_table(&mut self, name: &str) -> Result<bool> {
        let found = "SELECT $1 WHERE to_regclass($1) IS NOT NULL";
        Ok(self.first(found, &[name.into()])?.is_some())
    }

    fn announce(&mut self) -> Result<()> {
        self.batch("NOTIFY tollgate")
    }
}

fn parameter(value: &Value) -> (Type, &(dyn ToSql + Sync)) {
    match value {
        Value::Int(number) => (Type::INT8, number),
        Value::Text(text) => (Type::TEXT, text),
    }
}

fn wait<T, E: std::error::Error + Send + Sync + 'static>(
    timeout: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T> {
    Ok(Handle::current()
        .block_on(tokio::time::timeout(timeout, work))
        .context("the database did not answer")??)
}
