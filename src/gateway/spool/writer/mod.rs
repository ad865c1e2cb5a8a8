//! The spool's thread. Whatever takes long is done in slices, between which agents get their acknowledgements.

mod dispatch;
mod enqueue;
mod expiry;
mod jobs;
mod maintain;
mod outcomes;
mod queues;
mod usage;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use self::expiry::Expiry;
use self::jobs::Running;
use self::outcomes::Unwritten;
use self::usage::DiskUsage;
use super::database::{Entry, is_damage};
use super::messages::{Delivery, Message, Outcome};
use super::recovery::{self, Opened};
use super::request::{Position, QueueId};
use super::reserve::Reserve;
use super::schedule::{Origin, Schedule};
use super::stats::{Published, Stats};
use crate::auth::policy::bucket::Bucket;
use crate::auth::policy::pattern::Pattern;
use crate::base::clock::{Clock, Time, uptime};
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
    opened: Option<Opened>,
    reserve: Reserve,
    stats: Stats,
    usage: DiskUsage,
    sinks: Vec<Sink>,
    under_way: HashMap<Position, UnderWay>,
    /// Queued for an upstream that is gone.
    stranded: BTreeSet<Position>,
    /// Why each request that is still tried has last failed.
    last_failures: HashMap<Position, Box<str>>,
    /// How far the queues have been built anew, while that goes on.
    regrouped_to: Option<Position>,
    jobs: VecDeque<Running>,
    /// Answers that came while the queues were being rearranged.
    deferred: Vec<(Position, Outcome)>,
    expiry: Expiry,
    /// The oldest request that waits, and its time.
    oldest: Option<(Position, Option<Time>)>,
    has_space_to_return: bool,
    /// What the database has yet to take.
    unwritten: HashMap<Position, Unwritten>,
    last_position: Position,
    drain_budget: Bucket,
    /// The backlog's length at each of the last seconds.
    history: VecDeque<(Duration, u64)>,
    saved_routes: usize,
    next_maintenance: Duration,
    next_write: Duration,
    refused_at: Option<Duration>,
    stopping: Option<(oneshot::Sender<()>, Duration)>,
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
    /// Absent while it belongs to no queue.
    place: Option<Place>,
    pattern_id: u64,
    knows_credential: bool,
    /// The operator has asked for it to be sent again, perhaps under another credential.
    is_retried: bool,
    origin: Origin,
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
    ) -> Result<Self> {
        let mut writer = Self {
            state_dir: state_dir.to_owned(),
            key_file: config.key_file.clone(),
            config,
            clock,
            channels,
            opened: None,
            reserve: Reserve::new(state_dir),
            stats: Stats::default(),
            usage: DiskUsage::default(),
            sinks: upstreams.into_iter().map(Sink::new).collect(),
            under_way: HashMap::new(),
            stranded: BTreeSet::new(),
            last_failures: HashMap::new(),
            regrouped_to: None,
            jobs: VecDeque::new(),
            deferred: Vec::new(),
            expiry: Expiry::default(),
            oldest: None,
            has_space_to_return: false,
            unwritten: HashMap::new(),
            last_position: 0,
            drain_budget: Bucket::new(),
            history: VecDeque::new(),
            saved_routes: 0,
            next_maintenance: Duration::ZERO,
            next_write: Duration::ZERO,
            refused_at: None,
            stopping: None,
        };
        writer.load_plain_routes()?;
        match writer.open() {
            Err(error) if error.is::<NewerFormat>() => return Err(error),
            outcome => writer.note(outcome),
        }
        writer.maintain(uptime());
        Ok(writer)
    }

    pub fn run(mut self, messages: &mpsc::Receiver<Message>) {
        let mut rest = Duration::ZERO;
        while !self.channels.deliveries.is_closed() {
            // Whatever arrived during the last sync shares the next one.
            let mut arrivals = Vec::new();
            let first = messages.recv_timeout(rest).ok();
            let was_quiet = first.is_none() && rest >= Duration::from_secs(1);
            for message in first.into_iter().chain(messages.try_iter()).take(1024) {
                match message {
                    Message::Enqueue(new, reply) => arrivals.push((new, reply)),
                    Message::Settle(position, outcome) => self.deferred.push((position, outcome)),
                    Message::LiveSuccess(queue, credential) => self.live_success(queue, credential),
                    Message::Configure(config, upstreams) => self.configure(config, upstreams),
                    Message::Serve(command, reply) => self.jobs.push_back(Running::new(command, reply)),
                    Message::Stop(reply) => self.stopping = Some((reply, uptime() + Duration::from_secs(2))),
                }
                self.settle_deferred();
            }
            self.enqueue(arrivals);
            let now = uptime();
            if self
                .stopping
                .as_ref()
                .is_some_and(|(_, deadline)| self.under_way.is_empty() || now > *deadline)
            {
                return self.close();
            }
            let has_worked = self.do_a_slice(now);
            self.settle_deferred();
            rest = self.dispatch(now);
            self.write_outcomes(now);
            self.maintain(now);
            if has_worked || !self.unwritten.is_empty() && self.next_write <= now {
                rest = Duration::ZERO;
            } else if was_quiet && self.usage.total == 0 && self.stats.problem.is_none() {
                rest = IDLE_REST;
            }
        }
    }

    /// Returns whether any such work was done.
    fn do_a_slice(&mut self, now: Duration) -> bool {
        let outcome = if self.regrouped_to.is_some() {
            self.regroup_a_slice()
        } else if !self.jobs.is_empty() {
            self.serve_a_slice();
            Ok(())
        } else if self.is_expiry_due(now) {
            self.expire_a_slice(now)
        } else if self.has_space_to_return {
            self.return_some_space()
        } else {
            return false;
        };
        let has_worked = outcome.is_ok();
        if !has_worked {
            self.note(outcome);
        }
        has_worked
    }

    /// Nothing is sent or settled meanwhile, so that each request is dealt with exactly once.
    fn is_rearranging(&self) -> bool {
        self.regrouped_to.is_some() || self.jobs.front().is_some_and(Running::has_begun)
    }

    fn settle_deferred(&mut self) {
        if !self.is_rearranging() {
            std::mem::take(&mut self.deferred)
                .into_iter()
                .for_each(|(position, outcome)| self.settle(position, outcome));
        }
    }

    fn close(&mut self) {
        self.jobs.clear();
        self.regrouped_to = None;
        self.settle_deferred();
        self.write_all_outcomes();
        self.save_plain_routes();
        self.opened = None;
    }

    fn open(&mut self) -> Result<()> {
        self.open_as(recovery::Condition::Unknown)
    }

    fn open_as(&mut self, condition: recovery::Condition) -> Result<()> {
        self.opened = None;
        self.under_way.clear();
        self.unwritten.clear();
        let opened = recovery::open(&self.state_dir, &self.key_file, condition, self.last_position);
        self.stats.set_aside = recovery::set_aside(&self.state_dir);
        let opened = opened.inspect_err(|_| self.reserve.release())?;
        self.forget_queues();
        (self.usage, self.stats.dead, self.oldest) = (DiskUsage::default(), 0, None);
        let scanned = opened.database.scan(|entry| {
            self.last_position = self.last_position.max(entry.position);
            let footprint = opened.database.footprint(&entry);
            self.usage.change(entry.holder, 0, footprint);
            self.stats.dead += u64::from(entry.dead.is_some());
            self.take_up([(&entry, footprint)]);
        });
        self.opened = Some(opened);
        self.finish_regrouping();
        scanned
    }

    /// Logs a change in the spool's health, and starts afresh after damage.
    fn note(&mut self, outcome: Result<()>) {
        let outcome = match outcome {
            Err(error) if is_damage(&error) && self.opened.is_some() => {
                self.open_as(recovery::Condition::Damaged)
            }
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

impl UnderWay {
    fn of(entry: &Entry, place: Option<Place>, progress: Option<Arc<Progress>>) -> Self {
        let knows_credential = entry.metadata.as_ref().is_some_and(|metadata| metadata.credential != 0);
        Self {
            place,
            pattern_id: Pattern::id_of(entry.route()),
            knows_credential,
            is_retried: false,
            origin: Origin::Live,
            progress,
        }
    }
}

impl Sink {
    fn new(upstream: Arc<Upstream>) -> Self {
        Self { upstream, schedule: Schedule::new(fastrand::Rng::new()), outages: 0 }
    }
}
