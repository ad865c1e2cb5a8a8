//! The spool's thread, and the accounts that it keeps.

mod dispatch;
mod enqueue;
mod outcomes;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use super::database::{PAGE, is_damage};
use super::recovery::{self, Opened, Reserve};
use super::request::QueueKey;
use super::schedule::{Queues, Slot};
use super::{Delivery, Message, Position, Published, Stats, commands};
use crate::auth::policy::bucket::Bucket;
use crate::base::clock::uptime;
use crate::base::files::NewerFormat;
use crate::gateway::config::spool::SpoolConfig;
use crate::gateway::upstream::Upstream;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Writer {
    state_dir: PathBuf,
    settings: SpoolConfig,
    upstreams: Vec<Arc<Upstream>>,
    published: Arc<Published>,
    own: mpsc::Sender<Message>,
    deliveries: UnboundedSender<Delivery>,
    opened: Option<Opened>,
    reserve: Reserve,
    stats: Stats,
    queues: Queues,
    bytes_by_holder: HashMap<u64, u64>,
    under_way: HashMap<Position, (QueueKey, Slot)>,
    /// Outcomes that the database has yet to take: a dead letter's reason and answer, or else a delivery.
    unwritten: HashMap<Position, Option<(String, Vec<u8>)>>,
    last_position: Position,
    /// When each upstream that is down was last probed.
    probed: HashMap<String, Duration>,
    pace: Bucket,
    next_maintenance: Duration,
    next_write: Duration,
    refused_at: Option<Duration>,
    stopping: Option<(oneshot::Sender<()>, Duration)>,
}

impl Writer {
    pub fn new(
        state_dir: &Path,
        settings: SpoolConfig,
        upstreams: Vec<Arc<Upstream>>,
        published: Arc<Published>,
        own: mpsc::Sender<Message>,
        deliveries: UnboundedSender<Delivery>,
    ) -> Result<Self> {
        let mut writer = Self {
            state_dir: state_dir.to_owned(),
            settings,
            upstreams,
            published,
            own,
            deliveries,
            opened: None,
            reserve: Reserve::new(state_dir),
            stats: Stats::default(),
            queues: Queues::default(),
            bytes_by_holder: HashMap::new(),
            under_way: HashMap::new(),
            unwritten: HashMap::new(),
            last_position: 0,
            probed: HashMap::new(),
            pace: Bucket::new(),
            next_maintenance: Duration::ZERO,
            next_write: Duration::ZERO,
            refused_at: None,
            stopping: None,
        };
        match writer.open(false) {
            Err(error) if error.is::<NewerFormat>() => return Err(error),
            outcome => writer.note(outcome),
        }
        writer.maintain(uptime());
        Ok(writer)
    }

    pub fn run(mut self, messages: &mpsc::Receiver<Message>) {
        let mut pause = Duration::ZERO;
        while !self.deliveries.is_closed() {
            // Whatever arrived during the last sync shares the next one.
            let mut intakes = Vec::new();
            for message in messages.recv_timeout(pause).into_iter().chain(messages.try_iter()).take(1024) {
                match message {
                    Message::Keep(intake) => intakes.push(intake),
                    Message::Settle(position, outcome) => self.settle(position, outcome),
                    Message::Configure(settings, upstreams) => {
                        self.settings = SpoolConfig { key_file: self.settings.key_file.clone(), ..settings };
                        self.upstreams = upstreams;
                    }
                    Message::Serve(request, reply) => drop(reply.send(self.serve(request))),
                    Message::Stop(reply) => self.stopping = Some((reply, uptime() + Duration::from_secs(2))),
                }
            }
            self.keep(intakes);
            let now = uptime();
            if self
                .stopping
                .as_ref()
                .is_some_and(|(_, deadline)| self.under_way.is_empty() || now > *deadline)
            {
                self.write_outcomes(Duration::MAX);
                self.opened = None;
                return;
            }
            pause = self.dispatch(now).unwrap_or_else(|error| {
                self.note(Err(error));
                PROBE_INTERVAL
            });
            self.write_outcomes(now);
            self.maintain(now);
        }
    }

    fn open(&mut self, is_damaged: bool) -> Result<()> {
        self.opened = None;
        self.under_way.clear();
        self.unwritten.clear();
        let opened = recovery::open(&self.state_dir, &self.settings.key_file, is_damaged, self.last_position);
        self.stats.set_aside = recovery::set_aside(&self.state_dir);
        self.opened = Some(opened.inspect_err(|_| self.reserve.release())?);
        self.recount()
    }

    /// Rebuilds the accounts and the queues from the database.
    fn recount(&mut self) -> Result<()> {
        let Some(Opened { database, .. }) = &self.opened else { return Ok(()) };
        (self.queues, self.bytes_by_holder, self.stats.dead) = Default::default();
        let mut still_under_way = HashMap::new();
        database.scan(|entry| {
            self.last_position = self.last_position.max(entry.position);
            let unwritten = self.unwritten.get(&entry.position);
            if matches!(unwritten, Some(None)) {
                return;
            }
            *self.bytes_by_holder.entry(entry.queue.holder).or_default() += entry.size;
            if entry.dead.is_some() || unwritten.is_some() {
                self.stats.dead += 1;
                return;
            }
            let queue = self.queues.entry(entry.queue.clone()).or_default();
            queue.add(entry.position);
            if let Some((_, slot)) = self.under_way.remove(&entry.position) {
                queue.begin(entry.position);
                still_under_way.insert(entry.position, (entry.queue, slot));
            }
        })?;
        self.under_way = still_under_way;
        self.stats.bytes = self.bytes_by_holder.values().sum();
        self.stats.queued = self.queues.values().map(|queue| queue.queued).sum();
        let mut backlogs = HashMap::new();
        self.queues.iter().for_each(|(key, queue)| *backlogs.entry(key.holder).or_default() += queue.queued);
        *self.published.backlogs.lock() = backlogs;
        Ok(())
    }

