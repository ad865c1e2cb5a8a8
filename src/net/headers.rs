//! HTTP headers that are lists, that concern one hop only, or that a client may not set.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use crate::base::clock::Time;

pub fn is_plainly_framed(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(header::TRANSFER_ENCODING).iter().map(HeaderValue::as_bytes);
    codings.next().is_none_or(|coding| coding.eq_ignore_ascii_case(b"chunked")) && codings.next().is_none()
}

/// The members of a comma-separated header, over all of its lines.
pub fn items(headers: &HeaderMap, name: HeaderName) -> impl DoubleEndedIterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|item| !item.is_empty())
}

pub fn lists(headers: &HeaderMap, name: HeaderName, item: &str) -> bool {
    items(headers, name).any(|listed| listed.eq_ignore_ascii_case(item.as_bytes()))
}

pub fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

pub fn connection_options(headers: &HeaderMap) -> impl Iterator<Item = HeaderName> {
    items(headers, header::CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok())
}

pub fn drop_hop_by_hop(headers: &mut HeaderMap, also: impl Fn(&str) -> bool) {
    let mut dropped: Vec<_> =
        headers.keys().filter(|name| is_hop_by_hop(name.as_str()) || also(name.as_str())).cloned().collect();
    if dropped.contains(&header::CONNECTION) {
        dropped.extend(connection_options(headers));
    }
    for name in dropped {
        headers.remove(name);
    }
}

/// Keeps a value out of HTTP/2's compression table: secrets must not be there, and values that
/// differ from one request to the next would only push out those that repeat.
pub fn unindexed(mut value: HeaderValue) -> HeaderValue {
    value.set_sensitive(true);
    value
}

/// Whether the connection's own code sets this header.
pub fn is_for_framing(name: &str) -> bool {
    is_hop_by_hop(name) || matches!(name, "content-length" | "content-encoding" | "expect")
}

/// Whether a server that reads `_` and `.` as `-` would take `name` for `other`, which it is not.
pub fn is_lookalike(name: &str, other: &str) -> bool {
    let plain = |byte: u8| if byte.is_ascii_alphanumeric() { byte.to_ascii_lowercase() } else { b'-' };
    name.len() == other.len()
        && !name.eq_ignore_ascii_case(other)
        && name.bytes().map(plain).eq(other.bytes().map(plain))
}

/// The time in a `Date` header.
pub fn date(headers: &HeaderMap) -> Option<Time> {
    jiff::fmt::rfc2822::parse(headers.get(http::header::DATE)?.to_str().ok()?)
        .ok()
        .map(|date| date.timestamp().into())
}

/// Headers that only the gateway may set, or that would override the method or the URL. Many
/// servers read `_` and `.` in a name as `-`, so those spellings count too.
pub fn is_reserved(name: &str) -> bool {
    if matches!(name, "content-type" | "content-length" | "user-agent" | "accept" | "accept-encoding") {
        return false; // Most of what agents send.
    }
    if name.bytes().any(|byte| !byte.is_ascii_alphanumeric() && byte != b'-') {
        let plain = name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        return matches!(&*plain, "content-length" | "transfer-encoding") || is_reserved(&plain);
    }
    ["x-tollgate-", "x-forwarded", "x-original-forwarded", "x-http-method", "x-envoy-"]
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
                | "x-original-url"
                | "x-original-uri"
                | "x-original-path"
                | "x-original-prefix"
                | "x-original-method"
                | "x-original-host"
                | "x-original-proto"
                | "x-original-for"
                | "x-original-ip"
                | "x-original-remote-addr"
                | "x-rewrite-url"
                | "x-override-url"
                | "x-http-host-override"
                | "x-host"
                | "proxy"
        )
}
