//! `[[routes]]`.

use std::collections::BTreeSet;

use http::Method;
use schemars::JsonSchema;
use serde::Deserialize;

use super::fixed_answer::Respond;
use super::spool::{RawChoice, RouteSpool, SpoolConfig, SpoolingRoute, WhenFull};
use crate::auth::policy::limits::{Limit, Per};
use crate::auth::policy::pattern::Pattern;
use crate::auth::policy::rewrite::Rewrite;
use crate::auth::policy::routes::{Access, KeyRule, Route, Routes};
use crate::auth::policy::token::TokenRule;
use crate::base::name::Name;
use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::{Period, Size};
use crate::base::settings::{OneOrMany, suggestion};
use crate::net::client::url::Url;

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

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    /// Such as `/api/v1/ingest`, `/machines/{id}` or `/sensor-data/{*rest}`; or a list of such.
    path: OneOrMany<Pattern>,
    /// All by default. GET includes HEAD.
    methods: Option<Vec<String>>,
    /// Lets API keys in.
    keys: Option<KeyRule>,
    /// Lets users' tokens in.
    tokens: Option<TokenRule>,
    /// Lets nobody in, to cut a path out of a broader route.
    #[serde(default)]
    closed: bool,
    /// A query parameter that may name only the caller's own tenant, unless it is a super admin.
    tenant_parameter: Option<String>,
    /// Forwards the caller's credential even to an upstream that strips credentials.
    #[serde(default)]
    forward_credential: bool,
    /// A 2xx answer revokes the caller's token on this box at once.
    #[serde(default)]
    logout: bool,
    /// Queues requests on disk while the cloud is out of reach: true, or a table of this route's own settings.
    spool: Option<RawChoice>,
    /// The box itself answers so, after its checks, and the cloud is not asked.
    respond: Option<Respond>,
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
    /// The path that the cloud gets, such as `/api/v2/lines/{line}/readings`. The query is kept.
    rewrite: Option<Pattern>,
    /// How long the cloud, or a stream, may stay silent; the upstream's `timeout` by default.
    timeout: Option<Period>,
    /// Failed answers count toward the lockout.
    #[serde(default)]
    login: bool,
    /// The statuses that count as a failed login; every 4xx but 408 and 429 by default.
    login_failures: Option<Vec<u16>>,
}

/// `[cors]`. With it, browsers' preflights pass to the cloud.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Cors {
    /// Pages that may read the gateway's own refusals, such as `https://dashboard.example.com`.
    pub origins: Vec<Url>,
    /// Names from `[limits]`, for the preflights.
    limits: Vec<Name>,
}

pub(super) fn build(
    loader: &mut Loader<'_>,
    config: &super::Raw,
    limits: &[Limit],
    spool: &mut SpoolConfig,
) -> Routes {
    let preflight_limits = config
        .cors
        .as_ref()
        .map(|cors| find_limits(loader, &KeyPath::of("cors"), &cors.limits, limits, true));
    let mut routes: Vec<Route> = Vec::new();
    for (index, written) in config.routes.iter().enumerate() {
        let place = KeyPath::of("routes").at(index);
        let Some(first) = written.path.0.first() else {
            loader.document.lacks(&place.at("path"), "a route needs at least one path");
            continue;
        };
        let mut route = Route {
            pattern: first.clone(),
            methods: written.methods(loader, &place),
            access: written.access(loader, &place, config),
            limits: find_limits(loader, &place, &written.limits, limits, written.public),
            max_body: written.max_body.unwrap_or(config.input.max_body),
            upstream: written.upstream(loader, &place, config),
            rewrite: None,
            timeout: written.timeout.map(|timeout| timeout.0),
            login_failures: written.login_failures(loader, &place),
            is_logout: written.logout,
            spools: written.spools(),
            response: written
                .respond
                .as_ref()
                .map(|own| own.build(&mut loader.document, &place.at("respond")).into()),
            forwards_credential: written.forward_credential,
            preflight: None,
        };
        if let Some(choice) = &written.spool
            && choice.is_on()
        {
            let settings = RouteSpool {
                timeout: route.timeout,
                ..choice.build(loader, &place.at("spool"), &spool.usual)
            };
            if written.public && settings.when_full == WhenFull::DropOldest {
                let message = "on a public route, anybody could push other callers' requests out; give the route `keys`, or remove this";
                loader.document.problem(&place.at("spool").at("when_full"), message);
            }
            let disagrees = |other: &SpoolingRoute| {
                other.settings.when_full != settings.when_full
                    && written.path.0.iter().any(|own| own.id == other.pattern_id)
            };
            if spool.routes.iter().any(disagrees) {
                let message =
                    "routes that spool on one path share their queues, so they need the same `when_full`";
                loader.document.problem(&place.at("spool"), message);
            }
            let spooling = |pattern: &Pattern| SpoolingRoute {
                pattern_id: pattern.id,
                rivals: rivals(pattern, &config.routes),
                methods: route.methods.clone(),
                settings: settings.clone(),
            };
            spool.routes.extend(written.path.0.iter().map(spooling));
        }
        for pattern in &written.path.0 {
            route.pattern = pattern.clone();
            route.preflight = None;
            let rewrite =
                written.rewrite.as_ref().map(|to| Rewrite::new(pattern, to).map_err(anyhow::Error::msg));
            route.rewrite = loader.document.check(&place.at("rewrite"), rewrite.transpose()).flatten();
            if !written.closed
                && let Some(limits) = preflight_limits.clone()
            {
                route.preflight = Some(Box::new(Route {
                    access: Access::Public,
                    limits,
                    max_body: Size(0),
                    login_failures: None,
                    is_logout: false,
                    spools: false,
                    ..route.clone()
                }));
            }
            if let Some(conflict) = routes.iter().find_map(|earlier| route.conflict(earlier)) {
                loader.document.problem(&place.at("path"), conflict);
            }
            routes.push(route.clone());
        }
    }
    Routes::new(routes)
}

