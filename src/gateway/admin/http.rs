//! The admin listener: read-only, in plain HTTP.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use base64::Engine;
use http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, HOST, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use http::uri::Authority;
use http::{HeaderValue, StatusCode};

use super::metrics;
use super::report::Status;
use crate::auth::identity::credential::bearer;
use crate::base::secret::Digest;
use crate::gateway::state::Gateway;
use crate::net::server::{Peer, pages};

type Shared = State<Arc<Gateway>>;

pub fn router(gateway: Arc<Gateway>) -> Router {
    pages::router(&[("/", include_str!("page/index.html")), ("/page.js", include_str!("page/page.js"))])
        .route("/status", get(status))
        .route("/metrics", get(scrape))
        .layer(from_fn_with_state(gateway.clone(), guard))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .with_state(gateway)
}

async fn status(State(gateway): Shared) -> Result<Response, StatusCode> {
    let answer = Status::read(gateway, |status| Json(status).into_response());
    answer.await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
}

async fn scrape(State(gateway): Shared) -> Result<impl IntoResponse, StatusCode> {
    let text =
        Status::read(gateway.clone(), move |status| metrics::render(&status, &gateway.traffic.totals()));
    let text = text.await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(CONTENT_TYPE, crate::base::metrics::CONTENT_TYPE)], text))
}

async fn ready(State(gateway): Shared) -> (StatusCode, String) {
    match gateway.readiness() {
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {why}\n")),
    }
}

async fn guard(State(gateway): Shared, request: Request, next: Next) -> Response {
    let config = gateway.snapshot.load().config.clone();
    // A page on the internet could otherwise point its own name at this box, and read it.
    let named = request
        .uri()
        .authority()
        .cloned()
        .or_else(|| Authority::try_from(request.headers().get(HOST)?.as_bytes()).ok());
    let is_ours = |host: &str| {
        let mut known = config.admin_access.hosts.iter().map(|known| &**known).chain(["localhost"]);
        host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || known.any(|known| known.eq_ignore_ascii_case(host))
    };
    if !named.is_some_and(|named| is_ours(named.host())) {
        return (StatusCode::FORBIDDEN, "This host name is not listed in `hosts` under [admin].\n")
            .into_response();
    }
    let is_admitted = match &config.admin_access.token {
        Some(token) => offered_token(&request) == Some(**token.get()),
        None => request.extensions().get::<Arc<Peer>>().is_some_and(|peer| peer.address.is_loopback()),
    };
    if !is_admitted {
        let challenge = [(WWW_AUTHENTICATE, r#"Basic realm="Tollgate""#)];
        return (
            StatusCode::UNAUTHORIZED,
            challenge,
            "Send the admin token as a Bearer, or as the password with any user name.\n",
        )
            .into_response();
    }
    let mut response = next.run(request).await;
    let headers = [(CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn offered_token(request: &Request) -> Option<Digest> {
    let authorization = request.headers().get(AUTHORIZATION)?.as_bytes();
    let password = || {
        let login =
            base64::engine::general_purpose::STANDARD.decode(authorization.strip_prefix(b"Basic ")?).ok()?;
        login.splitn(2, |&byte| byte == b':').nth(1).map(Digest::of)
    };
    bearer(authorization).map(Digest::of).or_else(password)
}
