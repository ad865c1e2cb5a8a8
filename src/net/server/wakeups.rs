//! Spares an HTTP/1 connection one idle turn for each request.
//!
//! Taking a piece of a body makes hyper wake the connection to read more, even after the last piece.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

thread_local! {
    static IS_TAKING: Cell<bool> = const { Cell::new(false) };
    static SUPPRESSED: RefCell<Vec<Arc<SuppressibleWaker>>> = const { RefCell::new(Vec::new()) };
}

/// The current task's waker, in a form that [`QuietBody`] can hold back.
pub async fn suppressible_waker() -> Waker {
    let of_task = std::future::poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    Arc::new(SuppressibleWaker(of_task)).into()
}

struct SuppressibleWaker(Waker);

impl Wake for SuppressibleWaker {
    fn wake(self: Arc<Self>) {
        if IS_TAKING.get() {
            SUPPRESSED.with_borrow_mut(|held| held.push(self))
        } else {
            self.0.wake_by_ref()
        }
    }
}

/// A body whose last piece wakes nobody.
pub struct QuietBody(pub Incoming);

impl Body for QuietBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let taking = Taking::begin();
        let next = Pin::new(&mut self.0).poll_frame(cx);
        if self.0.is_end_stream() {
            SUPPRESSED.with_borrow_mut(Vec::clear);
        }
        drop(taking);
        next
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

/// A guard, so that not even a panic leaves the thread deaf.
struct Taking;

impl Taking {
    fn begin() -> Self {
        IS_TAKING.set(true);
        Self
    }
}

impl Drop for Taking {
    fn drop(&mut self) {
        IS_TAKING.set(false);
        SUPPRESSED.with_borrow_mut(|held| held.drain(..).for_each(|waker| waker.0.wake_by_ref()));
    }
}
