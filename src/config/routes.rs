//! `[[routes]]`.

use std::sync::Arc;

use http::Method;
use serde::Deserialize;

use super::Loader;
use crate::input::document::Place;
use crate::input::suggestion;
use crate::input::units::Size;
use crate::policy::limits::{Limit, Per};
use crate::policy::routes::{Access, KeyRule, Pattern, Route, Routes};
use crate::records::Name;

const METHODS: [&str; 19] = [
    "GET",
    "HEAD",
    "POST",
    "PUT",
    "PATCH",
    "DELETE",
    "OPTIONS",
    "TRACE",
    "QUERY",
    "SEARCH",
    "REPORT",
    "PURGE",
    "PROPFIND",
    "PROPPATCH",
    "MKCOL",
    "COPY",
    "MOVE",
    "LOCK",
    "UNLOCK",
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Written {
    /// Such as `/api/v1/ingest`, `/machines/{id}` or `/sensor-data/{*rest}`.
    path: Pattern,
    /// All by default. GET includes HEAD.
    methods: Option<Vec<String>>,
    /// Lets API keys in.
    keys: Option<KeyRule>,
    /// Lets everyone in, and looks at no credential.
    #[serde(default)]
    public: bool,
    /// Names from `[limits]`.
    #[serde(default)]
    limits: Vec<Name>,
    /// `input.max_body` by default.
    max_body: Option<Size>,
    /// A name from `[upstreams]`; needed once there are several.
    upstream: Option<Name>,
    /// Failed answers count toward the lockout.
    #[serde(default)]
    login: bool,
    /// The statuses that count as a failed login; every 4xx but 408 and 429 by default.
    login_failures: Option<Vec<u16>>,
}

pub(super) fn build(loader: &mut Loader<'_>, config: &super::Written, limits: &[Arc<Limit>]) -> Routes {
    let mut routes: Vec<Route> = Vec::new();
    for (index, written) in config.routes.iter().enumerate() {
        let place = Place::of("routes").at(index);
        let route = Route {
            pattern: written.path.clone(),
            methods: written.methods(loader, &place),
            access: written.access(loader, &place),
            limits: written.limits(loader, &place, limits),
            max_body: written.max_body.unwrap_or(config.input.max_body),
            upstream: written.upstream(loader, &place, config),
            login_failures: written.login_failures(loader, &place),
        };
        if let Some(conflict) = routes.iter().find_map(|earlier| route.conflict(earlier)) {
            loader.document.problem(&place.at("path"), conflict);
        }
        routes.push(route);
    }
    Routes::new(routes)
}

impl Written {
    fn methods(&self, loader: &mut Loader<'_>, route: &Place) -> Vec<Method> {
        let (Some(names), place) = (&self.methods, route.at("methods")) else { return Vec::new() };
        if names.is_empty() && !loader.document.dropped(&place) {
            loader.document.problem(&place, "an empty list allows nothing; leave `methods` out to allow all");
        }
        let mut methods = Vec::new();
        for (index, name) in names.iter().enumerate() {
            let upper = name.to_ascii_uppercase();
            if !METHODS.contains(&&*upper) {
                loader.document.problem(
                    &place.at(index),
                    format!("unknown method `{name}`{}", suggestion(name, METHODS)),
                );
            }
            for method in upper.parse().into_iter().chain((upper == "GET").then_some(Method::HEAD)) {
                if !methods.contains(&method) {
                    methods.push(method);
                }
            }
        }
        methods
    }

    fn access(&self, loader: &mut Loader<'_>, route: &Place) -> Access {
        match (self.public, self.keys.is_some()) {
            (true, true) => {
                loader.document.problem(&route.at("public"), "a public route checks no `keys`: choose one")
            }
            (false, false) => {
                loader.document.lacks(route, "this route lets nobody in: give it `keys` or `public = true`")
            }
            _ => {}
        }
        if self.public { Access::Public } else { Access::Guarded { keys: self.keys.clone() } }
    }

    fn limits(&self, loader: &mut Loader<'_>, route: &Place, known: &[Arc<Limit>]) -> Vec<Arc<Limit>> {
        let mut limits = Vec::new();
        for (index, name) in self.limits.iter().enumerate() {
            let place = route.at("limits").at(index);
            match known.iter().find(|limit| limit.name == *name) {
                Some(limit) if self.public && matches!(limit.per, Per::Credential | Per::Tenant) => {
                    let message = "a public route knows no credential or tenant; use a limit per \"address\" or \"gateway\"";
                    loader.document.problem(&place, message);
                }
                Some(_) if self.limits[..index].contains(name) => {
                    loader.document.problem(&place, "this is listed twice")
                }
                Some(limit) => limits.push(limit.clone()),
                None => unknown(loader, &place, "limits", name, known.iter().map(|limit| &*limit.name)),
            }
        }
        limits.sort_by_key(|limit| limit.per);
        limits
    }

    fn upstream(&self, loader: &mut Loader<'_>, route: &Place, config: &super::Written) -> usize {
        let names = || config.upstreams.keys().map(|name| &**name);
        let Some(name) = &self.upstream else {
            if config.upstreams.len() > 1 {
                loader
                    .document
                    .lacks(route, "there are several upstreams, so this route needs an `upstream`");
            }
            return 0;
        };
        names().position(|known| known == &**name).unwrap_or_else(|| {
            unknown(loader, &route.at("upstream"), "upstreams", name, names());
            0
        })
    }

    fn login_failures(&self, loader: &mut Loader<'_>, route: &Place) -> Option<Vec<u16>> {
        let Some(statuses) = &self.login_failures else {
            return self.login.then(|| (400..500).filter(|status| ![408, 429].contains(status)).collect());
        };
        if !self.login || statuses.is_empty() || statuses.iter().any(|status| !(300..600).contains(status)) {
            let message = "`login_failures` lists statuses from 300 to 599, on a route with `login = true`";
            loader.document.problem(&route.at("login_failures"), message);
        }
        Some(statuses.clone())
    }
}

fn unknown<'a>(
    loader: &mut Loader<'_>,
    place: &Place,
    table: &str,
    name: &str,
    known: impl Iterator<Item = &'a str>,
) {
    if !loader.document.dropped(&Place::of(table).at(name)) {
        loader.document.problem(place, format!("there is no [{table}.{name}]{}", suggestion(name, known)));
    }
}
