//! HTTP/2 to the cloud, on the h2 crate itself. hyper's client adds a queue and a task to every
//! request, and its pings cannot see a thin link's progress.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use h2::{Ping, PingPong, Reason, RecvStream};
use http::header::CONTENT_LENGTH;
use http::{Request, Response};
use hyper::body::{Body, Frame, SizeHint};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_util::sync::CancellationToken;

use super::batched::Batched;
use super::failure::{Failure, SendError};
use super::http2_upload::Uploader;
use super::link::LinkState;
use super::progress::Progress;
use super::read_on::ReadOn;
use super::sending::Piece;
use super::upload::{STREAM_MEMORY, Upload};
use super::watch::{Awaited, Watch};
use crate::base::clock::uptime;
use crate::net::meter::Meter;
use crate::net::tcp::Socket;

const MAX_STREAMS: u32 = 100;
const FIRST_WINDOW: u32 = STREAM_MEMORY as u32;
const MAX_WINDOW: u32 = 2 << 20;
/// Every stream's window fits in this, so that clients who read slowly hold up nobody else.
const CONNECTION_WINDOW: u32 = FIRST_WINDOW * MAX_STREAMS;
/// A window's memory beyond the first is charged to no caller, so only this many connections grow theirs.
static GROWN_WINDOWS: Semaphore = Semaphore::const_new(2);

/// Each stream under way holds a reference to this.
pub struct Connection {
    sender: parking_lot::Mutex<SendRequest<Piece>>,
    pub meter: Arc<Meter>,
    shared: Arc<Shared>,
}

/// What streams and the connection's own task tell each other.
struct Shared {
    is_retired: AtomicBool,
    /// Cancelled once the cloud's settings are known, or never will be.
    settings_known: CancellationToken,
    window: AtomicU32,
    growth_permit: OnceLock<SemaphorePermit<'static>>,
}

impl Connection {
    pub async fn open(
        socket: Box<dyn Socket>,
        meter: Arc<Meter>,
        link: Arc<LinkState>,
        ping_interval: Duration,
    ) -> Result<Arc<Self>, h2::Error> {
        let socket = Batched::new(Box::new(ReadOn::new(socket, meter.clone())), meter.clone());
        let (sender, mut connection) = h2::client::Builder::new()
            .enable_push(false)
            // One request leaves at once. Others wait to hear how many the cloud takes.
            .initial_max_send_streams(1)
            .initial_window_size(FIRST_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW + FIRST_WINDOW)
            .max_send_buffer_size(64 * 1024)
            .max_header_list_size(64 * 1024)
            .handshake(socket.clone())
            .await?;
        let shared = Arc::new(Shared {
            is_retired: AtomicBool::new(false),
            settings_known: CancellationToken::new(),
            window: AtomicU32::new(FIRST_WINDOW),
            growth_permit: OnceLock::new(),
        });
        let opened = Arc::new(Self { sender: sender.into(), meter: meter.clone(), shared: shared.clone() });
        let pings = connection.ping_pong();
        tokio::spawn(async move {
            let has_said_goodbye = tokio::select! {
                biased;
                reason = drive(connection, &socket, &shared) => {
                    // gRPC servers say this of pings.
                    if reason == Some(Reason::ENHANCE_YOUR_CALM) {
                        link.note_ping_complaint();
                    }
                    reason.is_none()
                }
                Some(()) = until_unresponsive(pings, link.ping_interval(ping_interval), &meter) => false,
            };
            shared.is_retired.store(true, Relaxed);
            shared.settings_known.cancel();
            if has_said_goodbye {
                linger(socket).await;
            }
        });
        Ok(opened)
    }

    pub fn is_retired(&self) -> bool {
        self.shared.is_retired.load(Relaxed) || self.meter.is_dead()
    }

    /// Takes no further request.
    pub fn retire(&self) {
        self.shared.is_retired.store(true, Relaxed);
    }