    /// Logs a change in the spool's health, and starts afresh after damage.
    fn note(&mut self, outcome: Result<()>) {
        let outcome = outcome.or_else(|error| {
            if is_damage(&error) && self.opened.is_some() { self.open(true) } else { Err(error) }
        });
        let problem = outcome.err().map(|error| format!("{error:#}"));
        match &problem {
            _ if problem == self.stats.problem => {}
            Some(problem) => tracing::error!("the spool cannot take requests: {problem}"),
            None => tracing::info!("the spool takes requests again"),
        }
        self.stats.problem = problem;
    }

    fn remove_files(&mut self) {
        self.opened = None;
        for suffix in ["", "-wal"] {
            let _ = std::fs::remove_file(self.state_dir.join(format!("{}{suffix}", recovery::FILE)));
        }
    }

    fn discharge(&mut self, holder: u64, size: u64) {
        self.stats.bytes = self.stats.bytes.saturating_sub(size);
        reduce(&mut self.bytes_by_holder, holder, size);
    }

    /// Once a second: what is shown, a second try at opening, and handing disk space back.
    fn maintain(&mut self, now: Duration) {
        if now >= self.next_maintenance {
            self.next_maintenance = now + Duration::from_secs(1);
            self.stats.refused_lately =
                self.stats.bytes > 0 && self.refused_at.is_some_and(|at| now < at + Duration::from_secs(120));
            let outcome = if self.opened.is_some() { self.tidy() } else { self.open(false) };
            if outcome.is_err()
                || self.stats.problem.is_some()
                    && self.unwritten.is_empty()
                    && self.stats.queued == 0
                    && self.reserve.room() > 0
            {
                self.note(outcome);
            }
        }
        self.published.stats.lock().clone_from(&self.stats);
    }

    fn tidy(&mut self) -> Result<()> {
        let Some(Opened { database, .. }) = &self.opened else { return Ok(()) };
        let stranded = self
            .queues
            .iter()
            .filter(|(key, _)| destination(&self.upstreams, key).is_none())
            .map(|(_, queue)| queue.queued)
            .sum();
        if std::mem::replace(&mut self.stats.stranded, stranded) == 0 && stranded > 0 {
            tracing::warn!(
                "{stranded} queued requests are for an upstream that is gone; they wait for it, or for `tollgate spool retry --upstream`"
            );
        }
        self.stats.set_aside.retain(|path| path.exists());
        let oldest = if self.stats.queued > 0 { database.after(0, Some(false), 1)?.pop() } else { None };
        self.stats.oldest = oldest.and_then(|entry| Some(entry.metadata?.queued_at));
        if self.stats.queued + self.stats.dead == 0
            && self.unwritten.is_empty()
            && database.space()?.1 > 16 * PAGE
            && database.last_position()? == 0
        {
            self.remove_files();
            return self.open(false);
        }
        let until = uptime() + Duration::from_millis(200);
        while self.stats.queued == self.stats.stranded && uptime() < until && database.space()?.1 > 16 * PAGE
        {
            database.shrink().inspect_err(|_| self.reserve.release())?;
        }
        Ok(())
    }

    fn serve(&mut self, request: commands::SpoolCommand) -> Result<serde_json::Value> {
        self.write_outcomes(Duration::MAX);
        let opened = self.opened.as_ref().with_context(|| {
            format!("the spool is not open: {}", self.stats.problem.as_deref().unwrap_or_default())
        })?;
        let changes = request.changes_the_queue();
        let answer = commands::serve(opened, request, |entry| {
            self.queues.get(&entry.queue)?.failure_of(entry.position)?.last_failure.clone()
        });
        if changes {
            if answer.is_err() {
                self.reserve.release();
            }
            self.recount()?;
            self.published.stats.lock().clone_from(&self.stats);
        }
        answer
    }
}

/// The upstream with the URL that a request was queued for, or else the one with its name.
fn destination<'a>(upstreams: &'a [Arc<Upstream>], queue: &QueueKey) -> Option<&'a Arc<Upstream>> {
    let likeness = |upstream: &Upstream| {
        (upstream.config.url.0.as_str() == queue.url, *upstream.config.name == *queue.upstream)
    };
    upstreams
        .iter()
        .filter(|upstream| likeness(upstream) != (false, false))
        .max_by_key(|upstream| likeness(upstream))
}

fn reduce(counts: &mut HashMap<u64, u64>, holder: u64, amount: u64) {
    match counts.get_mut(&holder) {
        Some(count) if *count > amount => *count -= amount,
        _ => drop(counts.remove(&holder)),
    }
}
