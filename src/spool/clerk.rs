//! The spool's thread: it commits in groups, keeps the accounts, and hands out deliveries.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use super::database::{Entry, OVERHEAD, PAGE, is_damage};
use super::outcome::Outcome;
use super::parcel::{LaneKey, Parcel};
use super::recovery::{self, Opened, Reserve};
use super::schedule::{Lane, Lanes, Slot, Turn, WINDOW};
use super::{
    Board, CANNOT_WRITE, Claim, Delivery, Intake, Message, NO_TICKET, Settings, Stats, Ticket, desk,
};
use crate::clock::uptime;
use crate::config::upstream::Upstream;
use crate::files::NewerFormat;
use crate::policy::bucket::Bucket;
use crate::policy::refusal::Refusal;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const MOST_BYTES_UNDER_WAY: u64 = 16 << 20;
/// The pages that an empty database has.
const EMPTY: u64 = 8 * PAGE;
/// Dead letters' answers that may wait in memory for a disk that cannot be written.
const MOST_ANSWERS_HELD: usize = 64;

pub(super) struct Clerk {
    state_dir: PathBuf,
    settings: Settings,
    upstreams: Vec<Arc<Upstream>>,
    board: Arc<Board>,
    own: mpsc::Sender<Message>,
    courier: UnboundedSender<Delivery>,
    opened: Option<Opened>,
    reserve: Reserve,
    stats: Stats,
    lanes: Lanes,
    bytes_by_holder: HashMap<u64, u64>,
    under_way: HashMap<Ticket, (LaneKey, Slot)>,
    /// Outcomes that the database has yet to take: a dead letter's reason and answer, or else a delivery.
    unwritten: HashMap<Ticket, Option<(String, Vec<u8>)>>,
    last_ticket: Ticket,
    /// When each upstream that is down was last probed.
    probed: HashMap<String, Duration>,
    pace: Bucket,
    next_chores: Duration,
    next_write: Duration,
    refused_at: Option<Duration>,
    stopping: Option<(oneshot::Sender<()>, Duration)>,
}

impl Clerk {
    pub fn new(
        state_dir: &Path,
        settings: Settings,
        upstreams: Vec<Arc<Upstream>>,
        board: Arc<Board>,
        own: mpsc::Sender<Message>,
        courier: UnboundedSender<Delivery>,
    ) -> Result<Self> {
        let (
            opened,
            stats,
            lanes,
            bytes_by_holder,
            under_way,
            unwritten,
            last_ticket,
            probed,
            pace,
            next_chores,
            next_write,
            stopping,
        ) = Default::default();
        let (state_dir, reserve) = (state_dir.to_owned(), Reserve::new(state_dir));
        let mut clerk = Self {
            state_dir,
            settings,
            upstreams,
            board,
            own,
            courier,
            opened,
            reserve,
            stats,
            lanes,
            bytes_by_holder,
            under_way,
            unwritten,
            last_ticket,
            probed,
            pace,
            next_chores,
            next_write,
            stopping,
            refused_at: None,
        };
        match clerk.open(false) {
            Err(error) if error.is::<NewerFormat>() => return Err(error),
            outcome => clerk.note(outcome),
        }
        clerk.do_chores(uptime());
        Ok(clerk)
    }

