//! What each caller last did, so that "why is this sensor missing?" has an answer.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::auth::policy::caller::Caller;
use crate::base::clock::{Moment, Time};

pub const MAX_AGENTS: usize = 2000;
/// Each kind of act is noted at most once in this many seconds, so the lock is rarely taken.
const RESOLUTION: u64 = 10;

#[derive(Clone, Copy)]
pub enum AgentEvent {
    /// A request that carried data and was accepted.
    Reading,
    /// Any other that was accepted.
    Heartbeat,
    Refusal(&'static str),
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Agent {
    pub id: String,
    pub name: Option<String>,
    pub tenant: Option<String>,
    pub is_key: bool,
    pub address: Option<IpAddr>,
    pub last_reading: Option<Time>,
    pub last_heartbeat: Option<Time>,
    pub last_refusal: Option<Time>,
    pub refusal_code: Option<String>,
    pub silent: bool,
}

impl Agent {
    pub fn describe(&mut self, caller: &Caller) {
        self.id = caller.label().map(ToString::to_string).unwrap_or_default();
        self.tenant = caller.grant.tenant.as_ref().map(ToString::to_string);
        self.name = caller.name.as_deref().map(Into::into);
        self.is_key = caller.is_api_key();
    }

    pub fn last_accepted(&self) -> Option<Time> {
        self.last_reading.max(self.last_heartbeat)
    }
}

#[derive(Default)]
pub struct Agents(Mutex<HashMap<u64, Agent>>);

impl Agents {
    pub fn note(&self, caller: &Caller, event: AgentEvent, address: IpAddr, now: Moment) {
        let stamp = match event {
            AgentEvent::Reading => &caller.acted[0],
            AgentEvent::Heartbeat => &caller.acted[1],
            AgentEvent::Refusal(_) => &caller.acted[2],
        };
        // Never zero, which is what a new caller has.
        let grain = (now.uptime.as_secs() / RESOLUTION) as u16 | 0x8000;
        if stamp.load(Relaxed) == grain {
            return;
        }
        stamp.store(grain, Relaxed);
        let mut agents = self.0.lock();
        // Users get half of the places, so that they cannot crowd agents out.
        if agents.len() >= if caller.is_api_key() { MAX_AGENTS } else { MAX_AGENTS / 2 }
            && !agents.contains_key(&caller.holder)
        {
            return;
        }
        let agent = agents.entry(caller.holder).or_default();
        agent.describe(caller);
        agent.address = Some(address);
        match event {
            AgentEvent::Reading => agent.last_reading = Some(now.time),
            AgentEvent::Heartbeat => agent.last_heartbeat = Some(now.time),
            AgentEvent::Refusal(code) => {
                (agent.last_refusal, agent.refusal_code) = (Some(now.time), Some(code.into()))
            }
        }
    }

    pub fn all(&self) -> HashMap<u64, Agent> {
        self.0.lock().clone()
    }

    /// Makes room by forgetting those that have done nothing for a day.
    pub fn sweep(&self, now: Time) {
        let mut agents = self.0.lock();
        if agents.len() >= MAX_AGENTS / 2 {
            agents.retain(|_, agent| {
                now.since(agent.last_accepted().max(agent.last_refusal).unwrap_or_default()).as_secs()
                    < 86_400
            });
        }
    }
}
