//! The store's config file.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use schemars::JsonSchema;
use serde::Deserialize;

use super::db::postgres_server::PostgresServer;
use super::db::{Location, Postgres};
use super::mirror::config::{self as mirror, MirrorConfig};
use crate::auth::identity;
use crate::auth::identity::config::IssuerConfig;
use crate::auth::policy::lockout;
use crate::base::name::Name;
use crate::base::secret::Digest;
use crate::base::settings::document::{Invalid, KeyPath};
use crate::base::settings::loader::{Loader, read};
use crate::base::settings::units::{Period, Wait};
use crate::base::warning::Warning;
use crate::base::watched::{self, Watched};
use crate::base::{files, log};
use crate::net::client::url::Url;
use crate::net::client::{Dialer, forward_proxy};
use crate::net::server::config::Listener;
use crate::net::server::{self, ClientLimits};
use crate::net::tls::CertFiles;
use crate::net::tls::client::Trust;

pub struct Config {
    pub(super) settings: Settings,
    pub database: Location,
    pub(super) listeners: Vec<Listener>,
    pub doubts: Vec<Warning>,
}

impl Config {
    pub fn mirror(&self) -> Option<Arc<MirrorConfig>> {
        self.settings.mirror.clone()
    }
}

pub(super) struct Settings {
    pub operator_token: Arc<Watched<Digest>>,
    pub grace: Duration,
    pub keep_changes: i64,
    pub audit_retention: Option<Duration>,
    pub page_size: i64,
    pub mirror: Option<Arc<MirrorConfig>>,
    pub lockout: lockout::Rules,
    pub log: log::Settings,
    pub issuers: Vec<IssuerConfig>,
    pub client_limits: ClientLimits,
}

/// A store's config file, `store.toml`.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Raw {
    /// `sqlite:FILE`, or a `postgres://` URL.
    database: Option<String>,
    /// Holds PostgreSQL's password.
    database_password_file: Option<PathBuf>,
    /// Further CAs to trust for PostgreSQL.
    database_ca_file: Option<PathBuf>,
    /// Holds the token that manages everything.
    operator_token_file: Option<PathBuf>,
    /// How long a tenant is served after first becoming `past_due` or `unpaid`.
    grace: Option<Wait>,
    /// A gateway that is further behind than this many changes is sent everything again.
    keep_changes: Option<NonZeroU32>,
    /// Entries of the audit log are deleted once they are this old. By default they are kept.
    audit_retention: Option<Period>,
    /// The most records in one page of the feed.
    page_size: Option<NonZeroU32>,
    /// Who signs tenant admins' JWTs.
    issuers: BTreeMap<Name, identity::config::Raw>,
    /// Follows keys and subscriptions in the vendor's own database.
    mirror: Option<mirror::Raw>,
    proxy: Option<forward_proxy::Raw>,
    log: log::Settings,
    listeners: Vec<server::config::Raw>,
    lockout: lockout::Rules,
    input: ClientLimits,
}

/// Whether the file is a store's config and not a gateway's.
pub fn is_for_a_store(path: &Path) -> bool {
    let table = files::read_text(path).ok().and_then(|text| text.parse::<toml::Table>().ok());
    table.is_some_and(|table| table.contains_key("operator_token_file"))
}

pub fn load(path: &Path) -> Result<Config, Invalid> {
    let text = read(path)?;
    let mut loader = loader(path, &text)?;
    let written: Raw = loader.document.read()?;
    loader.require(
        written.operator_token_file.is_some(),
        "operator_token_file",
        "there is no `operator_token_file`",
    );
    written.input.check(&mut loader.document);
    if written.log.access {
        loader.document.problem(
            &KeyPath::of("log").at("access"),
            "the store has no access log; its audit log holds every change",
        );
    }
    let listeners = server::config::build(&mut loader, &written.listeners);
    let dialer = Dialer::configured(&mut loader, written.proxy.as_ref());
    let issuers = identity::config::build(&mut loader, &dialer, &written.issuers);
    let grace = written.grace.map_or(Duration::from_secs(7 * 86_400), |grace| grace.0);
    let keep_changes = written.keep_changes.map_or(100_000, |count| count.get().into());
    let mirror = written.mirror.as_ref().and_then(|mirror| mirror.build(&mut loader, grace, keep_changes));
    let database = written.database(&loader);
    let database = loader.document.check(&KeyPath::of("database"), database);
    let operator_token = written.operator_token_file.as_ref().and_then(|path| {
        let token = watched::token_hash(loader.path(path));
        loader.document.check(&KeyPath::of("operator_token_file"), token)
    });
    let config = database.zip(operator_token).map(|(database, operator_token)| Config {
        settings: Settings {
            operator_token,
            grace,
            keep_changes,
            mirror: mirror.map(Arc::new),
            page_size: written.page_size.map_or(2000, |count| count.get().into()),
            audit_retention: written.audit_retention.map(|period| period.0),
            lockout: written.lockout,
            log: written.log,
            issuers,
            client_limits: written.input,
        },
        database,
        listeners,
        doubts: loader.document.doubts(),
    });
    loader.document.finish(config)
}

