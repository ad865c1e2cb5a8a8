//! What the log says of requests.

use std::net::IpAddr;
use std::time::Duration;

use http::request::Parts;

use super::context::RequestContext;
use crate::auth::policy::limits::Limit;
use crate::base::refusal::Refusal;
use crate::gateway::activity::throttle::LogThrottle;
use crate::gateway::upstream::Upstream;
use crate::net::server::RequestId;

pub(super) fn refused(refusal: &Refusal, context: &RequestContext<'_>, head: &Parts) {
    let caller = context.known.as_ref().map(|known| &*known.caller);
    if !context
        .gateway
        .log_throttle
        .is_due((refusal.code(), context.address, caller.map(|caller| caller.holder)), context.moment.uptime)
    {
        return;
    }
    let path = shown_path(context, head);
    let why = match refusal {
        Refusal::BadPath { why, .. } => Refusal::BadPath { why, working: None }.detail(),
        other => other.detail(),
    };
    tracing::info!(
        code = refusal.code(),
        address = %context.address,
        method = without_secrets(head.method.as_str()),
        path,
        subject = caller.and_then(|caller| caller.label()).map(|label| &**label),
        tenant = caller.and_then(|caller| caller.grant.tenant.as_deref()),
        request_id = context.id.text(),
        "refused: {why}"
    );
}

pub fn rejected(throttle: &LogThrottle, refusal: &Refusal, address: IpAddr, id: &RequestId, now: Duration) {
    if throttle.is_due((refusal.code(), address), now) {
        tracing::info!(code = refusal.code(), %address, request_id = id.text(), "refused: {refusal}");
    }
}

pub(super) fn dry_run(limit: &Limit, context: &RequestContext<'_>) {
    let subject = context.known.as_ref().and_then(|known| known.caller.label()).map(|label| &**label);
    if context.gateway.log_throttle.is_due((&limit.name, subject, context.address), context.moment.uptime) {
        tracing::info!(limit = &*limit.name, subject, address = %context.address, "dry run: would have been rate_limited");
    }
}

pub fn upstream_failed(throttle: &LogThrottle, upstream: &Upstream, cause: &str, now: Duration) {
    if throttle.is_due(&upstream.config.name, now) {
        tracing::warn!(upstream = &*upstream.config.name, "no answer from {}: {cause}", upstream.config.url);
    }
}

pub(super) fn access(context: &RequestContext<'_>, head: &Parts, status: http::StatusCode, took: Duration) {
    let caller = context.known.as_ref().map(|known| &*known.caller);
    tracing::info!(
        status = status.as_u16(),
        address = %context.address,
        method = without_secrets(head.method.as_str()),
        path = shown_path(context, head),
        subject = caller.and_then(|caller| caller.label()).map(|label| &**label),
        tenant = caller.and_then(|caller| caller.grant.tenant.as_deref()),
        millis = u64::try_from(took.as_millis()).unwrap_or(u64::MAX),
        request_id = context.id.text(),
        "request"
    );
}

/// The route's own path, since a segment of the request's may be a secret.
fn shown_path(context: &RequestContext<'_>, head: &Parts) -> String {
    context.route.map_or_else(|| without_secrets(head.uri.path()), |route| route.pattern.text.to_string())
}

/// A path that matches no route may hold anything. Segments long enough to be a secret are left out.
pub(super) fn without_secrets(path: &str) -> String {
    let shown = path.split('/').take(10).map(|segment| if segment.len() < 16 { segment } else { "…" });
    shown.collect::<Vec<_>>().join("/")
}
