//! `[upstreams.NAME]`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::header::{AUTHORIZATION, HOST, HeaderName, HeaderValue};
use http::uri::{Authority, Scheme};
use rustls::ClientConfig;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::base::files::Contents;
use crate::base::name::Name;
use crate::base::secret::Digest;
use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::Period;
use crate::base::watched::Watched;
use crate::net::client::Dialer;
use crate::net::client::url::{Remote, Url};
use crate::net::headers::is_for_framing;
use crate::net::tls::CertFiles;
use crate::net::tls::client::{self, DateCheck, Trust};

pub struct UpstreamConfig {
    pub name: Name,
    pub url: Url,
    pub dialer: Dialer,
    pub scheme: Scheme,
    pub authority: Authority,
    pub host_header: HeaderValue,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub rewrite_answers: bool,
    pub protocol: Protocol,
    pub compress: Compress,
    pub timeout: Duration,
    pub connect_timeout: Duration,
    pub idle_timeout: Duration,
    pub max_connection_age: Duration,
    pub ping_interval: Duration,
    pub tls: Option<Arc<Watched<UpstreamTls>>>,
    pub strip_credential: bool,
    pub own_credential: Option<(HeaderName, Arc<Watched<HeaderValue>>)>,
    /// Of its table and of `[proxy]`.
    digest: Digest,
}

pub struct UpstreamTls {
    pub anonymous: ClientConfig,
    /// With the gateway's client certificate, where it has one.
    pub identified: Option<ClientConfig>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    #[default]
    Auto,
    Http1,
    Http2,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Compress {
    #[default]
    None,
    Gzip,
}

impl UpstreamConfig {
    /// Whether nothing about it was edited, its certificates included.
    pub fn is_like(&self, other: &Self) -> bool {
        let certificates = |config: &Self| config.tls.as_ref().map(|tls| tls.content());
        self.digest == other.digest && certificates(self) == certificates(other)
    }

