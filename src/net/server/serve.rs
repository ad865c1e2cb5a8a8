//! One client connection, from the handshake to the close.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::connections::Slot;
use super::limits::Input;
use super::peer::{Order, Peer, Phase};
use super::request::{answer, explainer};
use super::service::Service;
use super::socket::Wire;
use super::streams::WINDOW;
use super::wakeups::hushable_waker;
use crate::net::tcp::{Socket, Tcp};
use crate::net::tls::server::ServerTls;

const BUFFER: usize = 64 * 1024;
const HTTP2_PREFACE: &[u8] = b"PRI ";

pub(super) async fn serve<S: Service>(
    client: TcpStream,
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
            .initial_stream_window_size(WINDOW)
            // Room for every stream, so that uploads which are held up starve no other.
            .initial_connection_window_size(100 * WINDOW)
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
        let (connection, waker) = (pin!(connection), hushable_waker().await);
        let mut supervised = pin!(supervise(connection, &peer, |connection, goodbye| {
            // HTTP/1 cannot warn of a close, other than in an answer.
            if goodbye == Goodbye::Now {
                connection.graceful_shutdown();
            }
        }));
        poll_fn(|_| supervised.as_mut().poll(&mut Context::from_waker(&waker))).await;
    }
}

/// Returns the socket, what has been read from it, and whether it speaks HTTP/2.
async fn open(
    mut tcp: TcpStream,
    tls: Option<Arc<ServerTls>>,
    peer: &Peer,
) -> Option<(Box<dyn Socket>, Bytes, bool)> {
    let timeout = if tls.is_some() { peer.input.handshake_timeout } else { peer.input.head_timeout };
    let opening = async {
        tcp.peek(&mut [0]).await?;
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
