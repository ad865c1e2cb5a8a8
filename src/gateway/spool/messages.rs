//! What passes between the writer's thread and the others.

use std::net::IpAddr;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::oneshot;

use super::answer::Meaning;
use super::commands::SpoolCommand;
use super::entry::{Lane, State};
use super::request::{Position, QueueId, QueuedRequest};
use crate::base::clock::Time;
use crate::base::refusal::Refusal;
use crate::gateway::config::spool::SpoolConfig;
use crate::gateway::upstream::Upstream;
use crate::gateway::upstream::progress::Progress;

pub const CANNOT_WRITE: Refusal =
    Refusal::SpoolFull("The cloud is out of reach, and the gateway's disk cannot take the request.");

pub(super) enum Message {
    Enqueue(NewRequest, oneshot::Sender<Result<Option<Lease>, Refusal>>),
    Settle(Ticket, Outcome),
    /// With the credential that it came with.
    LiveSuccess(QueueId, u32),
    Configure(Arc<SpoolConfig>, Vec<Arc<Upstream>>),
    Serve(SpoolCommand, oneshot::Sender<Result<serde_json::Value>>),
    Stop(oneshot::Sender<()>),
}

pub struct NewRequest {
    pub lane: Lane,
    pub id: Arc<str>,
    pub queued_at: Time,
    pub state: State,
    pub request: Arc<QueuedRequest>,
    /// The agent's address, if its acknowledgement can wait to share a sync.
    pub patient_agent: Option<IpAddr>,
    /// Whether the caller has an attempt to account for. Nobody else tries meanwhile.
    pub is_leased: bool,
}

/// What came of an attempt.
#[derive(Default)]
pub struct Outcome {
    pub meaning: Meaning,
    pub took: Duration,
}

/// Names one attempt, so that the answer to an abandoned one is not taken for a later one's.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Ticket {
    pub position: Position,
    pub serial: u64,
}

/// The right to make one attempt at a queued request. Dropping it hands the request back untried.
pub struct Lease {
    ticket: Ticket,
    outcome: Outcome,
    writer: mpsc::Sender<Message>,
}

impl Lease {
    pub(super) fn new(ticket: Ticket, writer: &mpsc::Sender<Message>) -> Self {
        Self { ticket, outcome: Outcome::default(), writer: writer.clone() }
    }

    pub fn settle(mut self, outcome: Outcome) {
        self.outcome = outcome;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let _ = self.writer.send(Message::Settle(self.ticket, std::mem::take(&mut self.outcome)));
    }
}

/// One attempt at a request on a route that spools, live or from the queue.
#[derive(Clone)]
pub struct Attempt {
    pub upstream: Arc<Upstream>,
    pub config: Arc<SpoolConfig>,
    pub request: Arc<QueuedRequest>,
    pub pattern_id: u64,
    pub progress: Arc<Progress>,
    pub has_failed_before: bool,
    pub token_ends_at: Option<Time>,
}

pub struct Delivery {
    pub attempt: Attempt,
    pub lease: Lease,
    /// The link is thought to be down, so open connections cannot be trusted.
    pub needs_new_connection: bool,
    /// The last try met an outage, so a HEAD first asks whether that goes on.
    pub asks_first: bool,
}