fn rivals(pattern: &Pattern, routes: &[Raw]) -> u64 {
    let others = routes.iter().filter(|route| route.spools()).flat_map(|route| &route.path.0);
    let ids = BTreeSet::from_iter(others.filter(|other| other.may_overlap(pattern)).map(|other| other.id));
    ids.into_iter().fold(pattern.id, |all, id| all ^ id)
}

impl Raw {
    fn spools(&self) -> bool {
        self.spool.as_ref().is_some_and(RawChoice::is_on)
    }

    fn methods(&self, loader: &mut Loader<'_>, route: &KeyPath) -> Vec<Method> {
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

    fn access(&self, loader: &mut Loader<'_>, route: &KeyPath, config: &super::Raw) -> Access {
        let is_guarded = self.keys.is_some() || self.tokens.is_some();
        match [is_guarded, self.public, self.closed].iter().filter(|is_set| **is_set).count() {
            0 => loader
                .document
                .lacks(route, "this route lets nobody in: give it `keys`, `tokens` or `public = true`"),
            1 => {}
            _ => loader.document.problem(
                route,
                "a route is `public`, `closed`, or guarded by `keys` and `tokens`: choose one",
            ),
        }
        if self.spools() && (self.login || self.logout) {
            loader.document.problem(
                &route.at("spool"),
                "a login or logout needs the cloud's own answer, so it cannot spool",
            );
        }
        let needs_the_cloud = [
            ("spool", self.spools()),
            ("login", self.login),
            ("closed", self.closed),
            ("logout", self.logout),
            ("rewrite", self.rewrite.is_some()),
            ("upstream", self.upstream.is_some()),
            ("forward_credential", self.forward_credential),
        ];
        for (key, _) in needs_the_cloud.into_iter().filter(|(_, is_set)| *is_set && self.respond.is_some()) {
            loader
                .document
                .problem(&route.at(key), "the box answers this route itself, so remove this or `respond`");
        }
        let pointless = [
            ("logout", self.logout && self.tokens.is_none(), "`tokens`"),
            ("tenant_parameter", self.tenant_parameter.is_some() && !is_guarded, "`keys` or `tokens`"),
            ("forward_credential", self.forward_credential && !is_guarded, "`keys` or `tokens`"),
        ];
        for (key, _, needed) in pointless.into_iter().filter(|(_, is_pointless, _)| *is_pointless) {
            loader.document.lacks(route, format!("`{key}` needs a route with {needed}"));
        }
        if let Some(rule) = &self.tokens {
            check_token_rule(loader, &route.at("tokens"), rule, config);
        }
        let keys = self.keys.clone();
        let tokens = self.tokens.clone().map(Box::new);
        let tenant_parameter = self.tenant_parameter.clone();
        if self.public { Access::Public } else { Access::Guarded { keys, tokens, tenant_parameter } }
    }

    fn upstream(&self, loader: &mut Loader<'_>, route: &KeyPath, config: &super::Raw) -> usize {
        let names = || config.upstreams.keys().map(|name| &**name);
        let Some(name) = &self.upstream else {
            if config.upstreams.len() > 1 && self.respond.is_none() {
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

    fn login_failures(&self, loader: &mut Loader<'_>, route: &KeyPath) -> Option<Vec<u16>> {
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
    place: &KeyPath,
    table: &str,
    name: &str,
    known: impl Iterator<Item = &'a str>,
) {
    if !loader.document.dropped(&KeyPath::of(table).at(name)) {
        loader.document.problem(place, format!("there is no [{table}.{name}]{}", suggestion(name, known)));
    }
}

fn find_limits(
    loader: &mut Loader<'_>,
    route: &KeyPath,
    names: &[Name],
    known: &[Limit],
    is_public: bool,
) -> Vec<usize> {
    let mut limits = Vec::new();
    for (index, name) in names.iter().enumerate() {
        let place = route.at("limits").at(index);
        match known.iter().position(|limit| limit.name == *name) {
            Some(at) if is_public && matches!(known[at].per, Per::Credential | Per::Tenant) => {
                let message = "a public route knows no credential or tenant; use a limit per \"address\" or \"gateway\"";
                loader.document.problem(&place, message);
            }
            Some(_) if names[..index].contains(name) => {
                loader.document.problem(&place, "this is listed twice")
            }
            Some(at) => limits.push(at),
            None => unknown(loader, &place, "limits", name, known.iter().map(|limit| &*limit.name)),
        }
    }
    limits.sort_by_key(|at| known[*at].per);
    limits
}

fn check_token_rule(loader: &mut Loader<'_>, place: &KeyPath, rule: &TokenRule, config: &super::Raw) {
    for (key, list) in [("roles", &rule.roles), ("issuers", &rule.issuers)] {
        if list.as_ref().is_some_and(Vec::is_empty) {
            loader.document.lacks(
                &place.at(key),
                format!("an empty list admits nobody; leave `{key}` out to admit any"),
            );
        }
    }
    for name in rule.issuers.iter().flatten().filter(|name| !config.issuers.contains_key(*name)) {
        unknown(loader, &place.at("issuers"), "issuers", name, config.issuers.keys().map(|name| &**name));
    }
    if config
        .issuers
        .iter()
        .filter(|(name, issuer)| issuer.asks_about_tokens() && rule.admits_issuer(Some(name)))
        .count()
        > 1
    {
        loader.document.problem(
            place,
            "one issuer's opaque tokens must not be shown to another: name one of them in `issuers`",
        );
    }
}
