//! The spool's thread. Whatever takes long is done in slices, between which agents get their acknowledgements.

mod cut;
mod dispatch;
mod enqueue;
mod expiry;
mod hold;
mod jobs;
mod maintain;
mod outcomes;
mod queues;
mod room;
#[cfg(test)]
mod simulation;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use self::enqueue::Intake;
use self::expiry::Expiry;
use self::hold::Held;
use self::jobs::Running;
use super::database::{Database, is_damage};
use super::entry::{LaneId, Span};
use super::groups::Groups;
use super::messages::{Delivery, Lease, Message, Outcome, Ticket};
use super::recovery::{self, Condition};
use super::request::{Position, QueueId};
use super::reserve::Reserve;
use super::schedule::{Change, Item, Origin, Schedule, Shape};
use super::stats::{Published, Stats};
use crate::auth::policy::bucket::Bucket;
use crate::base::clock::{Clock, uptime};
use crate::base::files::NewerFormat;
use crate::gateway::config::spool::SpoolConfig;
use crate::gateway::upstream::Upstream;
use crate::gateway::upstream::progress::Progress;

/// With an empty spool, the thread wakes only this often.
const IDLE_REST: Duration = Duration::from_secs(10);

pub(super) struct Channels {
    pub published: Arc<Published>,
    pub own: mpsc::Sender<Message>,
    pub deliveries: UnboundedSender<Delivery>,
}

pub(super) struct Writer {
    state_dir: PathBuf,
    /// A reload does not change it.
    key_file: PathBuf,
    config: Arc<SpoolConfig>,
    clock: Arc<Clock>,
    channels: Channels,
    /// The uptime as this turn began.
    now: Duration,
    database: Option<Database>,
    /// That of the last database, while there is none.
    last_position: Position,
    reserve: Reserve,
    stats: Stats,
    intake: Intake,
    sinks: Vec<Sink>,
    /// Where each lane's requests wait. It holds for as long as that queue lasts.
    places: HashMap<LaneId, Place>,
    held: HashMap<Place, Held>,
    /// The packs that have yet to be put in queues, while those are built anew.
    to_regroup: Option<VecDeque<Span>>,
    groups: Groups,
    drain_budget: Bucket,
    under_way: HashMap<Position, UnderWay>,
    attempts: u64,
    /// Answers that came while the queues were being rearranged.
    deferred: Vec<(Ticket, Outcome)>,
    /// What the schedules have decided, and the database has yet to hear.
    changes: VecDeque<Change>,
    /// Why each request that is still tried has last failed.
    last_failures: BTreeMap<(LaneId, Position), Box<str>>,
    jobs: VecDeque<Running>,
    listed: HashMap<Arc<str>, Span>,
    expiry: Expiry,
    upkeep: Upkeep,
    stopping: Option<(oneshot::Sender<()>, Duration)>,
}

#[derive(Default)]
struct Upkeep {
    next: Duration,
    /// After a write has failed.
    next_write: Duration,
    /// While only a part of a group has been adopted.
    next_dispatch: Duration,
    /// Since when the journal has held requests.
    fresh_since: Option<Duration>,
    /// When a request last came or went.
    busy_at: Option<Duration>,
    refused_at: Option<Duration>,
    dropped_at: Option<Duration>,
    /// The pack with the oldest request that waits, and its count of dead letters.
    oldest: Option<(Span, u32)>,
    has_space_to_return: bool,
    /// The backlog's length at each of the last seconds.
    history: VecDeque<(Duration, u64)>,
    /// Each route that has ever been ordered.
    ordered_routes: BTreeSet<u64>,
    /// How many routes of both kinds are on disk.
    saved_routes: usize,
}

