//! The spool's thread.

mod dispatch;
mod enqueue;
mod maintain;
mod outcomes;
mod usage;

use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Release;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use self::outcomes::Unwritten;
use self::usage::DiskUsage;
use super::commands::{self, Pause, SpoolCommand, Standing};
use super::database::{Entry, is_damage};
use super::messages::{Delivery, Message};
use super::recovery::{self, Opened};
use super::request::{Destination, Position, QueueId};
use super::reserve::Reserve;
use super::schedule::{Fate, Item, Schedule};
use super::stats::{Published, Stats};
use crate::auth::policy::bucket::Bucket;
use crate::auth::policy::pattern::Pattern;
use crate::base::clock::uptime;
use crate::base::files::NewerFormat;
use crate::base::secret::Digest;
use crate::gateway::config::spool::{Order, SpoolConfig};
use crate::gateway::upstream::Upstream;
use crate::gateway::upstream::progress::Progress;

/// With an empty spool, the thread wakes only this often.
const IDLE_REST: Duration = Duration::from_secs(10);

/// A pause that is younger than this, and not about the credential, is usually over by itself.
const PASSING_PAUSE: Duration = Duration::from_secs(10);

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
    channels: Channels,
    opened: Option<Opened>,
    reserve: Reserve,
    stats: Stats,
    usage: DiskUsage,
    sinks: Vec<Sink>,
    under_way: HashMap<Position, UnderWay>,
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

struct UnderWay {
    sink: usize,
    queue: QueueId,
    pattern_id: u64,
    /// Absent for a live request.
    progress: Option<Arc<Progress>>,
}

