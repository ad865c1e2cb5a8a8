//! What each caller last did, so that "why is this sensor missing?" has an answer.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::strays::Strays;
use crate::auth::policy::caller::Caller;
use crate::base::clock::{Moment, Time};
use crate::base::files::{self, NewerFormat};

pub const MAX_AGENTS: usize = 2000;
/// Each kind of act is noted at most once in this many seconds, so the lock is rarely taken.
const RESOLUTION: u64 = 10;
/// The disk is flash, so only a new agent is saved sooner than this.
const SAVE_INTERVAL: Duration = Duration::from_secs(600);
const DAY: Duration = Duration::from_secs(86_400);
pub const CLOUDS_ERROR: &str = "the cloud's own error";

#[derive(Clone, Copy)]
pub enum AgentEvent<'a> {
    /// A request that carried data and was accepted.
    Reading,
    /// Any other that was accepted.
    Heartbeat,
    /// The code, and a way to get the sentence that goes with it.
    Refusal(&'static str, &'a dyn Fn() -> String),
    CloudRefused(StatusCode),
}

/// Worst first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AgentState {
    CannotConnect,
    Refused,
    Silent,
    #[default]
    Active,
    NotSeen,
    /// Its key has been revoked, has expired or is gone, and it has stopped calling.
    Retired,
}

impl AgentState {
    pub fn is_trouble(self) -> bool {
        self < Self::Active
    }

    pub fn name(self) -> &'static str {
        ["cannot connect", "refused", "silent", "active", "not seen here", "retired"][self as usize]
    }
}

/// Each status copies every agent, so their texts are shared.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Agent {
    pub id: Arc<str>,
    pub name: Option<Arc<str>>,
    pub tenant: Option<Arc<str>>,
    pub is_key: bool,
    /// Of the key that was last let in, which after a rotation may still be the old one.
    pub used_key: Option<Arc<str>>,
    pub address: Option<IpAddr>,
    pub last_reading: Option<Time>,
    pub last_heartbeat: Option<Time>,
    pub last_refusal: Option<Time>,
    pub refusal_code: Option<Arc<str>>,
    pub refusal_detail: Option<Arc<str>>,
    /// The rest is worked out for each status.
    pub silent: bool,
    /// When the key that it uses ends, if that is soon.
    pub key_ends_at: Option<Time>,
    pub state: AgentState,
    pub cause: Option<Arc<str>>,
    pub cure: Option<Arc<str>>,
}

impl Agent {
    pub fn describe(&mut self, caller: &Caller) {
        let label = caller.label().map_or("", |label| label);
        if *self.id != *label
            || self.name.as_deref() != caller.name.as_deref()
            || self.tenant.as_deref() != caller.grant.tenant.as_deref()
        {
            self.id = label.into();
            self.name = caller.name.as_deref().map(Into::into);
            self.tenant = caller.grant.tenant.as_deref().map(Into::into);
        }
        self.is_key = caller.is_api_key();
    }

    pub fn last_accepted(&self) -> Option<Time> {
        self.last_reading.max(self.last_heartbeat)
    }

    pub fn last_seen(&self) -> Option<Time> {
        self.last_accepted().max(self.last_refusal)
    }

    pub fn note_refusal(&mut self, at: Time, code: &str, detail: String) {
        self.last_refusal = Some(at);
        self.refusal_code = Some(code.into());
        self.refusal_detail = Some(detail.into());
    }
}

#[derive(Serialize, Deserialize)]
struct Saved {
    at: Time,
    agents: Vec<(u64, Agent)>,
}

pub struct Agents {
    by_holder: Mutex<HashMap<u64, Agent>>,
    pub strays: Strays,
    /// From when until when the gateway was not running, in which no agent could be heard.
    pub downtime: (Time, Time),
    path: PathBuf,
    /// The uptime of the last save, and the number of agents and their latest time then.
    saved: Mutex<(Duration, usize, Option<Time>)>,
}

