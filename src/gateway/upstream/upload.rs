//! A request's body on its way to the cloud.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::headers;
use crate::base::refusal::Refusal;
use crate::net::server::RequestBody;

/// A body up to this size is read whole, so that it leaves in one write and can be sent again.
const SMALL: u64 = 64 * 1024;
/// What any request under way is counted as, body or not.
const LEAST_MEMORY: u64 = 16 * 1024;
/// The buffers that a streamed body fills on its way through.
pub const STREAM_MEMORY: u64 = 2 * SMALL;

pub enum Upload {
    Whole(Bytes),
    /// In memory, but large: on a thin link the timeout must count from its last piece.
    Sliced(Bytes, Arc<Progress>),
    Stream(Box<RequestBody>, Arc<Progress>),
}

/// How a streamed body is getting on, for whoever waits for the answer.
#[derive(Default)]
pub struct Progress(Mutex<Stage>);

#[derive(Clone, Default)]
enum Stage {
    #[default]
    NotBegun,
    WaitingForClient,
    WaitingForCloud(Instant),
    Failed(Refusal),
}

pub fn memory_for(body: &RequestBody) -> u64 {
    small_size(body).map_or(STREAM_MEMORY, |size| size.max(LEAST_MEMORY))
}

fn small_size(body: &RequestBody) -> Option<u64> {
    body.size_hint().exact().filter(|size| *size <= SMALL)
}

impl Upload {
    pub fn from_memory(bytes: Bytes) -> Self {
        if bytes.len() as u64 <= SMALL { Self::Whole(bytes) } else { Self::Sliced(bytes, Arc::default()) }
    }

    pub async fn from_client(mut body: RequestBody) -> Result<Self, Refusal> {
        body.send_continue();
        Ok(match small_size(&body) {
            Some(_) => Self::Whole(body.whole(|_| Ok(())).await?),
            None => Self::Stream(Box::new(body), Arc::default()),
        })
    }
}

impl Progress {
    /// How much longer the cloud may stay silent. Time spent waiting for the client is not its fault.
    pub fn time_left(&self, timeout: Duration) -> Duration {
        match *self.0.lock() {
            Stage::WaitingForClient => timeout,
            Stage::WaitingForCloud(since) => timeout.saturating_sub(since.elapsed()),
            Stage::NotBegun | Stage::Failed(_) => Duration::ZERO,
        }
    }

    pub fn failure(&self) -> Option<Refusal> {
        if let Stage::Failed(refusal) = &*self.0.lock() { Some(refusal.clone()) } else { None }
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let (body, progress) = match self.get_mut() {
            Self::Whole(bytes) => {
                return Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))));
            }
            Self::Sliced(bytes, progress) => {
                *progress.0.lock() = Stage::WaitingForCloud(Instant::now());
                return Poll::Ready(
                    (!bytes.is_empty())
                        .then(|| Ok(Frame::data(bytes.split_to(bytes.len().min(SMALL as usize))))),
                );
            }
            Self::Stream(body, progress) => (body, progress),
        };
        let mut next = Pin::new(&mut **body).poll_frame(cx);
        *progress.0.lock() = match &mut next {
            Poll::Pending => Stage::WaitingForClient,
            Poll::Ready(Some(Err(refusal))) => Stage::Failed(refusal.clone()),
            Poll::Ready(frame) => {
                frame.iter_mut().flatten().filter_map(Frame::trailers_mut).for_each(headers::clean_trailers);
                Stage::WaitingForCloud(Instant::now())
            }
        };
        next
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) | Self::Sliced(bytes, _) => bytes.is_empty(),
            Self::Stream(body, progress) => body.is_end_stream() && progress.failure().is_none(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) | Self::Sliced(bytes, _) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream(body, _) => body.size_hint(),
        }
    }
}
