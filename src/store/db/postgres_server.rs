//! Reaching a PostgreSQL server: the store's own, or a vendor's.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{AsyncMessage, Client, Config, Socket};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::base::backoff::Backoff;
use crate::base::files::{self, Contents};
use crate::net::tls::client::{self, DateCheck, Trust};
use crate::net::tls::trouble;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub type Connection =
    tokio_postgres::Connection<Socket, <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream>;

#[derive(Clone)]
pub struct PostgresServer {
    pub(super) config: Config,
    tls: MakeRustlsConnect,
    /// Read for each connection, since passwords are rotated.
    password_file: Option<PathBuf>,
}

impl PostgresServer {
    /// TLS is always verified in full. It is off for `sslmode=disable`, and by default on loopback.
    pub fn new(url: &str, password_file: Option<PathBuf>, trust: &Trust) -> Result<Self> {
        let url = url
            .replace("sslmode=verify-full", "sslmode=require")
            .replace("sslmode=verify-ca", "sslmode=require");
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
        let server = Self { config, tls, password_file };
        server.with_password()?;
        Ok(server)
    }

    fn with_password(&self) -> Result<Config> {
        let mut config = self.config.clone();
        if let Some(path) = &self.password_file {
            config.password(files::read_secret(path)?);
        }
        Ok(config)
    }

    pub async fn connect(&self) -> Result<(Client, Connection)> {
        let config = self.with_password()?;
        let connecting = tokio::time::timeout(CONNECT_TIMEOUT, config.connect(self.tls.clone()));
        connecting
            .await
            .context("no answer in time")
            .and_then(|connected| Ok(connected?))
            .map_err(cannot_connect)
    }

    /// Passes on each NOTIFY, and each new connection, since one may have been missed. It never returns.
    pub async fn listen(&self, channel: &str, changed: &Notify) {
        let mut backoff = Backoff::DATABASE;
        loop {
            // Whoever reads the database reports that it is down.
            let _ = self.listen_once(channel, changed).await;
            backoff.wait().await;
        }
    }

    async fn listen_once(&self, channel: &str, changed: &Notify) -> Result<()> {
        let (client, mut connection) = self.connect().await?;
        let subscribe = async {
            client.batch_execute(&format!("LISTEN \"{}\"", channel.replace('"', "\"\""))).await?;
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

impl deadpool_postgres::Connect for PostgresServer {
    fn connect(&self, _: &Config) -> BoxFuture<'_, Result<(Client, JoinHandle<()>), tokio_postgres::Error>> {
        Box::pin(async {
            // With no password, the server says what is wrong.
            let config = self.with_password().unwrap_or_else(|_| self.config.clone());
            let (client, connection) = config.connect(self.tls.clone()).await?;
            Ok((client, tokio::spawn(connection.map(drop))))
        })
    }
}

pub(super) fn cannot_connect(error: anyhow::Error) -> anyhow::Error {
    anyhow!("cannot connect to PostgreSQL: {error:#}{}", trouble::with_a_server(&error))
}
