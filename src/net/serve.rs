//! One client connection, from the handshake to the close.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use bytes::{BufMut, Bytes, BytesMut};
use futures_util::FutureExt;
use futures_util::future::Either;
use http::header::{CONNECTION, EXPECT};
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::body::{RequestBody, Tracked};
use super::connections::Slot;
use super::peer::{Busy, Order, Peer, Phase};
use super::streams::{self, Charge, STREAM};
use super::wire::{Explain, Socket, Wire};
use super::{Input, Service, Tcp};
use crate::policy::refusal::Refusal;
use crate::tls::server::ServerTls;

pub(super) const HEAD_TOO_LARGE: &str = "The request's head is too large, or has too many headers.";
const NO_ROOM: Refusal = Refusal::Overloaded("There are too many open connections.");
const BUFFER: usize = 64 * 1024;
const HTTP2_PREFACE: &[u8] = b"PRI ";

pub(super) async fn serve<S: Service>(
    client: std::net::TcpStream,
    tls: Option<Arc<ServerTls>>,
    slot: Slot,
    service: Arc<S>,
) {
    let peer = slot.peer.clone();
    // Boxed, so that an idle connection does not carry the handshake's state around.
    let Some((socket, peeked, is_http2)) = Box::pin(open(client, tls, &peer)).await else { return };
    let turned_away = slot.is_turned_away();
    let explain = (!is_http2).then(|| explainer(service.clone(), peer.clone()));
    let wire = TokioIo::new(Wire::new(socket, slot, peeked, explain));
    let handler = service_fn(|request| answer(&service, request, &peer, turned_away));
    let input = &peer.input;

    if is_http2 {
        // The slack lets a head that is somewhat too large get a refusal that explains itself.
        let longest_head =
            u32::try_from(2 * input.max_head.bytes() + 32 * input.max_headers).unwrap_or(u32::MAX);
        let connection = http2::Builder::new(TokioExecutor::new())
            .max_concurrent_streams(100)
            .max_header_list_size(longest_head)
            .initial_stream_window_size(BUFFER as u32)
            // Room for every stream, so that uploads which are held up starve no other.
            .initial_connection_window_size(100 * BUFFER as u32)
            .max_send_buf_size(BUFFER)
            .serve_connection(wire, handler);
        if turned_away {
            peer.give(Order::Drain);
        }
        supervise(Box::pin(connection).as_mut(), &peer, |connection, _| connection.graceful_shutdown()).await;
    } else {
        let connection = {
            let mut builder = http1::Builder::new();
            builder.half_close(true).title_case_headers(true).header_read_timeout(None);
            builder.max_header_size(input.max_head.bytes()).max_buf_size(input.max_head.bytes().max(BUFFER));
            if input.max_headers != Input::USUAL_MAX_HEADERS {
                builder.max_headers(input.max_headers);
            }
            builder.serve_connection(wire, handler).with_upgrades()
        };
        supervise(pin!(connection), &peer, |connection, goodbye| {
            // HTTP/1 cannot warn of a close, other than in an answer.
            if goodbye == Goodbye::Now {
                connection.graceful_shutdown();
            }
        })
        .await;
    }
}

/// Returns the socket, what has been read from it, and whether it speaks HTTP/2.
async fn open(
    client: std::net::TcpStream,
    tls: Option<Arc<ServerTls>>,
    peer: &Peer,
) -> Option<(Box<dyn Socket>, Bytes, bool)> {
    let timeout = if tls.is_some() { peer.input.handshake_timeout } else { peer.input.head_timeout };
    let opening = async {
        let mut tcp = TcpStream::from_std(client)?;
        tcp.readable().await?;
        peer.activity.has_spoken.store(true, Relaxed);
        if let Some(tls) = tls {
            let stream = tls.accept(Tcp::from(tcp)).await?;
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            return Ok((Box::new(stream) as Box<dyn Socket>, Bytes::new(), is_http2));
        }
        let mut peeked = BytesMut::with_capacity(1024);
        while peeked.len() < HTTP2_PREFACE.len() && tcp.read_buf(&mut peeked).await? > 0 {}
        let is_http2 = peeked.starts_with(HTTP2_PREFACE);
        io::Result::Ok((Box::new(tcp) as _, peeked.freeze(), is_http2))
    };
    let evicted =
        poll_fn(|cx| if peer.poll_order(cx) == Order::Close { Poll::Ready(()) } else { Poll::Pending });
    tokio::select! {
        biased;
        () = evicted => None,
        opened = tokio::time::timeout(timeout.0, opening) => opened.ok()?.ok(),
    }
}

#[derive(PartialEq)]
enum Goodbye {
    Soon,
    Now,
}

