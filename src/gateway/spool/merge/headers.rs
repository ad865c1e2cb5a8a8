//! Which headers keep requests from being merged.

use http::HeaderMap;
use http::header::AUTHORIZATION;

use crate::gateway::spool::request::IDEMPOTENCY_KEY;

/// These differ for each request by nature. A merged request has those of its first member, or new ones.
const OF_EACH_REQUEST: [&str; 19] = [
    "b3",
    "content-encoding",
    "content-length",
    "date",
    "grpc-encoding",
    "grpc-previous-rpc-attempts",
    "grpc-timeout",
    "idempotency-key",
    "request-id",
    "retry-attempt",
    "sentry-trace",
    "traceparent",
    "tracestate",
    "x-amzn-trace-id",
    "x-b3-parentspanid",
    "x-b3-spanid",
    "x-b3-traceid",
    "x-correlation-id",
    "x-request-id",
];
/// A header with one of these in its name describes the body as it is.
const ABOUT_THE_BODY: [&str; 10] =
    ["signature", "-sig", "hmac", "digest", "checksum", "md5", "sha1", "sha256", "crc32", "content-range"];

/// Whether the body is signed, or carries the agent's own `Idempotency-Key` in place of the request's id.
pub fn pin_the_body(headers: &HeaderMap, id: &str) -> bool {
    let is_signed =
        |scheme: &str| ["hmac", "signature", "sharedkey", "hawk"].iter().any(|word| scheme.contains(word));
    let scheme = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    headers.get_all(IDEMPOTENCY_KEY).iter().any(|key| key != id)
        || scheme.is_some_and(|(scheme, _)| is_signed(&scheme.to_ascii_lowercase()))
        || headers.keys().any(|name| ABOUT_THE_BODY.iter().any(|word| name.as_str().contains(word)))
}

pub fn agree(first: &HeaderMap, second: &HeaderMap) -> bool {
    let mut names =
        first.keys().chain(second.keys()).filter(|name| !OF_EACH_REQUEST.contains(&name.as_str()));
    names.all(|name| first.get_all(name) == second.get_all(name))
}