    pub fn refresh_files(&self) {
        if let Some(tls) = &self.tls {
            tls.refresh();
        }
        if let Some((_, value)) = &self.own_credential {
            value.refresh();
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    /// The cloud's scheme, host and port, and any base path to put before each request's.
    pub url: Url,
    /// Added to every request, in place of any that the client sent.
    #[serde(default)]
    headers: BTreeMap<String, String>,
    /// Makes `Location` and cookies in answers name the gateway, not the cloud.
    #[serde(default)]
    rewrite_answers: bool,
    /// `auto` takes HTTP/2 where TLS offers it.
    #[serde(default)]
    protocol: Protocol,
    /// Compresses request bodies that are worth it, for as long as the cloud takes them.
    #[serde(default)]
    compress: Compress,
    /// How long the cloud may stay silent, before or during its answer.
    timeout: Option<Period>,
    /// How long DNS, TCP and TLS may take together.
    connect_timeout: Option<Period>,
    /// How long an unused connection is kept.
    idle_timeout: Option<Period>,
    /// How long a connection takes new requests, so that traffic follows DNS.
    max_connection_age: Option<Period>,
    /// How long an HTTP/2 connection may be silent before it is pinged.
    ping_interval: Option<Period>,
    /// Further CAs to trust.
    ca_file: Option<PathBuf>,
    /// False trusts `ca_file` alone.
    system_roots: Option<bool>,
    /// Allows `http://` beyond loopback.
    #[serde(default)]
    plaintext: bool,
    /// The gateway's client certificate; never shown on a public route.
    client_cert_file: Option<PathBuf>,
    /// The client certificate's key.
    client_key_file: Option<PathBuf>,
    /// Keeps the caller's credential from the cloud.
    #[serde(default)]
    strip_credential: bool,
    /// Holds the whole header value that is sent in place of the caller's credential.
    credential_file: Option<PathBuf>,
    /// The header for `credential_file`; `Authorization` by default.
    credential_header: Option<String>,
}

impl Raw {
    pub(super) fn build(
        &self,
        loader: &mut Loader<'_>,
        dialer: &Dialer,
        name: &Name,
    ) -> Option<Arc<UpstreamConfig>> {
        let place = KeyPath::of("upstreams").at(name);
        let Self { url, plaintext, ca_file, system_roots, .. } = self;
        let trust = Remote { url, plaintext: *plaintext, ca_file, system_roots: *system_roots }
            .trust(loader, &place, "url");
        let tls = self.tls(loader, trust);
        let tls = loader.document.check(&place, tls);
        let own_credential = self.own_credential(loader);
        let own_credential = loader.document.check(&place.at("credential_file"), own_credential);
        let mut headers = self.headers(loader, &place.at("headers"));
        let host = headers.extract_if(.., |(name, _)| *name == HOST).last().map(|(_, host)| host);
        let (authority, host_header) = loader.document.check(&place.at("url"), authority(url, host))?;

        let length = |written: Option<Period>, seconds| written.unwrap_or(Period::secs(seconds)).0;
        let timeout = length(self.timeout, 30);
        if self.connect_timeout.is_some_and(|connect| connect.0 > timeout) {
            loader.document.has_no_effect(
                &place.at("connect_timeout"),
                "Connecting ends at `timeout`, which is shorter.",
                "Lower it, or raise `timeout`.",
            );
        }
        if self.ping_interval.is_some() && self.protocol == Protocol::Http1 {
            loader.document.has_no_effect(&place.at("ping_interval"), "Only HTTP/2 has pings.", "Remove it.");
        }
        Some(Arc::new(UpstreamConfig {
            name: name.clone(),
            url: url.clone(),
            dialer: dialer.clone(),
            scheme: if url.is_tls() { Scheme::HTTPS } else { Scheme::HTTP },
            authority,
            host_header,
            headers,
            rewrite_answers: self.rewrite_answers,
            protocol: self.protocol,
            compress: self.compress,
            timeout,
            connect_timeout: length(self.connect_timeout, 10).min(timeout),
            idle_timeout: length(self.idle_timeout, 50),
            max_connection_age: length(self.max_connection_age, 300),
            ping_interval: length(self.ping_interval, 10),
            tls: tls?,
            strip_credential: self.strips(),
            own_credential: own_credential?,
            digest: loader.document.digest(&[place, KeyPath::of("proxy")]),
        }))
    }

    pub(super) fn strips(&self) -> bool {
        self.strip_credential || self.credential_file.is_some()
    }

    fn headers(&self, loader: &mut Loader<'_>, table: &KeyPath) -> Vec<(HeaderName, HeaderValue)> {
        let header = |name: &str, value: &str| {
            let name = HeaderName::try_from(name).ok().context("this is not a header's name")?;
            ensure!(name != AUTHORIZATION, "secrets come from files: use `credential_file`");
            ensure!(
                !is_for_framing(name.as_str()) && !name.as_str().starts_with("x-tollgate-"),
                "the gateway sets this header itself"
            );
            Ok((
                name,
                value
                    .trim()
                    .try_into()
                    .ok()
                    .context("a header's value cannot hold a line break or control character")?,
            ))
        };
        self.headers
            .iter()
            .filter_map(|(name, value)| loader.document.check(&table.at(&**name), header(name, value)))
            .collect()
    }

    fn tls(&self, loader: &Loader<'_>, trust: Option<Trust>) -> Result<Option<Arc<Watched<UpstreamTls>>>> {
        let files = (&self.client_cert_file, &self.client_key_file);
        ensure!(
            files.0.is_some() == files.1.is_some(),
            "`client_cert_file` and `client_key_file` go together"
        );
        let pair = files.0.as_ref().zip(files.1.as_ref());
        let pair =
            pair.map(|(cert, key)| CertFiles { cert_file: loader.path(cert), key_file: loader.path(key) });
        let Some(trust) = trust else {
            ensure!(pair.is_none(), "a client certificate needs an https:// URL");
            return Ok(None);
        };
        let paths = pair.iter().flat_map(CertFiles::paths).chain(trust.ca_file.clone()).collect();
        let clock = loader.clock.clone();
        let load = move |files: &mut Contents| {
            let anchors = Some(trust.anchors(files)?);
            let identity = pair.as_ref().map(|pair| pair.load(files)).transpose()?;
            let identified = identity.map(|identity| {
                client::config(anchors.clone(), Some(identity), clock.clone(), DateCheck::Usual)
            });
            Ok(UpstreamTls {
                identified: identified.transpose()?,
                anonymous: client::config(anchors, None, clock.clone(), DateCheck::Usual)?,
            })
        };
        Watched::load(paths, load).map(Some)
    }

    fn own_credential(&self, loader: &Loader<'_>) -> Result<Option<(HeaderName, Arc<Watched<HeaderValue>>)>> {
        let Some(path) = self.credential_file.as_ref().map(|path| loader.path(path)) else {
            ensure!(self.credential_header.is_none(), "`credential_header` needs a `credential_file`");
            return Ok(None);
        };
        let name = self.credential_header.as_ref().map_or(Ok(AUTHORIZATION), HeaderName::try_from);
        let name = name.context("`credential_header` is not a header's name")?;
        let value = Watched::load(vec![path.clone()], move |files| {
            let mut value = HeaderValue::try_from(files.secret(&path)?)?;
            value.set_sensitive(true);
            Ok(value)
        });
        Ok(Some((name, value?)))
    }
}

fn authority(url: &Url, host: Option<HeaderValue>) -> Result<(Authority, HeaderValue)> {
    ensure!(
        url.0.query().is_none() && url.0.fragment().is_none(),
        "an upstream's URL can have a base path, but no `?` or `#`: use \"{url}\""
    );
    let host = host.map_or_else(|| url.0.authority().parse(), Ok)?;
    Ok((host.as_bytes().try_into().context("`Host` in `headers` is not a host and port")?, host))
}
