//! An HTTP/2 body that is passed on in full only once its stream has ended.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body, Frame, SizeHint};

/// A stream can go on past its declared length, and HTTP/1 would by then have shown the next hop
/// a whole message. So the piece that completes the length waits for the stream's end.
pub struct Confirmed<B> {
    body: B,
    last_piece: Bytes,
    trailers: Option<Box<HeaderMap>>,
}

impl<B> Confirmed<B> {
    pub fn get_ref(&self) -> &B {
        &self.body
    }

    pub fn new(body: B) -> Self {
        Self { body, last_piece: Bytes::new(), trailers: None }
    }
}

impl<B: Body<Data = Bytes> + Unpin> Body for Confirmed<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let this = self.get_mut();
        while this.trailers.is_none() {
            let Some(frame) = ready!(Pin::new(&mut this.body).poll_frame(cx)).transpose()? else { break };
            match frame.into_data() {
                Ok(piece) if piece.is_empty() => {}
                Ok(piece) if !this.body.is_end_stream() && this.body.size_hint().exact() == Some(0) => {
                    this.last_piece = piece;
                }
                Ok(piece) => return Poll::Ready(Some(Ok(Frame::data(piece)))),
                Err(frame) => this.trailers = frame.into_trailers().ok().map(Box::new),
            }
        }
        Poll::Ready(match this.last_piece.is_empty() {
            true => this.trailers.take().map(|trailers| Ok(Frame::trailers(*trailers))),
            false => Some(Ok(Frame::data(std::mem::take(&mut this.last_piece)))),
        })
    }

    fn is_end_stream(&self) -> bool {
        self.last_piece.is_empty() && self.trailers.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        match self.last_piece.len() {
            0 => self.body.size_hint(),
            length => SizeHint::with_exact(length as u64),
        }
    }
}
