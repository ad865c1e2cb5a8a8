//! The laws of delivery for each reading, through packs, groups, splits and kills.
//!
//! This runs the real writer on a real database, in virtual time. `schedule/laws.rs` tries far more arrangements of
//! single requests. `READING_SEEDS=0..2000` runs other seeds than the quick set.

use std::collections::{BTreeSet, HashMap};
use std::net::Ipv4Addr;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use serde_json::Value;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::oneshot;

use super::{Channels, Writer};
use crate::auth::policy::pattern::Pattern;
use crate::base::clock::Time;
use crate::gateway::config::{self, Config};
use crate::gateway::spool::answer::Meaning;
use crate::gateway::spool::answer::Verdict::{self, *};
use crate::gateway::spool::commands::{Listed, Selection, SpoolCommand};
use crate::gateway::spool::entry::{Lane, State};
use crate::gateway::spool::messages::{Delivery, Lease, Message, NewRequest, Outcome};
use crate::gateway::spool::request::{Destination, IDEMPOTENCY_KEY, Position, QueuedRequest};
use crate::gateway::upstream::{Reload, Upstreams};

const QUICK_SEEDS: std::ops::Range<u64> = 0..25;
const FAILED_ONCE: &[u64] = &[];

/// Each agent posts to the route with its number.
const ROUTES: [&str; 4] = ["/any", "/ordered", "/held", "/single"];
const ORDERED: usize = 1;
const MOST_ITEMS: usize = 700;
const CONFIG: &str = r#"
listeners = [{ address = "127.0.0.1:0", plaintext = true }]
auth_store.file = "records.toml"
upstreams.cloud.url = "http://127.0.0.1:1"
spool.max_size = "64MiB"
routes = [
    { path = "/any", keys = {}, spool = { merge = "lines", max_items = 700 } },
    { path = "/ordered", keys = {}, spool = { merge = "lines", max_items = 700, ordered = true } },
    { path = "/held", keys = {}, spool = { merge = "lines", max_items = 700, hold = "30s" } },
    { path = "/single", keys = {}, spool = true },
]"#;
const ROUND_TRIP: Duration = Duration::from_millis(50);

#[test]
fn each_reading_keeps_the_laws_of_delivery() -> Result<()> {
    for seed in crate::seeds("READING_SEEDS", QUICK_SEEDS, FAILED_ONCE)? {
        let mut world = World::new(seed)?;
        world.run().with_context(|| format!("seed {seed}, after:\n{}", world.steps.join("\n")))?;
    }
    Ok(())
}

#[test]
fn no_command_keeps_an_agent_waiting() -> Result<()> {
    let mut world = World::new(0)?;
    world.outage = Some(Unreachable);
    world.post(0, 5000, None)?;
    let which = Selection::Many { only_dead: false, with_paused: false, subject: None, up_to: Position::MAX };
    let mut answer = world.ask(SpoolCommand::Retry { which, credential: None, upstream: None });
    world.turn();
    world.post(0, 1, None)?;
    ensure!(answer.try_recv().is_err(), "promptness: the command was done before the agent's turn");
    Ok(())
}

#[test]
fn slow_agents_share_a_sync_and_a_fast_one_does_not_wait() -> Result<()> {
    let mut world = World::new(0)?;
    world.outage = Some(Unreachable);
    let mut waited = |pause: u64| {
        world.now += Duration::from_millis(pause);
        let began = world.now;
        world.post(0, 1, None).map(|()| (world.now - began).as_millis())
    };
    ensure!([waited(0)?, waited(0)?, waited(99)?, waited(100)?] == [100, 0, 0, 100]);
    Ok(())
}

struct Reading {
    agent: usize,
    /// What the cloud says to any request that holds it.
    fault: Option<Verdict>,
    is_stored: bool,
    /// The cloud has said so, and the box has heard it.
    is_settled: bool,
    /// The last request with it that may have been stored, unless that had to be split.
    form: Option<usize>,
    failures_alone: u32,
}

/// A request that the cloud has seen, perhaps several times.
struct Seen {
    readings: Vec<usize>,
    failures: u32,
    was_refused: bool,
}

struct Flight {
    lease: Lease,
    seen: Option<usize>,
    meaning: Meaning,
    answered_at: Duration,
}

struct Running {
    writer: Writer,
    sender: mpsc::Sender<Message>,
    messages: mpsc::Receiver<Message>,
    deliveries: UnboundedReceiver<Delivery>,
}

