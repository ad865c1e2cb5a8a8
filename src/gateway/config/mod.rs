//! `tollgate.toml` as plain values that cannot be invalid, with the certificates and secrets that it names.
//! Nothing here has a history, so a reload can replace all of it.

mod admin;
pub mod auth_store;
mod credentials;
mod fixed_answer;
mod routes;
pub mod spool;
mod unused;
pub mod upstream;
pub mod verify;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use self::auth_store::AuthStore;
use self::upstream::UpstreamConfig;
use crate::auth::identity;
use crate::auth::identity::config::IssuerConfig;
use crate::auth::identity::credential::Places;
use crate::auth::policy::limits::Limit;
use crate::auth::policy::routes::Routes;
use crate::auth::policy::{limits_config, lockout};
use crate::base::clock::Clock;
use crate::base::log;
use crate::base::name::Name;
use crate::base::secret::Digest;
use crate::base::settings::document::{Invalid, KeyPath};
use crate::base::settings::loader::{Loader, read};
use crate::base::settings::units::{Network, Period};
use crate::base::warning::Warning;
use crate::net::client::{Dialer, forward_proxy};
use crate::net::server::config::{Address, Listener};
use crate::net::server::{self, ClientLimits, ErrorFormat};

pub struct Config {
    pub state_dir: PathBuf,
    pub workers: Option<NonZeroUsize>,
    pub drain_timeout: Duration,
    pub error_format: ErrorFormat,
    pub client_limits: Arc<ClientLimits>,
    pub trusted_proxies: Vec<Network>,
    pub listeners: Vec<Listener>,
    pub admin: Option<Address>,
    pub admin_access: admin::Access,
    pub log: log::Settings,
    pub dialer: Dialer,
    /// Every file that the config names, and the listeners' certificates among them.
    pub files: Vec<PathBuf>,
    pub certificate_files: Vec<PathBuf>,
    pub auth_store: AuthStore,
    pub verify: Option<Arc<verify::VerifyConfig>>,
    pub credentials: Arc<Places>,
    pub issuers: Vec<IssuerConfig>,
    pub cors_origins: Vec<String>,
    pub upstreams: Vec<Arc<UpstreamConfig>>,
    pub limits: Vec<Limit>,
    pub lockout: lockout::Rules,
    pub spool: Arc<spool::SpoolConfig>,
    pub routes: Routes,
    pub doubts: Vec<Warning>,
    /// Of the file's text.
    pub digest: Digest,
}

impl Config {
    pub fn is_trusted_proxy(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(address))
    }
}

/// A gateway's config file, `tollgate.toml`.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Raw {
    /// Where the gateway keeps what it must remember.
    state_dir: Option<PathBuf>,
    /// Threads that serve requests; one per core by default.
    workers: Option<NonZeroUsize>,
    /// How long requests under way may take to finish after SIGTERM.
    drain_timeout: Option<Period>,
    /// The shape of a refusal's body.
    error_format: ErrorFormat,
    /// Load balancers whose `X-Forwarded-For` is believed.
    trusted_proxies: Vec<Network>,
    listeners: Vec<server::config::Raw>,
    admin: Option<admin::Raw>,
    log: log::Settings,
    proxy: Option<forward_proxy::Raw>,
    auth_store: Option<auth_store::Raw>,
    credentials: Places,
    upstreams: BTreeMap<Name, upstream::Raw>,
    issuers: BTreeMap<Name, identity::config::Raw>,
    cors: Option<routes::Cors>,
    limits: BTreeMap<Name, limits_config::Raw>,
    lockout: lockout::Rules,
    spool: spool::Raw,
    input: ClientLimits,
    routes: Vec<routes::Raw>,
}

