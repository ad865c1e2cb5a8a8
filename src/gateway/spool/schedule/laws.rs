//! The laws of delivery, held against clouds, outages and backlogs that are made up from a seed.
//!
//! `DELIVERY_SEEDS=0..100000` runs other seeds than the quick set. A seed that fails prints its steps.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::simulation::{Link, Reply, Simulation, Try};
use super::{Fate, Origin};
use crate::gateway::spool::answer::Verdict::{self, *};
use crate::gateway::spool::request::Position;

const QUICK_SEEDS: std::ops::Range<u64> = 0..400;
const FAILED_ONCE: &[u64] = &[
    642, 745, 1040, 1583, 2187, 2202, 2268, 2319, 2907, 3058, 3168, 3297, 3462, 4001, 5133, 5470, 5866, 5905,
    6299, 7620, 8478, 9239, 12097, 15062, 24074, 29909, 31987, 32601, 55068, 55805, 67349, 91425, 91438,
    95196,
];

const AGENTS: u64 = 3;
/// Its requests are all good, and only outages of the link reach it.
const BYSTANDER: u64 = AGENTS;
const TIMEOUT: Duration = Duration::from_secs(30);
const MOMENT: Duration = Duration::from_secs(1);
const CALM: u64 = 6 * 3600;

#[test]
fn delivery_keeps_its_laws() -> Result<()> {
    for seed in crate::seeds("DELIVERY_SEEDS", QUICK_SEEDS, FAILED_ONCE)? {
        let mut world = World::new(seed);
        world.run().with_context(|| format!("seed {seed}, after:\n{}", world.steps.join("\n")))?;
    }
    Ok(())
}

/// What the cloud says, to one request or for a while to all.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Conduct {
    Says(Verdict),
    Hangs,
    /// 401.
    Denies,
}

const GOOD: Conduct = Conduct::Says(Delivered);
const FAULTS: [Conduct; 8] = {
    use Conduct::*;
    [
        Says(Refused),
        Says(Rejects),
        Says(Ambiguous),
        Says(Page),
        Says(ServerError),
        Says(Unreadable),
        Hangs,
        Denies,
    ]
};
const OUTAGES: [Conduct; 9] = {
    use Conduct::*;
    [
        Says(Outage),
        Says(Throttled),
        Says(Deferred),
        Says(Ambiguous),
        Says(Page),
        Says(ServerError),
        Says(Unreadable),
        Hangs,
        Denies,
    ]
};

struct Request {
    agent: u64,
    credential: u32,
    own: Conduct,
}

#[derive(Default)]
struct Cloud {
    requests: Vec<Request>,
    outages: BTreeMap<u64, Conduct>,
    is_unreachable: bool,
    expired: BTreeSet<u32>,
    /// For agents whose receiver refuses what is older, the newest that it has stored.
    newest: BTreeMap<u64, Position>,
    /// For agents that may send ten requests a second, when their budget is full again.
    full_at: BTreeMap<u64, Duration>,
}

impl Cloud {
    fn when_well(&self, position: Position) -> Conduct {
        let request = &self.requests[position as usize];
        if self.expired.contains(&request.credential) { Conduct::Denies } else { request.own }
    }

    fn answer(&mut self, &Try { agent, position, sent, .. }: &Try) -> Reply {
        if self.is_unreachable {
            return Unreachable.into();
        }
        match self.outages.get(&agent).copied().unwrap_or(self.when_well(position)) {
            GOOD if !self.has_budget(agent, sent) => Throttled.into(),
            GOOD => match self.newest.get_mut(&agent) {
                Some(newest) if position < *newest => Refused.into(),
                newest => {
                    newest.into_iter().for_each(|newest| *newest = position);
                    Delivered.into()
                }
            },
            Conduct::Says(verdict) => verdict.into(),
            Conduct::Hangs => Reply { delay: TIMEOUT, ..Unanswered.into() },
            Conduct::Denies => Reply { blames_credential: true, ..Ambiguous.into() },
        }
    }

    fn has_budget(&mut self, agent: u64, now: Duration) -> bool {
        let Some(full_at) = self.full_at.get_mut(&agent) else { return true };
        let next = now.max(*full_at) + MOMENT / 10;
        let has_budget = next <= now + MOMENT;
        *full_at = if has_budget { next } else { *full_at };
        has_budget
    }
}

