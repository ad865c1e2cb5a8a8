//! `[input]`: limits on what a client may send, and how slowly.

use schemars::JsonSchema;
use serde::Deserialize;

use super::memory::Bounds;
use crate::base::settings::document::{Document, KeyPath};
use crate::base::settings::units::{Period, Size};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ClientLimits {
    /// The request line and headers together.
    pub max_head: Size,
    /// How many headers a request may have.
    pub max_headers: usize,
    /// The longest key or token.
    pub max_credential: Size,
    /// The largest body, on routes that set none of their own.
    pub max_body: Size,
    /// How long a TLS handshake may take.
    pub handshake_timeout: Period,
    /// How long a request's head may take.
    pub head_timeout: Period,
    /// How long a body may stop arriving, or an answer stop being read.
    pub stall_timeout: Period,
    /// How long a connection may sit between requests.
    pub idle_timeout: Period,
    /// How many connections may be open, within the process's file limit.
    pub max_connections: usize,
    /// Half of `max_connections` by default.
    pub max_connections_per_address: Option<usize>,
    /// Bodies held in memory, all together.
    pub body_memory: Size,
    /// How much of that one credential can take; a quarter by default.
    pub body_memory_per_credential: Option<Size>,
}

impl Default for ClientLimits {
    fn default() -> Self {
        Self {
            max_head: Size::kib(32),
            max_headers: Self::USUAL_MAX_HEADERS,
            max_credential: Size::kib(16),
            max_body: Size::mib(10),
            handshake_timeout: Period::secs(10),
            head_timeout: Period::secs(10),
            stall_timeout: Period::secs(30),
            idle_timeout: Period::secs(360),
            max_connections: 10_000,
            max_connections_per_address: None,
            body_memory: Size::mib(64),
            body_memory_per_credential: None,
        }
    }
}

impl ClientLimits {
    /// hyper parses up to this many headers without allocating.
    pub(super) const USUAL_MAX_HEADERS: usize = 100;

    pub fn check(&self, document: &mut Document<'_>) {
        let share = self.memory().share;
        let rules = [
            (
                "max_head",
                (Size::kib(1)..=Size::mib(1)).contains(&self.max_head),
                "this must be from 1KiB to 1MiB",
            ),
            ("max_headers", (4..=10_000).contains(&self.max_headers), "this must be from 4 to 10000"),
            ("max_credential", self.max_credential.0 >= 128, "this must be at least 128 bytes"),
            ("max_connections", self.max_connections >= 2, "this must be at least 2"),
            (
                "max_connections_per_address",
                self.max_connections_per_address != Some(0),
                "this must be at least 1",
            ),
            ("body_memory", self.body_memory >= Size::kib(256), "this must be at least 256KiB"),
            ("body_memory_per_credential", share <= self.body_memory.0, "this cannot exceed `body_memory`"),
        ];
        if let Some((key, _, message)) = rules.into_iter().find(|(_, holds, _)| !holds) {
            document.problem(&KeyPath::of("input").at(key), message);
        }
        if self.max_connections_per_address > Some(self.max_connections) {
            document.has_no_effect(
                &KeyPath::of("input").at("max_connections_per_address"),
                "`max_connections` is reached first.",
                "Lower it, or raise `max_connections`.",
            );
        }
    }

    pub fn memory(&self) -> Bounds {
        let total = self.body_memory.0;
        Bounds { total, share: self.body_memory_per_credential.map_or(total / 4, |share| share.0) }
    }
}