pub fn certificates(path: &Path) -> Result<Vec<CertFiles>, Invalid> {
    let text = read(path)?;
    let mut loader = loader(path, &text)?;
    let written: Raw = loader.document.read()?;
    Ok(written.listeners.iter().filter_map(|listener| listener.pair(&loader)).collect())
}

pub fn database(path: &Path) -> Result<Location, Invalid> {
    let text = read(path)?;
    let mut loader = loader(path, &text)?;
    let written: Raw = loader.document.read()?;
    let database = written.database(&loader);
    let database = loader.document.check(&KeyPath::of("database"), database);
    loader.document.finish(database)
}

/// How a command on the store's own host reaches it.
pub struct LocalAccess {
    pub url: Url,
    pub token_file: PathBuf,
    /// The listener's own certificate, which is trusted whatever names it has.
    pub ca_file: Option<PathBuf>,
}

/// Reads no file that the config names.
pub fn mirrored_kinds(path: &Path) -> Result<Vec<&'static str>, Invalid> {
    let text = read(path)?;
    let written: Raw = loader(path, &text)?.document.read()?;
    Ok(written.mirror.iter().flat_map(|mirror| mirror.queries()).map(|(kind, _)| kind.name()).collect())
}

pub fn local_access(path: &Path) -> Result<LocalAccess> {
    let text = read(path)?;
    let mut loader = loader(path, &text)?;
    let written: Raw = loader.document.read()?;
    let listener = written.listeners.iter().find(|listener| listener.client_ca_file.is_none());
    let listener = listener
        .context("the store has no listener that a command can use; pass --store and --token-file")?;
    let mut address = listener.address.0;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let ca_file = listener.pair(&loader).map(|pair| pair.cert_file);
    let scheme = if ca_file.is_some() { "https" } else { "http" };
    Ok(LocalAccess {
        url: Url(format!("{scheme}://{address}").parse()?),
        token_file: loader.path(&written.operator_token_file.context("there is no `operator_token_file`")?),
        ca_file,
    })
}

fn loader<'a>(path: &'a Path, text: &'a str) -> Result<Loader<'a>, Invalid> {
    let mut loader = Loader::new(path, text, Arc::default())?;
    loader.unit = "tollgate-store.service";
    Ok(loader)
}

impl Raw {
    fn database(&self, loader: &Loader<'_>) -> Result<Location> {
        let url = self.database.as_deref().unwrap_or("sqlite:store.db");
        match url.split_once(':') {
            Some(("sqlite", file)) if !["", ":memory:"].contains(&file) => {
                let is_alone = self.database_password_file.is_none() && self.database_ca_file.is_none();
                ensure!(is_alone, "`database_password_file` and `database_ca_file` are for PostgreSQL");
                Ok(Location::Sqlite(loader.path(Path::new(file.strip_prefix("//").unwrap_or(file)))))
            }
            Some(("postgres" | "postgresql", _)) => {
                let password = self.database_password_file.as_ref().map(|path| loader.path(path));
                let trust = Trust {
                    ca_file: self.database_ca_file.as_ref().map(|path| loader.path(path)),
                    system_roots: true,
                };
                Ok(Location::Postgres(Postgres::new(PostgresServer::new(url, password, &trust)?)?.into()))
            }
            _ => bail!("`database` is \"sqlite:FILE\" or \"postgres://USER@HOST/DATABASE\""),
        }
    }
}

impl Settings {
    /// The kinds of record that the mirror has a query for.
    pub fn mirrored_kinds(&self) -> Vec<&'static str> {
        self.mirror.iter().flat_map(|mirror| &mirror.queries).map(|(kind, _)| kind.name()).collect()
    }
}