/// Drives a connection, and ends it when it overstays a phase. One timer serves all of its
/// requests: it is moved only when it would otherwise ring too late.
async fn supervise<C: Future>(
    mut connection: Pin<&mut C>,
    peer: &Peer,
    say_goodbye: impl Fn(Pin<&mut C>, Goodbye),
) {
    let (mut phase, mut since, mut said_goodbye) = (peer.phase(), Instant::now(), false);
    let mut timer = pin!(tokio::time::sleep_until(since + peer.allowance(phase)));
    poll_fn(|cx| {
        loop {
            match peer.poll_order(cx) {
                Order::Close => return Poll::Ready(()),
                Order::Drain
                    if peer.activity.requests.load(Relaxed) > 0
                        && !std::mem::replace(&mut said_goodbye, true) =>
                {
                    say_goodbye(connection.as_mut(), Goodbye::Soon);
                    since = Instant::now();
                }
                _ => {}
            }
            if connection.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            }
            if peer.phase() != phase {
                (phase, since) = (peer.phase(), Instant::now());
            }
            let deadline = since + peer.allowance(phase);
            if deadline < timer.deadline() {
                timer.as_mut().reset(deadline);
            }
            if timer.as_mut().poll(cx).is_pending() {
                return Poll::Pending;
            }
            let now = Instant::now();
            match phase {
                _ if now < deadline => {}
                // Whatever it is waiting for has a timeout of its own.
                Phase::Busy => since = now,
                Phase::Idle(_) if !std::mem::replace(&mut said_goodbye, true) => {
                    say_goodbye(connection.as_mut(), Goodbye::Soon);
                    peer.give(Order::Drain);
                    since = now;
                }
                Phase::Idle(_) => {
                    say_goodbye(connection.as_mut(), Goodbye::Now);
                    let _ = connection.as_mut().poll(cx);
                    return Poll::Ready(());
                }
                _ => return Poll::Ready(()),
            }
            timer.as_mut().reset(since + peer.allowance(phase));
        }
    })
    .await;
}

fn answer<S: Service>(
    service: &Arc<S>,
    request: Request<Incoming>,
    peer: &Arc<Peer>,
    turned_away: bool,
) -> impl Future<Output = Result<Response<Tracked<S::Body>>, h2::Error>> + use<S> {
    let version = request.version();
    if version == Version::HTTP_2 && !streams::has_room(peer) {
        // An answer would need memory too. This reset tells the client that it may safely try again.
        return Either::Left(std::future::ready(Err(h2::Reason::REFUSED_STREAM.into())).boxed());
    }
    let head_size = (version == Version::HTTP_2).then(|| head_size(&request));
    let charge = head_size.map(|size| Charge::new(peer, size + STREAM));
    let busy = Busy::with_request(peer.clone());
    let awaits_continue = version == Version::HTTP_11 && expects_continue(&request);
    let is_head = request.method() == Method::HEAD;
    let refusal = match head_size {
        _ if turned_away => Some(NO_ROOM),
        Some(size)
            if size > peer.input.max_head.bytes() || request.headers().len() > peer.input.max_headers =>
        {
            Some(Refusal::BadRequest(HEAD_TOO_LARGE))
        }
        _ => None,
    };
    let request = request.map(|incoming| RequestBody::new(incoming, peer.clone(), awaits_continue));
    let handled = match refusal {
        Some(refusal) => std::future::ready(service.turn_away(&refusal, peer).map(Into::into)).boxed(),
        None => service.clone().handle(request, peer.clone()),
    };
    Either::Right(handled.map(move |mut response| {
        let peer = &busy.0;
        let is_last =
            turned_away || peer.order() != Order::CarryOn || peer.activity.unread_input.load(Relaxed);
        if is_last && version != Version::HTTP_2 && response.status() != StatusCode::SWITCHING_PROTOCOLS {
            response.headers_mut().insert(CONNECTION, const { HeaderValue::from_static("close") });
        }
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            peer.activity.upgraded.store(true, Relaxed);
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
            peer.activity.must_reset.store(true, Relaxed);
        }
        Ok(response.map(|body| Tracked { body, busy, ends_by_closing, charge }))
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

fn head_size(request: &Request<Incoming>) -> usize {
    let headers: usize =
        request.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
    headers + request.uri().path_and_query().map_or(0, |target| target.as_str().len())
}

/// Writes out a refusal for a request that hyper could not parse.
fn explainer<S: Service>(service: Arc<S>, peer: Arc<Peer>) -> Explain {
    Box::new(move |refusal| {
        let (head, body) = service.turn_away(refusal, &peer).into_parts();
        let mut bytes = BytesMut::from(&*format!("HTTP/1.1 {}\r\nConnection: close\r\n", head.status));
        for (name, value) in &head.headers {
            let capitals = std::iter::once(true).chain(name.as_str().bytes().map(|byte| byte == b'-'));
            let letters = name.as_str().bytes().zip(capitals);
            bytes.extend(
                letters.map(|(letter, capital)| if capital { letter.to_ascii_uppercase() } else { letter }),
            );
            [b": ", value.as_bytes(), b"\r\n"].iter().for_each(|part| bytes.put_slice(part));
        }
        bytes.put_slice(b"\r\n");
        bytes.put_slice(&body);
        bytes.freeze()
    })
}
