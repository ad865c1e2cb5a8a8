//! A request as the spool keeps it.

use std::borrow::Cow;
use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde::{Deserialize, Serialize};

use crate::auth::identity::credential::Places;
use crate::base::secret::Digest;
use crate::gateway::config::spool::{Order, Promise, SpoolConfig};

pub const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
/// Stands for the request's id in its head. JSON has no such byte.
const OWN_ID: &str = "\0";

/// Everything that goes to the cloud.
#[derive(Clone, Debug, PartialEq)]
pub struct QueuedRequest {
    pub method: Method,
    pub target: PathAndQuery,
    /// With the caller's credential. The gateway's own takes its place only when it is sent.
    pub headers: HeaderMap,
    pub body: Bytes,
    /// As they were when it came, so that a change of config cannot expose its credential.
    pub places: Arc<Places>,
    /// A public request or a vouched key. It is sent without the gateway's own credential or certificate.
    pub is_anonymous: bool,
    pub forwards_credential: bool,
}

/// A request as bytes. Its head is JSON without its id, and so is the same for most of an agent's requests.
#[derive(Clone, Debug, PartialEq)]
pub struct Stored {
    pub head: Bytes,
    pub body: Bytes,
}

/// A request's place in the spool. Later ones have higher ones, and adopted ones are below zero.
pub type Position = i64;

/// What tells one key or token from another, and is not zero.
pub fn credential_mark(hash: &Digest) -> u32 {
    (hash.short() as u32).max(1)
}

/// What earlier tries mean for later ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Marks {
    /// Failures straight after another request's success.
    pub strikes: u8,
    /// It is shown as a dead letter, but is still tried.
    pub may_revive: bool,
    /// It was refused as its queue paused. This is how commands know of the pause while the gateway is stopped.
    pub is_paused: bool,
}

impl Marks {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// The upstream that a request was queued for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Destination {
    pub name: String,
    pub url: String,
}

/// One credential's requests on one route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct QueueId {
    pub holder: u64,
    pub route: u64,
}

impl QueueId {
    /// The `route` of the queue for all routes that `[spool]` orders together.
    const SHARED: u64 = 0;
    /// And of the queue for an ordered backlog whose route has since been edited, or has got a rival.
    const FORMER: u64 = 1;

    pub fn new(config: &SpoolConfig, holder: u64, pattern_id: u64, promised: Promise) -> Self {
        let route = match (config.order_of(pattern_id), promised.order) {
            (Order::AcrossRoutes, _) => Self::SHARED,
            (_, Order::AcrossRoutes) => Self::FORMER,
            (_, Order::WithinRoute) if config.rivals_of(pattern_id) != Some(promised.rivals) => Self::FORMER,
            _ => pattern_id,
        };
        Self { holder, route }
    }

    /// The pattern, unless it holds several routes' requests.
    pub fn route_of_its_own(self) -> Option<u64> {
        Some(self.route).filter(|route| ![Self::SHARED, Self::FORMER].contains(route))
    }

    pub fn former(self) -> Self {
        Self { route: Self::FORMER, ..self }
    }

    /// Whether the config sends no new request to it by itself.
    pub fn is_former(self, config: &SpoolConfig) -> bool {
        match self.route {
            Self::SHARED => config.usual.order != Order::AcrossRoutes,
            route => !config.has_route(route) || config.order_of(route) == Order::AcrossRoutes,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Head<'a> {
    method: String,
    target: String,
    /// Each byte of a value is one character, so that any value survives.
    headers: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    /// Absent for the usual ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    places: Option<Arc<Places>>,
    is_public: bool,
    forwards_credential: bool,
}

pub fn header_text(value: &HeaderValue) -> Cow<'_, str> {
    encoding_rs::mem::decode_latin1(value.as_bytes())
}

impl QueuedRequest {
    #[cfg(any(test, feature = "internals"))]
    pub fn post(target: &str, body: Bytes) -> Self {
        let target = target.parse().unwrap_or(PathAndQuery::from_static("/"));
        Self {
            method: Method::POST,
            target,
            headers: HeaderMap::new(),
            body,
            places: Places::usual().clone(),
            is_anonymous: false,
            forwards_credential: false,
        }
    }

    pub fn encode(&self, id: &str) -> Result<Stored> {
        let head = serde_json::to_string(&Head {
            method: self.method.to_string(),
            target: self.target.to_string(),
            headers: self
                .headers
                .iter()
                .map(|(name, value)| (name.as_str().into(), header_text(value)))
                .collect(),
            places: (self.places != *Places::usual()).then(|| self.places.clone()),
            is_public: self.is_anonymous,
            forwards_credential: self.forwards_credential,
        })?;
        Ok(Stored::new(&head, self.body.clone(), id))
    }
}

impl Stored {
    fn new(head: &str, body: Bytes, id: &str) -> Self {
        Self { head: head.replace(id, OWN_ID).into(), body }
    }

    /// From one line of JSON, and then the body.
    pub fn from_whole(bytes: Bytes, id: &str) -> Option<Self> {
        let end = bytes.iter().position(|&byte| byte == b'\n')?;
        Some(Self::new(str::from_utf8(&bytes[..end]).ok()?, bytes.slice(end + 1..), id))
    }

    pub fn size(&self) -> u32 {
        (self.head.len() + self.body.len()).try_into().unwrap_or(u32::MAX)
    }

    pub fn decode(self, id: &str) -> Result<QueuedRequest> {
        let head = str::from_utf8(&self.head)?.replace(OWN_ID, id);
        let Head { method, target, headers, places, is_public, forwards_credential } =
            serde_json::from_str(&head)?;
        let places = places.unwrap_or_else(|| Places::usual().clone());
        let header = |(name, value): (Cow<'_, str>, Cow<'_, str>)| {
            let mut value =
                HeaderValue::try_from(value.chars().map(u8::try_from).collect::<Result<Vec<_>, _>>()?)?;
            value.set_sensitive(is_secret(&name) || places.takes_header(&name));
            anyhow::Ok((HeaderName::try_from(&*name)?, value))
        };
        let headers = headers.into_iter().map(header).collect::<Result<_>>()?;
        Ok(QueuedRequest {
            method: method.parse()?,
            target: target.parse()?,
            headers,
            body: self.body,
            places,
            is_anonymous: is_public,
            forwards_credential,
        })
    }
}

/// Whether a header or a query parameter of this name may hold a secret.
pub fn is_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    name != "idempotency-key"
        && ["auth", "key", "token", "secret", "pass", "cookie", "sig", "credential"]
            .iter()
            .any(|word| name.contains(word))
}