struct World {
    rng: Rng,
    now: Duration,
    steps: Vec<String>,
    running: Running,
    config: Config,
    _folder: tempfile::TempDir,
    readings: Vec<Reading>,
    /// The answer to everything, and whether the cloud stores requests all the same.
    outage: Option<Verdict>,
    loses_answers: bool,
    /// The answer to more than so many readings at once.
    limit: Option<(usize, Verdict)>,
    seen: Vec<Seen>,
    keys: HashMap<String, usize>,
    flights: Vec<Flight>,
    newest_in_order: usize,
    broken: Option<anyhow::Error>,
}

impl Running {
    fn start(config: &Config, now: Duration) -> Result<Self> {
        let ((sender, messages), (delivery_sender, deliveries)) = (mpsc::channel(), unbounded_channel());
        let channels =
            Channels { published: Arc::default(), own: sender.clone(), deliveries: delivery_sender };
        let writer = Writer::new(
            &config.state_dir,
            config.spool.clone(),
            upstreams(config).0,
            Arc::default(),
            channels,
            now,
        )?;
        Ok(Self { writer, sender, messages, deliveries })
    }
}

impl World {
    fn new(seed: u64) -> Result<Self> {
        fastrand::seed(seed);
        // Syncs would take most of the time.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        std::fs::create_dir(folder.path().join("state"))?;
        std::fs::write(folder.path().join("tollgate.toml"), CONFIG)?;
        let config = config::load(&folder.path().join("tollgate.toml"), Arc::default())?;
        let (mut rng, now) = (Rng::with_seed(seed), Duration::from_secs(1000));
        let limit = pick(&mut rng, &[None, None, Some((40, Refused)), Some((40, Throttled))]);
        let (readings, outage, loses_answers, seen, keys, flights, newest_in_order, broken) =
            Default::default();
        let (steps, running) = (vec![format!("limit: {limit:?}")], Running::start(&config, now)?);
        Ok(Self {
            rng,
            now,
            steps,
            running,
            config,
            _folder: folder,
            readings,
            outage,
            loses_answers,
            limit,
            seen,
            keys,
            flights,
            newest_in_order,
            broken,
        })
    }

    fn run(&mut self) -> Result<()> {
        for _ in 0..self.rng.usize(3..20) {
            self.step()?;
        }
        (self.outage, self.loses_answers) = (None, false);
        for _ in 0..360 {
            if self.readings.iter().all(|reading| reading.is_settled || reading.fault.is_some()) {
                break;
            }
            self.pass(10)?;
        }
        self.pass(1)?;
        self.check_fates()
    }

    fn step(&mut self) -> Result<()> {
        match self.rng.u8(..12) {
            0..4 => {
                let agent = self.rng.usize(..ROUTES.len());
                let count =
                    pick(&mut self.rng, &[1, 3, 30, 30, if ROUTES[agent] == "/single" { 60 } else { 800 }]);
                let fault = pick(
                    &mut self.rng,
                    &[None, None, None, Some(Refused), Some(ServerError), Some(Unanswered), Some(Rejects)],
                );
                self.steps.push(format!(
                    "{agent} posts {count} from {} on, with one {fault:?}",
                    self.readings.len()
                ));
                self.post(agent, count, fault.filter(|_| count > 3))?;
            }
            4..9 => {
                self.outage = pick(
                    &mut self.rng,
                    &[
                        None,
                        None,
                        Some(Unreachable),
                        Some(Outage),
                        Some(Ambiguous),
                        Some(Unanswered),
                        Some(Throttled),
                    ],
                );
                self.loses_answers = self.outage == Some(Unanswered) && self.rng.bool();
                let seconds = pick(&mut self.rng, &[0, 1, 5, 40, 100]);
                self.steps.push(format!("{seconds} s of {:?}, stored: {}", self.outage, self.loses_answers));
                self.pass(seconds)?;
            }
            9 | 10 => {
                self.steps.push("a kill".into());
                (0..self.rng.u8(..4)).for_each(|_| _ = self.turn());
                // What was under way may have been stored, whatever the cloud has answered.
                for seen in self.flights.drain(..).filter_map(|flight| flight.seen) {
                    self.seen[seen]
                        .readings
                        .iter()
                        .for_each(|number| _ = self.readings[*number].form.get_or_insert(seen));
                }
                self.running.writer.database = None;
                self.running = Running::start(&self.config, self.now)?;
            }
            _ => {
                self.steps.push("the queues are built anew".into());
                let _ = self
                    .running
                    .sender
                    .send(Message::Configure(self.config.spool.clone(), upstreams(&self.config).0));
            }
        }
        Ok(())
    }

