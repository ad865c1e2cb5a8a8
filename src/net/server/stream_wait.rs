//! Ending an HTTP/2 stream whose client has stopped reading it, while the rest of the connection goes on.
//!
//! hyper does not poll an answer's body while it waits for the stream's window, so only the stream's task can end that.

use std::cell::OnceCell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::Sleep;

use super::peer::{Directive, Peer};
use crate::base::clock::uptime;

const NOT_WAITING: u64 = 0;

tokio::task_local! {
    static OF_THIS_TASK: OnceCell<Arc<StreamWait>>;
}

/// The uptime, in microseconds, since which an answer has been waiting for its client.
#[derive(Default)]
pub(super) struct StreamWait(AtomicU64);

impl StreamWait {
    /// Has the present task, which must be the stream's, end once this wait has lasted too long.
    pub fn watch(self: &Arc<Self>) {
        self.set(true);
        let _ = OF_THIS_TASK.try_with(|own| own.set(self.clone()));
    }

    pub fn set(&self, is_waiting: bool) {
        self.0.store(if is_waiting { uptime().as_micros() as u64 } else { NOT_WAITING }, Relaxed);
    }

    /// The wait so far does not count.
    pub fn excuse(&self) {
        self.set(self.since().is_some());
    }

    fn since(&self) -> Option<Duration> {
        Some(self.0.load(Relaxed)).filter(|since| *since != NOT_WAITING).map(Duration::from_micros)
    }
}

/// Runs each of a connection's streams as a task.
#[derive(Clone)]
pub(super) struct StreamExecutor(pub Arc<Peer>);

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for StreamExecutor {
    fn execute(&self, stream: F) {
        let peer = self.0.clone();
        tokio::spawn(OF_THIS_TASK.scope(OnceCell::new(), async move {
            let mut stream = pin!(stream);
            let mut timer = None;
            poll_fn(|cx| match stream.as_mut().poll(cx) {
                Poll::Ready(_) => Poll::Ready(()),
                Poll::Pending => poll_stalled(cx, &peer, &mut timer),
            })
            .await;
        }));
    }
}

fn poll_stalled(cx: &mut Context<'_>, peer: &Peer, timer: &mut Option<Pin<Box<Sleep>>>) -> Poll<()> {
    OF_THIS_TASK.with(|wait| {
        loop {
            let Some((wait, since)) = wait.get().and_then(|wait| Some((wait, wait.since()?))) else {
                return Poll::Pending;
            };
            let left = (since + peer.limits().stall_timeout.0).saturating_sub(uptime());
            if !left.is_zero() {
                ready!(timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(left))).as_mut().poll(cx));
                *timer = None;
            } else if peer.activity.is_blocked() {
                // The whole connection is slow, and has a timer of its own.
                wait.excuse();
            } else {
                // A client that has asked for nothing else has no use for the connection either.
                if peer.activity.requests() == 1 {
                    peer.give(Directive::Close);
                }
                return Poll::Ready(());
            }
        }
    })
}
