//! What is known about whether a cloud takes compressed requests.

use std::sync::OnceLock;

#[derive(Default)]
pub struct GzipSupport {
    /// The answer that showed that it does not.
    refusal: OnceLock<http::StatusCode>,
    /// A cloud may be many services behind one name.
    routes: papaya::HashMap<u64, Standing>,
}

/// Of gzip on one route.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Standing {
    #[default]
    Untried,
    Proven,
    /// It has worked, and then drawn a refusal that may be the request's own. Requests go plain until one succeeds.
    InDoubt,
}

impl GzipSupport {
    pub fn refusal(&self) -> Option<http::StatusCode> {
        self.refusal.get().copied()
    }

    /// Returns whether this is the first refusal.
    pub(super) fn note_refusal(&self, status: http::StatusCode) -> bool {
        self.refusal.set(status).is_ok()
    }

    pub(super) fn standing(&self, route: u64) -> Standing {
        self.routes.pin().get(&route).copied().unwrap_or_default()
    }

    pub(super) fn set_standing(&self, route: u64, standing: Standing) {
        if self.standing(route) != standing {
            self.routes.pin().insert(route, standing);
        }
    }
}
