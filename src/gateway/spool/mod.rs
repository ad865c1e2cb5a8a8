//! Requests that wait on disk for the cloud.
//!
//! One thread, the writer, owns the database and the schedule. Request threads hand it requests to
//! keep, and it hands out requests to deliver.

pub mod commands;
mod database;
pub mod delivery;
pub mod outcome;
mod recovery;
pub mod request;
mod schedule;
mod seal;
mod writer;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::oneshot;

use self::outcome::Outcome;
use self::request::{Metadata, QueuedRequest};
use self::writer::Writer;
use crate::base::clock::Time;
use crate::base::refusal::Refusal;
use crate::gateway::config::spool::SpoolConfig;
use crate::gateway::upstream::Upstream;

pub const CANNOT_WRITE: Refusal =
    Refusal::SpoolFull("The cloud is out of reach, and the gateway's disk cannot take the request.");

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Stats {
    pub queued: u64,
    pub dead: u64,
    /// Queued for an upstream that the config no longer has.
    pub stranded: u64,
    pub bytes: u64,
    pub oldest: Option<Time>,
    /// Counts since the gateway started.
    pub taken: u64,
    pub delivered: u64,
    /// Whether a request found no room in the last two minutes.
    pub refused_lately: bool,
    /// Why requests cannot be queued, if they cannot.
    pub problem: Option<String>,
    /// Files that were set aside, and may hold requests.
    pub set_aside: Vec<PathBuf>,
}

/// What the writer shows to other threads.
#[derive(Default)]
struct Published {
    stats: Mutex<Stats>,
    /// How many requests each credential has queued.
    backlogs: Mutex<HashMap<u64, u64>>,
}

enum Message {
    Keep(Enqueue),
    Settle(Position, Outcome),
    Configure(SpoolConfig, Vec<Arc<Upstream>>),
    Serve(commands::SpoolCommand, oneshot::Sender<Result<serde_json::Value>>),
    Stop(oneshot::Sender<()>),
}

struct Enqueue {
    metadata: Metadata,
    request: Arc<QueuedRequest>,
    is_leased: bool,
    reply: oneshot::Sender<Result<Lease, Refusal>>,
}

type Position = i64;
const NO_POSITION: Position = 0;

/// The right to make one attempt at a queued request. Dropping it hands the request back.
pub struct Lease {
    position: Position,
    outcome: Outcome,
    writer: mpsc::Sender<Message>,
}

impl Lease {
    fn new(position: Position, writer: &mpsc::Sender<Message>) -> Self {
        Self { position, outcome: Outcome::NotTried, writer: writer.clone() }
    }

    pub fn settle(mut self, outcome: Outcome) {
        self.outcome = outcome;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.position != NO_POSITION {
            let _ = self.writer.send(Message::Settle(
                self.position,
                std::mem::replace(&mut self.outcome, Outcome::NotTried),
            ));
        }
    }
}

pub struct Delivery {
    pub upstream: Arc<Upstream>,
    pub request: QueuedRequest,
    pub lease: Lease,
    /// Whether the link is thought to be down, so that open connections cannot be trusted.
    pub is_probe: bool,
    pub queue_statuses: Vec<u16>,
}

pub struct Spool {
    writer: mpsc::Sender<Message>,
    published: Arc<Published>,
}

impl Spool {
    /// Fails only for a database from a newer release. Anything else is reported, and the gateway serves.
    pub fn start(
        state_dir: &Path,
        settings: &SpoolConfig,
        upstreams: &[Arc<Upstream>],
    ) -> Result<(Self, UnboundedReceiver<Delivery>)> {
        let (sender, messages) = mpsc::channel();
        let (delivery_sender, deliveries) = unbounded_channel();
        let spool = Self { writer: sender.clone(), published: Arc::default() };
        let writer = Writer::new(
            state_dir,
            settings.clone(),
            upstreams.to_vec(),
            spool.published.clone(),
            sender,
            delivery_sender,
        )?;
        std::thread::Builder::new().name("spool".into()).spawn(move || writer.run(&messages))?;
        Ok((spool, deliveries))
    }

    pub fn configure(&self, settings: &SpoolConfig, upstreams: &[Arc<Upstream>]) {
        let _ = self.writer.send(Message::Configure(settings.clone(), upstreams.to_vec()));
    }

    /// Returns once the request has been synced to disk. With `is_leased` the caller has an attempt
    /// to account for, and nobody else tries meanwhile; without, the claim is void.
    pub async fn keep(
        &self,
        metadata: Metadata,
        request: Arc<QueuedRequest>,
        is_leased: bool,
    ) -> Result<Lease, Refusal> {
        let (reply, kept) = oneshot::channel();
        let _ = self.writer.send(Message::Keep(Enqueue { metadata, request, is_leased, reply }));
        tokio::time::timeout(Duration::from_secs(20), kept)
            .await
            .ok()
            .and_then(Result::ok)
            .unwrap_or(Err(CANNOT_WRITE))
    }

    pub fn has_backlog(&self, holder: u64) -> bool {
        self.published.backlogs.lock().contains_key(&holder)
    }

    pub fn stats(&self) -> Stats {
        self.published.stats.lock().clone()
    }

    pub async fn serve(&self, request: commands::SpoolCommand) -> Result<serde_json::Value> {
        let (reply, served) = oneshot::channel();
        let _ = self.writer.send(Message::Serve(request, reply));
        served.await.context("the spool has stopped")?
    }

    /// Waits a little for deliveries under way, which spares the cloud duplicates.
    pub async fn stop(&self) {
        let (reply, stopped) = oneshot::channel();
        let _ = self.writer.send(Message::Stop(reply));
        let _ = tokio::time::timeout(Duration::from_secs(5), stopped).await;
    }
}
