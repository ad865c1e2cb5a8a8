//! `[issuers.NAME]`, for the gateway and the store alike.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::claims::{ANY_TENANT, ClaimRules};
use super::introspection::{IntrospectionConfig, Style};
use super::jwk::KeySet;
use super::jwks::{JwksConfig, Origin};
use crate::auth::policy::bucket::Allowance;
use crate::base::files;
use crate::base::name::Name;
use crate::base::settings::OneOrMany;
use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::{Period, Rate, Size, Wait};
use crate::base::watched::{self, Watched};
use crate::net::client::Dialer;
use crate::net::client::url::{Remote, Url};
use crate::net::tls::client::DateCheck;

#[derive(Clone)]
pub struct IssuerConfig {
    pub rules: ClaimRules,
    pub keys: Option<KeySource>,
    pub introspection: Option<IntrospectionConfig>,
}

#[derive(Clone)]
pub enum KeySource {
    /// A JWKS file, or an HMAC secret.
    File(Arc<Watched<KeySet>>),
    Url(JwksConfig),
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Raw {
    /// What a token's `iss` must be.
    issuer: Option<String>,
    /// A token's `aud` must hold one of these.
    audience: Option<OneOrMany<String>>,
    /// Excuses absence only: a claim that is present must match.
    allow_missing: Vec<Excusable>,
    /// Claims that every access token has.
    require_claims: Vec<String>,
    /// Whom it may speak for; `"*"` is anyone. Required once there are several issuers.
    tenants: Option<OneOrMany<Name>>,
    /// Where its signing keys are published.
    jwks_url: Option<Url>,
    /// Finds the keys, and the introspection endpoint, through OpenID discovery under `issuer`.
    discovery: bool,
    /// Holds its signing keys.
    jwks_file: Option<PathBuf>,
    /// Holds its HMAC secret.
    secret_file: Option<PathBuf>,
    /// How the secret is written in its file.
    secret_encoding: Option<Encoding>,
    /// The longest time between two fetches of the keys.
    refresh: Option<Period>,
    /// How long the last good keys serve while they cannot be fetched.
    max_stale: Option<Period>,
    /// The largest key set.
    max_jwks: Option<Size>,
    /// Where to ask about opaque tokens, by RFC 7662.
    introspection_url: Option<Url>,
    /// Who the gateway is to the introspection endpoint.
    client_id: Option<String>,
    /// Holds that client's secret.
    client_secret_file: Option<PathBuf>,
    /// Where to ask about opaque tokens, with the token itself as the Bearer.
    token_details_url: Option<Url>,
    /// How long the answer about an opaque token is believed.
    cache_for: Option<Wait>,
    /// How many opaque tokens may be looked up.
    lookup_rate: Option<Rate>,
    /// `sub` by default. Dots lead into nested claims.
    subject_claim: Option<String>,
    /// `tenant_id` by default.
    tenant_claim: Option<String>,
    /// `role` by default; text or a list.
    role_claim: Option<String>,
    /// `scope`, `scp` or `scopes` by default.
    scope_claim: Option<String>,
    /// Gives the tier where the tenant's record has none.
    tier_claim: Option<String>,
    /// A claim that marks a super admin by being null.
    super_admin_if_null: Option<String>,
    /// A claim that marks a super admin by being true.
    super_admin_if_true: Option<String>,
    /// How far the issuer's clock and this one may differ.
    leeway: Option<Wait>,
    /// Further CAs to trust.
    ca_file: Option<PathBuf>,
    /// False trusts `ca_file` alone.
    system_roots: Option<bool>,
    /// Allows `http://` beyond loopback.
    plaintext: bool,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Excusable {
    Iss,
    Aud,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Encoding {
    #[default]
    Text,
    Base64,
    Hex,
}

impl Encoding {
    /// `openssl rand` breaks a long secret into lines.
    fn decode(self, text: &str) -> Result<Vec<u8>> {
        let joined: String = text.split_whitespace().collect();
        match self {
            Self::Text => Ok(files::one_line(text)?.into()),
            Self::Hex => hex::decode(joined).ok().context("it is not hex"),
            Self::Base64 => {
                let url_safe = joined.trim_end_matches('=').replace('+', "-").replace('/', "_");
                URL_SAFE_NO_PAD.decode(url_safe).ok().context("it is not base64")
            }
        }
    }
}

pub fn build(loader: &mut Loader<'_>, dialer: &Dialer, all: &BTreeMap<Name, Raw>) -> Vec<IssuerConfig> {
    let build = |(name, written): (&Name, &Raw)| {
        let place = KeyPath::of("issuers").at(name);
        if all.len() > 1 && written.tenants.is_none() {
            loader
                .document
                .lacks(&place, "with several issuers, each needs `tenants`: whom it may speak for, or \"*\"");
        }
        if written.refresh.is_some_and(|refresh| refresh.0 > written.max_stale() / 2) {
            loader.document.has_no_effect(
                &place.at("refresh"),
                "The keys are fetched again within half of `max_stale` anyway.",
                "Lower it, or raise `max_stale`.",
            );
        }
        let built = written.build(loader, dialer, &place, name);
        // What is left of a table with a bad key would only give misleading errors.
        if loader.document.dropped(&place) { built.ok() } else { loader.document.check(&place, built) }
    };
    all.iter().filter_map(build).collect()
}

impl Raw {
    fn max_stale(&self) -> Duration {
        self.max_stale.unwrap_or(Period::secs(30 * 86_400)).0
    }

    pub fn asks_about_tokens(&self) -> bool {
        self.introspection_url.is_some() || self.token_details_url.is_some() || self.client_id.is_some()
    }

    fn build(
        &self,
        loader: &mut Loader<'_>,
        dialer: &Dialer,
        place: &KeyPath,
        name: &Name,
    ) -> Result<IssuerConfig> {
        let sources =
            [self.jwks_url.is_some(), self.discovery, self.jwks_file.is_some(), self.secret_file.is_some()];
        let choices = "`jwks_url`, `discovery`, `jwks_file` and `secret_file`";
        ensure!(sources.iter().filter(|is_set| **is_set).count() <= 1, "choose one of {choices}");
        ensure!(
            sources.contains(&true) || self.asks_about_tokens(),
            "an issuer needs one of {choices}, or a way to ask about tokens"
        );
        ensure!(
            self.secret_encoding.is_none() || self.secret_file.is_some(),
            "`secret_encoding` goes with `secret_file`"
        );
        let origin = match (&self.jwks_url, &self.issuer) {
            (Some(url), _) => Some(Origin::Direct(url.clone())),
            (None, issuer) if self.discovery => {
                let url = issuer
                    .as_ref()
                    .and_then(|issuer| issuer.replace(ANY_TENANT, "organizations").parse().ok())
                    .context("`discovery` needs an `issuer` that is a URL")?;
                Some(Origin::Discovered { issuer: issuer.clone().unwrap_or_default(), url })
            }
            _ => None,
        };
        let is_for_fetching = self.refresh.is_some() || self.max_stale.is_some() || self.max_jwks.is_some();
        ensure!(
            origin.is_some() || !is_for_fetching,
            "`refresh`, `max_stale` and `max_jwks` go with `jwks_url` or `discovery`"
        );
        let is_for_urls = self.ca_file.is_some() || self.system_roots.is_some() || self.plaintext;
        ensure!(
            origin.is_some() || self.asks_about_tokens() || !is_for_urls,
            "`ca_file`, `system_roots` and `plaintext` go with a URL"
        );
        let keys = match &origin {
            Some(origin) => Some(KeySource::Url(self.jwks(loader, dialer, place, origin)?)),
            None => self.local_keys(loader)?.map(KeySource::File),
        };
        let introspection = self.introspection(loader, dialer, place, keys.as_ref())?;
        Ok(IssuerConfig { rules: self.rules(name)?, keys, introspection })
    }

    fn http(
        &self,
        loader: &mut Loader<'_>,
        dialer: &Dialer,
        place: &KeyPath,
        url: &Url,
        key: &str,
    ) -> Result<Arc<Watched<reqwest::Client>>> {
        let trust = Remote {
            url,
            plaintext: self.plaintext,
            ca_file: &self.ca_file,
            system_roots: self.system_roots,
        }
        .trust(loader, place, key);
        dialer.clone().watch(trust, DateCheck::Usual)
    }

    fn jwks(
        &self,
        loader: &mut Loader<'_>,
        dialer: &Dialer,
        place: &KeyPath,
        origin: &Origin,
    ) -> Result<JwksConfig> {
        let (Origin::Direct(url) | Origin::Discovered { url, .. }) = origin;
        Ok(JwksConfig {
            origin: origin.clone(),
            http: self.http(
                loader,
                dialer,
                place,
                url,
                if self.discovery { "issuer" } else { "jwks_url" },
            )?,
            allows_plaintext: self.plaintext,
            longest_refresh: self.refresh.unwrap_or(Period::secs(900)).0,
            max_stale: self.max_stale(),
            max_size: self.max_jwks.unwrap_or(Size::mib(1)),
            clock: loader.clock.clone(),
        })
    }

    fn local_keys(&self, loader: &Loader<'_>) -> Result<Option<Arc<Watched<KeySet>>>> {
        let Some(path) = self.jwks_file.as_ref().or(self.secret_file.as_ref()).map(|path| loader.path(path))
        else {
            return Ok(None);
        };
        let is_secret = self.secret_file.is_some();
        let encoding = self.secret_encoding.unwrap_or_default();
        let file = path.display().to_string();
        let keys = Watched::load(vec![path.clone()], move |files| {
            if is_secret {
                let secret =
                    encoding.decode(&files.text(&path)?).with_context(|| format!("cannot use {file}"))?;
                ensure!(
                    secret.len() >= 32,
                    "the secret in {file} is short enough to be guessed from any one token; use 32 characters or more, or 32 bytes once decoded"
                );
                return KeySet::from_secret(&secret);
            }
            let keys = KeySet::parse(&files.text(&path)?).with_context(|| format!("cannot use {file}"))?;
            ensure!(
                !keys.0.is_empty(),
                "{file} holds no usable signing key (RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519)"
            );
            Ok(keys)
        });
        keys.map(Some)
    }

    fn introspection(
        &self,
        loader: &mut Loader<'_>,
        dialer: &Dialer,
        place: &KeyPath,
        keys: Option<&KeySource>,
    ) -> Result<Option<IntrospectionConfig>> {
        ensure!(
            self.client_id.is_some() == self.client_secret_file.is_some(),
            "`client_id` and `client_secret_file` go together"
        );
        if !self.asks_about_tokens() {
            ensure!(
                self.cache_for.is_none() && self.lookup_rate.is_none(),
                "`cache_for` and `lookup_rate` are for opaque tokens"
            );
            return Ok(None);
        }
        let client = self.client_id.clone().zip(self.client_secret_file.as_ref()).map(|(id, path)| {
            let path = loader.path(path);
            watched::secret(path).map(|secret| (id, secret))
        });
        let client = client.transpose()?;
        let (style, url, http) = match (&self.introspection_url, &self.token_details_url, keys) {
            (Some(url), None, _) => (
                Style::Standard(client),
                Some(url),
                self.http(loader, dialer, place, url, "introspection_url")?,
            ),
            (None, Some(url), _) if client.is_none() => {
                (Style::Details, Some(url), self.http(loader, dialer, place, url, "token_details_url")?)
            }
            (None, None, Some(KeySource::Url(jwks))) if self.discovery => {
                (Style::Standard(client), None, jwks.http.clone())
            }
            (None, None, _) => bail!("`client_id` needs `introspection_url` or `discovery`"),
            _ => bail!("`token_details_url` goes with neither `introspection_url` nor `client_id`"),
        };
        let cache_for = self.cache_for.map_or(Duration::from_secs(30), |length| length.0);
        let rate = self.lookup_rate.map_or(Allowance::per_second(50), |rate| Allowance::new(rate, None));
        Ok(Some(IntrospectionConfig { url: url.cloned(), style, http, cache_for, rate }))
    }

    fn rules(&self, name: &Name) -> Result<ClaimRules> {
        let audience = self.audience.as_ref().map(|audience| audience.0.clone());
        ensure!(
            audience.as_ref().is_none_or(|audience| !audience.is_empty()),
            "an empty `audience` would admit nothing"
        );
        ensure!(
            self.super_admin_if_null.is_none() || self.super_admin_if_true.is_none(),
            "choose one way to mark a super admin"
        );
        ensure!(
            self.issuer.as_ref().is_none_or(|issuer| !issuer.contains(ANY_TENANT))
                || self.tenant_claim.as_deref() == Some("tid"),
            "any Entra directory can issue such tokens, so set `tenant_claim = \"tid\"` to tell them apart"
        );
        let marked = |claim: &Option<String>, mark| claim.clone().map(|claim| (claim, mark));
        let named = |claim: &Option<String>, usual: &str| claim.clone().unwrap_or(usual.into());
        let tenants =
            self.tenants.as_ref().filter(|tenants| !tenants.0.iter().any(|tenant| &**tenant == "*"));
        Ok(ClaimRules {
            name: name.clone(),
            issuer: self.issuer.clone(),
            audience: audience.unwrap_or_default(),
            may_lack_iss: self.allow_missing.contains(&Excusable::Iss),
            may_lack_aud: self.allow_missing.contains(&Excusable::Aud),
            required: self.require_claims.clone(),
            tenants: tenants.map(|tenants| tenants.0.as_slice().into()),
            subject_claim: named(&self.subject_claim, "sub"),
            tenant_claim: named(&self.tenant_claim, "tenant_id"),
            role_claim: named(&self.role_claim, "role"),
            scope_claim: self.scope_claim.clone(),
            tier_claim: self.tier_claim.clone(),
            super_admin: marked(&self.super_admin_if_null, Value::Null)
                .or(marked(&self.super_admin_if_true, true.into())),
            leeway: self.leeway.map_or(Duration::from_secs(30), |leeway| leeway.0),
        })
    }
}