/// An upstream, and the schedule of what is queued for it.
struct Sink {
    upstream: Arc<Upstream>,
    schedule: Schedule,
    /// Attempts in a row that have met an outage.
    outages: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Place {
    sink: usize,
    queue: QueueId,
}

#[derive(Default)]
struct UnderWay {
    serial: u64,
    item: Item,
    origin: Origin,
    sent_at: Duration,
    /// Its shape before it was given a form for this attempt. Absent if it had one already, or needs none.
    was: Option<Shape>,
    /// Absent while it belongs to no queue.
    place: Option<Place>,
    pattern_id: u64,
    /// The operator has changed its requests since, such as to another credential.
    is_outdated: bool,
    /// Absent for a live request.
    progress: Option<Arc<Progress>>,
}

impl Writer {
    pub fn new(
        state_dir: &Path,
        config: Arc<SpoolConfig>,
        upstreams: Vec<Arc<Upstream>>,
        clock: Arc<Clock>,
        channels: Channels,
        now: Duration,
    ) -> Result<Self> {
        let mut writer = Self {
            state_dir: state_dir.to_owned(),
            key_file: config.key_file.clone(),
            config,
            clock,
            channels,
            now,
            database: None,
            last_position: 0,
            reserve: Reserve::new(state_dir),
            stats: Stats::default(),
            intake: Intake::default(),
            sinks: upstreams.into_iter().map(Sink::new).collect(),
            places: HashMap::new(),
            held: HashMap::new(),
            to_regroup: None,
            groups: Groups::default(),
            drain_budget: Bucket::new(),
            under_way: HashMap::new(),
            attempts: 0,
            deferred: Vec::new(),
            changes: VecDeque::new(),
            last_failures: BTreeMap::new(),
            jobs: VecDeque::new(),
            listed: HashMap::new(),
            expiry: Expiry::default(),
            upkeep: Upkeep::default(),
            stopping: None,
        };
        writer.load_routes()?;
        match writer.open(Condition::Unknown) {
            Err(error) if error.is::<NewerFormat>() => return Err(error),
            outcome => writer.note(outcome),
        }
        writer.maintain();
        Ok(writer)
    }

    pub fn run(mut self, messages: &mpsc::Receiver<Message>) {
        let mut rest = Duration::ZERO;
        while !self.channels.deliveries.is_closed() {
            let first = messages.recv_timeout(rest).ok();
            let was_quiet = first.is_none() && rest >= Duration::from_secs(1);
            // Whatever arrived during the last sync shares the next one.
            let Some(next) = self.turn(first.into_iter().chain(messages.try_iter()).take(1024), uptime())
            else {
                return;
            };
            let is_empty =
                self.stats.bytes == 0 && self.stats.problem.is_none() && self.upkeep.busy_at.is_none();
            rest = if was_quiet && is_empty && !next.is_zero() { IDLE_REST } else { next };
        }
    }

    /// Returns how long the thread can rest, or `None` once it has stopped.
    fn turn(&mut self, messages: impl Iterator<Item = Message>, now: Duration) -> Option<Duration> {
        self.now = now;
        for message in messages {
            match message {
                Message::Enqueue(new, reply) => self.intake.add(new, reply, self.config.sync_wait, now),
                Message::Settle(ticket, outcome) => self.deferred.push((ticket, outcome)),
                Message::LiveSuccess(queue, credential) => self.live_success(queue, credential),
                Message::Configure(config, upstreams) => self.configure(config, upstreams),
                Message::Serve(command, reply) => self.jobs.push_back(Running::new(command, reply)),
                Message::Stop(reply) => self.stopping = Some((reply, now + Duration::from_secs(2))),
            }
            self.settle_deferred();
        }
        if self.intake.due <= Some(now) || self.stopping.is_some() {
            self.enqueue();
        }
        if self.stopping.as_ref().is_some_and(|(_, deadline)| self.under_way.is_empty() || now > *deadline) {
            self.close();
            return None;
        }
        let has_worked = self.do_a_slice();
        self.settle_deferred();
        let next_release = self.release_what_is_due();
        let rest = self.dispatch();
        self.write_changes();
        self.maintain();
        let has_more = has_worked || !self.changes.is_empty() && self.upkeep.next_write <= now;
        let wake = self.intake.due.into_iter().chain(next_release).min().unwrap_or(Duration::MAX);
        Some(if has_more { Duration::ZERO } else { rest.min(wake.saturating_sub(now)) })
    }

