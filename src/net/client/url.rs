//! What every table with a URL has in common.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;

use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::text::from_text;
use crate::net::tls::client::Trust;

/// An `http` or `https` URL with no password in it.
#[derive(Clone, Debug, PartialEq)]
pub struct Url(pub reqwest::Url);

impl Url {
    pub fn is_tls(&self) -> bool {
        self.0.scheme() == "https"
    }

    /// The name or address, without an IPv6 address's brackets.
    pub fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default().trim_matches(['[', ']'])
    }

    pub fn port(&self) -> u16 {
        self.0.port_or_known_default().unwrap_or_default()
    }

    pub fn is_loopback(&self) -> bool {
        self.host() == "localhost" || self.host().parse().is_ok_and(|address: IpAddr| address.is_loopback())
    }

    /// Whether what is sent there could be read on the way.
    pub fn is_exposed(&self) -> bool {
        !self.is_tls() && !self.is_loopback()
    }

    /// Its path, with no slash at the end.
    pub fn base_path(&self) -> &str {
        self.0.path().trim_end_matches('/')
    }

    /// The URL with `path` added to its own.
    pub fn join(&self, path: &str) -> reqwest::Url {
        let mut url = self.0.clone();
        url.set_path(&format!("{}{path}", self.base_path()));
        url
    }

    pub fn is_bare_origin(&self) -> bool {
        self.0.path() == "/" && self.0.query().is_none()
    }
}

impl FromStr for Url {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        match reqwest::Url::parse(text) {
            Ok(url) if !url.username().is_empty() || url.password().is_some() => {
                Err("a URL cannot hold a user name or password; secrets come from files".into())
            }
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Self(url)),
            _ => Err("expected a URL, such as \"https://api.example.com\"".into()),
        }
    }
}

from_text!(Url);

impl fmt::Display for Url {
    /// Leaves out the query, which may hold a secret.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.0.origin().ascii_serialization(), self.base_path())
    }
}

/// A table's `url`, `plaintext`, `ca_file` and `system_roots`.
pub struct Remote<'a> {
    pub url: &'a Url,
    pub plaintext: bool,
    pub ca_file: &'a Option<PathBuf>,
    pub system_roots: Option<bool>,
}

impl Remote<'_> {
    /// Whom to believe; nobody where the URL is plain HTTP.
    pub fn trust(&self, loader: &mut Loader<'_>, table: &KeyPath, url_key: &str) -> Option<Trust> {
        if self.url.is_exposed() && !self.plaintext {
            let message = "plain http:// would show credentials to the network; use https://, or set `plaintext = true`";
            loader.document.problem(&table.at(url_key), message);
        }
        if !self.url.is_tls() && (self.ca_file.is_some() || self.system_roots.is_some()) {
            loader.document.problem(&table.at(url_key), "`ca_file` and `system_roots` need an https:// URL");
        }
        let ca_file = self.ca_file.as_ref().map(|path| loader.path(path));
        self.url.is_tls().then_some(Trust { ca_file, system_roots: self.system_roots.unwrap_or(true) })
    }
}
