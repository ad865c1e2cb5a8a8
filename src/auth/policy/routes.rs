//! Routes, and which one a path and method select.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;

use super::path;
use super::pattern::Pattern;
use super::query::method_overrides;
use super::rewrite::Rewrite;
use super::token::TokenRule;
use crate::base::name::Scope;
use crate::base::refusal::Refusal;
use crate::base::settings::units::Size;

#[derive(Clone, Debug)]
pub struct Route {
    pub pattern: Pattern,
    /// Empty for every method.
    pub methods: Vec<Method>,
    pub access: Access,
    /// Positions among the config's limits, narrowest first.
    pub limits: Vec<usize>,
    pub max_body: Size,
    /// A position among the config's upstreams.
    pub upstream: usize,
    pub rewrite: Option<Rewrite>,
    /// In place of the upstream's.
    pub timeout: Option<Duration>,
    /// On a login route, the statuses that count as a failed attempt.
    pub login_failures: Option<Vec<u16>>,
    pub is_logout: bool,
    pub spools: bool,
    /// What the box answers, in place of asking the cloud.
    pub response: Option<Arc<FixedAnswer>>,
    /// Whether the caller's credential goes on even to an upstream that strips credentials.
    pub forwards_credential: bool,
    /// The route for browsers' preflights to this one.
    pub preflight: Option<Box<Route>>,
}

/// An answer that stands in the config.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FixedAnswer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Option<Bytes>,
}

#[derive(Clone, Debug)]
pub enum Access {
    Public,
    Guarded {
        keys: Option<KeyRule>,
        tokens: Option<Box<TokenRule>>,
        /// A query parameter in which a request can name a tenant.
        tenant_parameter: Option<String>,
    },
}

impl Access {
    pub fn keys(&self) -> Option<&KeyRule> {
        if let Self::Guarded { keys, .. } = self { keys.as_ref() } else { None }
    }

    pub fn tokens(&self) -> Option<&TokenRule> {
        if let Self::Guarded { tokens, .. } = self { tokens.as_deref() } else { None }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct KeyRule {
    /// The scope that a key must have.
    pub scope: Option<Scope>,
    /// False skips the payment check, and nothing else.
    pub subscription: bool,
    /// Admits keys whose tenant this box does not know.
    pub any_tenant: bool,
}

impl Default for KeyRule {
    fn default() -> Self {
        Self { scope: None, subscription: true, any_tenant: false }
    }
}

impl Route {
    pub fn is_public(&self) -> bool {
        matches!(self.access, Access::Public)
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.access, Access::Guarded { keys: None, tokens: None, .. })
    }

    fn takes(&self, method: &Method) -> bool {
        self.methods.is_empty() || self.methods.contains(method)
    }

    /// Why the two cannot both be in a config, if that is so.
    pub fn conflict(&self, other: &Route) -> Option<String> {
        let ours = &self.pattern;
        let theirs = &other.pattern;
        if !ours.is_loosely(theirs) {
            return None;
        }
        if !ours.is(theirs) {
            return Some(format!(
                "`{}` differs from `{}` only in case or a trailing slash",
                ours.text, theirs.text
            ));
        }
        let shared = self
            .methods
            .iter()
            .chain(&other.methods)
            .find(|method| self.takes(method) && other.takes(method));
        match shared {
            Some(method) => Some(format!("another route already claims {method} {}", theirs.text)),
            None => self.methods.is_empty().then(|| format!("another route already claims {}", theirs.text)),
        }
    }
}

/// All routes, grouped by path, with the most specific path first.
#[derive(Debug)]
pub struct Routes(Vec<Resource>);

/// The routes that share one path.
#[derive(Debug)]
struct Resource {
    pattern: Pattern,
    routes: Vec<Arc<Route>>,
}

impl Routes {
    pub fn new(routes: Vec<Route>) -> Self {
        let mut resources: Vec<Resource> = Vec::new();
        for route in routes {
            match resources.iter_mut().find(|resource| resource.pattern.is(&route.pattern)) {
                Some(resource) => resource.routes.push(route.into()),
                None => {
                    resources.push(Resource { pattern: route.pattern.clone(), routes: vec![route.into()] })
                }
            }
        }
        resources.sort_by_cached_key(|resource| resource.pattern.breadth());
        Self(resources)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Route>> {
        self.0.iter().flat_map(|resource| &resource.routes)
    }

    /// The route for a request, whichever method the cloud takes it to have.
    pub fn select(&self, path: &str, query: Option<&str>, method: &Method) -> Result<&Arc<Route>, Refusal> {
        let resource = path::resolve(&self.0, path)?.ok_or(Refusal::NoRoute)?;
        let route = resource.routes.iter().find(|route| route.takes(method)).ok_or_else(|| {
            let methods: Vec<_> =
                resource.routes.iter().flat_map(|route| &route.methods).map(Method::as_str).collect();
            Refusal::MethodNotAllowed { allow: methods.join(", ") }
        })?;
        let is_narrow = route.rewrite.is_some() || !route.methods.is_empty();
        let overrides = query.filter(|_| is_narrow).map(method_overrides).unwrap_or_default();
        let is_closed = |method: &Method| self.is_rewritten_to_a_closed_path(route, path, method);
        if is_closed(method)
            || overrides.iter().filter_map(|other| other.parse().ok()).any(|other| is_closed(&other))
        {
            return Err(Refusal::CredentialNotAllowed("This route is closed on this gateway."));
        }
        let is_taken = |other: &String| route.methods.iter().any(|own| own == other.as_str());
        if !route.methods.is_empty() && !overrides.iter().all(is_taken) {
            return Err(Refusal::BadRequest(
                "The query asks for another method than this route takes; send the request with that method.",
            ));
        }
        Ok(route)
    }

    /// A rewrite may lead to a closed path on purpose. What the agent writes must not take it to another.
    fn is_rewritten_to_a_closed_path(&self, route: &Route, path: &str, method: &Method) -> bool {
        let Some(rewrite) = &route.rewrite else { return false };
        let closes = |own: &&Arc<Route>| own.is_closed() && own.upstream == route.upstream;
        let closed_at = |path: &str| {
            let resource = path::resolve(&self.0, path)?;
            Ok(resource
                .and_then(|resource| resource.routes.iter().filter(closes).find(|own| own.takes(method)))
                .map(Arc::as_ptr))
        };
        match rewrite.apply(path).map_or(Ok::<_, Refusal>(None), |target| closed_at(&target)) {
            Ok(closed) => closed.is_some() && closed_at(rewrite.template()) != Ok(closed),
            // The cloud could read that path in two ways.
            Err(_) => self.iter().any(|own| closes(&own)),
        }
    }
}

impl AsRef<Pattern> for Resource {
    fn as_ref(&self) -> &Pattern {
        &self.pattern
    }
}