impl Agents {
    pub fn open(state_dir: &Path, now: Time) -> Result<Self, NewerFormat> {
        let path = state_dir.join("agents.json");
        let Saved { at, agents } = files::load_state(&path)?.unwrap_or(Saved { at: now, agents: Vec::new() });
        Ok(Self {
            saved: Mutex::new((
                Duration::ZERO,
                agents.len(),
                agents.iter().filter_map(|(_, agent)| agent.last_seen()).max(),
            )),
            by_holder: Mutex::new(agents.into_iter().collect()),
            strays: Strays::default(),
            downtime: (at, now),
            path,
        })
    }

    pub fn note(&self, caller: &Caller, event: AgentEvent<'_>, address: IpAddr, now: Moment) {
        let stamp = match event {
            AgentEvent::Reading => &caller.acted[0],
            AgentEvent::Heartbeat => &caller.acted[1],
            AgentEvent::Refusal(..) | AgentEvent::CloudRefused(_) => &caller.acted[2],
        };
        // Never zero, which is what a new caller has.
        let grain = (now.uptime.as_secs() / RESOLUTION) as u16 | 0x8000;
        if stamp.load(Relaxed) != grain {
            stamp.store(grain, Relaxed);
            self.record(caller, event, address, now.time);
        }
    }

    #[cold]
    fn record(&self, caller: &Caller, event: AgentEvent<'_>, address: IpAddr, now: Time) {
        let mut agents = self.by_holder.lock();
        // Users get half of the places, so that they cannot crowd agents out.
        let places = if caller.is_api_key() { MAX_AGENTS } else { MAX_AGENTS / 2 };
        if agents.len() >= places && !agents.contains_key(&caller.holder) {
            return;
        }
        let agent = agents.entry(caller.holder).or_default();
        agent.describe(caller);
        agent.address = Some(address);
        if matches!(event, AgentEvent::Reading | AgentEvent::Heartbeat) {
            agent.used_key = caller.key_id.as_deref().map(Into::into);
        }
        match event {
            AgentEvent::Reading => agent.last_reading = Some(now),
            AgentEvent::Heartbeat => agent.last_heartbeat = Some(now),
            AgentEvent::Refusal(code, detail) => agent.note_refusal(now, code, detail()),
            AgentEvent::CloudRefused(status) => {
                agent.note_refusal(now, CLOUDS_ERROR, format!("The cloud itself answered {status}."))
            }
        }
    }

    pub fn all(&self) -> HashMap<u64, Agent> {
        self.by_holder.lock().clone()
    }

    /// An agent may have moved to another box. Where room is short, a day of silence is enough.
    pub fn sweep(&self, now: Time) {
        let mut agents = self.by_holder.lock();
        let is_crowded = agents.len() >= MAX_AGENTS / 2;
        agents.retain(|_, agent| {
            let kept_for = if is_crowded || !agent.is_key { DAY } else { 30 * DAY };
            now.since(agent.last_seen().unwrap_or_default()) < kept_for
        });
    }

    /// Blocks.
    pub fn save_if_due(&self, now: Moment) {
        let (at, count, latest) = *self.saved.lock();
        let agents = self.by_holder.lock();
        let keys = || agents.values().filter(|agent| agent.is_key);
        let is_due = keys().count() > count
            || now.uptime > at + SAVE_INTERVAL && keys().filter_map(Agent::last_seen).max() != latest;
        drop(agents);
        if is_due {
            self.save(now);
        }
    }

    /// Blocks. A failing disk is reported by what matters more.
    pub fn save(&self, now: Moment) {
        let mut saved = self.saved.lock();
        let agents: Vec<_> = self.all().into_iter().filter(|(_, agent)| agent.is_key).collect();
        *saved = (now.uptime, agents.len(), agents.iter().filter_map(|(_, agent)| agent.last_seen()).max());
        let _ = files::save_state(&self.path, &Saved { at: now.time, agents });
    }
}
