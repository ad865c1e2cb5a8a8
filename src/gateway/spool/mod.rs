//! Requests that wait on disk for the cloud.
//!
//! One thread, the clerk, owns the database and the schedule. Request threads hand it parcels to
//! keep, and it hands out parcels to deliver.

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
use self::request::{Label, Parcel};
use self::writer::Clerk;
use crate::base::clock::Time;
use crate::base::refusal::Refusal;
use crate::gateway::config::spool::Settings;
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

/// What the clerk shows to other threads.
#[derive(Default)]
struct Board {
    stats: Mutex<Stats>,
    /// How many requests each credential has queued.
    backlogs: Mutex<HashMap<u64, u64>>,
}

enum Message {
    Keep(Intake),
    Settle(Ticket, Outcome),
    Configure(Settings, Vec<Arc<Upstream>>),
    Serve(commands::Request, oneshot::Sender<Result<serde_json::Value>>),
    Stop(oneshot::Sender<()>),
}

struct Intake {
    label: Label,
    parcel: Arc<Parcel>,
    is_claimed: bool,
    reply: oneshot::Sender<Result<Claim, Refusal>>,
}

type Ticket = i64;
const NO_TICKET: Ticket = 0;

/// The right to make one attempt at a queued request. Dropping it hands the request back.
pub struct Claim {
    ticket: Ticket,
    outcome: Outcome,
    clerk: mpsc::Sender<Message>,
}

impl Claim {
    fn new(ticket: Ticket, clerk: &mpsc::Sender<Message>) -> Self {
        Self { ticket, outcome: Outcome::NotTried, clerk: clerk.clone() }
    }

    pub fn settle(mut self, outcome: Outcome) {
        self.outcome = outcome;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.ticket != NO_TICKET {
            let _ = self
                .clerk
                .send(Message::Settle(self.ticket, std::mem::replace(&mut self.outcome, Outcome::NotTried)));
        }
    }
}

pub struct Delivery {
    pub upstream: Arc<Upstream>,
    pub parcel: Parcel,
    pub claim: Claim,
    /// Whether the link is thought to be down, so that open connections cannot be trusted.
    pub is_probe: bool,
    pub queue_statuses: Vec<u16>,
}

pub struct Spool {
    clerk: mpsc::Sender<Message>,
    board: Arc<Board>,
}

impl Spool {
    /// Fails only for a database from a newer release. Anything else is reported, and the gateway serves.
    pub fn start(
        state_dir: &Path,
        settings: &Settings,
        upstreams: &[Arc<Upstream>],
    ) -> Result<(Self, UnboundedReceiver<Delivery>)> {
        let ((sender, messages), (courier, deliveries)) = (mpsc::channel(), unbounded_channel());
        let spool = Self { clerk: sender.clone(), board: Arc::default() };
        let clerk = Clerk::new(
            state_dir,
            settings.clone(),
            upstreams.to_vec(),
            spool.board.clone(),
            sender,
            courier,
        )?;
        std::thread::Builder::new().name("spool".into()).spawn(move || clerk.run(&messages))?;
        Ok((spool, deliveries))
    }

    pub fn configure(&self, settings: &Settings, upstreams: &[Arc<Upstream>]) {
        let _ = self.clerk.send(Message::Configure(settings.clone(), upstreams.to_vec()));
    }

    /// Returns once the request has been synced to disk. With `is_claimed` the caller has an attempt
    /// to account for, and nobody else tries meanwhile; without, the claim is void.
    pub async fn keep(&self, label: Label, parcel: Arc<Parcel>, is_claimed: bool) -> Result<Claim, Refusal> {
        let (reply, kept) = oneshot::channel();
        let _ = self.clerk.send(Message::Keep(Intake { label, parcel, is_claimed, reply }));
        tokio::time::timeout(Duration::from_secs(20), kept)
            .await
            .ok()
            .and_then(Result::ok)
            .unwrap_or(Err(CANNOT_WRITE))
    }

    pub fn has_backlog(&self, holder: u64) -> bool {
        self.board.backlogs.lock().contains_key(&holder)
    }

    pub fn stats(&self) -> Stats {
        self.board.stats.lock().clone()
    }

    pub async fn serve(&self, request: commands::Request) -> Result<serde_json::Value> {
        let (reply, served) = oneshot::channel();
        let _ = self.clerk.send(Message::Serve(request, reply));
        served.await.context("the spool has stopped")?
    }

    /// Waits a little for deliveries under way, which spares the cloud duplicates.
    pub async fn stop(&self) {
        let (reply, stopped) = oneshot::channel();
        let _ = self.clerk.send(Message::Stop(reply));
        let _ = tokio::time::timeout(Duration::from_secs(5), stopped).await;
    }
}