    /// Returns whether any such work was done.
    fn do_a_slice(&mut self) -> bool {
        let can_write = self.upkeep.next_write <= self.now;
        let outcome = if !self.changes.is_empty() && can_write {
            return true;
        } else if self.to_regroup.is_some() {
            self.regroup_a_slice()
        } else if !self.jobs.is_empty() {
            self.serve_a_slice();
            Ok(())
        } else if let Some(database) =
            self.database.as_mut().filter(|database| can_write && database.is_untidy())
        {
            database.tidy_a_pack()
        } else if self.is_expiry_due() {
            self.expire_a_slice()
        } else if self.upkeep.has_space_to_return {
            self.return_some_space()
        } else {
            return false;
        };
        outcome.map_err(|error| self.cannot_write(error)).is_ok()
    }

    /// Nothing is sent or settled meanwhile, so that each request is dealt with exactly once.
    fn is_rearranging(&self) -> bool {
        self.to_regroup.is_some() || self.jobs.front().is_some_and(Running::is_editing)
    }

    fn settle_deferred(&mut self) {
        if !self.is_rearranging() {
            std::mem::take(&mut self.deferred)
                .into_iter()
                .for_each(|(ticket, outcome)| self.settle(ticket, outcome));
        }
    }

    /// Takes note of an attempt, and returns the right to make it.
    fn lease(&mut self, under_way: UnderWay) -> Lease {
        self.attempts += 1;
        let ticket = Ticket { position: under_way.item.position, serial: self.attempts };
        self.under_way
            .insert(ticket.position, UnderWay { serial: ticket.serial, sent_at: self.now, ..under_way });
        Lease::new(ticket, &self.channels.own)
    }

    fn close(&mut self) {
        self.jobs.clear();
        self.to_regroup = None;
        self.settle_deferred();
        self.upkeep.next_write = Duration::ZERO;
        while self.write_changes() && !self.changes.is_empty() {}
        self.pack_the_journal();
        self.save_routes();
        self.database = None;
    }

    fn close_the_database(&mut self) {
        self.last_position =
            self.database.take().map_or(self.last_position, |database| database.last_position);
    }

    fn open(&mut self, condition: Condition) -> Result<()> {
        self.close_the_database();
        // Lanes get other ids.
        self.under_way.clear();
        self.changes.clear();
        self.listed.clear();
        self.jobs.retain(|job| !job.has_begun);
        (self.expiry, self.upkeep.oldest, self.stats.oldest) = Default::default();
        self.forget_queues();
        let opened = recovery::open(&self.state_dir, &self.key_file, condition, self.last_position);
        self.stats.set_aside = recovery::set_aside(&self.state_dir);
        self.database = Some(opened.inspect_err(|_| self.reserve.release())?);
        self.begin_regrouping();
        while self.to_regroup.is_some() {
            self.regroup_a_slice()?;
        }
        Ok(())
    }

    /// Logs a change in the spool's health, and starts afresh after damage.
    fn note(&mut self, outcome: Result<()>) {
        let outcome = match outcome {
            Err(error) if is_damage(&error) && self.database.is_some() => self.open(Condition::Damaged),
            other => other,
        };
        let problem = outcome.err().map(|error| format!("{error:#}"));
        match &problem {
            _ if problem == self.stats.problem => {}
            Some(problem) => tracing::error!("the spool cannot take requests: {problem}"),
            None => tracing::info!("the spool takes requests again"),
        }
        self.stats.problem = problem;
    }
}

impl Sink {
    fn new(upstream: Arc<Upstream>) -> Self {
        Self { upstream, schedule: Schedule::new(fastrand::Rng::new()), outages: 0 }
    }
}
