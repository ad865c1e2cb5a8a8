//! What the box's page and the store's console share.

use axum::Router;
use axum::routing::get;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY};

const POLICY: &str =
    "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'; base-uri 'none'";

/// Serves these files by their paths, and the shared ones.
pub fn router<S: Clone + Send + Sync + 'static>(files: &[(&'static str, &'static str)]) -> Router<S> {
    let shared = [("/common.css", include_str!("common.css")), ("/common.js", include_str!("common.js"))];
    files.iter().chain(&shared).fold(Router::new(), |router, &(path, contents)| {
        let kind = match path.rsplit_once('.') {
            Some((_, "css")) => "text/css; charset=utf-8",
            Some((_, "js")) => "text/javascript; charset=utf-8",
            _ => "text/html; charset=utf-8",
        };
        let headers =
            [(CONTENT_TYPE, kind), (CONTENT_SECURITY_POLICY, POLICY), (REFERRER_POLICY, "no-referrer")];
        router.route(path, get((headers, contents)))
    })
}
