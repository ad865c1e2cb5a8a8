//! One request on a connection: the limits on its head, and what its answer means for the connection.

use std::sync::Arc;

use bytes::{BufMut, Bytes, BytesMut};
use futures_util::FutureExt;
use futures_util::future::Either;
use http::header::{CONNECTION, COOKIE, EXPECT};
use http::{HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};

use super::activity::{Close, Stage};
use super::body::{RequestBody, Tracked};
use super::peer::{Busy, Directive, Peer};
use super::problem::restate_in_grpc;
use super::service::Service;
use super::socket::{Explain, HEAD_TOO_LARGE};
use super::stream_wait::StreamWait;
use super::streams::{self, STREAM, StreamMemory, WINDOW};
use crate::base::refusal::Refusal;
use crate::net::grpc;

const NO_ROOM: Refusal = Refusal::Overloaded("There are too many open connections.");

pub(super) fn answer<S: Service>(
    service: &Arc<S>,
    request: Request<Incoming>,
    peer: &Arc<Peer>,
) -> impl Future<Output = Result<Response<Tracked<S::Body>>, h2::Error>> + use<S> {
    let version = request.version();
    if version == Version::HTTP_2 && !streams::has_room(peer) {
        // An answer would need memory too. This reset tells the client that it may safely try again.
        return Either::Left(std::future::ready(Err(h2::Reason::REFUSED_STREAM.into())).boxed());
    }
    let head_size = (version == Version::HTTP_2).then(|| head_size(&request));
    let body_window = || request.body().size_hint().upper().unwrap_or(u64::MAX).min(WINDOW.into()) as usize;
    let stream = head_size
        .map(|size| (StreamMemory::new(peer, size + STREAM + body_window()), Arc::<StreamWait>::default()));
    peer.activity.begin_request();
    let busy = Busy::new(peer.clone());
    let awaits_continue = version == Version::HTTP_11 && expects_continue(&request);
    let is_head = request.method() == Method::HEAD;
    let refusal = match head_size {
        _ if peer.is_rejected => Some(NO_ROOM),
        Some(size)
            if size > peer.limits().max_head.bytes()
                || header_count(&request) > peer.limits().max_headers =>
        {
            Some(Refusal::BadRequest(HEAD_TOO_LARGE))
        }
        _ => None,
    };
    let wait = stream.as_ref().map(|(_, wait)| wait.clone());
    let request = request.map(|incoming| RequestBody::new(incoming, peer.clone(), wait, awaits_continue));
    let handled = match refusal {
        Some(refusal) => {
            let mut response = service.refuse(&refusal, peer);
            if grpc::is_grpc(request.headers()) {
                restate_in_grpc(&mut response, &refusal);
            }
            std::future::ready(response.map(Into::into)).boxed()
        }
        None => service.clone().handle(request, peer.clone()),
    };
    Either::Right(handled.map(move |mut response| {
        let peer = &busy.0;
        let is_last = peer.is_rejected
            || peer.directive() != Directive::Continue
            || peer.activity.has_abandoned_input();
        if is_last && version != Version::HTTP_2 && response.status() != StatusCode::SWITCHING_PROTOCOLS {
            response.headers_mut().insert(CONNECTION, const { HeaderValue::from_static("close") });
        }
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            peer.activity.enter(Stage::Upgraded);
        }
        if is_head && version == Version::HTTP_2 {
            // hyper leaves the body out only in HTTP/1.
            *response.body_mut() = Bytes::new().into();
        }
        let has_body =
            !is_head && !matches!(response.status().as_u16(), 204 | 304) && !response.body().is_end_stream();
        let ends_by_closing =
            version == Version::HTTP_10 && has_body && response.body().size_hint().exact().is_none();
        if ends_by_closing {
            peer.activity.close_by(Close::Reset);
        }
        if let Some((_, wait)) = &stream {
            wait.watch();
        }
        Ok(response.map(|body| Tracked { body, busy, ends_by_closing, stream }))
    }))
}

/// As hyper reads it: by the last `Expect` line.
fn expects_continue(request: &Request<Incoming>) -> bool {
    request
        .headers()
        .get_all(EXPECT)
        .iter()
        .next_back()
        .is_some_and(|wish| wish.as_bytes().eq_ignore_ascii_case(b"100-continue"))
}

/// HTTP/2 sends each cookie by itself, where HTTP/1 has one header for all.
fn header_count(request: &Request<Incoming>) -> usize {
    request.headers().len() - request.headers().get_all(COOKIE).iter().skip(1).count()
}

/// As it would be in HTTP/1.
fn head_size(request: &Request<Incoming>) -> usize {
    let line = |(name, value): (&HeaderName, &HeaderValue)| {
        value.len() + if name == COOKIE { 2 } else { name.as_str().len() + 4 }
    };
    let headers: usize = request.headers().iter().map(line).sum();
    headers + request.uri().path_and_query().map_or(0, |target| target.as_str().len())
}

/// Writes out a refusal for a request that hyper could not parse.
pub(super) fn explainer<S: Service>(service: Arc<S>, peer: Arc<Peer>) -> Explain {
    Box::new(move |refusal| {
        let (head, body) = service.refuse(refusal, &peer).into_parts();
        let mut bytes = BytesMut::from(&*format!("HTTP/1.1 {}\r\nConnection: close\r\n", head.status));
        for (name, value) in &head.headers {
            let capitals = std::iter::once(true).chain(name.as_str().bytes().map(|byte| byte == b'-'));
            let letters = name.as_str().bytes().zip(capitals);
            bytes.extend(
                letters.map(|(letter, capital)| if capital { letter.to_ascii_uppercase() } else { letter }),
            );
            bytes.put_slice(&[b": ", value.as_bytes(), b"\r\n"].concat());
        }
        bytes.put_slice(b"\r\n");
        bytes.put_slice(&body);
        bytes.freeze()
    })
}
