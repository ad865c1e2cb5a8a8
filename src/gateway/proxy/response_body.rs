//! An answer's body on its way to the client.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};
use http::HeaderMap;
use hyper::body::{Body, Frame, SizeHint};
use tokio_util::task::TaskTracker;

use crate::base::refusal::Refusal;
use crate::gateway::upstream::download::Download;
use crate::gateway::upstream::failure::Failure;
use crate::net::grpc;
use crate::net::server::BoxError;
use crate::net::server::memory::Reservation;

pub enum ResponseBody {
    Own(Bytes),
    WithTrailers(Bytes, Option<Box<HeaderMap>>),
    /// `None` once it has been cut off.
    Relayed(Option<Box<Relay>>),
}

pub struct Relay {
    pub body: Download,
    /// For a stream or an upload, which ends when its credential does.
    pub refused: Option<BoxFuture<'static, Refusal>>,
    pub is_grpc: bool,
    /// Where the exchange goes on, if the client may have all of its answer before the end.
    pub uploads: Option<TaskTracker>,
    /// The head is all that the client gets, though an HTTP/2 cloud may end the stream only after the upload.
    pub is_head_only: bool,
    pub reservation: Reservation,
}

impl From<Bytes> for ResponseBody {
    fn from(bytes: Bytes) -> Self {
        Self::Own(bytes)
    }
}

impl From<Relay> for ResponseBody {
    fn from(relay: Relay) -> Self {
        Self::Relayed(Some(relay.into()))
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.get_mut() {
            Self::Own(bytes) | Self::WithTrailers(bytes, _) if !bytes.is_empty() => {
                Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::WithTrailers(_, trailers) => {
                Poll::Ready(trailers.take().map(|trailers| Ok(Frame::trailers(*trailers))))
            }
            Self::Own(_) => Poll::Ready(None),
            Self::Relayed(slot) => {
                let Some(relay) = slot else { return Poll::Ready(None) };
                let Poll::Ready(end) = relay.poll_refused(cx) else {
                    return Pin::new(&mut relay.body).poll_frame(cx);
                };
                *slot = None;
                Poll::Ready(Some(end))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Own(bytes) => bytes.is_empty(),
            Self::WithTrailers(_, trailers) => trailers.is_none(),
            Self::Relayed(relay) => relay.as_ref().is_none_or(|relay| relay.body.is_end_stream()),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Own(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::WithTrailers(..) | Self::Relayed(None) => SizeHint::new(),
            Self::Relayed(Some(relay)) => relay.body.size_hint(),
        }
    }
}

impl Drop for ResponseBody {
    /// An answer cuts no upload. But a client that leaves before its answer's end has given up on both.
    fn drop(&mut self) {
        if let Self::Relayed(relay) = self
            && let Some(relay) = relay
                .take_if(|relay| relay.uploads.is_some() && (relay.is_head_only || relay.body.has_ended()))
            && let Relay { mut body, uploads: Some(uploads), reservation, refused, .. } = *relay
        {
            let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
            let finishing = async move {
                let ending = async {
                    // Dropping a stream that the cloud has not ended would cancel it.
                    body.finish_upload(1).await?;
                    body.read_ahead(1).await;
                    Ok::<_, Failure>(())
                };
                tokio::select! {
                    outcome = ending => if outcome.is_err() {
                        tracing::warn!("the cloud answered a request early, and then stopped reading it");
                    },
                    Some(_) = OptionFuture::from(refused) => {}
                }
                drop(reservation);
            };
            uploads.spawn_on(finishing, &runtime);
        }
    }
}

impl Relay {
    /// Gives the stream's last frame, once its caller would be refused.
    fn poll_refused(&mut self, cx: &mut Context<'_>) -> Poll<Result<Frame<Bytes>, BoxError>> {
        let Some(refused) = &mut self.refused else { return Poll::Pending };
        refused.poll_unpin(cx).map(|refusal| {
            let mut trailers = HeaderMap::new();
            grpc::write_refusal(&mut trailers, &refusal);
            if self.is_grpc { Ok(Frame::trailers(trailers)) } else { Err(refusal.into()) }
        })
    }
}
