//! HTTP/2 to the cloud, on the h2 crate itself. hyper's client would add a queue and a task to
//! every request.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Ping, PingPong, Reason, RecvStream, SendStream};
use http::Request;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};
use tokio_util::task::AbortOnDropHandle;

use super::batched::Batched;
use super::upload::{STREAM_MEMORY, Upload};
use crate::net::tcp::Socket;

const MAX_STREAMS: usize = 100;
const STREAM_WINDOW: u32 = STREAM_MEMORY as u32;

/// Each stream under way holds a reference to this.
pub struct Connection {
    sender: parking_lot::Mutex<SendRequest<Bytes>>,
    health: Arc<Health>,
}

#[derive(Default)]
struct Health {
    closed: AtomicBool,
    heard_lately: AtomicBool,
}

/// A request under way.
pub struct Stream {
    connection: Arc<Connection>,
    _uploading: Option<AbortOnDropHandle<Option<()>>>,
}

impl Connection {
    pub async fn open(socket: Box<dyn Socket>, ping_interval: Duration) -> Result<Arc<Self>, h2::Error> {
        let socket = Batched::new(socket);
        let (sender, mut connection) = h2::client::Builder::new()
            .enable_push(false)
            .initial_max_send_streams(MAX_STREAMS)
            .initial_window_size(STREAM_WINDOW)
            // Room for every stream, so that clients who read slowly hold up nobody else.
            .initial_connection_window_size(STREAM_WINDOW * (MAX_STREAMS as u32 + 1))
            .max_send_buffer_size(64 * 1024)
            .max_header_list_size(64 * 1024)
            .handshake(socket.clone())
            .await?;
        let pings = connection.ping_pong();
        let health = Arc::<Health>::default();
        let opened = Arc::new(Self { sender: sender.into(), health: health.clone() });
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = socket.drive(connection) => {}
                Some(()) = until_unresponsive(pings, ping_interval, &health) => {}
            }
            health.closed.store(true, Relaxed);
        });
        Ok(opened)
    }

    pub fn is_closed(&self) -> bool {
        self.health.closed.load(Relaxed)
    }

    /// Takes no further request.
    pub fn retire(&self) {
        self.health.closed.store(true, Relaxed);
    }

    pub fn has_room(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) <= self.sender.lock().current_max_send_streams().clamp(1, MAX_STREAMS)
    }

    /// On failure nothing was sent, and the body is handed back.
    pub fn send(
        self: Arc<Self>,
        head: Request<()>,
        upload: Upload,
    ) -> Result<(ResponseFuture, Stream), (h2::Error, Upload)> {
        // A clone has no stream of its own waiting to open, so it is always ready.
        let mut sender = self.sender.lock().clone();
        let (answer, mut out) = match sender.send_request(head, upload.is_end_stream()) {
            Ok(opened) => opened,
            Err(error) => {
                self.retire();
                return Err((error, upload));
            }
        };
        let uploading = match upload {
            _ if upload.is_end_stream() => None,
            Upload::Whole(bytes) => {
                // A failure here shows in the answer.
                let _ = out.send_data(bytes, true);
                None
            }
            streamed => Some(AbortOnDropHandle::new(tokio::spawn(pump(streamed, out, self.health.clone())))),
        };
        Ok((answer, Stream { connection: self, _uploading: uploading }))
    }
}

/// NAT boxes forget connections without a word, and only a ping finds that out.
async fn until_unresponsive(pings: Option<PingPong>, interval: Duration, health: &Health) -> Option<()> {
    let mut pings = pings?;
    loop {
        tokio::time::sleep(interval).await;
        if health.heard_lately.swap(false, Relaxed) {
            continue;
        }
        let mut pong = std::pin::pin!(pings.ping(Ping::opaque()));
        // On a thin link a ping can queue behind uploads, so any other progress counts as well.
        while tokio::time::timeout(interval, pong.as_mut()).await.is_err() {
            if !health.heard_lately.swap(false, Relaxed) {
                return Some(());
            }
        }
    }
}

async fn pump(mut upload: Upload, mut out: SendStream<Bytes>, health: Arc<Health>) -> Option<()> {
    while let Some(frame) = upload.frame().await {
        let Ok(frame) = frame else {
            out.send_reset(Reason::CANCEL);
            return None;
        };
        let mut data = match frame.into_data() {
            Ok(data) => data,
            Err(frame) => return out.send_trailers(frame.into_trailers().ok()?).ok(),
        };
        while !data.is_empty() {
            out.reserve_capacity(data.len());
            while out.capacity() == 0 {
                poll_fn(|cx| out.poll_capacity(cx)).await?.ok()?;
                health.heard_lately.store(true, Relaxed);
            }
            out.send_data(data.split_to(out.capacity().min(data.len())), false).ok()?;
        }
    }
    out.send_data(Bytes::new(), true).ok()
}

/// RFC 9113, 8.7: a refused stream, or one beyond the last that a graceful GOAWAY names.
pub fn was_not_processed(error: &h2::Error) -> bool {
    let is_graceful = error.is_go_away() && error.reason() == Some(Reason::NO_ERROR);
    error.is_remote() && (is_graceful || error.reason() == Some(Reason::REFUSED_STREAM))
}

impl Stream {
    pub fn failed(&self, error: &h2::Error) {
        if !error.is_reset() || was_not_processed(error) {
            self.connection.retire();
        }
    }

    pub fn into_download(self, body: RecvStream, remaining: Option<u64>) -> Download {
        self.connection.health.heard_lately.store(true, Relaxed);
        Download { body, remaining, stream: self }
    }
}

pub struct Download {
    body: RecvStream,
    /// h2 itself fails a stream whose length differs from the declared one.
    remaining: Option<u64>,
    stream: Stream,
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
        self.stream.connection.health.heard_lately.store(true, Relaxed);
        self.body.flow_control().release_capacity(data.len())?;
        self.remaining = self.remaining.map(|remaining| remaining.saturating_sub(data.len() as u64));
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
