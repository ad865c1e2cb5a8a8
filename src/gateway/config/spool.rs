//! `[spool]`.

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};

use super::fixed_answer;
use crate::auth::policy::bucket::Allowance;
use crate::auth::policy::routes::FixedAnswer;
use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::{Period, Rate, Size, Wait};

#[derive(Clone, Debug)]
pub struct SpoolConfig {
    pub max_size: Size,
    pub share: Size,
    pub after: Duration,
    pub sync_wait: Duration,
    /// For requests whose route is gone.
    pub usual: RouteSpool,
    /// Each route that spools.
    pub routes: Vec<SpoolingRoute>,
    /// Further answers that count as an outage.
    pub queue_statuses: Vec<u16>,
    pub drain_rate: Option<Allowance>,
    pub parallel: NonZeroUsize,
    pub keep_dead: Option<Duration>,
    pub key_file: PathBuf,
}

/// What a route can set for itself.
#[derive(Clone, Debug, PartialEq)]
pub struct RouteSpool {
    /// With no body, it gets the usual one.
    pub acknowledgement: FixedAnswer,
    pub looks_for_rejects: bool,
    pub order: Order,
    pub accept_html: bool,
    pub timeout: Option<Duration>,
    pub merge: Option<Merge>,
    pub hold: Option<Duration>,
    pub when_full: WhenFull,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Merge {
    pub joining: Joining,
    pub max_items: usize,
    /// Before compression.
    pub max_size: usize,
}

/// How a route's bodies join.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Joining {
    pub format: Format,
    /// For JSON, a pointer to the array.
    pub at: Arc<str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Lines,
    Influx,
    Json,
    Otlp,
    RemoteWrite,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WhenFull {
    #[default]
    Refuse,
    DropOldest,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    #[default]
    Any,
    WithinRoute,
    /// Together with every other route that takes its order from `[spool]`.
    AcrossRoutes,
}

/// The order that a request was queued with, which no edit to the config takes back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Promise {
    pub order: Order,
    pub rivals: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SpoolingRoute {
    pub pattern_id: u64,
    /// Stands for the other routes that spool, and that may take some of its paths.
    pub rivals: u64,
    /// Empty for every method.
    pub methods: Vec<Method>,
    pub settings: RouteSpool,
}

impl Order {
    pub fn is_any(&self) -> bool {
        *self == Self::Any
    }
}

impl Promise {
    pub fn is_none(&self) -> bool {
        self.order.is_any()
    }
}

impl SpoolConfig {
    /// Whether both put each ordered request in the same queue.
    pub fn orders_like(&self, other: &Self) -> bool {
        let is_alike =
            |id| (self.rivals_of(id), self.order_of(id)) == (other.rivals_of(id), other.order_of(id));
        self.usual.order == other.usual.order
            && self.routes.iter().chain(&other.routes).all(|route| is_alike(route.pattern_id))
    }

    pub fn has_route(&self, pattern_id: u64) -> bool {
        self.routes.iter().any(|route| route.pattern_id == pattern_id)
    }

    /// Absent if the route is gone.
    pub fn rivals_of(&self, pattern_id: u64) -> Option<u64> {
        self.routes.iter().find(|route| route.pattern_id == pattern_id).map(|route| route.rivals)
    }

    pub fn promise_of(&self, pattern_id: u64) -> Promise {
        let order = self.order_of(pattern_id);
        Promise { order, rivals: self.rivals_of(pattern_id).filter(|_| !order.is_any()).unwrap_or(0) }
    }

    pub fn for_request(&self, pattern_id: u64, method: &Method) -> &RouteSpool {
        let takes = |route: &&SpoolingRoute| {
            route.pattern_id == pattern_id && (route.methods.is_empty() || route.methods.contains(method))
        };
        self.routes.iter().find(takes).map_or(&self.usual, |route| &route.settings)
    }