    /// Resolves once it is known how many streams the cloud takes.
    pub fn settings_known(&self) -> impl Future<Output = ()> + use<> {
        self.shared.settings_known.clone().cancelled_owned()
    }

    pub fn has_room(self: &Arc<Self>) -> bool {
        let own_limit = CONNECTION_WINDOW / self.shared.window.load(Relaxed);
        Arc::strong_count(self) <= self.sender.lock().current_max_send_streams().clamp(1, own_limit as usize)
    }

    /// The streams that share the connection with the one that asks.
    fn neighbours(self: &Arc<Self>) -> u64 {
        Arc::strong_count(self) as u64 - 1
    }

    /// A body that the cloud has stopped reading may fill the window that all streams share.
    fn retire_if_held_back(&self, watch: &Watch) {
        if watch.is_held_back() {
            self.retire();
        }
    }

    pub(super) async fn send(
        self: Arc<Self>,
        request: Request<Upload>,
        watch: &mut Watch,
        progress: &Progress,
    ) -> Result<Response<Download>, SendError> {
        let (head, upload) = request.into_parts();
        let has_body = !upload.is_end_stream();
        let heard = self.meter.received();
        // A clone has no stream of its own waiting to open, so it is always ready.
        let mut sender = self.sender.lock().clone();
        let (mut answer, out) =
            sender.send_request(Request::from_parts(head, ()), !has_body).map_err(|error| {
                self.retire();
                SendError::NotProcessed(error.to_string())
            })?;
        let uploader = has_body.then(|| Uploader::start(upload, out));
        let head = poll_fn(|cx| {
            let head = watch.poll_head(cx, Pin::new(&mut answer), progress, self.neighbours());
            self.retire_if_held_back(watch);
            head
        });
        let response = match head.await {
            Some(Ok(response)) => response,
            Some(Err(error)) => return Err(self.failed(&error)),
            None => {
                // A middlebox may acknowledge bytes for a connection that it has lost.
                if self.meter.received() == heard {
                    self.retire();
                }
                return Err(SendError::Final(Failure::Silent));
            }
        };
        let remaining =
            response.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        Ok(response.map(|body| Download { body, remaining, burst: None, connection: self, uploader }))
    }

    /// RFC 9113, 8.7. h2 fails a stream with the cloud's GOAWAY only if it lies beyond the last
    /// one that was taken up, whatever the reason given.
    fn failed(&self, error: &h2::Error) -> SendError {
        let cause = error.to_string();
        let is_refused = error.reason() == Some(Reason::REFUSED_STREAM);
        if !error.is_reset() || is_refused {
            self.retire();
        }
        if error.is_remote() && error.reason() == Some(Reason::HTTP_1_1_REQUIRED) {
            SendError::NeedsHttp1
        } else if error.is_remote() && (error.is_go_away() || is_refused) {
            SendError::NotProcessed(cause)
        } else if error.is_library() && error.is_reset() {
            SendError::Final(Failure::Unreadable(cause))
        } else {
            SendError::MaybeProcessed(cause)
        }
    }

    fn grow_window(self: &Arc<Self>) {
        let streams = Arc::strong_count(self) as u32;
        let current = self.shared.window.load(Relaxed);
        let wanted = (4 * current).min(MAX_WINDOW).min(CONNECTION_WINDOW / streams);
        if wanted <= current {
            return;
        }
        if self.shared.growth_permit.get().is_none() {
            let Ok(permit) = GROWN_WINDOWS.try_acquire() else { return };
            let _ = self.shared.growth_permit.set(permit);
        }
        self.shared.window.store(wanted, Relaxed);
    }
}

