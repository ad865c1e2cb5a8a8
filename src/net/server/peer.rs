//! One client connection: who it is, how long it may take, and what it has been told to do.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::Context;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use crossbeam_utils::atomic::AtomicCell;
use futures_util::task::AtomicWaker;
use http::HeaderValue;

use super::activity::{Activity, Phase};
use super::limits::ClientLimits;

/// During a drain, an idle client gets this long in case its next request is already on the way.
const DRAIN_GRACE: Duration = Duration::from_millis(500);

pub struct Peer {
    pub address: IpAddr,
    pub address_header: HeaderValue,
    pub is_tls: bool,
    pub(super) client_auth: ClientAuth,
    pub(super) common: Arc<Common>,
    /// The first credential accepted on this connection; zero before that.
    pub(super) holder: AtomicU64,
    /// There is no room for it, and it stays open only to be told so.
    pub(super) is_rejected: bool,
    pub(super) activity: Activity,
    /// What its HTTP/2 streams hold.
    pub(super) stream_memory: AtomicUsize,
    directive: AtomicCell<Directive>,
    waker: AtomicWaker,
}

/// What all connections share.
pub(super) struct Common {
    pub limits: ArcSwap<ClientLimits>,
    /// The sum of every connection's `stream_memory`.
    pub stream_memory: AtomicUsize,
}

/// The listener that a connection came through, and what that asked of clients at the time.
#[derive(Clone, Copy)]
pub(super) struct ClientAuth {
    pub listener: SocketAddr,
    pub trust_id: u64,
}

/// A later directive is never replaced by an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Directive {
    Continue,
    /// Like a drain, but a WebSocket stays open.
    Renew,
    Drain,
    Close,
}

impl Peer {
    pub(super) fn new(address: IpAddr, is_tls: bool, client_auth: ClientAuth, common: Arc<Common>) -> Self {
        Self {
            address,
            address_header: address_header(address),
            is_tls,
            client_auth,
            common,
            holder: AtomicU64::new(0),
            is_rejected: false,
            activity: Activity::default(),
            stream_memory: AtomicUsize::new(0),
            directive: AtomicCell::new(Directive::Continue),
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
            Directive::Continue | Directive::Renew => std::task::Poll::Pending,
            _ => std::task::Poll::Ready(()),
        };
        std::future::poll_fn(ready).await;
    }

    pub(super) fn limits(&self) -> Guard<Arc<ClientLimits>> {
        self.common.limits.load()
    }

    pub(super) fn give(&self, directive: Directive) {
        let _ = self.directive.fetch_update(|given| Some(given.max(directive)));
        self.waker.wake();
    }

    pub(super) fn directive(&self) -> Directive {
        self.directive.load()
    }

    pub(super) fn poll_directive(&self, cx: &Context<'_>) -> Directive {
        self.waker.register(cx.waker());
        self.directive()
    }

    pub(super) fn allowance(&self, phase: Phase, limits: &ClientLimits) -> Duration {
        match phase {
            Phase::Head(_) | Phase::Lingering(_) => limits.head_timeout.0,
            Phase::Busy | Phase::Stalled(_) => limits.stall_timeout.0,
            Phase::Idle(_) if self.directive() >= Directive::Renew => DRAIN_GRACE,
            Phase::Idle(_) => limits.idle_timeout.0,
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
        peer.activity.begin_job();
        Self(peer)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.activity.end_job();
    }
}