    /// Routes that share a path share a queue, which is ordered if any of them is.
    pub fn order_of(&self, pattern_id: u64) -> Order {
        let orders = self
            .routes
            .iter()
            .filter(|route| route.pattern_id == pattern_id)
            .map(|route| route.settings.order);
        orders
            .reduce(|first, next| if first == Order::Any { next } else { first })
            .unwrap_or(self.usual.order)
    }
}

/// A route's `spool`: true, false, or a table whose absent keys follow `[spool]`.
#[derive(JsonSchema)]
#[serde(untagged)]
pub enum RawChoice {
    Switch(bool),
    Own(RawRoute),
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RawRoute {
    /// What a queued request is answered with.
    status: Option<u16>,
    /// The body of that answer, for clients that parse it.
    body: Option<String>,
    /// Further headers of that answer.
    headers: BTreeMap<String, String>,
    /// False takes any 2xx as delivery, whatever rejects its body reports.
    rejects: Option<bool>,
    /// Keeps each credential's requests on this route in order.
    ordered: Option<bool>,
    /// This cloud really answers with a web page when it has stored a request.
    accept_html: Option<bool>,
    /// How queued bodies join, so that many are sent as one request.
    merge: Option<Format>,
    /// For `merge = "json"`, a JSON Pointer to the array, such as `/readings`. By default the body is the array.
    merge_at: Option<String>,
    /// The most lines or elements in a merged request; 5000 by default.
    max_items: Option<NonZeroUsize>,
    /// The largest merged body, before compression; 512KiB by default.
    max_merged: Option<Size>,
    /// For metered links: live requests are queued too, and leave together after this long.
    hold: Option<Period>,
    /// Whether a full spool refuses new requests, or deletes that credential's oldest on this route.
    when_full: WhenFull,
}

/// By hand, so that a misspelt key in the table gets its own error.
impl<'de> Deserialize<'de> for RawChoice {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;
        impl<'de> de::Visitor<'de> for Either {
            type Value = RawChoice;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("true or false, without quotes, or a table such as { ordered = true }")
            }

            fn visit_bool<E: de::Error>(self, is_on: bool) -> Result<RawChoice, E> {
                Ok(RawChoice::Switch(is_on))
            }

            fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<RawChoice, A::Error> {
                RawRoute::deserialize(de::value::MapAccessDeserializer::new(table)).map(RawChoice::Own)
            }
        }
        deserializer.deserialize_any(Either)
    }
}

impl RawChoice {
    pub(super) fn is_on(&self) -> bool {
        !matches!(self, Self::Switch(false))
    }

    pub(super) fn build(&self, loader: &mut Loader<'_>, place: &KeyPath, usual: &RouteSpool) -> RouteSpool {
        let Self::Own(own) = self else { return usual.clone() };
        let status =
            own.status.map_or(usual.acknowledgement.status, |status| acknowledgement(loader, place, status));
        RouteSpool {
            timeout: None,
            acknowledgement: fixed_answer::build(
                &mut loader.document,
                place,
                status,
                own.body.as_deref(),
                &own.headers,
            ),
            looks_for_rejects: own.rejects.unwrap_or(true),
            order: match own.ordered {
                None => usual.order,
                Some(true) => Order::WithinRoute,
                Some(false) => Order::Any,
            },
            accept_html: own.accept_html.unwrap_or(usual.accept_html),
            merge: own.merge(loader, place),
            hold: own.hold.map(|hold| hold.0),
            when_full: own.when_full,
        }
    }
}

impl RawRoute {
    fn merge(&self, loader: &mut Loader<'_>, place: &KeyPath) -> Option<Merge> {
        let (at, max_size) =
            (self.merge_at.as_deref().unwrap_or_default(), self.max_merged.unwrap_or(Size::kib(512)));
        let is_a_pointer = (at.is_empty() || at.starts_with('/'))
            && at.split('~').skip(1).all(|rest| rest.starts_with(['0', '1']));
        let rules = [
            (
                "merge_at",
                self.merge_at.is_none() || self.merge == Some(Format::Json),
                "this needs `merge = \"json\"`",
            ),
            ("merge_at", is_a_pointer, "this must be a JSON Pointer, such as \"/readings\""),
            ("max_items", self.max_items.is_none() || self.merge.is_some(), "this needs `merge`"),
            ("max_merged", self.max_merged.is_none() || self.merge.is_some(), "this needs `merge`"),
            (
                "max_merged",
                (Size(1)..=Size::mib(16)).contains(&max_size),
                "this must be above zero, and 16MiB at most",
            ),
        ];
        for (key, _, message) in rules.into_iter().filter(|(_, holds, _)| !holds) {
            loader.document.problem(&place.at(key), message);
        }
        let joining = Joining { format: self.merge?, at: at.into() };
        Some(Merge {
            joining,
            max_items: self.max_items.map_or(5000, NonZeroUsize::get),
            max_size: max_size.bytes(),
        })
    }
}

