//! `[auth_store]`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::{Period, Size};
use crate::base::watched::{self, Watched};
use crate::net::client::Dialer;
use crate::net::client::url::{Remote, Url};
use crate::net::tls::client::DateCheck;

/// Where the records come from.
pub enum AuthStore {
    File(PathBuf),
    Feed(Arc<FeedConfig>),
}

pub struct FeedConfig {
    pub url: reqwest::Url,
    /// The configured URL, fit for a log.
    pub name: String,
    pub http: Arc<Watched<reqwest::Client>>,
    pub token: Option<Arc<Watched<String>>>,
    pub max_stale: Duration,
    pub poll_interval: Duration,
    pub is_metered: bool,
    pub takes_central_limits: bool,
    pub max_keys: u64,
    pub max_page: Size,
}

impl FeedConfig {
    /// A static file takes no reports.
    pub fn is_file(&self) -> bool {
        self.url.path().ends_with(".json")
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    /// A records file, `.toml` or `.json`, in place of a store.
    pub file: Option<PathBuf>,
    /// The store, or whatever else serves the feed.
    url: Option<Url>,
    /// Holds this gateway's token.
    token_file: Option<PathBuf>,
    /// Further CAs to trust.
    ca_file: Option<PathBuf>,
    /// False trusts `ca_file` alone.
    system_roots: Option<bool>,
    /// Allows `http://` beyond loopback.
    plaintext: Option<bool>,
    /// Cut off for longer than this, the gateway answers 503.
    max_stale: Option<Period>,
    /// How often to ask a server that answers at once with nothing new.
    poll_interval: Option<Period>,
    /// Spares a link that is paid for by the byte. Changes may then take 15 minutes to arrive.
    metered: Option<bool>,
    /// False keeps the store's limits from replacing this config's.
    central_limits: Option<bool>,
    /// The most keys that the replica takes.
    max_keys: Option<u64>,
    /// The largest page that the feed may send.
    max_page: Option<Size>,
    /// Asks the cloud about keys that are not in the records.
    pub(super) verify: Option<super::verify::Raw>,
}

impl Raw {
    pub(super) fn build(&self, loader: &mut Loader<'_>, dialer: &Dialer) -> Option<AuthStore> {
        let place = KeyPath::of("auth_store");
        match (&self.file, &self.url) {
            (Some(file), None) => {
                let for_a_store = [
                    ("token_file", self.token_file.is_some()),
                    ("ca_file", self.ca_file.is_some()),
                    ("system_roots", self.system_roots.is_some()),
                    ("plaintext", self.plaintext.is_some()),
                    ("max_stale", self.max_stale.is_some()),
                    ("poll_interval", self.poll_interval.is_some()),
                    ("metered", self.metered.is_some()),
                    ("central_limits", self.central_limits.is_some()),
                    ("max_keys", self.max_keys.is_some()),
                    ("max_page", self.max_page.is_some()),
                ];
                for (key, _) in for_a_store.into_iter().filter(|(_, is_set)| *is_set) {
                    loader
                        .document
                        .problem(&place.at(key), format!("`{key}` goes with `url`, not with `file`"));
                }
                Some(AuthStore::File(loader.path(file)))
            }
            (None, Some(url)) => self.feed(loader, dialer, &place, url).map(AuthStore::Feed),
            (Some(_), Some(_)) => {
                loader.document.check(&place.at("url"), Err("choose one of `url` and `file`"))
            }
            (None, None) => {
                loader.document.lacks(&place, "[auth_store] needs a `url` or a `file`");
                None
            }
        }
    }

    fn feed(
        &self,
        loader: &mut Loader<'_>,
        dialer: &Dialer,
        place: &KeyPath,
        url: &Url,
    ) -> Option<Arc<FeedConfig>> {
        let remote = Remote {
            url,
            plaintext: self.plaintext == Some(true),
            ca_file: &self.ca_file,
            system_roots: self.system_roots,
        };
        let trust = remote.trust(loader, place, "url");
        let http = dialer.clone().watch(trust, DateCheck::Lenient);
        let http = loader.document.check(&place.at("ca_file"), http);
        let token = self.token_file.as_ref().map(|path| watched::secret(loader.path(path)));
        let token = loader.document.check(&place.at("token_file"), token.transpose());
        if self.metered == Some(true) && self.poll_interval.is_some() {
            loader.document.problem(
                &place.at("poll_interval"),
                "a metered box asks every 15 minutes, so it takes no `poll_interval`",
            );
        }
        let is_file = url.0.path().ends_with(".json");
        Some(Arc::new(FeedConfig {
            url: if is_file { url.0.clone() } else { url.join("/api/v1/feed") },
            name: url.to_string(),
            http: http?,
            token: token?,
            max_stale: self.max_stale.unwrap_or(Period::secs(30 * 86_400)).0,
            poll_interval: self.poll_interval.unwrap_or(Period::secs(5)).0,
            is_metered: self.metered == Some(true),
            takes_central_limits: self.central_limits != Some(false),
            max_keys: self.max_keys.unwrap_or(1_000_000),
            max_page: self.max_page.unwrap_or(Size::mib(32)),
        }))
    }
}