    pub fn run(mut self, messages: &mpsc::Receiver<Message>) {
        let mut pause = Duration::ZERO;
        while !self.courier.is_closed() {
            // Whatever arrived during the last sync shares the next one.
            let mut intakes = Vec::new();
            for message in messages.recv_timeout(pause).into_iter().chain(messages.try_iter()).take(1024) {
                match message {
                    Message::Keep(intake) => intakes.push(intake),
                    Message::Settle(ticket, outcome) => self.settle(ticket, outcome),
                    Message::Configure(settings, upstreams) => {
                        self.settings = Settings { key_file: self.settings.key_file.clone(), ..settings };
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
            self.do_chores(now);
        }
    }

    fn open(&mut self, is_damaged: bool) -> Result<()> {
        self.opened = None;
        self.under_way.clear();
        self.unwritten.clear();
        let opened = recovery::open(&self.state_dir, &self.settings.key_file, is_damaged, self.last_ticket);
        self.stats.set_aside = recovery::set_aside(&self.state_dir);
        self.opened = Some(opened.inspect_err(|_| self.reserve.release())?);
        self.recount()
    }

    /// Rebuilds the accounts and the lanes from the database.
    fn recount(&mut self) -> Result<()> {
        let Some(Opened { database, .. }) = &self.opened else { return Ok(()) };
        (self.lanes, self.bytes_by_holder, self.stats.dead) = Default::default();
        let mut still_under_way = HashMap::new();
        database.scan(|entry| {
            self.last_ticket = self.last_ticket.max(entry.ticket);
            let unwritten = self.unwritten.get(&entry.ticket);
            if matches!(unwritten, Some(None)) {
                return;
            }
            *self.bytes_by_holder.entry(entry.lane.holder).or_default() += entry.size;
            if entry.dead.is_some() || unwritten.is_some() {
                self.stats.dead += 1;
                return;
            }
            let lane = self.lanes.entry(entry.lane.clone()).or_default();
            lane.add(entry.ticket);
            if let Some((_, slot)) = self.under_way.remove(&entry.ticket) {
                lane.begin(entry.ticket);
                still_under_way.insert(entry.ticket, (entry.lane, slot));
            }
        })?;
        self.under_way = still_under_way;
        self.stats.bytes = self.bytes_by_holder.values().sum();
        self.stats.queued = self.lanes.values().map(|lane| lane.queued).sum();
        let mut backlogs = HashMap::new();
        self.lanes.iter().for_each(|(key, lane)| *backlogs.entry(key.holder).or_default() += lane.queued);
        *self.board.backlogs.lock() = backlogs;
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

    fn keep(&mut self, intakes: Vec<Intake>) {
        if intakes.is_empty() {
            return;
        }
        let (mut accepted, mut refused) = (Vec::new(), Vec::new());
        let outcome = self.write_intakes(intakes, &mut accepted, &mut refused);
        for (entry, ..) in accepted.iter().filter(|_| outcome.is_err()) {
            self.discharge(entry.lane.holder, entry.size);
        }
        let mut kept = Vec::new();
        for (entry, is_claimed, reply) in accepted.into_iter().filter(|_| outcome.is_ok()) {
            let lane = self.lanes.entry(entry.lane.clone()).or_default();
            lane.add(entry.ticket);
            *self.board.backlogs.lock().entry(entry.lane.holder).or_default() += 1;
            (self.stats.queued, self.stats.taken) = (self.stats.queued + 1, self.stats.taken + 1);
            if is_claimed {
                lane.begin(entry.ticket);
                self.under_way.insert(entry.ticket, (entry.lane, Slot::new(entry.ticket, entry.size)));
            }
            kept.push((if is_claimed { entry.ticket } else { NO_TICKET }, reply));
        }
        if !refused.is_empty() {
            self.refused_at = Some(uptime());
            self.stats.refused_lately = true;
        }
        if outcome.is_err() || !kept.is_empty() {
            self.note(outcome);
        }
        self.board.stats.lock().clone_from(&self.stats);
        kept.into_iter().for_each(|(ticket, reply)| drop(reply.send(Ok(self.claim(ticket)))));
        refused.into_iter().for_each(|(refusal, reply)| drop(reply.send(Err(refusal))));
    }

    /// A reply that is dropped unsent tells its request that the disk failed.
    fn write_intakes(
        &mut self,
        intakes: Vec<Intake>,
        accepted: &mut Vec<(Entry, bool, Reply)>,
        refused: &mut Vec<(Refusal, Reply)>,
    ) -> Result<()> {
        let Some(Opened { database, seal }) = &self.opened else { return Ok(()) };
        let (in_use, reusable) = database.space()?;
        let (mut used, mut room) = (self.stats.bytes.max(in_use.saturating_sub(EMPTY)), self.reserve.room());
        room = room.saturating_add(if room > 0 { reusable } else { 0 });
        let mut disk_is_full = false;
        database.transact(true, || {
            for Intake { label, parcel, is_claimed, reply } in intakes {
                let sealed = seal.seal(&label.id, parcel.encode()?)?;
                let (size, own) =
                    (sealed.len() as u64 + OVERHEAD, self.bytes_by_holder.get(&label.lane.holder).copied());
                if used + size > self.settings.max_size.0 {
                    refused.push((
                        Refusal::SpoolFull("The cloud is out of reach, and the gateway's spool is full."),
                        reply,
                    ));
                } else if own.is_some_and(|own| own + size > self.settings.share.0) {
                    refused.push((
                        Refusal::SpoolFull(
                            "The cloud is out of reach, and this caller's share of the spool is full.",
                        ),
                        reply,
                    ));
                } else if size > room {
                    disk_is_full = true;
                    refused.push((CANNOT_WRITE, reply));
                } else {
                    (used, room, self.last_ticket, self.stats.bytes) =
                        (used + size, room - size, self.last_ticket + 1, self.stats.bytes + size);
                    *self.bytes_by_holder.entry(label.lane.holder).or_default() += size;
                    let entry = Entry {
                        ticket: self.last_ticket,
                        id: label.id.clone(),
                        lane: label.lane.clone(),
                        size,
                        label: Some(label),
                        dead: None,
                    };
                    let inserted = database.insert(&entry, &sealed);
                    accepted.push((entry, is_claimed, reply));
                    inserted?;
                }
            }
            Ok(())
        })?;
        if disk_is_full && accepted.is_empty() { Err(anyhow!("the disk is full")) } else { Ok(()) }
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

    fn claim(&self, ticket: Ticket) -> Claim {
        Claim { ticket, outcome: Outcome::NotTried, clerk: self.own.clone() }
    }

    fn settle(&mut self, ticket: Ticket, outcome: Outcome) {
        let Some((key, slot)) = self.under_way.remove(&ticket) else { return };
        let link_is_down =
            destination(&self.upstreams, &key).is_some_and(|upstream| upstream.breaker.is_down());
        let Some(lane) = self.lanes.get_mut(&key) else { return };
        let dead = match outcome {
            Outcome::NotTried => return lane.put_back(slot, None, link_is_down, uptime()),
            Outcome::Again(setback) => return lane.put_back(slot, Some(setback), link_is_down, uptime()),
            Outcome::Done => None,
            Outcome::Dead { why, .. }
                if self.stats.problem.is_some() && self.unwritten.len() > MOST_ANSWERS_HELD =>
            {
                Some((why, Vec::new()))
            }
            Outcome::Dead { why, answer } => Some((why, answer)),
        };
        lane.finish(ticket);
        if lane.queued == 0 {
            self.lanes.remove(&key);
        }
        reduce(&mut self.board.backlogs.lock(), key.holder, 1);
        self.stats.queued = self.stats.queued.saturating_sub(1);
        match &dead {
            Some((why, _)) => {
                self.stats.dead += 1;
                if self.stats.dead.is_power_of_two() || self.stats.dead < 20 {
                    tracing::warn!(
                        "a queued request is now dead letter number {}: {why}; see `tollgate spool list --dead`",
                        self.stats.dead
                    );
                }
            }
            None => {
                self.stats.delivered += 1;
                self.discharge(key.holder, slot.size);
            }
        }
        self.unwritten.insert(ticket, dead);
    }

    /// These need no sync: losing one to a power cut costs only a duplicate.
    fn write_outcomes(&mut self, now: Duration) {
        while let Some(Opened { database, seal }) =
            self.opened.as_ref().filter(|_| !self.unwritten.is_empty() && now >= self.next_write)
        {
            // Deliveries go first and by themselves, since they free the space that dead letters need.
            let has_deliveries = self.unwritten.values().any(Option::is_none);
            let batch = self
                .unwritten
                .iter()
                .filter(|(_, dead)| dead.is_none() == has_deliveries)
                .map(|(ticket, _)| *ticket);
            let batch: Vec<_> = batch.take(if self.stats.problem.is_some() { 8 } else { 256 }).collect();
            let write = |ticket: &Ticket| match (&self.unwritten[ticket], database.by_ticket(*ticket)?) {
                (Some((why, answer)), Some(entry)) => {
                    database.bury(*ticket, why, &seal.seal(&entry.id, answer.clone())?)
                }
                _ => database.delete(*ticket),
            };
            let Err(error) = database.transact(false, || batch.iter().try_for_each(write)) else {
                batch.iter().for_each(|ticket| drop(self.unwritten.remove(ticket)));
                continue;
            };
            self.reserve.release();
            let _ = database.checkpoint();
            self.next_write = uptime() + Duration::from_millis(200);
            if self.stats.queued + self.stats.dead == 0 {
                // All that it holds has been delivered, and removing a file needs no space.
                self.remove_files();
            }
            return self.note(Err(error));
        }
    }

    /// Starts as many deliveries as may go, oldest first. Returns how long it can rest.
    fn dispatch(&mut self, now: Duration) -> Result<Duration> {
        let rest = Duration::from_millis(
            if self.lanes.is_empty() && self.unwritten.is_empty() && self.stopping.is_none() {
                1000
            } else {
                100
            },
        );
        let Some(Opened { database, seal }) = self.opened.as_ref().filter(|_| self.stopping.is_none()) else {
            return Ok(rest);
        };
        for upstream in self.upstreams.iter().filter(|upstream| !upstream.breaker.is_down()) {
            if self.probed.remove(&*upstream.name).is_some() {
                self.lanes.values_mut().for_each(Lane::rewind);
            }
        }
        let may_probe = |probed: &HashMap<String, Duration>, name: &str| {
            probed.get(name).is_none_or(|at| now >= *at + PROBE_INTERVAL)
        };
        let mut lanes: Vec<_> = (self.lanes.iter_mut())
            .filter_map(|(key, lane)| Some((key, lane, destination(&self.upstreams, key)?)))
            .map(|(key, lane, upstream)| {
                (
                    key,
                    lane,
                    upstream,
                    Turn { now, ordered: self.settings.ordered, is_probe: upstream.breaker.is_down() },
                )
            })
            .filter(|(.., upstream, turn)| !turn.is_probe || may_probe(&self.probed, &upstream.name))
            .collect();
        if self.settings.ordered {
            // A credential has two lanes after its upstream is renamed, and the older goes first.
            let mut seen = HashSet::new();
            lanes.sort_by_key(|(_, lane, ..)| lane.since);
            lanes.retain(|(key, _, upstream, _)| seen.insert((key.holder, &upstream.name)));
        }
        let rank = |key: &LaneKey, lane: &mut Lane, turn: Turn| {
            lane.top_up(
                now,
                |after| database.next_in(key, after, WINDOW),
                |ticket| self.unwritten.contains_key(&ticket),
            )?;
            anyhow::Ok(lane.head(turn).map(|slot| Reverse(slot.rank(turn))))
        };
        let mut heads = BinaryHeap::new();
        for (index, (key, lane, _, turn)) in lanes.iter_mut().enumerate() {
            heads.extend(rank(key, lane, *turn)?.map(|rank| (rank, index)));
        }

        let mut bytes: u64 = self.under_way.values().map(|(_, slot)| slot.size).sum();
        while let Some((_, index)) =
            heads.pop().filter(|_| self.under_way.len() < self.settings.parallel.get())
        {
            let (key, lane, upstream, turn) = &mut lanes[index];
            let Some(slot) = lane
                .head(*turn)
                .cloned()
                .filter(|_| !turn.is_probe || may_probe(&self.probed, &upstream.name))
            else {
                continue;
            };
            if bytes > 0 && bytes + slot.size > MOST_BYTES_UNDER_WAY && !turn.is_probe {
                break;
            }
            if let Some(Err(wait)) = self.settings.drain_rate.map(|rate| self.pace.take(&rate, now)) {
                return Ok(wait.min(rest));
            }
            let load = || {
                let entry = database.by_ticket(slot.ticket)?.context("it is gone")?;
                Parcel::decode(seal.open(&entry.id, database.parcel(slot.ticket)?)?)
            };
            let claim = Claim { ticket: slot.ticket, outcome: Outcome::NotTried, clerk: self.own.clone() };
            match load() {
                Ok(parcel) => drop(self.courier.send(Delivery {
                    upstream: Arc::clone(upstream),
                    parcel,
                    claim,
                    is_probe: turn.is_probe,
                })),
                Err(error) => claim.settle(Outcome::Dead {
                    why: format!("it is damaged on disk: {error:#}"),
                    answer: Vec::new(),
                }),
            }
            if turn.is_probe {
                self.probed.insert(upstream.name.to_string(), now);
            }
            bytes += slot.size;
            lane.begin(slot.ticket);
            self.under_way.insert(slot.ticket, (LaneKey::clone(key), slot));
            heads.extend(rank(key, lane, *turn)?.map(|rank| (rank, index)));
        }
        Ok(rest)
    }

    /// Once a second: what is shown, a second try at opening, and handing disk space back.
    fn do_chores(&mut self, now: Duration) {
        if now >= self.next_chores {
            self.next_chores = now + Duration::from_secs(1);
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
        self.board.stats.lock().clone_from(&self.stats);
    }

    fn tidy(&mut self) -> Result<()> {
        let Some(Opened { database, .. }) = &self.opened else { return Ok(()) };
        let stranded = self
            .lanes
            .iter()
            .filter(|(key, _)| destination(&self.upstreams, key).is_none())
            .map(|(_, lane)| lane.queued)
            .sum();
        if std::mem::replace(&mut self.stats.stranded, stranded) == 0 && stranded > 0 {
            tracing::warn!(
                "{stranded} queued requests are for an upstream that is gone; they wait for it, or for `tollgate spool retry --upstream`"
            );
        }
        self.stats.set_aside.retain(|path| path.exists());
        let oldest = if self.stats.queued > 0 { database.after(0, Some(false), 1)?.pop() } else { None };
        self.stats.oldest = oldest.and_then(|entry| Some(entry.label?.queued_at));
        if self.stats.queued + self.stats.dead == 0
            && self.unwritten.is_empty()
            && database.space()?.1 > 16 * PAGE
            && database.last_ticket()? == 0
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

    fn serve(&mut self, request: desk::Request) -> Result<serde_json::Value> {
        self.write_outcomes(Duration::MAX);
        let opened = self.opened.as_ref().with_context(|| {
            format!("the spool is not open: {}", self.stats.problem.as_deref().unwrap_or_default())
        })?;
        let changes = request.changes_the_queue();
        let answer = desk::serve(opened, request, |entry| {
            self.lanes.get(&entry.lane)?.failure_of(entry.ticket)?.last_failure.clone()
        });
        if changes {
            if answer.is_err() {
                self.reserve.release();
            }
            self.recount()?;
            self.board.stats.lock().clone_from(&self.stats);
        }
        answer
    }
}

type Reply = oneshot::Sender<Result<Claim, Refusal>>;

/// The upstream with the URL that a request was queued for, or else the one with its name.
fn destination<'a>(upstreams: &'a [Arc<Upstream>], lane: &LaneKey) -> Option<&'a Arc<Upstream>> {
    let likeness =
        |upstream: &Upstream| (upstream.url.0.as_str() == lane.url, *upstream.name == *lane.upstream);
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