fn acknowledgement(loader: &mut Loader<'_>, table: &KeyPath, status: u16) -> StatusCode {
    match StatusCode::from_u16(status) {
        Ok(status) if status.is_success() && status != StatusCode::RESET_CONTENT => status,
        _ => {
            loader
                .document
                .problem(&table.at("status"), "this must be a status of success, such as 200 or 202");
            StatusCode::ACCEPTED
        }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Raw {
    /// How much may be queued, dead letters included.
    max_size: Option<Size>,
    /// How much of that one credential can fill; half by default.
    max_size_per_credential: Option<Size>,
    /// With no answer by then, the request is written to disk and acknowledged.
    after: Option<Period>,
    /// How long an acknowledgement may wait, to share a write to disk with others.
    sync_wait: Option<Wait>,
    /// What a queued request is answered with.
    status: Option<u16>,
    /// Answers that count as "unreachable", besides 502, 503, 504 and CDNs' words for the same.
    queue_statuses: Vec<u16>,
    /// Caps how fast the backlog is sent.
    drain_rate: Option<Rate>,
    /// The most queued requests that are sent at once.
    parallel: Option<NonZeroUsize>,
    /// Keeps each credential's requests in order.
    ordered: bool,
    /// The cloud really answers with a web page when it has stored a request.
    accept_html: bool,
    /// Dead letters are deleted after this long; never by default.
    keep_dead: Option<Period>,
    /// What queued requests are encrypted under; made if it is absent.
    key_file: Option<PathBuf>,
}

impl Raw {
    pub(super) fn build(&self, loader: &mut Loader<'_>, state_dir: &Path) -> SpoolConfig {
        let place = KeyPath::of("spool");
        let max_size = self.max_size.unwrap_or(Size::mib(1024));
        let status = acknowledgement(loader, &place, self.status.unwrap_or(202));
        let share = self.max_size_per_credential.unwrap_or(Size(max_size.0 / 2));
        let sync_wait = self.sync_wait.map_or(Duration::from_millis(100), |wait| wait.0);
        let rules = [
            (
                "sync_wait",
                sync_wait <= Duration::from_secs(1),
                "this must be 1s at most, since agents wait meanwhile",
            ),
            ("max_size", max_size >= Size::kib(4), "this must be at least 4KiB"),
            ("max_size_per_credential", share <= max_size, "this cannot exceed `max_size`"),
            (
                "queue_statuses",
                self.queue_statuses.iter().all(|status| (300..600).contains(status)),
                "these must be from 300 to 599",
            ),
        ];
        for (key, _, message) in rules.into_iter().filter(|(_, holds, _)| !holds) {
            loader.document.problem(&place.at(key), message);
        }
        // A tenth of a second's worth at once, so that the cap holds over short spans too.
        let smooth = |rate: Rate| {
            NonZeroU32::new((f64::from(rate.count.get()) / rate.period.as_secs_f64() / 10.0) as u32)
                .or(Some(NonZeroU32::MIN))
        };
        SpoolConfig {
            max_size,
            share,
            after: self.after.unwrap_or(Period::secs(3)).0,
            sync_wait,
            usual: RouteSpool {
                timeout: None,
                acknowledgement: FixedAnswer { status, ..FixedAnswer::default() },
                looks_for_rejects: true,
                order: if self.ordered { Order::AcrossRoutes } else { Order::Any },
                accept_html: self.accept_html,
                merge: None,
                hold: None,
                when_full: WhenFull::Refuse,
            },
            routes: Vec::new(),
            queue_statuses: self.queue_statuses.clone(),
            drain_rate: self.drain_rate.map(|rate| Allowance::new(rate, smooth(rate))),
            parallel: self.parallel.unwrap_or(NonZeroUsize::MIN.saturating_add(159)),
            keep_dead: self.keep_dead.map(|period| period.0),
            key_file: self.key_file(loader, state_dir),
        }
    }

    pub(super) fn key_file(&self, loader: &Loader<'_>, state_dir: &Path) -> PathBuf {
        self.key_file.as_ref().map_or(state_dir.join("spool.key"), |path| loader.path(path))
    }
}
