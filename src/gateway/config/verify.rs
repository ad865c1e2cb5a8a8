//! `[auth_store.verify]`.

use std::sync::Arc;
use std::time::Duration;

use http::uri::PathAndQuery;
use schemars::JsonSchema;
use serde::Deserialize;

use super::upstream::UpstreamConfig;
use crate::auth::identity::credential::Places;
use crate::auth::policy::routes::{Route, Routes};
use crate::auth::records::default_scopes;
use crate::base::name::{Name, Scope};
use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::Period;

pub struct VerifyConfig {
    /// A position among the config's upstreams.
    pub upstream: usize,
    upstream_strips: bool,
    pub path: PathAndQuery,
    pub tenant: Name,
    pub scopes: Vec<Scope>,
    pub every: Duration,
    pub remember: Duration,
}

impl VerifyConfig {
    /// Any customer's key passes the check, so the cloud must see the key itself on each request.
    pub fn applies_to(&self, route: &Route) -> bool {
        route.upstream == self.upstream
            && route.access.keys().is_some()
            && (route.forwards_credential || !self.upstream_strips)
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    /// A path of the upstream that answers a GET with 2xx for a good key alone.
    path: String,
    /// Which upstream to ask, if there are several.
    upstream: Option<Name>,
    /// What such keys count as, for limits and suspension on this box.
    tenant: Name,
    /// What such keys may do on this box.
    scopes: Option<Vec<Scope>>,
    /// A key in use is asked about again after this long.
    every: Option<Period>,
    /// How long a key serves after the cloud last confirmed it.
    remember: Option<Period>,
}

impl Raw {
    pub(super) fn build(
        &self,
        loader: &mut Loader<'_>,
        upstreams: &[Arc<UpstreamConfig>],
        places: &Places,
        routes: &Routes,
    ) -> Option<VerifyConfig> {
        let place = KeyPath::of("auth_store").at("verify");
        let document = &mut loader.document;
        let path = if self.path.starts_with('/') && !self.path.contains('{') {
            self.path.parse().ok()
        } else {
            None
        };
        let path = document
            .check(&place.at("path"), path.ok_or("give a path such as \"/api/v1/agent/heartbeat\""))?;
        let upstream = match (&self.upstream, upstreams) {
            (_, []) => return None,
            (Some(name), _) => {
                upstreams.iter().position(|own| own.name == *name).ok_or("there is no such upstream")
            }
            (None, [_]) => Ok(0),
            (None, _) => Err("there are several upstreams, so name the one to ask as `upstream`"),
        };
        let upstream = document.check(&place.at("upstream"), upstream)?;
        let config = VerifyConfig {
            upstream,
            upstream_strips: upstreams[upstream].strip_credential,
            path,
            tenant: self.tenant.clone(),
            scopes: self.scopes.clone().unwrap_or_else(default_scopes),
            every: self.every.unwrap_or(Period::secs(300)).0,
            remember: self.remember.unwrap_or(Period::secs(30 * 86_400)).0,
        };
        let is_credential =
            |name: &str| places.takes_header(name) || ["authorization", "cookie"].contains(&name);
        if upstreams[upstream].headers.iter().any(|(name, _)| is_credential(name.as_str())) {
            document.problem(
                &place,
                "the upstream's `headers` add a credential, which any customer's key could then use",
            );
        } else if !routes.iter().any(|route| config.applies_to(route)) {
            document.problem(
                &place,
                "no route forwards agents' own keys to this upstream, so the cloud could not judge them",
            );
        }
        Some(config)
    }
}
