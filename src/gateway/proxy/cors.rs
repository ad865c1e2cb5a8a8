//! What browsers need: preflights that reach the cloud, and refusals that a page may read.

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method};

use crate::auth::policy::query::method_overrides;
use crate::auth::policy::routes::Route;
use crate::gateway::config::Config;

/// A preflight carries no credential, so it passes under a public twin of the route that it asks about.
pub fn preflight<'a>(config: &'a Config, head: &Parts) -> Option<&'a Route> {
    if head.method != Method::OPTIONS || !head.headers.contains_key(ORIGIN) {
        return None;
    }
    let method = Method::from_bytes(head.headers.get(ACCESS_CONTROL_REQUEST_METHOD)?.as_bytes()).ok()?;
    config.routes.select(head.uri.path(), None, &method).ok()?.preflight.as_deref()
}

/// A preflight needs no credential, so its query must not turn it into another request.
pub fn must_lose_its_query(config: &Config, head: &Parts) -> bool {
    preflight(config, head).is_some()
        && head.uri.query().is_some_and(|query| !method_overrides(query).is_empty())
}

pub fn let_page_read(config: &Config, head: &Parts, refusal: &mut HeaderMap) {
    let is_listed = |origin: &&HeaderValue| config.cors_origins.iter().any(|listed| *origin == listed);
    if let Some(origin) = head.headers.get(ORIGIN).filter(is_listed) {
        refusal.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        refusal.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        refusal.insert(
            ACCESS_CONTROL_EXPOSE_HEADERS,
            HeaderValue::from_static("Retry-After, X-Request-Id, X-Tollgate-Error, X-Tollgate-Queued"),
        );
        refusal.insert(VARY, HeaderValue::from_static("Origin"));
    }
}
