//! Requests that wait on disk for the cloud.
//!
//! One thread, the writer, owns the database and the schedule. Request threads hand it requests to
//! keep, and it hands out requests to deliver. The parts that decide do no I/O: `answer` says what an answer
//! means, `schedule` whose turn it is, `merge` how bodies join, and `groups` when a merged request is split.

pub mod adoption;
pub mod answer;
pub mod commands;
mod database;
pub mod delivery;
pub mod entry;
mod forecast;
mod groups;
mod masking;
pub mod merge;
mod messages;
mod recovery;
pub mod request;
mod reserve;
mod schedule;
mod seal;
mod stats;
mod writer;

use std::path::Path;
use std::sync::atomic::Ordering::Acquire;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::oneshot;

use self::commands::SpoolCommand;
pub use self::messages::{Attempt, Delivery, Lease, NewRequest};
use self::messages::{CANNOT_WRITE, Message};
use self::request::{QueueId, QueuedRequest};
pub use self::stats::Stats;
use self::stats::{Published, QueueState};
use self::writer::{Channels, Writer};
use crate::base::clock::{Clock, uptime};
use crate::base::refusal::Refusal;
use crate::gateway::config::spool::{Order, SpoolConfig};
use crate::gateway::upstream::Upstream;

pub struct Spool {
    writer: mpsc::Sender<Message>,
    published: Arc<Published>,
}

impl Spool {
    /// Fails only for files from a newer release. Anything else is reported, and the gateway serves.
    pub fn start(
        state_dir: &Path,
        config: &Arc<SpoolConfig>,
        upstreams: &[Arc<Upstream>],
        clock: &Arc<Clock>,
    ) -> Result<(Self, UnboundedReceiver<Delivery>)> {
        let (sender, messages) = mpsc::channel();
        let (delivery_sender, deliveries) = unbounded_channel();
        let spool = Self { writer: sender.clone(), published: Arc::default() };
        let channels =
            Channels { published: spool.published.clone(), own: sender, deliveries: delivery_sender };
        let writer =
            Writer::new(state_dir, config.clone(), upstreams.to_vec(), clock.clone(), channels, uptime())?;
        std::thread::Builder::new().name("spool".into()).spawn(move || writer.run(&messages))?;
        Ok((spool, deliveries))
    }

    pub fn configure(&self, config: &Arc<SpoolConfig>, upstreams: &[Arc<Upstream>]) {
        let _ = self.writer.send(Message::Configure(config.clone(), upstreams.to_vec()));
    }

    /// Returns once the request has been synced to disk, with the lease if it asked for one.
    pub async fn keep(&self, new: NewRequest) -> Result<Option<Lease>, Refusal> {
        let (reply, kept) = oneshot::channel();
        let _ = self.writer.send(Message::Enqueue(new, reply));
        match tokio::time::timeout(Duration::from_secs(20), kept).await {
            Ok(Ok(outcome)) => outcome,
            _ => Err(CANNOT_WRITE),
        }
    }

    /// Whether this credential has requests waiting, on any route.
    pub fn has_backlog(&self, holder: u64) -> bool {
        self.has_queue(holder, |_, queue| queue.is_waiting)
    }

    /// Whether a live request would overtake what it must not. An edit to the config may have left that in another queue.
    pub fn must_wait_its_turn(&self, config: &SpoolConfig, own: QueueId, order: Order) -> bool {
        self.has_queue(own.holder, |id, queue| {
            let is_before_it = match id == own {
                true => queue.is_ordered || !order.is_any(),
                false => queue.is_ordered && !order.is_any() && id.is_former(config),
            };
            queue.is_waiting && is_before_it
        })
    }

    pub fn holds(&self, queue: QueueId) -> bool {
        self.has_queue(queue.holder, |id, _| id == queue)
    }

    /// A live request has been stored, which may end its queue's pause.
    pub fn note_success(&self, queue: QueueId, credential: u32) {
        let _ = self.writer.send(Message::LiveSuccess(queue, credential));
    }

    fn has_queue(&self, holder: u64, fits: impl Fn(QueueId, QueueState) -> bool) -> bool {
        let own = QueueId { holder, route: 0 }..=QueueId { holder, route: u64::MAX };
        self.published.has_queues.load(Acquire)
            && self.published.queues.lock().range(own).any(|(id, queue)| fits(*id, *queue))
    }

    /// Whether the route has ever had a success that was not a web page.
    pub fn is_plain_route(&self, pattern_id: u64) -> bool {
        self.published.plain_routes.pin().contains(&pattern_id)
    }

    pub fn note_plain_route(&self, pattern_id: u64) {
        if !self.is_plain_route(pattern_id) {
            self.published.plain_routes.pin().insert(pattern_id);
        }
    }

    /// For each request on a route that spools, whether it is queued or not.
    pub fn note_request(&self, request: &QueuedRequest) {
        self.published.forecast.note(&request.body);
    }

    pub fn stats(&self) -> Stats {
        self.published.stats.lock().clone()
    }

    /// With the forecasts, which take a moment.
    pub fn stats_with_forecasts(&self, config: &SpoolConfig) -> Stats {
        let (stats, forecast, now) = (self.stats(), &self.published.forecast, uptime());
        let room = config.max_size.0.saturating_sub(stats.bytes);
        Stats {
            seconds_of_room: forecast.seconds_to_fill(room, now),
            bytes_written_per_day: forecast.written_per_day(now),
            ..stats
        }
    }

    pub async fn serve(&self, command: SpoolCommand) -> Result<serde_json::Value> {
        let (reply, served) = oneshot::channel();
        let _ = self.writer.send(Message::Serve(command, reply));
        served.await.context("the spool has stopped")?
    }

    /// Waits a little for deliveries under way, which spares the cloud duplicates.
    pub async fn stop(&self) {
        let (reply, stopped) = oneshot::channel();
        let _ = self.writer.send(Message::Stop(reply));
        let _ = tokio::time::timeout(Duration::from_secs(5), stopped).await;
    }
}
