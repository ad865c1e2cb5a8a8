//! One issuer of tokens: its rules, its keys, and the way to ask it.

use std::sync::Arc;

use super::claims::ClaimRules;
use super::config::{IssuerConfig, KeySource};
use super::introspection::{Introspector, Style};
use super::jwk::KeySet;
use super::jwks::Jwks;
use super::token_cache::Edition;
use crate::base::clock::{Moment, uptime};
use crate::base::watched::Watched;
use crate::net::client::url::Url;

#[derive(Clone)]
pub struct Issuer {
    pub rules: ClaimRules,
    pub keys: Option<Keys>,
    pub introspector: Option<Arc<Introspector>>,
    /// Of the settings that its answers about tokens depend on.
    pub(super) edition: Edition,
}

#[derive(Clone)]
pub enum Keys {
    /// From a JWKS file, or an HMAC secret.
    Local(Arc<Watched<KeySet>>),
    Remote(Arc<Jwks>),
}

impl Keys {
    pub fn current(&self, now: Moment) -> Option<Arc<KeySet>> {
        match self {
            Self::Local(keys) => Some(keys.get().clone()),
            Self::Remote(jwks) => jwks.keys(now),
        }
    }
}

impl Issuer {
    /// Fetched keys stay with their origin, and lookups under way with their issuer, among the `current` ones.
    pub(super) fn new(config: &IssuerConfig, current: &[Issuer]) -> Self {
        let keys = config.keys.clone().map(|source| match source {
            KeySource::File(keys) => Keys::Local(keys),
            KeySource::Url(config) => {
                let same =
                    current.iter().filter_map(Issuer::jwks).find(|jwks| jwks.config.origin == config.origin);
                let cache = same.map(|jwks| jwks.cache.clone()).unwrap_or_default();
                Keys::Remote(Arc::new(Jwks { config, cache, configured_at: uptime() }))
            }
        });
        let namesake = current.iter().find(|issuer| issuer.rules.name == config.rules.name);
        let asks_alike = namesake.filter(|own| match (&own.introspector, &config.introspection) {
            (Some(own), Some(new)) => own.config.asks_like(new),
            _ => false,
        });
        let introspector = config.introspection.clone().map(|config| {
            let state = asks_alike.and_then(|own| own.introspector.as_ref()).map(|own| own.state.clone());
            Arc::new(Introspector { config, state: state.unwrap_or_default() })
        });
        let edition = asks_alike.filter(|own| own.rules == config.rules).map(|own| own.edition);
        Self { rules: config.rules.clone(), keys, introspector, edition: edition.unwrap_or_default() }
    }

    /// Picks up changed files.
    pub(super) fn refresh(&self) {
        match &self.keys {
            Some(Keys::Local(keys)) => keys.refresh(),
            Some(Keys::Remote(jwks)) => jwks.config.http.refresh(),
            None => {}
        }
        if let Some(introspector) = &self.introspector {
            introspector.config.http.refresh();
            if let Style::Standard(Some((_, secret))) = &introspector.config.style {
                secret.refresh();
            }
        }
    }

    /// Where to ask about opaque tokens, as configured or else as discovered.
    pub(super) async fn introspection_url(&self) -> Option<Url> {
        if let Some(url) = &self.introspector.as_ref()?.config.url {
            return Some(url.clone());
        }
        let jwks = self.jwks()?;
        let discovered = || jwks.cache.fetched.load().as_ref()?.introspection_url.clone();
        if discovered().is_none() {
            jwks.discover().await;
        }
        discovered()
    }

    pub fn jwks(&self) -> Option<&Arc<Jwks>> {
        if let Some(Keys::Remote(jwks)) = &self.keys { Some(jwks) } else { None }
    }
}
