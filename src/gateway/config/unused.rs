//! Settings that no route makes use of, or that will not do what they seem to.

use super::Raw;
use crate::auth::policy::routes::{Route, Routes};
use crate::base::settings::document::{Document, KeyPath};
use crate::base::warning::{Code, Warning};

pub(super) fn point_out(
    document: &mut Document<'_>,
    written: &Raw,
    routes: &Routes,
    verify_upstream: Option<usize>,
) {
    let with_preflights =
        routes.iter().flat_map(|route| [Some(&**route), route.preflight.as_deref()]).flatten();
    let open: Vec<&Route> = with_preflights.filter(|route| !route.is_closed()).collect();
    for (at, name) in written.limits.keys().enumerate() {
        if !open.iter().any(|route| route.limits.contains(&at)) {
            let next_step = format!("Add \"{name}\" to a route's `limits`, or remove the table.");
            document.has_no_effect(
                &KeyPath::of("limits").at(name),
                "No open route names this limit.",
                &next_step,
            );
        }
    }
    for (at, name) in written.upstreams.keys().enumerate() {
        let sends_there = |route: &&Route| route.upstream == at && route.response.is_none();
        if !open.is_empty() && verify_upstream != Some(at) && !open.iter().any(sends_there) {
            document.has_no_effect(
                &KeyPath::of("upstreams").at(name),
                "No open route sends requests there. Only what is queued for it already is delivered.",
                "Name it as a route's `upstream`, or remove the table once its backlog is gone.",
            );
        }
    }
    let strips =
        |route: &Route| written.upstreams.values().nth(route.upstream).is_some_and(|own| own.strips());
    // Where tokens pass, it guards against a `credential_file` that is added later, and the presets set it for that.
    let is_idle =
        |route: &Route| route.forwards_credential && route.access.tokens().is_none() && !strips(route);
    for route in routes.iter().filter(|route| !route.is_closed() && is_idle(route)) {
        document.has_no_effect(
            &KeyPath::of("routes").at(&route.pattern.text).at("forward_credential"),
            "Its upstream strips no credential.",
            "Remove it, or set `strip_credential` for the upstream.",
        );
    }
    let queues_tokens = |route: &&&Route| {
        route.spools && route.access.tokens().is_some() && (route.forwards_credential || !strips(route))
    };
    for route in open.iter().filter(queues_tokens) {
        let path = &route.pattern.text;
        let warning = Warning::new(
            Code::TokensMayExpireQueued,
            format!("The route {path} spools, and forwards tokens."),
            "A token may expire while its request waits, and the request then becomes a dead letter.",
            "Give the upstream a `credential_file`, or give the agents keys.",
        );
        document.doubt(warning.about(path));
    }
    for name in written.issuers.keys() {
        if !open.iter().filter_map(|route| route.access.tokens()).any(|rule| rule.admits_issuer(Some(name))) {
            document.has_no_effect(
                &KeyPath::of("issuers").at(name),
                "No route takes this issuer's tokens.",
                "Give a route `tokens = {}`, or remove the table.",
            );
        }
    }
    if document.has("spool") && !open.iter().any(|route| route.spools) {
        document.has_no_effect(
            &KeyPath::of("spool"),
            "No route spools, so nothing new is queued in an outage.",
            "Set `spool = true` on the routes that take readings.",
        );
    }
}
