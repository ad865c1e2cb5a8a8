//! Reading a message's head: whether it is well formed, and who sent it.

use std::net::{IpAddr, SocketAddr};

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::uri::Authority;
use http::{Method, Version};

use crate::base::refusal::Refusal;
use crate::base::settings::units::Network;
use crate::net::headers::{is_plainly_framed, items};

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// Refuses what hyper lets through and RFC 9110, 9112 or 9113 does not.
pub fn check_request(head: &Parts) -> Result<(), Refusal> {
    let bad = |why| Err(Refusal::BadRequest(why));
    if head.method == Method::CONNECT || !head.uri.path().starts_with('/') {
        return bad("The request's target must be a path.");
    }
    let mut hosts = head.headers.get_all(header::HOST).into_iter();
    match (hosts.next().map(HeaderValue::as_bytes), hosts.next(), head.uri.authority()) {
        (_, Some(_), _) => return bad("The request has more than one Host header."),
        (None, ..) if head.version == Version::HTTP_11 => {
            return bad("An HTTP/1.1 request needs a Host header.");
        }
        (None, _, None) if head.version == Version::HTTP_2 => {
            return bad("An HTTP/2 request needs an :authority.");
        }
        (Some(host), ..)
            if !host.is_empty() && (host.contains(&b'@') || Authority::try_from(host).is_err()) =>
        {
            return bad("The Host header is not a host and port.");
        }
        (.., Some(authority)) if authority.as_str().contains('@') => {
            return bad("The target must not hold a user name.");
        }
        (Some(host), _, Some(authority))
            if head.version == Version::HTTP_2
                && !without_default_port(host)
                    .eq_ignore_ascii_case(without_default_port(authority.as_str().as_bytes())) =>
        {
            return bad("The Host header differs from :authority.");
        }
        _ => {}
    }
    if !is_plainly_framed(&head.headers) {
        return bad("The only transfer coding that this gateway takes is chunked.");
    }
    if head
        .headers
        .get_all(header::EXPECT)
        .iter()
        .any(|wish| !wish.as_bytes().eq_ignore_ascii_case(b"100-continue"))
    {
        return bad("The only expectation that this gateway meets is 100-continue.");
    }
    Ok(())
}

fn without_default_port(host: &[u8]) -> &[u8] {
    host.strip_suffix(b":443").or_else(|| host.strip_suffix(b":80")).unwrap_or(host)
}

/// The nearest address in the chain that is not one of our own proxies.
pub fn client_address(headers: &HeaderMap, peer: IpAddr, proxies: &[Network]) -> IpAddr {
    let is_trusted_proxy = |address| proxies.iter().any(|proxies| proxies.contains(address));
    if !is_trusted_proxy(peer) {
        return peer;
    }
    let parse = |item| {
        let text = std::str::from_utf8(item).ok()?;
        let address = text
            .trim_matches(['[', ']'])
            .parse()
            .or_else(|_| text.parse().map(|socket: SocketAddr| socket.ip()));
        address.ok().map(|address: IpAddr| address.to_canonical())
    };
    let mut client = peer;
    for address in items(headers, X_FORWARDED_FOR).rev().map_while(parse) {
        client = address;
        if !is_trusted_proxy(address) {
            break;
        }
    }
    client
}
