//! A proxy's duties toward headers, in both directions.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Response, StatusCode, Version};

use super::context::RequestContext;
use super::inspect::X_FORWARDED_FOR;
use crate::auth::policy::caller::{Caller, header_value};
use crate::gateway::upstream::dial::ConnectionKind;
use crate::gateway::upstream::headers::imitates_a_credential;
use crate::net::headers::{
    connection_options, drop_hop_by_hop, is_hop_by_hop, is_plainly_framed, is_reserved, items, lists,
    unindexed,
};
use crate::net::server::{self, RequestId, X_REQUEST_ID};

const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const X_UPSTREAM_REQUEST_ID: HeaderName = HeaderName::from_static("x-upstream-request-id");
const X_TOLLGATE_TENANT: HeaderName = HeaderName::from_static("x-tollgate-tenant");
const X_TOLLGATE_SUBJECT: HeaderName = HeaderName::from_static("x-tollgate-subject");
const X_TOLLGATE_SCOPES: HeaderName = HeaderName::from_static("x-tollgate-scopes");
const X_TOLLGATE_ROLE: HeaderName = HeaderName::from_static("x-tollgate-role");

/// Writes the headers that the cloud gets, with the caller's own credential.
pub fn for_upstream(head: &Parts, context: &RequestContext<'_>, kind: ConnectionKind, out: &mut HeaderMap) {
    out.reserve(16 - out.len().min(16));
    let places = &context.config.credentials;
    let mut has_options = false;
    let mut has_te = false;
    for (name, value) in &head.headers {
        match name.as_str() {
            "host" => {}
            "connection" => has_options = true,
            "te" => has_te = true,
            other if other == "authorization" || places.takes_header(other) => {
                out.append(name, unindexed(value.clone()));
            }
            other
                if other == "expect"
                    || is_hop_by_hop(other)
                    || is_reserved(other)
                    || imitates_a_credential(other, places) => {}
            _ => drop(out.append(name, value.clone())),
        }
    }
    if has_options {
        // Only the cloud judges a key that it has vouched for, so it must see that key.
        let is_vouched = context.known.as_ref().is_some_and(|known| known.caller.grant.is_vouched);
        let is_credential =
            |name: &HeaderName| name == header::AUTHORIZATION || places.takes_header(name.as_str());
        let must_stay = |name: &HeaderName| name == header::HOST || is_vouched && is_credential(name);
        for name in connection_options(&head.headers).filter(|name| !must_stay(name)) {
            out.remove(name);
        }
    }
    if head.version == Version::HTTP_2 {
        join_cookies(out);
        out.values_mut().for_each(trim);
    }
    if kind.upgrade {
        allow_upgrade(out);
    } else if has_te && lists(&head.headers, header::TE, "trailers") {
        out.insert(header::TE, const { HeaderValue::from_static("trailers") });
    }
    if context.route.is_some_and(|route| route.login_failures.is_some()) {
        offer_only_known_codings(out);
    }
    describe_hop(head, context, out);
    if !context.is_anonymous()
        && let Some(known) = &context.known
    {
        identify(out, &known.caller);
    }
}

fn describe_hop(head: &Parts, context: &RequestContext<'_>, out: &mut HeaderMap) {
    let via = match head.version {
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 tollgate") },
        Version::HTTP_2 => const { HeaderValue::from_static("2 tollgate") },
        _ => const { HeaderValue::from_static("1.1 tollgate") },
    };
    out.append(header::VIA, via);
    let address = if context.is_from_proxy() {
        server::address_header(context.address)
    } else {
        context.peer.address_header.clone()
    };
    out.insert(X_FORWARDED_FOR, address);
    let (scheme, host) = dialled(head, context);
    out.insert(X_FORWARDED_PROTO, scheme);
    if let Some(host) = host {
        out.insert(X_FORWARDED_HOST, host);
    }
    out.insert(X_REQUEST_ID, unindexed(context.id.0.clone()));
}

/// The scheme and the host that the client used.
pub fn dialled(head: &Parts, context: &RequestContext<'_>) -> (HeaderValue, Option<HeaderValue>) {
    let from_proxy = context.is_from_proxy();
    let relayed =
        |name| if from_proxy { head.headers.get_all(name).into_iter().next_back().cloned() } else { None };
    let own_scheme = match context.peer.is_tls {
        true => const { HeaderValue::from_static("https") },
        false => const { HeaderValue::from_static("http") },
    };

    let authority =
        || head.uri.authority().and_then(|authority| HeaderValue::from_str(authority.as_str()).ok());
    let host =
        relayed(X_FORWARDED_HOST).or_else(authority).or_else(|| head.headers.get(header::HOST).cloned());
    (relayed(X_FORWARDED_PROTO).unwrap_or(own_scheme), host)
}