    /// Returns once all are acknowledged.
    fn post(&mut self, agent: usize, count: usize, fault: Option<Verdict>) -> Result<()> {
        let (route, bad) = (ROUTES[agent], self.rng.usize(..count.saturating_sub(1).max(1)));
        let destination = Destination { name: "cloud".into(), url: String::new() };
        let promise = self.config.spool.promise_of(Pattern::id_of(route));
        let lane =
            Lane { holder: agent as u64, destination, route: route.into(), promise, ..Lane::default() };
        let mut replies = Vec::new();
        for at in 0..count {
            let (number, (reply, acknowledged)) = (self.readings.len(), oneshot::channel());
            let id = format!("{number:032x}");
            let mut request = QueuedRequest::post(route, number.to_string().into());
            request.headers.insert(IDEMPOTENCY_KEY, id.parse()?);
            let new = NewRequest {
                lane: lane.clone(),
                id: id.into(),
                queued_at: Time::PLAUSIBLE + self.now,
                state: State { credential: 1, ..State::default() },
                request: request.into(),
                patient_agent: Some(Ipv4Addr::LOCALHOST.into()),
                is_leased: false,
            };
            let _ = self.running.sender.send(Message::Enqueue(new, reply));
            let fault = fault.filter(|_| at == bad);
            self.readings.push(Reading {
                agent,
                fault,
                is_stored: false,
                is_settled: false,
                form: None,
                failures_alone: 0,
            });
            replies.push(acknowledged);
            if at % 50 == 49 {
                self.turn();
            }
        }
        let deadline = self.now + self.config.spool.sync_wait;
        self.turn();
        if self.running.writer.intake.due.is_some() {
            self.now = deadline;
            self.turn();
        }
        ensure!(
            replies.iter_mut().all(|reply| matches!(reply.try_recv(), Ok(Ok(_)))),
            "promptness: some are not acknowledged"
        );
        Ok(())
    }

    fn ask(&mut self, command: SpoolCommand) -> oneshot::Receiver<Result<Value>> {
        let (reply, answer) = oneshot::channel();
        let _ = self.running.sender.send(Message::Serve(command, reply));
        answer
    }

    fn pass(&mut self, seconds: u64) -> Result<()> {
        let end = self.now + Duration::from_secs(seconds);
        while self.now < end {
            let rest = self.turn();
            let next_answer = self.flights.iter().map(|flight| flight.answered_at).min();
            self.now = if rest.is_zero() {
                self.now
            } else {
                next_answer.unwrap_or(self.now + Duration::from_millis(500)).max(self.now)
            };
        }
        self.broken.take().map_or(Ok(()), Err)
    }

    fn turn(&mut self) -> Duration {
        for Flight { lease, seen, meaning, .. } in
            self.flights.extract_if(.., |flight| flight.answered_at <= self.now)
        {
            for number in seen.iter().flat_map(|seen| &self.seen[*seen].readings) {
                self.readings[*number].is_settled |= matches!(meaning.verdict, Delivered | Rejects);
            }
            lease.settle(Outcome { meaning, took: ROUND_TRIP });
        }
        let Running { writer, messages, .. } = &mut self.running;
        let mut rest = writer.turn(messages.try_iter(), self.now).unwrap();
        // A kill must not come between an answer and the record of it, or the model could not tell what the box knew.
        while writer.to_regroup.is_some() || writer.has_unwritten() {
            rest = writer.turn(messages.try_iter(), self.now).unwrap();
        }
        while let Ok(delivery) = self.running.deliveries.try_recv() {
            if let Err(error) = self.receive(delivery) {
                self.broken.get_or_insert(error);
            }
        }
        rest
    }

