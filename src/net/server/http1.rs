//! An HTTP/1 connection, which gives hyper's 16 KiB of buffers back while its client is quiet.
//!
//! Most agents post once a second at the most, so this is what keeps an idle connection small.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::time::{Instant, sleep};

use super::limits::ClientLimits;
use super::peer::{Directive, Peer};
use super::request::answer;
use super::service::Service;
use super::socket::{BUFFER, ClientSocket};

/// A client that asks again within this time keeps its buffers for as long, since new ones cost CPU.
const BUSY: Duration = Duration::from_millis(250);

/// Once `must_close` is set, the next poll closes the connection unless a request is under way.
pub(super) async fn serve<S: Service>(
    mut socket: ClientSocket,
    service: &Arc<S>,
    peer: &Arc<Peer>,
    must_close: &AtomicBool,
) {
    let mut is_busy = false;
    loop {
        let mut keep_buffers = pin!(is_busy.then(|| sleep(BUSY)));
        let requests_before = peer.activity.requests();
        let handler = service_fn(|request| answer(service, request, peer));
        let mut connection =
            builder(&peer.limits()).serve_connection(TokioIo::new(socket), handler).with_upgrades();
        let goes_on = poll_fn(|cx| {
            if must_close.load(Relaxed) {
                Pin::new(&mut connection).graceful_shutdown();
            }
            if Pin::new(&mut connection).poll(cx).is_ready() {
                return Poll::Ready(false);
            }
            let has_answered = peer.activity.requests() != requests_before;
            if !has_answered
                || !peer.activity.is_between_requests()
                || peer.directive() != Directive::Continue
            {
                return Poll::Pending;
            }
            keep_buffers.as_mut().as_pin_mut().map_or(Poll::Ready(()), |timer| timer.poll(cx)).map(|()| true)
        });
        if !goes_on.await {
            return;
        }
        let Some(http1::Parts { io, read_buf: start_of_next, .. }) = connection.into_parts() else { return };
        socket = io.into_inner();
        socket.put_back(&start_of_next);
        drop(start_of_next);
        let idle_since = Instant::now();
        let input =
            poll_fn(|cx| if must_close.load(Relaxed) { Poll::Ready(Ok(())) } else { socket.poll_input(cx) });
        if input.await.is_err() {
            return;
        }
        is_busy = idle_since.elapsed() < BUSY;
    }
}

fn builder(limits: &ClientLimits) -> http1::Builder {
    let mut builder = http1::Builder::new();
    builder.half_close(true).title_case_headers(true).header_read_timeout(None);
    builder.max_header_size(limits.max_head.bytes()).max_buf_size(limits.max_head.bytes().max(BUFFER));
    if limits.max_headers != ClientLimits::USUAL_MAX_HEADERS {
        builder.max_headers(limits.max_headers);
    }
    builder
}
