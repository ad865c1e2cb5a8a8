//! What one client connection is doing, and for how long it may.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use std::task::Context;
use std::time::Duration;

use futures_util::task::AtomicWaker;
use http::HeaderValue;

use super::limits::ClientLimits;

/// During a drain, an idle client gets this long in case its next request is already on the way.
const DRAIN_GRACE: Duration = Duration::from_millis(500);

pub struct Peer {
    pub address: IpAddr,
    pub address_header: HeaderValue,
    pub is_tls: bool,
    pub(super) client_auth: ClientAuth,
    pub(super) limits: Arc<ClientLimits>,
    /// The first credential accepted on this connection; zero before that.
    pub(super) holder: AtomicU64,
    pub(super) activity: Activity,
    /// The sum of every connection's `stream_memory`.
    pub(super) all_stream_memory: Arc<AtomicUsize>,
    directive: AtomicU8,
    waker: AtomicWaker,
}

/// The listener that a connection came through, and what that asked of clients at the time.
#[derive(Clone, Copy)]
pub(super) struct ClientAuth {
    pub listener: SocketAddr,
    pub trust_id: u64,
}

#[derive(Default)]
pub(super) struct Activity {
    /// There is no room for it, and it stays open only to be told so.
    pub is_rejected: AtomicBool,
    /// It has sent a whole ClientHello or, without TLS, anything.
    pub has_greeted: AtomicBool,
    pub requests: AtomicU32,
    pub stream_memory: AtomicUsize,
    /// Answers that are not finished, and unwanted bodies that are being discarded.
    pub open: AtomicU32,
    /// Pieces of HTTP/2 answers that the client has not made room for.
    pub unsent_pieces: AtomicU32,
    /// Counts the times that the client made room, or got on with a body that was refused.
    pub progress: AtomicU32,
    pub write_blocked: AtomicBool,
    pub head_begun: AtomicBool,
    /// Whether everything that was answered has been written, and no request has come since.
    pub settled: AtomicBool,
    /// The client may still be sending something that nobody will read.
    pub unread_input: AtomicBool,
    /// The number of the latest request, while its body has not been read to its end. Otherwise zero.
    pub unfinished_body: AtomicU32,
    pub lingering: AtomicBool,
    /// It no longer speaks HTTP.
    pub upgraded: AtomicBool,
    /// A clean close would make a cut-off answer look whole.
    pub must_reset: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Directive {
    Continue,
    Drain,
    Close,
}

/// A phase's timer restarts when the number in it changes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Head(u32),
    Busy,
    Stalled(u32),
    Idle(u32),
    Lingering(u32),
}

impl Peer {
    pub(super) fn new(
        address: IpAddr,
        is_tls: bool,
        client_auth: ClientAuth,
        limits: Arc<ClientLimits>,
        all_stream_memory: Arc<AtomicUsize>,
    ) -> Self {
        Self {
            address,
            address_header: address_header(address),
            is_tls,
            client_auth,
            limits,
            holder: AtomicU64::new(0),
            activity: Activity::default(),
            all_stream_memory,
            directive: AtomicU8::new(Directive::Continue as u8),
            waker: AtomicWaker::new(),
        }
    }

    /// A connection that has shown a good credential is among the last to be closed for room.
    pub fn authenticated_as(&self, holder: u64) {
        if self.holder.load(Relaxed) == 0 {
            self.holder.store(holder, Relaxed);
        }
    }

    /// Resolves when the gateway stops, or needs this connection's place.
    pub async fn closing(&self) {
        let ready = |cx: &mut Context<'_>| match self.poll_directive(cx) {
            Directive::Continue => std::task::Poll::Pending,
            _ => std::task::Poll::Ready(()),
        };
        std::future::poll_fn(ready).await;
    }

    /// Whether the client has greeted, and its first request has not been answered yet.
    pub(super) fn awaits_first_verdict(&self) -> bool {
        let Activity { has_greeted, requests, open, .. } = &self.activity;
        has_greeted.load(Relaxed) && requests.load(Relaxed) <= open.load(Relaxed).min(1)
    }

    pub(super) fn is_idle(&self) -> bool {
        matches!(self.phase(), Phase::Idle(_))
    }

    /// Whether the last request has been read whole and answered whole, and the connection is to go on.
    pub(super) fn is_between_requests(&self) -> bool {
        let Activity { settled, unfinished_body, unread_input, upgraded, must_reset, .. } = &self.activity;
        self.is_idle()
            && settled.load(Relaxed)
            && unfinished_body.load(Relaxed) == 0
            && ![unread_input, upgraded, must_reset].iter().any(|flag| flag.load(Relaxed))
            && self.directive() == Directive::Continue
    }

    /// An earlier request's body may end after the next request has begun.
    pub(super) fn note_body_end(&self, request: u32) {
        let _ = self.activity.unfinished_body.compare_exchange(request, 0, Relaxed, Relaxed);
    }

    pub(super) fn give(&self, directive: Directive) {
        self.directive.fetch_max(directive as u8, SeqCst);
        self.waker.wake();
    }

    pub(super) fn directive(&self) -> Directive {
        match self.directive.load(SeqCst) {
            0 => Directive::Continue,
            1 => Directive::Drain,
            _ => Directive::Close,
        }
    }

    pub(super) fn poll_directive(&self, cx: &Context<'_>) -> Directive {
        self.waker.register(cx.waker());
        self.directive()
    }

    pub(super) fn phase(&self) -> Phase {
        let activity = &self.activity;
        let requests = activity.requests.load(Relaxed);
        if activity.lingering.load(Relaxed) {
            Phase::Lingering(activity.progress.load(Relaxed))
        } else if activity.write_blocked.load(Relaxed) || activity.unsent_pieces.load(Relaxed) > 0 {
            Phase::Stalled(activity.progress.load(Relaxed))
        } else if activity.open.load(Relaxed) > 0 {
            Phase::Busy
        } else if requests == 0 || activity.head_begun.load(Relaxed) {
            Phase::Head(requests)
        } else {
            Phase::Idle(requests)
        }
    }

    pub(super) fn allowance(&self, phase: Phase) -> Duration {
        match phase {
            Phase::Head(_) | Phase::Lingering(_) => self.limits.head_timeout.0,
            Phase::Busy | Phase::Stalled(_) => self.limits.stall_timeout.0,
            Phase::Idle(_) if self.directive() == Directive::Drain => DRAIN_GRACE,
            Phase::Idle(_) => self.limits.idle_timeout.0,
        }
    }
}

pub fn address_header(address: IpAddr) -> HeaderValue {
    HeaderValue::try_from(address.to_string()).unwrap_or(const { HeaderValue::from_static("unknown") })
}

/// Keeps a connection counted as busy.
pub(super) struct Busy(pub Arc<Peer>);

impl Busy {
    pub fn new(peer: Arc<Peer>) -> Self {
        peer.activity.open.fetch_add(1, Relaxed);
        Self(peer)
    }

    pub fn with_request(peer: Arc<Peer>) -> Self {
        peer.activity.requests.fetch_add(1, Relaxed);
        peer.activity.head_begun.store(false, Relaxed);
        peer.activity.settled.store(false, Relaxed);
        Self::new(peer)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.activity.open.fetch_sub(1, Relaxed);
    }
}
