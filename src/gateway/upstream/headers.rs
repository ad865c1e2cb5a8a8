//! The headers that the cloud may get from the gateway alone.

use http::header::{self, HeaderMap, HeaderValue};

use crate::auth::identity::credential::{X_API_KEY, bearer};
use crate::gateway::config::upstream::UpstreamConfig;
use crate::net::headers::drop_hop_by_hop;

/// Where the upstream is set to, sends the gateway's own credential in place of the caller's.
pub fn replace_credential(headers: &mut HeaderMap, upstream: &UpstreamConfig) {
    if !upstream.strip_credential {
        return;
    }
    headers.remove(X_API_KEY);
    if headers.get_all(header::AUTHORIZATION).iter().any(|value| bearer(value.as_bytes()).is_some()) {
        headers.remove(header::AUTHORIZATION);
    }
    if let Some((name, value)) = &upstream.own_credential {
        headers.insert(name, HeaderValue::clone(&value.get()));
    }
}

/// Trailers come after the verdict, so they carry nothing that it rests on.
pub fn clean_trailers(trailers: &mut HeaderMap) {
    drop_hop_by_hop(trailers, |name| {
        matches!(name, "host" | "content-length" | "authorization" | "x-api-key") || is_reserved(name)
    });
}

/// Headers that only the gateway may set, or that would override the method or the URL. Many
/// servers read `_` and `.` in a name as `-`, so those spellings count too.
pub fn is_reserved(name: &str) -> bool {
    if matches!(name, "content-type" | "content-length" | "user-agent" | "accept") {
        return false; // Most of what agents send.
    }
    if name.bytes().any(|byte| !byte.is_ascii_alphanumeric() && byte != b'-') {
        let plain = name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        return matches!(&*plain, "x-api-key" | "content-length" | "transfer-encoding")
            || is_reserved(&plain);
    }
    ["x-tollgate-", "x-forwarded", "x-original-", "x-http-method", "x-envoy-"]
        .iter()
        .any(|start| name.starts_with(start))
        || matches!(
            name,
            "forwarded"
                | "forwarded-for"
                | "x-request-id"
                | "x-real-ip"
                | "x-client-ip"
                | "x-cluster-client-ip"
                | "client-ip"
                | "true-client-ip"
                | "cf-connecting-ip"
                | "fastly-client-ip"
                | "x-method-override"
                | "x-rewrite-url"
                | "x-override-url"
                | "x-http-host-override"
                | "x-host"
                | "proxy"
        )
}