    fn receive(&mut self, Delivery { attempt, lease, asks_first, .. }: Delivery) -> Result<()> {
        let answered_at = self.now + ROUND_TRIP;
        if let Some(outage) =
            self.outage.filter(|outage| *outage == Unreachable || asks_first && outage.is_outage())
        {
            let meaning = Meaning {
                verdict: if outage == Unreachable { outage } else { Outage },
                ..Meaning::default()
            };
            self.flights.push(Flight { lease, seen: None, meaning, answered_at });
            return Ok(());
        }
        let numbers: Vec<usize> =
            str::from_utf8(&attempt.request.body)?.lines().map(str::parse).collect::<Result<_, _>>()?;
        let key = attempt.request.headers[IDEMPOTENCY_KEY].to_str()?.to_owned();
        let seen = *self.keys.entry(key).or_insert(self.seen.len());
        if seen == self.seen.len() {
            self.seen.push(Seen { readings: numbers.clone(), failures: 0, was_refused: false });
        }
        self.check_request(seen, &numbers)
            .with_context(|| format!("{} from {} on, at {:?}", numbers.len(), numbers[0], self.now))?;
        let too_many = self
            .limit
            .filter(|(most, _)| numbers.len() > *most && self.outage.is_none())
            .map(|(_, verdict)| verdict);
        let faults = || numbers.iter().filter_map(|number| self.readings[*number].fault);
        let verdict = self
            .outage
            .or(too_many)
            .or(faults().find(|fault| *fault != Rejects))
            .or(faults().next())
            .unwrap_or(Delivered);
        let stores = matches!(verdict, Delivered | Rejects) || self.loses_answers;
        self.seen[seen].failures += u32::from(!matches!(verdict, Delivered | Rejects | Outage));
        self.seen[seen].was_refused |= verdict == Refused;
        for number in &numbers {
            let reading = &mut self.readings[*number];
            if stores && !reading.is_stored && reading.agent == ORDERED && !self.loses_answers {
                ensure!(
                    *number >= self.newest_in_order,
                    "order: {number} comes after {}",
                    self.newest_in_order
                );
                self.newest_in_order = *number;
            }
            reading.is_stored |= stores;
            reading.failures_alone += u32::from(numbers.len() == 1 && !matches!(verdict, Outage | Throttled));
            reading.form = reading.form.or((verdict == Unanswered).then_some(seen));
        }
        let meaning = Meaning {
            verdict,
            is_about_size: too_many == Some(Refused),
            why: format!("{verdict:?}"),
            ..Meaning::default()
        };
        self.flights.push(Flight { lease, seen: Some(seen), meaning, answered_at });
        Ok(())
    }

    fn check_request(&mut self, seen: usize, numbers: &[usize]) -> Result<()> {
        ensure!(self.seen[seen].readings == numbers, "once: one key names two requests");
        let agent = self.readings[numbers[0]].agent;
        let most = if ROUTES[agent] == "/single" { 1 } else { MOST_ITEMS };
        ensure!(numbers.len() <= most && numbers.is_sorted(), "it is too long, or out of order");
        for number in numbers {
            let reading = &mut self.readings[*number];
            ensure!(reading.agent == agent, "isolation: it mixes two queues");
            ensure!(!reading.is_settled, "once: {number} had been answered for good");
            let Some(before) = reading.form.filter(|before| *before != seen).map(|before| &self.seen[before])
            else {
                continue;
            };
            // A part of a group that had to be split is split again at once.
            let is_within = |other: &&Seen| {
                other.readings.contains(number) && other.readings.len() >= before.readings.len()
            };
            let had_to_split =
                self.seen.iter().filter(is_within).any(|group| group.was_refused || group.failures >= 3);
            ensure!(
                before.readings.len() > 1 && had_to_split,
                "once: {number} may have been stored in another form"
            );
            reading.form = None;
        }
        Ok(())
    }

    fn check_fates(&mut self) -> Result<()> {
        let mut answer = self.ask(SpoolCommand::List { after: Position::MIN, dead: None, most: u32::MAX });
        let listed: Vec<Listed> = loop {
            self.turn();
            if let Ok(answer) = answer.try_recv() {
                break serde_json::from_value(answer?)?;
            }
        };
        let number_of = |entry: &Listed| usize::from_str_radix(&entry.id, 16).unwrap();
        let kept = HashMap::<_, _>::from_iter(listed.iter().map(|entry| (number_of(entry), entry)));
        ensure!(
            BTreeSet::from_iter(listed.iter().map(number_of)).len() == listed.len(),
            "one is on disk twice"
        );
        for (number, reading) in self.readings.iter().enumerate() {
            match kept.get(&number) {
                None => ensure!(reading.is_settled && reading.fault.is_none(), "proof: {number} is deleted"),
                Some(_) if reading.fault.is_some() => {}
                Some(entry) if entry.state == "queued" => anyhow::bail!("progress: {number} still waits"),
                // It was partly stored with its group, or it failed by itself next to successes.
                Some(entry) => ensure!(
                    reading.is_settled || reading.failures_alone >= 2,
                    "outages: {number} is dead: {:?}",
                    entry.reason
                ),
            }
        }
        Ok(())
    }
}

/// With links of their own, as after an edit to their URLs.
fn upstreams(config: &Config) -> Upstreams {
    let mut upstreams = Upstreams::default();
    upstreams.configure(&config.upstreams, Reload::Plain);
    upstreams
}

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}
