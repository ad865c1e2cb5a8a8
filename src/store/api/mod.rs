//! The store's HTTP API. `docs/openapi.json` describes it, and a test holds the two together.

mod caller;
mod console;
mod error;
mod feed;
mod gateways;
mod health;
mod keys;
mod limits;
mod paging;
mod records;
mod transfer;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::handler::Handler;
use axum::response::Response;
use axum::routing::{MethodFilter, MethodRouter, on};
use http::header::{CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, StatusCode};

use self::error::Problem;
pub use self::health::ShownHealth;
pub use self::limits::{LimitsRevision, Push, ShownLimits};
pub use self::paging::Listing;
pub use self::transfer::ExportPage;
use super::state::Store;

pub const IMPORT_PATH: &str = "/api/v1/settings/api-keys/import";
const OPENAPI: &str = include_str!("../../../docs/openapi.json");

type Shared = State<Arc<Store>>;
type Operation = (Method, &'static str, MethodRouter<Arc<Store>>);

fn operations() -> Vec<Operation> {
    fn operation<T: 'static>(
        method: Method,
        path: &'static str,
        handler: impl Handler<T, Arc<Store>>,
    ) -> Operation {
        (method.clone(), path, on(MethodFilter::try_from(method).unwrap_or(MethodFilter::GET), handler))
    }
    vec![
        operation(Method::POST, "/api/v1/settings/api-keys", keys::create),
        operation(Method::GET, "/api/v1/settings/api-keys", keys::list),
        operation(Method::POST, IMPORT_PATH, transfer::import),
        operation(Method::GET, "/api/v1/export", transfer::export),
        operation(Method::GET, "/api/v1/settings/api-keys/{id}", keys::show),
        operation(Method::PATCH, "/api/v1/settings/api-keys/{id}", keys::set),
        operation(Method::POST, "/api/v1/settings/api-keys/{id}/restore", keys::restore),
        operation(Method::DELETE, "/api/v1/settings/api-keys/{id}", keys::revoke),
        operation(Method::POST, "/api/v1/settings/api-keys/{id}/rotate", keys::rotate),
        operation(Method::PUT, "/api/v1/tenants/{id}", records::set_tenant),
        operation(Method::DELETE, "/api/v1/tenants/{id}", records::remove_tenant),
        operation(Method::GET, "/api/v1/tenants", records::tenants),
        operation(Method::POST, "/api/v1/revoked-tokens", records::revoke_token),
        operation(Method::POST, "/api/v1/gateways", gateways::enrol),
        operation(Method::GET, "/api/v1/gateways", gateways::list),
        operation(Method::DELETE, "/api/v1/gateways/{id}", gateways::remove),
        operation(Method::GET, "/api/v1/gateways/{id}", gateways::show),
        operation(Method::PATCH, "/api/v1/gateways/{id}", gateways::set),
        operation(Method::POST, "/api/v1/invites", gateways::invite),
        operation(Method::POST, "/api/v1/join", gateways::join),
        operation(Method::GET, "/api/v1/limits", limits::show),
        operation(Method::POST, "/api/v1/limits", limits::push),
        operation(Method::GET, "/api/v1/limits/history", limits::history),
        operation(Method::POST, "/api/v1/limits/rollback", limits::rollback),
        operation(Method::POST, "/api/v1/feed/report", feed::report),
        operation(Method::GET, "/api/v1/audit", records::audit),
        operation(Method::GET, "/api/v1/feed", feed::poll),
        operation(Method::POST, "/api/v1/feed/usage", feed::usage),
        operation(Method::GET, "/api/v1/openapi.json", ([(CONTENT_TYPE, "application/json")], OPENAPI)),
        operation(Method::GET, "/healthz", "ok\n"),
        operation(Method::GET, "/readyz", health::ready),
        operation(Method::GET, "/metrics", health::metrics),
        operation(Method::GET, "/api/v1/mirror", health::mirror),
    ]
}

pub(super) fn router(store: Arc<Store>) -> Router {
    let router = operations()
        .into_iter()
        .fold(console::router(), |router, (_, path, handler)| router.route(path, handler));
    router
        .route(IMPORT_PATH, axum::routing::get(keys::show).patch(keys::set).delete(keys::revoke))
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "no_route", "The store has no such path."))
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "method_not_allowed",
                "This path does not take that method.",
            )
        })
        .layer(DefaultBodyLimit::disable())
        .layer(axum::middleware::map_response(keep_private))
        .with_state(store)
}

/// Answers hold new keys and other people's text: nothing may cache them or take them for a page.
async fn keep_private(mut response: Response) -> Response {
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_openapi_document_lists_exactly_the_routes() {
        let document: serde_json::Value = serde_json::from_str(OPENAPI).unwrap();
        let paths = document["paths"].as_object().unwrap().iter();
        let documented = paths.flat_map(|(path, methods)| {
            methods.as_object().unwrap().keys().map(move |method| (method.to_uppercase(), &**path))
        });
        let routed = operations().into_iter().map(|(method, path, _)| (method.to_string(), path));
        assert_eq!(documented.collect::<BTreeSet<_>>(), routed.collect());
    }
}
