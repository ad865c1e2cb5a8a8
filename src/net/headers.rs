//! Reading HTTP headers that are lists, or that concern one hop only.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};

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