struct World {
    rng: Rng,
    simulation: Simulation,
    cloud: Cloud,
    steps: Vec<String>,
    /// Each agent's present credential.
    credentials: [u32; AGENTS as usize + 1],
    /// Requests that the operator has had sent again, and which may so come twice, or late.
    retried: BTreeSet<Position>,
    live_successes: Vec<(u64, Duration)>,
    checked_tries: usize,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut simulation = Simulation::new(Link::of(100_000, pick(&mut rng, &[2, 50, 200])));
        let mut cloud = Cloud::default();
        for agent in 0..AGENTS {
            match rng.u8(..5) {
                0 | 1 => {
                    simulation.ordered.push(agent);
                    cloud.newest.insert(agent, 0);
                }
                2 => drop(cloud.full_at.insert(agent, Duration::ZERO)),
                _ => {}
            }
        }
        let steps = vec![format!("ordered: {:?}, limited: {:?}", simulation.ordered, cloud.full_at.keys())];
        let (retried, live_successes, checked_tries) = Default::default();
        Self {
            rng,
            simulation,
            cloud,
            steps,
            credentials: [100, 200, 300, 400],
            retried,
            live_successes,
            checked_tries,
        }
    }

    fn run(&mut self) -> Result<()> {
        for _ in 0..self.rng.usize(1..25) {
            self.step()?;
            self.check_tries()?;
        }
        (self.cloud.outages, self.cloud.is_unreachable) = Default::default();
        let calm_began = self.simulation.tries.len();
        self.pass(CALM);
        self.check_tries()?;
        (0..=AGENTS).try_for_each(|agent| self.check_progress(agent, calm_began))?;
        (0..self.cloud.requests.len()).try_for_each(|position| self.check_fate(position as Position))
    }

    fn step(&mut self) -> Result<()> {
        let agent = self.rng.u64(..AGENTS);
        match self.rng.u8(..20) {
            0..6 => self.add_backlog(agent),
            6..14 => {
                let outage = self.rng.bool().then(|| pick(&mut self.rng, &OUTAGES));
                let hit = if self.rng.bool() { 0..AGENTS } else { agent..agent + 1 };
                self.cloud.outages = hit.filter_map(|agent| Some((agent, outage?))).collect();
                self.cloud.is_unreachable = self.rng.u8(..10) == 0;
                let seconds = pick(&mut self.rng, &[1, 1, 3, 12, 45, 900]);
                self.pass(seconds);
            }
            14 if !self.simulation.ordered.contains(&agent) => {
                self.steps.push(format!("a live request of {agent} succeeds"));
                self.live_successes.push((agent, self.simulation.now));
                self.simulation.credential = self.credentials[agent as usize];
                self.simulation.live_success(agent);
            }
            15 => {
                self.steps.push(format!("the token of {agent} expires"));
                self.cloud.expired.insert(self.credentials[agent as usize]);
                self.credentials[agent as usize] += 1;
            }
            16 => {
                self.steps.push("a restart".into());
                self.simulation.restart();
            }
            17 if self.simulation.ordered.is_empty() => {
                self.steps.push("the dead letters are retried".into());
                self.retried.extend(self.simulation.with_fate(Fate::Dead));
                self.simulation.retry_dead();
            }
            18 => self.check_isolation()?,
            _ => {
                self.steps.push("a reload".into());
                self.simulation.reload();
            }
        }
        Ok(())
    }

    /// Bad requests come alone, in a stretch, or strewn among the good ones.
    fn add_backlog(&mut self, agent: u64) {
        let (count, fault) = (pick(&mut self.rng, &[1, 1, 3, 10, 60]), pick(&mut self.rng, &FAULTS));
        // Such as a batch above the receiver's burst. An ordered queue can only wait for it.
        let is_turned_away =
            self.cloud.requests.len() % 8 == 3 && !self.simulation.ordered.contains(&agent) && count > 3;
        let own_fault = |at| if is_turned_away && at == 1 { Conduct::Says(Throttled) } else { fault };
        let bad_in_ten = pick(&mut self.rng, &[0, 0, 0, 1, 3, 10]);
        let own = Vec::from_iter(
            (0..count).map(|at| if self.rng.u8(..10) < bad_in_ten { own_fault(at) } else { GOOD }),
        );
        let bad = own
            .iter()
            .enumerate()
            .filter(|(_, own)| **own != GOOD)
            .map(|(at, _)| at + self.cloud.requests.len());
        let (first, bad) = (self.cloud.requests.len(), Vec::from_iter(bad));
        self.steps.push(format!("{agent} queues {count} from {first} on, with {fault:?} at {bad:?}"));
        own.into_iter().for_each(|own| self.add(agent, own));
    }

    fn add(&mut self, agent: u64, own: Conduct) {
        self.simulation.credential = self.credentials[agent as usize];
        self.cloud.requests.push(Request { agent, credential: self.simulation.credential, own });
        self.simulation.queue(agent, 1, 1000);
    }

    fn pass(&mut self, seconds: u64) {
        let Cloud { outages, is_unreachable, .. } = &self.cloud;
        let now = self.simulation.now;
        self.steps.push(format!("from {now:?}, {seconds} s with {outages:?}, unreachable: {is_unreachable}"));
        self.simulation.run(seconds, |journey| self.cloud.answer(journey));
        self.simulation.now = now + Duration::from_secs(seconds);
    }

    fn check_isolation(&mut self) -> Result<()> {
        self.cloud.is_unreachable = false;
        self.add(BYSTANDER, GOOD);
        // The link's own probes may be a minute apart.
        self.pass(80);
        let first = self.cloud.requests.len() as Position;
        (0..100).for_each(|_| self.add(BYSTANDER, GOOD));
        self.pass(15);
        let waiting =
            self.simulation.with_fate(Fate::Queued).into_iter().filter(|position| *position >= first).count();
        ensure!(waiting == 0, "isolation: {waiting} of the bystander's requests still wait");
        Ok(())
    }

    fn check_tries(&mut self) -> Result<()> {
        for journey in &self.simulation.tries[self.checked_tries..] {
            let earlier = &self.simulation.answers[..journey.answers_before];
            let is_settled = |other: &Try| other.position == journey.position && is_final(other.verdict);
            ensure!(
                self.retried.contains(&journey.position) || !earlier.iter().any(is_settled),
                "once: {journey:?} had been answered for good"
            );
            if self.simulation.ordered.contains(&journey.agent) {
                self.check_order(journey, earlier).with_context(|| format!("order: {journey:?}"))?;
            }
        }
        self.checked_tries = self.simulation.tries.len();
        Ok(())
    }

    /// Those that it overtakes have kept failing, and have each failed again in the tries just before it.
    fn check_order(&self, journey: &Try, earlier: &[Try]) -> Result<()> {
        let own = || earlier.iter().filter(|other| other.agent == journey.agent);
        let stored = own().filter(|other| is_success(other.verdict)).map(|other| other.position).max();
        ensure!(stored < Some(journey.position), "it goes after a newer one");
        let (mut just_before, mut next) = (Vec::new(), journey);
        for other in own().rev() {
            if other.position >= next.position
                || other.answered + 2 * MOMENT < next.sent
                || is_success(other.verdict)
            {
                break;
            }
            just_before.push(other);
            next = other;
        }
        let mut looked_past = 0;
        for position in stored.map_or(0, |stored| stored + 1)..journey.position {
            let request = &self.cloud.requests[position as usize];
            let tries = || own().filter(|other| other.position == position);
            let is_denied = |other: &&Try| other.blames_credential && other.credential == request.credential;
            let is_the_first =
                |other: &&Try| just_before.last().is_some_and(|first| first.position == other.position);
            let denials = own().filter(is_the_first).filter(is_denied).count();
            ensure!(
                denials != 1 || !just_before.last().is_some_and(is_denied),
                "one 401 ends all under a credential"
            );
            if request.agent != journey.agent
                || tries().any(|other| is_final(other.verdict))
                || just_before.iter().any(is_denied)
            {
                continue;
            }
            looked_past += 1;
            ensure!(
                tries().filter(|other| is_doubtful(other.verdict)).count() > 1,
                "{position} has not kept failing"
            );
            let has_just_failed = |other: &&Try| other.position == position && is_doubtful(other.verdict);
            ensure!(just_before.iter().any(has_just_failed), "{position} has not just failed");
        }
        ensure!(looked_past <= 3, "it looks past {looked_past}");
        Ok(())
    }

    fn check_progress(&self, agent: u64, calm_began: usize) -> Result<()> {
        let is_own = |journey: &&Try| journey.agent == agent;
        let (before, since) = self.simulation.tries.split_at(calm_began);
        // The outage lasts until its last answer has come.
        let ended = before.iter().filter(is_own).map(|journey| journey.answered).max();
        let tries = Vec::from_iter(since.iter().filter(is_own).filter(|journey| Some(journey.sent) >= ended));
        let positions = BTreeSet::from_iter(tries.iter().map(|journey| journey.position));
        let bad = Vec::from_iter(
            positions.iter().map(|position| self.cloud.when_well(*position)).filter(|own| *own != GOOD),
        );
        // One probe a minute, and an ordered queue's second opinions.
        let most_tries = 8 * positions.len() + CALM as usize / 30;
        ensure!(
            tries.len() <= most_tries,
            "progress: {agent} makes {} tries at {}",
            tries.len(),
            positions.len()
        );
        let stored = Vec::from_iter(tries.iter().filter(|journey| journey.verdict == Delivered));
        // A bad stretch looks like a new outage, until a probe has shown otherwise.
        let first = stored.iter().find(|journey| journey.origin == Origin::Probe).or(stored.first());
        let (Some(first), Some(last)) = (first, stored.last()) else { return Ok(()) };
        let is_ordered = self.simulation.ordered.contains(&agent);
        let cost = |own: &Conduct| match (own, is_ordered) {
            (Conduct::Hangs, true) => 10 * TIMEOUT,
            (_, true) => TIMEOUT,
            (Conduct::Hangs, false) => 2 * TIMEOUT,
            (_, false) => 2 * MOMENT,
        };
        let allowed = 2 * TIMEOUT + MOMENT / 2 * stored.len() as u32 + bad.iter().map(cost).sum::<Duration>();
        let took = last.sent - first.sent;
        ensure!(
            took <= allowed,
            "progress: {agent} takes {took:?} after its first success, and {allowed:?} would do"
        );
        Ok(())
    }

    fn check_fate(&self, position: Position) -> Result<()> {
        let &Request { agent, credential, .. } = &self.cloud.requests[position as usize];
        let answers = Vec::from_iter(self.simulation.answers.iter().filter(|journey| journey.agent == agent));
        let own = || answers.iter().filter(|journey| journey.position == position);
        let is_ordered = self.simulation.ordered.contains(&agent);
        match self.simulation.fate(position) {
            Fate::Delivered => {
                ensure!(own().any(|journey| journey.verdict == Delivered), "proof: {position} is deleted")
            }
            _ if self.cloud.when_well(position) != GOOD => {}
            // A restart may have cut off the answer to a request that the receiver stored.
            Fate::Dead if is_ordered => {
                let is_overtaken =
                    answers.iter().any(|other| other.position > position && is_success(other.verdict));
                let is_refused = own().any(|journey| journey.verdict == Refused);
                ensure!(is_overtaken || is_refused, "outages: {position} is dead, and was not overtaken");
            }
            Fate::Dead => {
                let blames_it = |journey: &&&Try| {
                    journey.position == position
                        || journey.blames_credential && journey.credential == credential
                };
                let strikes =
                    answers.iter().filter(blames_it).filter(|journey| self.counts_against_it(journey));
                ensure!(
                    strikes.count() >= 3,
                    "outages: {position} is dead, and did not fail next to successes"
                );
            }
            Fate::Queued => {
                let is_held_up =
                    is_ordered && self.simulation.is_paused(agent) && self.longest_bad_stretch(agent) > 3;
                ensure!(is_held_up, "progress: {position} still waits");
            }
        }
        Ok(())
    }

    fn counts_against_it(&self, journey: &Try) -> bool {
        let earlier = &self.simulation.answers[..journey.answers_before];
        let last =
            earlier.iter().rfind(|other| other.agent == journey.agent && is_about_the_queue(other.verdict));
        let follows_a_live_one = |(agent, at): &(u64, Duration)| {
            *agent == journey.agent && *at <= journey.sent && last.is_none_or(|last| last.answered <= *at)
        };
        let follows_a_success = last.is_some_and(|last| is_success(last.verdict))
            || self.live_successes.iter().any(follows_a_live_one);
        is_doubtful(journey.verdict) && follows_a_success
    }

    /// At the front of what still waits. Requests under an expired token are no part of it.
    fn longest_bad_stretch(&self, agent: u64) -> usize {
        let waiting = self.simulation.with_fate(Fate::Queued).into_iter();
        let own = waiting.filter(|position| self.cloud.requests[*position as usize].agent == agent);
        let stretch =
            Vec::from_iter(own.map(|position| self.cloud.when_well(position)).take_while(|own| *own != GOOD));
        stretch.len()
    }
}

fn is_success(verdict: Verdict) -> bool {
    matches!(verdict, Delivered | Rejects)
}

fn is_final(verdict: Verdict) -> bool {
    is_success(verdict) || verdict == Refused
}

fn is_doubtful(verdict: Verdict) -> bool {
    matches!(verdict, Ambiguous | Page | ServerError | Unreadable | Unanswered)
}

fn is_about_the_queue(verdict: Verdict) -> bool {
    !matches!(verdict, Unreachable | Refused)
}

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}
