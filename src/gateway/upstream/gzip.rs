//! What is known about whether a cloud takes compressed requests.

use std::sync::OnceLock;

#[derive(Default)]
pub struct GzipSupport {
    /// The answer that showed that it does not.
    refusal: OnceLock<http::StatusCode>,
    /// The routes on which it has accepted one. A cloud may be many services behind one name.
    proven: papaya::HashSet<u64>,
}

impl GzipSupport {
    pub fn refusal(&self) -> Option<http::StatusCode> {
        self.refusal.get().copied()
    }

    /// Returns whether this is the first refusal.
    pub(super) fn note_refusal(&self, status: http::StatusCode) -> bool {
        self.refusal.set(status).is_ok()
    }

    pub(super) fn is_proven(&self, route: u64) -> bool {
        self.proven.pin().contains(&route)
    }

    pub(super) fn note_success(&self, route: u64) {
        if !self.is_proven(route) {
            self.proven.pin().insert(route);
        }
    }
}
