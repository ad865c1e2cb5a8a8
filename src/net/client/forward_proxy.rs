//! `[proxy]`, for the gateway and the store alike.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Result, ensure};
use base64::Engine;
use http::HeaderValue;
use http::uri::Authority;
use schemars::JsonSchema;
use serde::Deserialize;

use super::url::Url;
use crate::base::files;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::Network;
use crate::base::text::from_text;

/// A corporate proxy that takes CONNECT.
pub struct ForwardProxy {
    pub url: Url,
    pub authorization: Option<HeaderValue>,
    bypass: Vec<Bypass>,
}

impl ForwardProxy {
    pub fn carries(&self, url: &Url) -> bool {
        !self.bypass.iter().any(|bypass| bypass.covers(url))
    }
}

/// `*`, a range of addresses, or a host with its subdomains and an optional port.
#[derive(Clone)]
enum Bypass {
    All,
    Range(Network),
    Host { name: String, port: Option<u16> },
}

impl Bypass {
    fn covers(&self, url: &Url) -> bool {
        match self {
            Self::All => true,
            Self::Range(range) => url.host().parse().is_ok_and(|address| range.contains(address)),
            Self::Host { name, port } => {
                port.is_none_or(|port| port == url.port())
                    && url
                        .host()
                        .strip_suffix(name)
                        .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
            }
        }
    }
}

impl FromStr for Bypass {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text == "*" {
            return Ok(Self::All);
        }
        if let Ok(range) = text.parse() {
            return Ok(Self::Range(range));
        }
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._:[]".contains(c);
        let host = text.trim_start_matches(['*', '.']);
        let host = host.parse::<Authority>().ok().filter(|host| host.as_str().chars().all(is_plain));
        let expected = r#"each entry is one host, such as "example.com" or "mes:8443", one range, such as "10.0.0.0/8", or "*""#;
        let host = host.ok_or(expected)?;
        let name = host.host().trim_matches(['[', ']']).to_ascii_lowercase();
        Ok(Self::Host { name, port: host.port_u16() })
    }
}

from_text!(Bypass);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    /// The corporate proxy, such as `http://proxy.example.com:3128`.
    url: Url,
    /// For Basic authentication.
    username: Option<String>,
    /// Holds that user's password.
    password_file: Option<PathBuf>,
    /// What is reached directly: hosts with their subdomains, `HOST:PORT`, ranges of addresses, or `*`.
    #[serde(default)]
    bypass: Vec<Bypass>,
}

impl Raw {
    pub(super) fn build(&self, loader: &Loader<'_>) -> Result<ForwardProxy> {
        ensure!(
            !self.url.is_tls() && self.url.is_bare_origin(),
            "a proxy's URL is http://HOST:PORT; TLS runs inside its tunnels"
        );
        ensure!(
            self.username.is_some() == self.password_file.is_some(),
            "`username` and `password_file` go together"
        );
        let authorization =
            self.username.as_ref().zip(self.password_file.as_ref()).map(|(username, path)| {
                let login = format!("{username}:{}", files::read_secret(&loader.path(path))?);
                let mut value = HeaderValue::try_from(format!(
                    "Basic {}",
                    base64::engine::general_purpose::STANDARD.encode(login)
                ))?;
                value.set_sensitive(true);
                anyhow::Ok(value)
            });

        Ok(ForwardProxy {
            url: self.url.clone(),
            authorization: authorization.transpose()?,
            bypass: self.bypass.clone(),
        })
    }
}
