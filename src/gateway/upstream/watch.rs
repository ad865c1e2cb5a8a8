//! Whether an exchange with the cloud still moves. Only one that does not can time out.
//!
//! It moves when its answer comes, when its body is written, or when TCP delivers bytes that may be its own.
//! Pings, and what other streams send after it, are never its progress.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

use super::progress::Progress;
use super::sending::{Sending, Supply};

/// What the buffers of HTTP and TLS can hold in front of a socket that is full.
const BUFFERED: u64 = 256 * 1024;
/// What each other stream of a connection may send before this one has its turn again.
const TURN: u64 = 64 * 1024;
const LOOKS_PER_TIMEOUT: u32 = 4;
const LONGEST_INTERVAL: Duration = Duration::from_secs(1);
/// TCP does not announce that a body's last bytes have arrived, so that is looked up this often.
pub(super) const TAIL_INTERVAL: Duration = Duration::from_millis(50);
/// A body of this size arrives with its head, so any answer proves that it has.
const ONE_SEGMENT: u64 = 1200;

pub(super) struct Watch {
    pub sending: Arc<Sending>,
    timeout: Duration,
    timer: Pin<Box<Sleep>>,
    /// `None` if it has moved since the last poll, so that the next wait starts afresh.
    still_since: Option<Instant>,
    last: Option<Look>,
    is_delivered: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Awaited {
    /// The cloud may be waiting for the agent, whose silence has a timeout of its own.
    AnswerHead,
    /// The agent's silence is no excuse: with both sides silent, the stream is idle.
    AnswerBody,
    /// The answer has ended, or can wait.
    EndOfUpload,
}

#[derive(Clone, Copy)]
struct Look {
    at: Instant,
    /// Of the body.
    written: u64,
    /// Of the connection, and where in it this request's bytes end at the latest.
    delivered: u64,
    end: u64,
    /// The link has room, but the cloud takes no more of this body.
    is_held_back: bool,
}

impl Watch {
    pub fn new(sending: Arc<Sending>, timeout: Duration) -> Self {
        let now = Instant::now();
        let timer = Box::pin(sleep_until(now + interval(timeout)));
        Self { sending, timeout, timer, still_since: Some(now), last: None, is_delivered: false }
    }

    pub fn note_answer(&mut self) {
        self.still_since = None;
    }

    pub fn is_held_back(&self) -> bool {
        self.last.is_some_and(|look| look.is_held_back)
    }

    pub fn is_delivered(&mut self) -> bool {
        self.is_delivered = self.is_delivered || self.sending.is_delivered();
        self.is_delivered
    }

    /// Gives the head of the answer, or `None` once the exchange has stalled.
    pub fn poll_head<F: Future>(
        &mut self,
        cx: &mut Context<'_>,
        head: Pin<&mut F>,
        progress: &Progress,
        neighbours: u64,
    ) -> Poll<Option<F::Output>> {
        if let Poll::Ready(head) = head.poll(cx) {
            self.is_delivered = self.sending.written() <= ONE_SEGMENT && self.sending.is_whole();
            self.note_answer();
            return Poll::Ready(Some(head));
        }
        let stalled = self.poll_stalled(cx, Awaited::AnswerHead, neighbours);
        if let (Some(look), Some(since)) = (self.last, self.still_since) {
            progress.note_look(look.at - since);
        }
        stalled.map(|()| None)
    }

    /// The next wait is of another kind, and needs its own timer.
    pub fn await_end_of_upload(&mut self) {
        let now = Instant::now();
        self.set_timer(now, self.still_since.unwrap_or(now), Awaited::EndOfUpload);
    }

    /// Ready once nothing has moved for the timeout. `neighbours` counts the connection's other streams.
    pub fn poll_stalled(&mut self, cx: &mut Context<'_>, awaited: Awaited, neighbours: u64) -> Poll<()> {
        let mut since = self.still_since.unwrap_or_else(|| {
            let now = Instant::now();
            self.set_timer(now, now, awaited);
            *self.still_since.insert(now)
        });
        loop {
            ready!(self.timer.as_mut().poll(cx));
            let is_excused = awaited != Awaited::AnswerBody && self.sending.supply() == Supply::AwaitsAgent;
            let now = Instant::now();
            if self.look(now, neighbours) || is_excused {
                since = *self.still_since.insert(now);
            }
            if now >= since + self.timeout {
                return Poll::Ready(());
            }
            self.set_timer(now, since, awaited);
        }
    }

    fn set_timer(&mut self, now: Instant, since: Instant, awaited: Awaited) {
        let deadline = since + self.timeout;
        let has_all_left = self.sending.is_over() && self.last.is_some_and(|look| look.delivered >= look.end);
        // An idle event stream has nothing to look at.
        let is_only_listening = awaited == Awaited::AnswerBody && has_all_left;
        let next_look = match awaited {
            Awaited::EndOfUpload if self.sending.is_whole() => now + TAIL_INTERVAL,
            _ if is_only_listening => deadline,
            _ => now + interval(self.timeout),
        };
        self.timer.as_mut().reset(deadline.min(next_look));
    }

    /// Returns whether the request has moved since the last look.
    fn look(&mut self, at: Instant, neighbours: u64) -> bool {
        let written = self.sending.written();
        let delivered = self.sending.meter.delivered();
        let horizon = self.horizon(neighbours);
        let (end, has_moved) = match self.last {
            None => (horizon, delivered < horizon),
            Some(last) if written > last.written => (horizon, true),
            Some(last) => (last.end.min(horizon), delivered > last.delivered && last.delivered < last.end),
        };
        let is_held_back = !has_moved && self.sending.has_bytes_waiting() && !self.sending.meter.is_blocked();
        self.last = Some(Look { at, written, delivered, end, is_held_back });
        has_moved
    }

    /// How far the connection must get before this request has surely been sent, or has had its next turn.
    fn horizon(&self, neighbours: u64) -> u64 {
        let ahead = match (self.sending.meter.is_blocked(), self.sending.has_bytes_waiting()) {
            (false, _) => 0,
            (true, false) => BUFFERED,
            (true, true) => BUFFERED + neighbours * TURN,
        };
        self.sending.meter.written() + ahead
    }
}

fn interval(timeout: Duration) -> Duration {
    (timeout / LOOKS_PER_TIMEOUT).min(LONGEST_INTERVAL)
}
