use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use deadpool_postgres::{Manager, Object, Pool};
use futures_util::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{AsyncMessage, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::sql::{Dialect, Mode, READERS, Row, Sql, Value};
use crate::base::files::Contents;
use crate::net::tls::client::{self, DateCheck, Trust};
use crate::net::tls::trouble;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(120);

/// The lock makes positions commit in order, so that a reader can never see a later one before an
/// earlier one. The timeout frees it if a replica vanishes while it holds it.
const BEGIN_WRITE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '30s'; SELECT pg_advisory_xact_lock(7011697)";

pub struct Postgres {
    config: Config,
    tls: MakeRustlsConnect,
    pool: Pool,
}

impl Postgres {
    pub fn new(url: &str, password: Option<String>, trust: &Trust) -> Result<Self> {
        let (mut config, tls) = connection_settings(url, password, trust)?;
        // A standby may lag, and would then bring revoked keys back.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        let pool = Pool::builder(Manager::new(config.clone(), tls.clone())).max_size(READERS + 3).build()?;
        Ok(Self { config, tls, pool })
    }

    /// Blocks, so it runs off the runtime's thread.
    pub fn run<T>(&self, mode: Mode, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        let client = wait(CONNECT_TIMEOUT, self.pool.get()).map_err(|error| {
            anyhow!("cannot connect to PostgreSQL: {error:#}{}", trouble::with_a_server(&error))
        })?;
        let mut session = Session { client, is_sound: true };
        let outcome = session.transact(mode, work);
        if !session.is_sound {
            drop(Object::take(session.client));
        }
        outcome
    }

    pub async fn listen(&self, changed: &Notify) {
        loop {
            // Requests report a database that is down.
            let _ = self.listen_once(changed).await;
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }

    async fn listen_once(&self, changed: &Notify) -> Result<()> {
        let (client, mut connection) =
            tokio::time::timeout(CONNECT_TIMEOUT, self.config.connect(self.tls.clone())).await??;
        let subscribe = async {
            client.batch_execute("LISTEN tollgate").await?;
            changed.notify_one();
            anyhow::Ok(())
        };
        let relay = async {
            let mut messages = futures_util::stream::poll_fn(|cx| connection.poll_message(cx));
            while let Some(message) = messages.next().await {
                if matches!(message?, AsyncMessage::Notification(_)) {
                    changed.notify_one();
                }
            }
            bail!("the connection closed")
        };
        tokio::try_join!(subscribe, relay).map(|((), ())| ())
    }
}

/// TLS is always verified in full. It is off for `sslmode=disable`, and by default on loopback.
pub fn connection_settings(
    url: &str,
    password: Option<String>,
    trust: &Trust,
) -> Result<(Config, MakeRustlsConnect)> {
    let url =
        url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
    let mut config: Config = url.parse().map_err(|error| anyhow!("{:#}", anyhow::Error::new(error)))?;
    let is_local = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
        Host::Unix(_) => true,
    };
    if config.get_ssl_mode() == SslMode::Prefer {
        let is_plain = config.get_hosts().iter().all(is_local)
            && config.get_hostaddrs().iter().all(IpAddr::is_loopback)
            && trust.ca_file.is_none();
        config.ssl_mode(if is_plain { SslMode::Disable } else { SslMode::Require });
    }
    if let Some(password) = password {
        config.password(password);
    }
    // For each host, so that one that has vanished leaves time for the next.
    config.connect_timeout(config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT / 3));
    config
        .application_name("tollgate")
        .keepalives_idle(Duration::from_secs(30))
        .tcp_user_timeout(Duration::from_secs(30));
    let anchors = if config.get_ssl_mode() == SslMode::Disable {
        None
    } else {
        Some(trust.anchors(&mut Contents::default())?)
    };
    let tls = MakeRustlsConnect::new(client::config(anchors, None, Arc::default(), DateCheck::Usual)?);
    Ok((config, tls))
}

struct Session {
    client: Object,
    /// False once the connection may be in the middle of something.
    is_sound: bool,
}

impl Session {
    fn transact<T>(&mut self, mode: Mode, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        match mode {
            Mode::Statement | Mode::Note => return work(self),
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
