//! `[proxy]`, for the gateway and the store alike.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use base64::Engine;
use http::HeaderValue;
use schemars::JsonSchema;
use serde::Deserialize;

use super::url::Url;
use crate::base::files;
use crate::base::settings::loader::Loader;

/// A corporate proxy that takes CONNECT.
pub struct ForwardProxy {
    pub url: Url,
    pub authorization: Option<HeaderValue>,
    pub bypass: Vec<String>,
}

impl ForwardProxy {
    pub fn carries(&self, url: &Url) -> bool {
        let is_under = |domain: &String| {
            url.host().strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        };
        !self.bypass.iter().any(is_under)
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    /// The corporate proxy, such as `http://proxy.example.com:3128`.
    url: Url,
    /// For Basic authentication.
    username: Option<String>,
    /// Holds that user's password.
    password_file: Option<PathBuf>,
    /// Hosts that are reached directly, each with its subdomains.
    #[serde(default)]
    bypass: Vec<String>,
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
        let bypass =
            self.bypass.iter().map(|host| host.trim_start_matches(['*', '.']).to_ascii_lowercase()).collect();
        Ok(ForwardProxy { url: self.url.clone(), authorization: authorization.transpose()?, bypass })
    }
}
