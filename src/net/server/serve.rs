//! One client connection, from the handshake to the close.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use bytes::{Bytes, BytesMut};
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::activity::{Phase, Stage};
use super::connections::Slot;
use super::http1;
use super::peer::{Directive, Peer};
use super::request::{answer, explainer};
use super::service::Service;
use super::socket::{BUFFER, ClientSocket};
use super::stream_wait::StreamExecutor;
use super::streams::WINDOW;
use crate::base::clock::uptime;
use crate::net::tcp::{Socket, Tcp};
use crate::net::tls::server::ServerTls;

const HTTP2_PREFACE: &[u8] = b"PRI ";

pub(super) async fn serve<S: Service>(
    client: TcpStream,
    tls: Option<Arc<ServerTls>>,
    slot: Slot,
    service: Arc<S>,
    _load: Arc<()>,
) {
    let peer = slot.peer.clone();
    // Boxed, so that an idle connection does not carry the handshake's state around.
    let Some(Handshaken { socket, peeked, is_http2 }) = Box::pin(open(client, tls, &slot)).await else {
        return;
    };

    let explain = (!is_http2).then(|| explainer(service.clone(), peer.clone()));
    let socket = ClientSocket::new(socket, slot, peeked, explain);

    if is_http2 {
        let handler = service_fn(|request| answer(&service, request, &peer));
        let limits = Arc::clone(&peer.limits());
        // The slack lets a head that is somewhat too large get a refusal that explains itself.
        let longest_head =
            u32::try_from(2 * limits.max_head.bytes() + 32 * limits.max_headers).unwrap_or(u32::MAX);
        let connection = http2::Builder::new(StreamExecutor(peer.clone()))
            .max_concurrent_streams(100)
            .max_header_list_size(longest_head)
            .initial_stream_window_size(WINDOW)
            // Room for every stream, so that uploads which are held up starve no other.
            .initial_connection_window_size(100 * WINDOW)
            .max_send_buf_size(BUFFER)
            .serve_connection(TokioIo::new(socket), handler);
        if peer.is_rejected {
            peer.give(Directive::Drain);
        }
        supervise(Box::pin(connection).as_mut(), &peer, |connection, _| connection.graceful_shutdown()).await;
    } else {
        let must_close = AtomicBool::new(false);
        let connection = pin!(http1::serve(socket, &service, &peer, &must_close));
        // HTTP/1 cannot warn of a close, other than in an answer.
        supervise(connection, &peer, |_, when| must_close.store(when == Shutdown::Now, Relaxed)).await;
    }
}

struct Handshaken {
    socket: Box<dyn Socket>,
    peeked: Bytes,
    is_http2: bool,
}

async fn open(mut tcp: TcpStream, tls: Option<Arc<ServerTls>>, slot: &Slot) -> Option<Handshaken> {
    let peer = &slot.peer;
    let is_tls = tls.is_some();
    let timeout = if is_tls { peer.limits().handshake_timeout } else { peer.limits().head_timeout };
    let mut has_spoken = false;
    let note_greeting = || peer.activity.enter(Stage::Greeted);
    let opening = async {
        if tcp.peek(&mut [0]).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        has_spoken = true;
        if let Some(tls) = tls {
            let stream = tls.accept(Tcp::from(tcp), note_greeting).await?;
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            return Ok(Handshaken { socket: Box::new(stream), peeked: Bytes::new(), is_http2 });
        }
        note_greeting();
        let mut peeked = BytesMut::with_capacity(1024);
        while peeked.len() < HTTP2_PREFACE.len() && tcp.read_buf(&mut peeked).await? > 0 {}
        let is_http2 = peeked.starts_with(HTTP2_PREFACE);
        io::Result::Ok(Handshaken { socket: Box::new(tcp), peeked: peeked.freeze(), is_http2 })
    };
    let evicted =
        poll_fn(
            |cx| if peer.poll_directive(cx) == Directive::Close { Poll::Ready(()) } else { Poll::Pending },
        );
    let opened = tokio::select! {
        biased;
        () = evicted => return None,
        opened = tokio::time::timeout(timeout.0, opening) => opened.unwrap_or(Err(io::ErrorKind::TimedOut.into())),
    };
    // One that never said a word is a health check.
    if let Err(error) = &opened
        && is_tls
        && has_spoken
    {
        slot.connections.handshakes.note(peer.address, error, uptime());
    }
    opened.ok()
}

#[derive(PartialEq)]
enum Shutdown {
    Soon,
    Now,
}

/// Drives a connection, and ends it when it overstays a phase. One timer serves all of its
/// requests: it is moved only when it would otherwise ring too late.
async fn supervise<C: Future>(
    mut connection: Pin<&mut C>,
    peer: &Peer,
    shut_down: impl Fn(Pin<&mut C>, Shutdown),
) {
    let mut phase = peer.activity.phase();
    let mut since = Instant::now();
    let mut is_shutting_down = false;
    let mut limits = arc_swap::Cache::new(&peer.common.limits);
    let mut timer = pin!(tokio::time::sleep_until(since + peer.allowance(phase, limits.load())));
    poll_fn(|cx| {
        loop {
            match peer.poll_directive(cx) {
                Directive::Close => return Poll::Ready(()),
                Directive::Renew | Directive::Drain
                    if peer.activity.requests() > 0 && !std::mem::replace(&mut is_shutting_down, true) =>
                {
                    shut_down(connection.as_mut(), Shutdown::Soon);
                    since = Instant::now();
                }
                _ => {}
            }
            if connection.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            }
            if peer.activity.phase() != phase {
                phase = peer.activity.phase();
                since = Instant::now();
            }
            let deadline = since + peer.allowance(phase, limits.load());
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
                Phase::Idle(_) if !std::mem::replace(&mut is_shutting_down, true) => {
                    shut_down(connection.as_mut(), Shutdown::Soon);
                    peer.give(Directive::Drain);
                    since = now;
                }
                Phase::Idle(_) => {
                    shut_down(connection.as_mut(), Shutdown::Now);
                    let _ = connection.as_mut().poll(cx);
                    return Poll::Ready(());
                }
                _ => return Poll::Ready(()),
            }
            timer.as_mut().reset(since + peer.allowance(phase, limits.load()));
        }
    })
    .await;
}
