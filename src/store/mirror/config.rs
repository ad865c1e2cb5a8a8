//! `[mirror]`.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use jiff::tz::TimeZone;
use schemars::JsonSchema;
use serde::Deserialize;

use super::kind::Kind;
use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::Period;
use crate::base::text::from_text;
use crate::net::tls::client::Trust;
use crate::store::db::postgres_server::PostgresServer;

pub struct MirrorConfig {
    pub source: SourceLocation,
    pub interval: Duration,
    pub channel: Option<String>,
    pub time_zone: Option<TimeZone>,
    pub queries: Vec<(Kind, String)>,
    pub max_removed: Percent,
    /// The store's own settings of these names.
    pub grace: Duration,
    pub keep_changes: i64,
}

pub enum SourceLocation {
    Sqlite(PathBuf),
    Postgres(Box<PostgresServer>),
}

#[derive(Clone, Copy)]
pub struct Percent(pub f64);

impl FromStr for Percent {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim().strip_suffix('%').and_then(|number| number.trim().parse().ok());
        number
            .filter(|number| (0.0..=100.0).contains(number))
            .map(Self)
            .ok_or(format!("`{text}` is not a share from \"0%\" to \"100%\""))
    }
}

from_text!(Percent);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    /// The vendor's database: a `postgres://` URL, or `sqlite:FILE`.
    database: String,
    /// Holds PostgreSQL's password.
    password_file: Option<PathBuf>,
    /// Further CAs to trust for PostgreSQL.
    ca_file: Option<PathBuf>,
    /// The pause between two rounds.
    interval: Option<Period>,
    /// A NOTIFY on this channel starts a round at once.
    channel: Option<String>,
    /// How to read times that have no zone, such as "Europe/Berlin"; UTC by default.
    time_zone: Option<String>,
    /// A query whose columns are a tenant's fields.
    tenants: Option<String>,
    /// A query whose columns are a key's fields.
    keys: Option<String>,
    /// A query whose columns are a revoked token's fields.
    revoked_tokens: Option<String>,
    /// A round that would remove more than this share of the rows withholds those removals.
    max_removed: Option<Percent>,
}

impl Raw {
    pub(crate) fn build(
        &self,
        loader: &mut Loader<'_>,
        grace: Duration,
        keep_changes: i64,
    ) -> Option<MirrorConfig> {
        let place = KeyPath::of("mirror");
        let queries = self.queries();
        if queries.is_empty() {
            loader.document.lacks(&place, "[mirror] needs a query: `tenants`, `keys` or `revoked_tokens`");
        }
        if self.channel.as_ref().is_some_and(|channel| !(1..64).contains(&channel.len())) {
            loader.document.problem(&place.at("channel"), "a channel's name is 1 to 63 bytes long");
        }
        let zone = |name: &String| {
            TimeZone::get(name).map_err(|_| format!("this system knows no time zone `{name}`; write one such as \"Europe/Berlin\", and install tzdata"))
        };
        let time_zone =
            loader.document.check(&place.at("time_zone"), self.time_zone.as_ref().map(zone).transpose());
        let source = self.source(loader);
        Some(MirrorConfig {
            source: loader.document.check(&place.at("database"), source)?,
            interval: self.interval.unwrap_or(Period::secs(2)).0,
            channel: self.channel.clone(),
            time_zone: time_zone?,
            queries,
            max_removed: self.max_removed.unwrap_or(Percent(25.0)),
            grace,
            keep_changes,
        })
    }

    pub fn queries(&self) -> Vec<(Kind, String)> {
        let queries = [
            (Kind::Tenants, &self.tenants),
            (Kind::Keys, &self.keys),
            (Kind::RevokedTokens, &self.revoked_tokens),
        ];
        queries.into_iter().filter_map(|(kind, query)| Some((kind, query.clone()?))).collect()
    }

    fn source(&self, loader: &Loader<'_>) -> Result<SourceLocation> {
        match self.database.split_once(':') {
            Some(("sqlite", file)) if !file.is_empty() => {
                let is_alone =
                    self.password_file.is_none() && self.ca_file.is_none() && self.channel.is_none();
                ensure!(is_alone, "`password_file`, `ca_file` and `channel` are for PostgreSQL");
                Ok(SourceLocation::Sqlite(loader.path(Path::new(file.strip_prefix("//").unwrap_or(file)))))
            }
            Some(("postgres" | "postgresql", _)) => {
                let password = self.password_file.as_ref().map(|path| loader.path(path));
                let trust = Trust {
                    ca_file: self.ca_file.as_ref().map(|path| loader.path(path)),
                    system_roots: true,
                };
                Ok(SourceLocation::Postgres(PostgresServer::new(&self.database, password, &trust)?.into()))
            }
            _ => bail!("`database` is \"sqlite:FILE\" or \"postgres://USER@HOST/DATABASE\""),
        }
    }
}