fn identify(headers: &mut HeaderMap, caller: &Caller) {
    let [tenant, scopes, role] = caller.grant.headers().clone();
    let values = [
        (X_TOLLGATE_TENANT, tenant.map(unindexed)),
        (X_TOLLGATE_SUBJECT, caller.label().and_then(|label| header_value(label)).map(unindexed)),
        (X_TOLLGATE_SCOPES, scopes),
        (X_TOLLGATE_ROLE, role),
    ];
    for (name, value) in values {
        if let Some(value) = value {
            headers.insert(name, value);
        }
    }
}

/// On failure, says what is wrong with the cloud's answer.
pub fn for_client<B>(response: &mut Response<B>, may_upgrade: bool) -> Result<(), &'static str> {
    let upgraded = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    let takes_no_length = upgraded || response.status() == StatusCode::NO_CONTENT;
    let names_websocket = (upgraded || response.status() == StatusCode::UPGRADE_REQUIRED)
        && lists(response.headers(), header::UPGRADE, "websocket");
    *response.version_mut() = Version::HTTP_11;
    let headers = response.headers_mut();
    if upgraded && !(may_upgrade && names_websocket) {
        return Err("it switched to a protocol that was not asked for");
    }
    if !takes_no_length && is_fit_to_pass(headers) {
        return Ok(());
    }
    if !is_plainly_framed(headers) {
        return Err("it used a transfer coding that was not offered");
    }
    if takes_no_length || headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    } else if items(headers, header::CONTENT_LENGTH).nth(1).is_some() {
        // hyper has checked that they agree.
        let first =
            items(headers, header::CONTENT_LENGTH).find_map(|item| HeaderValue::from_bytes(item).ok());
        headers.extend(first.map(|length| (Some(header::CONTENT_LENGTH), length)));
    }
    drop_hop_by_hop(headers, |_| false);
    if names_websocket {
        allow_upgrade(headers);
    }
    Ok(())
}

/// Most answers have one length and nothing that is meant for this hop, which one pass shows.
fn is_fit_to_pass(headers: &HeaderMap) -> bool {
    let mut has_length = false;
    headers.iter().all(|(name, value)| match name.as_str() {
        "content-length" => !std::mem::replace(&mut has_length, true) && !value.as_bytes().contains(&b','),
        other => !is_hop_by_hop(other),
    })
}

/// The gateway's id is the one that its log has. A cloud's own is kept beside it.
pub fn set_request_id(headers: &mut HeaderMap, RequestId(id): RequestId) {
    match headers.entry(X_REQUEST_ID) {
        header::Entry::Vacant(entry) => drop(entry.insert(id)),
        header::Entry::Occupied(entry) if *entry.get() == id => {}
        header::Entry::Occupied(mut entry) => {
            let theirs = entry.insert(id);
            headers.insert(X_UPSTREAM_REQUEST_ID, theirs);
        }
    }
}

fn allow_upgrade(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, const { HeaderValue::from_static("Upgrade") });
    headers.insert(header::UPGRADE, const { HeaderValue::from_static("websocket") });
}

/// HTTP/2 may split a cookie header, and HTTP/1 may not (RFC 9113, 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let crumbs: Vec<_> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if crumbs.len() > 1
        && let Ok(cookie) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, cookie);
    }
}

/// h2 lets spaces around a value through, and a strict cloud would not (RFC 9113, 8.2.1).
fn trim(value: &mut HeaderValue) {
    let trimmed = value.as_bytes().trim_ascii();
    if trimmed.len() < value.len()
        && let Ok(trimmed) = HeaderValue::from_bytes(trimmed)
    {
        *value = unindexed(trimmed);
    }
}

/// The gateway may have to read the answer itself, so it must not come in a coding that only the agent knows.
pub fn offer_only_known_codings(headers: &mut HeaderMap) {
    let is_known = |coding: &&[u8]| {
        [&b"gzip"[..], b"deflate", b"identity"].iter().any(|known| coding.starts_with(known))
    };
    if items(headers, header::ACCEPT_ENCODING).all(|coding| is_known(&coding)) {
        return;
    }
    let known = items(headers, header::ACCEPT_ENCODING).filter(is_known).collect::<Vec<_>>().join(&b", "[..]);
    let offer = HeaderValue::from_bytes(&known).ok().filter(|offer| !offer.is_empty());
    headers.insert(header::ACCEPT_ENCODING, offer.unwrap_or(HeaderValue::from_static("identity")));
}