impl Writer {
    pub fn new(
        state_dir: &Path,
        config: Arc<SpoolConfig>,
        upstreams: Vec<Arc<Upstream>>,
        channels: Channels,
    ) -> Result<Self> {
        let mut writer = Self {
            state_dir: state_dir.to_owned(),
            key_file: config.key_file.clone(),
            config,
            channels,
            opened: None,
            reserve: Reserve::new(state_dir),
            stats: Stats::default(),
            usage: DiskUsage::default(),
            sinks: upstreams.into_iter().map(Sink::new).collect(),
            under_way: HashMap::new(),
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
                    Message::Settle(position, outcome) => self.settle(position, outcome),
                    Message::LiveSuccess(queue) => self.live_success(queue),
                    Message::Configure(config, upstreams) => self.configure(config, upstreams),
                    Message::Serve(command, reply) => drop(reply.send(self.serve(command))),
                    Message::Stop(reply) => self.stopping = Some((reply, uptime() + Duration::from_secs(2))),
                }
            }
            self.enqueue(arrivals);
            let now = uptime();
            if self
                .stopping
                .as_ref()
                .is_some_and(|(_, deadline)| self.under_way.is_empty() || now > *deadline)
            {
                self.write_outcomes(Duration::MAX);
                self.save_plain_routes();
                self.opened = None;
                return;
            }
            rest = self.dispatch(now);
            self.write_outcomes(now);
            self.maintain(now);
            if was_quiet && self.usage.total == 0 && self.stats.problem.is_none() {
                rest = IDLE_REST;
            }
        }
    }

    /// Pauses and the pace carry on, unless requests now belong in other queues.
    fn configure(&mut self, config: Arc<SpoolConfig>, upstreams: Vec<Arc<Upstream>>) {
        let same_upstreams = upstreams.len() == self.sinks.len()
            && upstreams.iter().zip(&self.sinks).all(|(new, old)| Arc::ptr_eq(&new.link, &old.upstream.link));
        let mut routes = config.routes.iter().chain(&self.config.routes).map(|route| route.pattern_id);
        let same_order = config.usual.order == self.config.usual.order
            && routes.all(|route| config.order_of(route) == self.config.order_of(route));
        self.config = config;
        if same_upstreams && same_order {
            for (sink, upstream) in self.sinks.iter_mut().zip(upstreams) {
                sink.upstream = upstream;
            }
            return;
        }
        self.sinks = upstreams.into_iter().map(Sink::new).collect();
        if let Err(error) = self.rebuild() {
            self.note(Err(error));
        }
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
        self.opened = Some(opened.inspect_err(|_| self.reserve.release())?);
        self.rebuild()
    }

    /// Reads the counts and the queues from the database again.
    fn rebuild(&mut self) -> Result<()> {
        let under_way = std::mem::take(&mut self.under_way);
        for sink in &mut self.sinks {
            *sink = Sink::new(sink.upstream.clone());
        }
        let Some(opened) = self.opened.take() else { return Ok(()) };
        self.usage = DiskUsage::default();
        self.stats.dead = 0;
        self.stats.stranded = 0;
        let mut causes = HashMap::new();
        let scanned = opened.database.scan(|entry| {
            self.last_position = self.last_position.max(entry.position);
            let size = opened.database.footprint(&entry);
            self.usage.change(entry.holder, 0, size);
            self.stats.dead += u64::from(entry.dead.is_some());
            let stored = if entry.dead.is_some() { Fate::Dead } else { Fate::Queued };
            let (fate, marks) = self
                .unwritten
                .get(&entry.position)
                .map_or((stored, entry.marks()), |change| (change.fate, change.marks));
            if fate == Fate::Queued || fate == Fate::Dead && marks.may_revive {
                let item =
                    Item { position: entry.position, size: size.try_into().unwrap_or(u32::MAX), marks };
                let place = self.schedule(&entry, item, under_way.contains_key(&entry.position));
                causes.extend(place.zip(entry.dead));
            }
        });
        self.opened = Some(opened);
        for ((sink, queue), cause) in causes {
            self.sinks[sink].schedule.resume(queue, &cause, uptime());
        }
        let queues: Vec<_> =
            self.sinks.iter().flat_map(|sink| sink.schedule.queues().keys().copied()).collect();
        let stale: Vec<_> = self.channels.published.queues.lock().keys().copied().collect();
        for queue in queues.into_iter().chain(stale) {
            self.publish_queue(queue);
        }
        if self.stats.stranded > 0 {
            tracing::warn!(
                "{} queued requests are for an upstream that is gone; they wait for it, or for `tollgate spool retry --upstream`",
                self.stats.stranded
            );
        }
        scanned
    }

    /// Puts a request in its queue. Returns the sink and the queue, unless its upstream is gone.
    fn schedule(&mut self, entry: &Entry, item: Item, is_under_way: bool) -> Option<(usize, QueueId)> {
        let Some(sink) = self.sink_for(&entry.destination) else {
            self.stats.stranded += u64::from(!item.marks.may_revive);
            return None;
        };
        let pattern_id = Pattern::id_of(entry.route());
        let id = QueueId::new(&self.config, entry.holder, pattern_id);
        let tenant =
            entry.metadata.as_ref().and_then(|metadata| metadata.tenant.as_deref()).unwrap_or_default();
        let schedule = &mut self.sinks[sink].schedule;
        let queue =
            schedule.queue(id, Digest::number(&[tenant]), self.config.order_of(pattern_id) != Order::Any);
        if is_under_way {
            schedule.adopt(id, item);
            self.under_way.insert(item.position, UnderWay { sink, queue: id, pattern_id, progress: None });
        } else {
            queue.add(item);
        }
        Some((sink, id))
    }

    /// The upstream with the URL that a request was queued for, or else the one with its name.
    fn sink_for(&self, destination: &Destination) -> Option<usize> {
        let likeness = |at: &usize| {
            let config = &self.sinks[*at].upstream.config;
            (config.url.0.as_str() == destination.url, *config.name == *destination.name)
        };
        (0..self.sinks.len()).filter(|at| likeness(at) != (false, false)).max_by_key(likeness)
    }

    /// Tells live requests whether this queue exists, and whether they would overtake something in it.
    fn publish_queue(&self, id: QueueId) {
        let found = self.sinks.iter().filter_map(|sink| sink.schedule.queues().get(&id));
        let is_waiting = found.map(|queue| queue.len() > 0 || queue.ordered && queue.has_run()).max();
        let mut queues = self.channels.published.queues.lock();
        match is_waiting {
            Some(is_waiting) => queues.insert(id, is_waiting),
            None => queues.remove(&id),
        };
        self.channels.published.has_queues.store(!queues.is_empty(), Release);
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

    fn serve(&mut self, command: SpoolCommand) -> Result<serde_json::Value> {
        self.write_outcomes(Duration::MAX);
        let problem = self.stats.problem.as_deref().unwrap_or_default();
        let opened = self.opened.as_ref().with_context(|| format!("the spool is not open: {problem}"))?;
        let changes = command.changes_the_queue();
        let answer = commands::serve(opened, command, |entry| self.standing(entry).unwrap_or_default());
        if changes {
            if answer.is_err() {
                self.reserve.release();
            }
            self.rebuild()?;
            self.next_maintenance = Duration::ZERO;
            self.maintain(uptime());
        }
        answer
    }

    fn standing(&self, entry: &Entry) -> Option<Standing> {
        let sink = &self.sinks[self.sink_for(&entry.destination)?];
        let id = QueueId::new(&self.config, entry.holder, Pattern::id_of(entry.route()));
        let queue = sink.schedule.queues().get(&id)?;
        let of_queue = || {
            queue.hold.as_ref().map(|hold| {
                format!("{}: {}", if hold.is_pause { "paused" } else { "backed off" }, hold.cause)
            })
        };
        let pause = queue.hold.as_ref().filter(|hold| hold.is_pause).map(|hold| {
            if hold.blames_credential || uptime() >= hold.probing.since + PASSING_PAUSE {
                Pause::Lasting
            } else {
                Pause::New
            }
        });
        let own = queue.last_failure(entry.position).map(String::from);
        Some(Standing { reason: own.or_else(of_queue).or_else(|| sink.upstream.link.problem()), pause })
    }
}

impl Sink {
    fn new(upstream: Arc<Upstream>) -> Self {
        Self { upstream, schedule: Schedule::new(fastrand::Rng::new()), outages: 0 }
    }
}
