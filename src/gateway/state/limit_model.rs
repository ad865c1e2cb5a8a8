//! Random requests, edits, overrides and rotations, against a model of a rate limit.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;

use proptest::prelude::*;
use serde_json::json;

use crate::auth::policy::limit_check::LimitCheck;
use crate::auth::policy::limiter::Limiters;
use crate::auth::policy::limits_config::parse_central;
use crate::auth::policy::verdict::Identity;
use crate::auth::records::Records;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::gateway::replica::tables::Tables;

const AGENTS: usize = 2;

/// Requests an hour, and the burst.
type Allowed = (u32, u32);

/// The whole model: what an agent has spent drains at its rate, and never exceeds its burst.
#[derive(Clone, Copy, Default)]
struct Spent(f64);

impl Spent {
    fn after(self, seconds: u32, (per_hour, burst): Allowed) -> Self {
        Self((self.0.min(burst.into()) - f64::from(seconds) * f64::from(per_hour) / 3600.0).max(0.0))
    }

    /// In seconds. The request passes unless it is above zero.
    fn wait(self, (per_hour, burst): Allowed) -> f64 {
        (self.0 + 1.0 - f64::from(burst)) * 3600.0 / f64::from(per_hour)
    }
}

/// A key is picked among those that its agent has had so far.
#[derive(Clone, Debug)]
enum Step {
    Requests { agent: usize, key: usize, count: u32 },
    Wait(u32),
    Edit(Allowed),
    Override { agent: usize, key: usize, allowed: Option<Allowed> },
    Rotate { agent: usize },
    Reload,
}

fn allowed() -> impl Strategy<Value = Allowed> {
    (prop::sample::select(&[1, 7, 60, 3600, 36_000]), 1..30u32)
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        6 => (0..AGENTS, 0..12usize, 1..20u32).prop_map(|(agent, key, count)| Step::Requests { agent, key, count }),
        3 => prop_oneof![0..5u32, 0..300u32, 0..20_000u32].prop_map(Step::Wait),
        2 => allowed().prop_map(Step::Edit),
        2 => (0..AGENTS, 0..12usize, prop::option::of(allowed()))
            .prop_map(|(agent, key, allowed)| Step::Override { agent, key, allowed }),
        2 => (0..AGENTS).prop_map(|agent| Step::Rotate { agent }),
        1 => Just(Step::Reload),
    ]
}

struct World {
    allowed: Allowed,
    /// By agent and key.
    overrides: BTreeMap<(usize, usize), Allowed>,
    keys: [usize; AGENTS],
    now: Duration,
    limiters: Limiters,
}

fn id(agent: usize, key: usize) -> String {
    format!("agent{agent}-key{key}")
}

impl World {
    /// The override of the agent's newest key that has one.
    fn allowed_for(&self, agent: usize) -> Allowed {
        self.overrides.range((agent, 0)..(agent + 1, 0)).next_back().map_or(self.allowed, |(_, own)| *own)
    }

    fn reload(&mut self) {
        let settings = |(rate, burst): Allowed, gap| format!("rate = '{rate}/h'{gap}burst = {burst}");
        let mut text = format!("[limits.agent]\nper = 'credential'\n{}\n", settings(self.allowed, "\n"));
        for (&(agent, key), allowed) in &self.overrides {
            text += &format!("overrides.{} = {{ {} }}\n", id(agent, key), settings(*allowed, ", "));
        }
        self.limiters.configure(&parse_central(Path::new("limits"), &text).unwrap(), self.now);
    }

    fn identify(&self, agent: usize, key: usize) -> Identity {
        let record = |key| {
            let former_ids = Vec::from_iter((0..key).map(|former| id(agent, former)));
            let successor = (key + 1 < self.keys[agent]).then(|| id(agent, key + 1));
            let (id, sha256) = (id(agent, key), Digest::of(id(agent, key)));
            json!({ "id": id, "sha256": sha256, "tenant": "acme", "former_ids": former_ids, "successor": successor })
        };
        let records = json!({ "keys": Vec::from_iter((0..self.keys[agent]).rev().map(record)) });
        let tables = Tables::from(serde_json::from_value::<Records>(records).unwrap());
        let caller = tables.key(&Digest::of(id(agent, key))).unwrap().unwrap();
        Identity { successors: tables.successors(&caller), caller, tenant: None, is_withdrawn: false }
    }

    /// In seconds, if it is refused.
    fn wait_of(&self, known: &Identity) -> Option<f64> {
        let (limiters, address) = (&self.limiters, Ipv4Addr::LOCALHOST.into());
        match (LimitCheck { limiters, limits: &[0], known: Some(known), address, now: self.now })
            .spend(|_| {})
        {
            Ok(_) => None,
            Err(Refusal::RateLimited { wait, .. }) => Some(wait.as_secs_f64()),
            Err(other) => panic!("{other}"),
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded(300))]
    #[test]
    fn a_limit_acts_as_if_each_edit_came_at_its_moment(allowed in allowed(), steps in prop::collection::vec(step(), 1..60)) {
        let limiters = Limiters::default();
        let mut world = World { allowed, overrides: BTreeMap::new(), keys: [1; AGENTS], now: Duration::ZERO, limiters };
        world.reload();
        let mut spent = [Spent::default(); AGENTS];
        for step in steps {
            let mut seconds = 0;
            match step {
                Step::Requests { agent, key, count } => {
                    let known = world.identify(agent, key % world.keys[agent]);
                    for _ in 0..count {
                        let (wait, expected) = (world.wait_of(&known), spent[agent].wait(world.allowed_for(agent)));
                        prop_assert!((wait.unwrap_or(0.0) - expected.max(0.0)).abs() < 0.01, "{wait:?}, not {expected}");
                        spent[agent].0 += f64::from(wait.is_none());
                    }
                }
                Step::Wait(length) => seconds = length,
                Step::Edit(allowed) => world.allowed = allowed,
                Step::Override { agent, key, allowed } => {
                    let key = (agent, key % world.keys[agent]);
                    world.overrides.remove(&key);
                    world.overrides.extend(allowed.map(|allowed| (key, allowed)));
                }
                Step::Rotate { agent } => world.keys[agent] += 1,
                Step::Reload => {}
            }
            if matches!(step, Step::Edit(_) | Step::Override { .. } | Step::Reload) {
                world.reload();
            }
            world.now += Duration::from_secs(seconds.into());
            world.limiters.0[0].sweep(world.now);
            spent = std::array::from_fn(|agent| spent[agent].after(seconds, world.allowed_for(agent)));
        }
    }
}