/// Runs the connection to its end, and returns the reason that was given for that.
async fn drive(
    mut connection: h2::client::Connection<Batched, Piece>,
    socket: &Batched,
    shared: &Shared,
) -> Option<Reason> {
    let mut window = FIRST_WINDOW;
    let mut knows_settings = false;
    poll_fn(|cx| {
        // It fails while the last change awaits its acknowledgement, and is then tried again.
        let wanted = shared.window.load(Relaxed);
        if wanted != window && connection.set_initial_window_size(wanted).is_ok() {
            window = wanted;
        }
        let ended = Pin::new(&mut connection).poll(cx);
        // A server's first frame is its settings.
        if !knows_settings && socket.has_read() {
            knows_settings = true;
            shared.settings_known.cancel();
        }
        match (ended, socket.poll_send(cx)) {
            (Poll::Ready(outcome), _) => Poll::Ready(outcome.err().and_then(|error| error.reason())),
            (_, Poll::Ready(Err(_))) => Poll::Ready(None),
            _ => Poll::Pending,
        }
    })
    .await
}

/// A closed socket answers the cloud's next frame with a reset, and a relay then throws away what it still holds of ours.
async fn linger(mut socket: Batched) {
    const LONGEST: Duration = Duration::from_secs(30);
    let _ = tokio::time::timeout(LONGEST, tokio::io::copy(&mut socket, &mut tokio::io::sink())).await;
}

/// NAT boxes forget connections without a word, and only a ping finds that out.
async fn until_unresponsive(pings: Option<PingPong>, interval: Duration, meter: &Meter) -> Option<()> {
    /// A middlebox may acknowledge the ping itself, in a TLS record, and drop it.
    const PING_SIZE: u64 = 64;
    let mut pings = pings?;
    let mut last = (meter.received(), meter.delivered());
    let mut has_moved = || {
        let (received, delivered) = std::mem::replace(&mut last, (meter.received(), meter.delivered()));
        last.0 > received || last.1 > delivered + PING_SIZE
    };
    loop {
        tokio::time::sleep(interval).await;
        if has_moved() {
            continue;
        }
        let mut pong = std::pin::pin!(pings.ping(Ping::opaque()));
        while tokio::time::timeout(interval, pong.as_mut()).await.is_err() {
            if !has_moved() {
                return Some(());
            }
        }
        has_moved();
    }
}

pub struct Download {
    body: RecvStream,
    /// h2 itself fails a stream whose length differs from the declared one.
    remaining: Option<u64>,
    /// Since when it has been counted, and how much has been read since.
    burst: Option<(Duration, usize)>,
    connection: Arc<Connection>,
    uploader: Option<Uploader>,
}

impl Download {
    /// A connection that has died says nothing of the cloud's will.
    pub(super) fn has_declined_the_rest(&self) -> bool {
        self.uploader.as_ref().is_none_or(Uploader::is_declined)
    }

    pub fn retire_connection(&self) {
        self.connection.retire();
    }

    pub(super) fn poll_stalled(&self, cx: &mut Context<'_>, watch: &mut Watch, awaited: Awaited) -> Poll<()> {
        let stalled = watch.poll_stalled(cx, awaited, self.connection.neighbours());
        self.connection.retire_if_held_back(watch);
        stalled
    }

    /// A client that takes two windows within moments is held back by the window, and not by its own pace.
    fn note_read(&mut self, count: usize) {
        let now = uptime();
        let (since, read) = self.burst.get_or_insert((now, 0));
        *read += count;
        if *read >= 2 * self.connection.shared.window.load(Relaxed) as usize {
            if now.saturating_sub(*since) < Duration::from_secs(3) {
                self.connection.grow_window();
            }
            self.burst = None;
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Some(data) = ready!(self.body.poll_data(cx)).transpose()? else {
            return Poll::Ready(ready!(self.body.poll_trailers(cx))?.map(Frame::trailers).map(Ok));
        };
        self.remaining = self.remaining.map(|remaining| remaining.saturating_sub(data.len() as u64));
        if self.remaining != Some(0) {
            self.note_read(data.len());
        }
        self.body.flow_control().release_capacity(data.len())?;
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
