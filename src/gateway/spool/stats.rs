//! What the spool shows of itself to other threads.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::forecast::Forecast;
use super::request::QueueId;
use crate::base::clock::Time;

#[derive(Default)]
pub(super) struct Published {
    pub stats: Mutex<Stats>,
    pub forecast: Forecast,
    pub queues: Mutex<BTreeMap<QueueId, QueueState>>,
    /// Spares live requests that lock while the spool is empty.
    pub has_queues: AtomicBool,
    /// The routes on which the cloud has answered with something other than a web page.
    pub plain_routes: papaya::HashSet<u64>,
}

#[derive(Clone, Copy)]
pub(super) struct QueueState {
    /// Whether it has requests that a new one would overtake.
    pub is_waiting: bool,
    pub is_ordered: bool,
}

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
    /// Dead letters that `keep_dead` has deleted.
    #[serde(default)]
    pub expired: u64,
    /// Requests that `drop_oldest` has deleted, and when it last did, if that was in the last hour.
    #[serde(default)]
    pub dropped: u64,
    pub dropped_at: Option<Time>,
    /// Whether a request found no room in the last two minutes.
    pub refused_lately: bool,
    /// Why requests cannot be queued, if they cannot.
    pub problem: Option<String>,
    /// Files that were set aside, and may hold requests.
    pub set_aside: Vec<PathBuf>,
    /// How many queues send only probes, and the longest of them.
    #[serde(default)]
    pub paused_queues: u64,
    #[serde(default)]
    pub backed_off_queues: u64,
    #[serde(default)]
    pub held: Vec<HeldQueue>,
    /// At the rate at which the backlog has lately shrunk.
    pub seconds_until_drained: Option<u64>,
    /// How long the room that is left would last with the cloud out of reach, at the rate at which requests have lately come.
    pub seconds_of_room: Option<u64>,
    /// All that the gateway writes to disk, at the rate at which it lately has.
    pub bytes_written_per_day: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeldQueue {
    pub subject: Option<String>,
    pub route: String,
    /// Paused by answers that may be anybody's, and else backed off.
    pub paused: bool,
    pub cause: String,
    pub queued: u64,
    pub seconds_until_probe: u64,
}