/// Problems are left in the loader's document. The config may be used only if there are none.
pub fn build(loader: &mut Loader<'_>, path: &Path) -> Result<Option<Config>, Invalid> {
    let written = Raw::read(loader, path)?;

    loader.require(
        written.auth_store.is_some(),
        "auth_store",
        "there is no [auth_store], so no key could be checked",
    );
    loader.require(!written.upstreams.is_empty(), "upstreams", "there is no [upstreams.NAME] to forward to");
    loader.require(
        !written.routes.is_empty(),
        "routes",
        "there are no [[routes]], so every request would be refused",
    );
    if written.workers.is_some_and(|workers| workers.get() > 1024) {
        loader.document.problem(&KeyPath::of("workers"), "there can be at most 1024 workers");
    }
    written.input.check(&mut loader.document);
    credentials::check(&written.credentials, !written.issuers.is_empty(), &mut loader.document);
    let dialer = Dialer::configured(loader, written.proxy.as_ref());
    let admin_access = admin::build(loader, written.admin.as_ref());
    let listeners = server::config::build(loader, &written.listeners);
    let admin = written.admin.as_ref().map(|admin| admin.address);
    if admin.is_some_and(|admin| written.listeners.iter().any(|listener| listener.address.clashes(admin))) {
        loader.document.problem(&KeyPath::of("admin").at("address"), "a listener already has this address");
    }
    let auth_store = written.auth_store.as_ref().and_then(|store| store.build(loader, &dialer));
    let upstreams: Vec<_> = written
        .upstreams
        .iter()
        .filter_map(|(name, upstream)| upstream.build(loader, &dialer, name))
        .collect();
    let limits: Vec<_> =
        written.limits.iter().map(|(name, limit)| limit.build(&mut loader.document, name)).collect();
    let issuers = identity::config::build(loader, &dialer, &written.issuers);

    let state_dir = written.state_dir(loader);
    let mut spool = written.spool.build(loader, &state_dir);
    let routes = routes::build(loader, &written, &limits, &mut spool);
    let verify = written.auth_store.as_ref().and_then(|store| store.verify.as_ref());
    let verify = verify.and_then(|verify| verify.build(loader, &upstreams, &written.credentials, &routes));
    unused::point_out(&mut loader.document, &written, &routes, verify.as_ref().map(|verify| verify.upstream));
    let certificate_files: BTreeSet<_> =
        written.listeners.iter().filter_map(|listener| Some(listener.pair(loader)?.cert_file)).collect();
    Ok(auth_store.map(|auth_store| Config {
        admin_access,
        doubts: loader.document.doubts(),
        digest: Digest::of(loader.document.text),
        log: written.log,
        dialer,
        files: loader.named_paths(),
        certificate_files: certificate_files.into_iter().collect(),
        state_dir,
        spool: Arc::new(spool),
        workers: written.workers,
        drain_timeout: written.drain_timeout.unwrap_or(Period::secs(30)).0,
        error_format: written.error_format,
        client_limits: written.input.into(),
        trusted_proxies: written.trusted_proxies,
        lockout: written.lockout,
        credentials: written.credentials.into(),
        cors_origins: written
            .cors
            .iter()
            .flat_map(|cors| &cors.origins)
            .map(|url| url.0.origin().ascii_serialization())
            .collect(),
        issuers,
        listeners,
        admin,
        auth_store,
        verify: verify.map(Arc::new),
        upstreams,
        limits,
        routes,
    }))
}

/// The config alone, with no records.
pub fn load(path: &Path, clock: Arc<Clock>) -> Result<Config, Invalid> {
    let text = read(path)?;
    let mut loader = Loader::new(path, &text, clock)?;
    let config = build(&mut loader, path)?;
    loader.document.finish(config)
}

/// Where a config keeps things, for commands that must work while a file that it names is broken.
pub struct Locations {
    pub state_dir: PathBuf,
    pub records_file: Option<PathBuf>,
    pub verifies: bool,
    pub certificates: Vec<crate::net::tls::CertFiles>,
    pub spool_key_file: PathBuf,
    /// Their names and URLs.
    pub upstreams: Vec<(String, String)>,
}

pub fn locations(path: &Path) -> Result<Locations, Invalid> {
    let text = read(path)?;
    let mut loader = Loader::new(path, &text, Arc::default())?;
    let written = Raw::read(&mut loader, path)?;
    let locations = Locations {
        state_dir: written.state_dir(&loader),
        spool_key_file: written.spool.key_file(&loader, &written.state_dir(&loader)),
        upstreams: written
            .upstreams
            .iter()
            .map(|(name, upstream)| (name.to_string(), upstream.url.0.to_string()))
            .collect(),
        verifies: written.auth_store.as_ref().is_some_and(|store| store.verify.is_some()),
        records_file: written.auth_store.and_then(|store| store.file).map(|file| loader.path(&file)),
        certificates: written.listeners.iter().filter_map(|listener| listener.pair(&loader)).collect(),
    };
    loader.document.finish(Some(locations))
}

impl Raw {
    fn read(loader: &mut Loader<'_>, path: &Path) -> Result<Self, Invalid> {
        if loader.document.has("operator_token_file") {
            return Err(Invalid(format!(
                "{} is a store's config; start a store with `store run`",
                path.display()
            )));
        }
        loader.document.read()
    }

    fn state_dir(&self, loader: &Loader<'_>) -> PathBuf {
        loader.path(self.state_dir.as_deref().unwrap_or(Path::new("state")))
    }
}
