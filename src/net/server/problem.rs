//! The one place that turns a refusal into a response.

use std::cell::Cell;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::base::clock::Time;
use crate::base::refusal::Refusal;
use crate::base::secret;
use crate::net::grpc;

pub const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const X_TOLLGATE_ERROR: HeaderName = HeaderName::from_static("x-tollgate-error");
const X_RATELIMIT_LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
const X_RATELIMIT_REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
const X_RATELIMIT_RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");

/// Clouds' clients each expect their own shape of error.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ErrorFormat {
    /// RFC 9457.
    #[default]
    Problem,
    Authos,
    Vesana,
    Rual,
}

#[derive(Serialize)]
struct Problem<'a> {
    status: u16,
    title: &'a str,
    detail: &'a str,
    code: &'a str,
    request_id: &'a str,
}

impl ErrorFormat {
    pub fn respond(self, refusal: &Refusal, id: &RequestId, now: Time) -> Response<Bytes> {
        let status = refusal.status();
        let code = refusal.code();
        let detail = refusal.detail();
        let mut response = match self.own_shape(refusal, &detail, now) {
            Some(body) => with_body(status, code, id, "application/json", body.to_string().into()),
            None => problem(status, code, &detail, id),
        };
        let headers = response.headers_mut();
        if let Some(seconds) = refusal.retry_after() {
            headers.insert(RETRY_AFTER, seconds.into());
            if status == StatusCode::TOO_MANY_REQUESTS {
                headers.insert(
                    X_RATELIMIT_RESET,
                    (now + Duration::from_millis(seconds * 1000 + 999)).secs().into(),
                );
            }
        }
        match refusal {
            Refusal::RateLimited { count, .. } => {
                set_rate_headers(headers, Headroom { limit: *count, remaining: 0 })
            }
            // Some clients send their password only once they are asked for it.
            Refusal::MissingCredential { takes_basic: true, .. } => {
                headers.append(WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="tollgate""#));
            }
            Refusal::MethodNotAllowed { allow } => {
                headers.extend(allow.parse().ok().map(|allow| (ALLOW, allow)))
            }
            _ => {}
        }
        response
    }

    fn own_shape(self, refusal: &Refusal, detail: &str, now: Time) -> Option<serde_json::Value> {
        Some(match self {
            Self::Problem => return None,
            Self::Authos => json!({ "error": detail, "error_code": authos_code(refusal), "timestamp": now }),
            Self::Vesana => match refusal {
                Refusal::MissingScope(scope) => {
                    json!({ "detail": { "error": "permission_denied", "missing": scope } })
                }
                Refusal::MissingRole(what) | Refusal::MissingClaim(what) => {
                    json!({ "detail": { "error": "permission_denied", "missing": what } })
                }
                _ => json!({ "detail": detail }),
            },
            Self::Rual => json!({ "success": false, "error": rual_key(refusal), "message": detail }),
        })
    }
}

fn authos_code(refusal: &Refusal) -> &'static str {
    match (refusal, refusal.status().as_u16()) {
        (Refusal::TenantSuspended | Refusal::PaymentRequired { .. }, _) => "ORGANIZATION_NOT_ACTIVE",
        (Refusal::ExpiredToken, _) => "TOKEN_EXPIRED",
        (Refusal::InvalidToken(_) | Refusal::UnfitToken(_), _) => "JWT_ERROR",
        (_, 401) => "UNAUTHORIZED",
        (_, 403) => "FORBIDDEN",
        (_, 404) => "NOT_FOUND",
        (_, 429) => "RATE_LIMIT_EXCEEDED",
        (_, 500..) => "INTERNAL_SERVER_ERROR",
        _ => "BAD_REQUEST",
    }
}

fn rual_key(refusal: &Refusal) -> String {
    match (refusal, refusal.status().as_u16()) {
        (Refusal::AddressNotAllowed(_), _) => "INVALID_IP".into(),
        (_, 401) => "INVALID_TOKEN_DATA".into(),
        (_, 403) => "INSUFFICIENT_PERMISSIONS".into(),
        _ => refusal.code().to_ascii_uppercase(),
    }
}

/// A gRPC client reads no body and no HTTP status, so the refusal goes into gRPC's own.
pub fn restate_in_grpc(response: &mut Response<Bytes>, refusal: &Refusal) {
    *response.status_mut() = StatusCode::OK;
    response.body_mut().clear();
    response.headers_mut().remove(CONTENT_LENGTH);
    response.headers_mut().insert(CONTENT_TYPE, grpc::CONTENT);
    grpc::write_refusal(response.headers_mut(), refusal);
}

pub fn problem(status: StatusCode, code: &'static str, detail: &str, id: &RequestId) -> Response<Bytes> {
    let title = status.canonical_reason().unwrap_or_default();
    let mut body = Vec::with_capacity(256);
    // Text and a number cannot fail to serialise.
    let _ = serde_json::to_writer(
        &mut body,
        &Problem { status: status.as_u16(), title, detail, code, request_id: id.text() },
    );
    with_body(status, code, id, "application/problem+json", body)
}

fn with_body(
    status: StatusCode,
    code: &'static str,
    id: &RequestId,
    kind: &'static str,
    body: Vec<u8>,
) -> Response<Bytes> {
    let mut headers = HeaderMap::with_capacity(8);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    headers.insert(CONTENT_LENGTH, body.len().into());
    headers.insert(CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
    headers.insert(X_TOLLGATE_ERROR, HeaderValue::from_static(code));
    headers.insert(X_REQUEST_ID, id.0.clone());
    // RFC 6750, 3: no error code where no credential was offered.
    let challenge = match code {
        "missing_credential" => Some(const { HeaderValue::from_static(r#"Bearer realm="tollgate""#) }),
        "missing_scope" | "missing_role" | "missing_claim" => {
            Some(const { HeaderValue::from_static(r#"Bearer realm="tollgate", error="insufficient_scope""#) })
        }
        _ => (status == StatusCode::UNAUTHORIZED).then_some(
            const { HeaderValue::from_static(r#"Bearer realm="tollgate", error="invalid_token""#) },
        ),
    };
    if let Some(challenge) = challenge {
        headers.insert(WWW_AUTHENTICATE, challenge);
    }
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

/// What the rate-limit headers say: the limit that is closest to refusing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Headroom {
    pub limit: u32,
    pub remaining: u32,
}

/// Adds the gateway's figures, unless the cloud has sent its own.
pub fn set_rate_headers(headers: &mut HeaderMap, Headroom { limit, remaining }: Headroom) {
    if let http::header::Entry::Vacant(entry) = headers.entry(X_RATELIMIT_LIMIT) {
        entry.insert(limit.into());
        headers.insert(X_RATELIMIT_REMAINING, remaining.into());
    }
}

/// 32 hex digits, unique across boxes and restarts.
#[derive(Clone, Debug)]
pub struct RequestId(pub HeaderValue);

impl RequestId {
    pub fn next() -> Self {
        thread_local! {
            static LAST: Cell<u128> = Cell::new(secret::random().map_or_else(|_| fastrand::u128(..), u128::from_be_bytes));
        }
        let number = LAST.replace(LAST.get().wrapping_add(1));
        let mut digits = [b'0'; 32];
        let _ = hex::encode_to_slice(number.to_be_bytes(), &mut digits);
        Self(HeaderValue::from_bytes(&digits).unwrap_or(const { HeaderValue::from_static("0") }))
    }

    pub fn text(&self) -> &str {
        self.0.to_str().unwrap_or_default()
    }
}
