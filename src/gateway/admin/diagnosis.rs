//! Each agent's state, and for one in trouble the cause and the cure. No I/O.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::advice::meaning_and_cure;
use crate::auth::policy::caller::Caller;
use crate::base::clock::{Moment, Time};
use crate::base::name::Name;
use crate::base::text::natural_order;
use crate::gateway::activity::agents::{Agent, AgentState};
use crate::gateway::activity::strays::Stray;
use crate::gateway::verify::ID_PREFIX;
use crate::net::server::handshakes::Source;

/// A failure this old no longer explains an agent's silence.
const RECENT: Duration = Duration::from_secs(900);
/// Time enough to walk to a sensor.
const NOTICE_PERIOD: Duration = Duration::from_secs(7 * 86_400);

pub struct AgentFacts {
    /// Those that have called, by holder.
    pub agents: HashMap<u64, Agent>,
    /// The keys on this box, or `None` if there are too many to list.
    pub keys: Option<Vec<Arc<Caller>>>,
    /// False with a store, whose keys may be for the tenant's other boxes.
    pub expects_every_key: bool,
    pub served_tenants: HashSet<Name>,
    /// When keys that only the cloud knows end, for those that soon do.
    pub vouched_ends: HashMap<Name, Time>,
    pub strays: Vec<Stray>,
    pub failed_handshakes: Vec<Source>,
    pub silent_after: Duration,
    pub downtime: (Time, Time),
    pub now: Moment,
}

impl AgentFacts {
    /// Those in trouble come first.
    pub fn diagnose(mut self) -> Vec<Agent> {
        let retired = self.add_keys();
        for stray in std::mem::take(&mut self.strays).iter().rev() {
            self.attribute(stray);
        }
        let mut agents = std::mem::take(&mut self.agents);
        let ending = self.keys_ending_soon();
        for (holder, agent) in &mut agents {
            self.judge(agent, retired.contains(holder));
            warn_ahead(agent, &ending);
        }
        for source in
            self.failed_handshakes.iter().rev().filter(|source| self.now.uptime < source.last + RECENT)
        {
            let [first, last] = [source.first, source.last]
                .map(|at| self.now.time.earlier_by(self.now.uptime.saturating_sub(at)));
            if let Some(agent) = last_seen_at(&mut agents, source.address, first, last) {
                agent.state = AgentState::CannotConnect;
                let (address, what) = (source.address, source.trouble.what);
                agent.cause = Some(format!("Connections from its address, {address}, fail: {what}.").into());
                agent.cure = Some(source.trouble.cure.into());
            }
        }
        let mut agents: Vec<_> = agents.into_values().collect();
        agents.sort_by_cached_key(|agent| {
            (!agent.is_key, agent.state, natural_order(agent.name.as_ref().unwrap_or(&agent.id)))
        });
        agents
    }

    /// Returns the holders that have no working key.
    fn add_keys(&mut self) -> HashSet<u64> {
        let Some(keys) = &mut self.keys else { return HashSet::new() };
        let mut retired: HashSet<_> =
            self.agents.keys().copied().filter(|holder| !Caller::is_vouched_holder(*holder)).collect();
        // An agent's newest key has the last word.
        keys.sort_by_key(|caller| caller.grant.former_ids.len());
        for caller in keys.iter() {
            if caller.is_api_key()
                && !caller.revoked
                && caller.expires_at.is_none_or(|end| self.now.time < end)
            {
                retired.remove(&caller.holder);
                self.agents.entry(caller.holder).or_default().describe(caller);
            }
        }
        retired
    }

    /// By id, each with its end and its successor.
    fn keys_ending_soon(&self) -> HashMap<&str, (Time, Option<&Name>)> {
        let now = self.now.time;
        let vouched = self.vouched_ends.iter().map(|(id, end)| (&**id, (*end, None)));
        let on_record = self.keys.iter().flatten().filter(|caller| !caller.revoked).filter_map(|caller| {
            let successor = caller.grant.successor.as_ref();
            let end = caller.expires_at.filter(|end| successor.is_some() || *end < now + NOTICE_PERIOD)?;
            Some((caller.key_id.as_deref()?, (end, successor)))
        });
        vouched.chain(on_record).filter(|(_, (end, _))| now < *end).collect()
    }

    fn attribute(&mut self, stray: &Stray) {
        let starts_alike = |caller: &&Arc<Caller>| {
            caller
                .prefix
                .as_ref()
                .is_some_and(|prefix| prefix.len() >= 4 && stray.key_start.starts_with(prefix.as_bytes()))
        };
        let owners: HashSet<_> =
            self.keys.iter().flatten().filter(starts_alike).map(|caller| caller.holder).collect();
        let is_unknown_key = ["invalid_key", "locked_out"].contains(&stray.code);
        if let [holder] = Vec::from_iter(owners)[..]
            && let Some(agent) = self
                .agents
                .get_mut(&holder)
                .filter(|agent| is_unknown_key && agent.last_seen() <= Some(stray.last))
        {
            let detail = format!(
                "A key that starts like its own, but is cut short or mistyped, comes from {}.",
                stray.address
            );
            return agent.note_refusal(stray.last, "invalid_key", detail);
        }
        if let Some(agent) = last_seen_at(&mut self.agents, stray.address, stray.first, stray.last)
            && agent.last_refusal <= agent.last_accepted()
        {
            let detail =
                format!("Requests from its address, {}, are refused. {}", stray.address, stray.detail);
            agent.note_refusal(stray.last, stray.code, detail);
        }
    }

    fn judge(&self, agent: &mut Agent, is_retired: bool) {
        let now = self.now.time;
        let (stopped, started) = self.downtime;
        let quiet_for = match agent.last_accepted() {
            Some(last) if last <= stopped => stopped.since(last) + now.since(started),
            last => now.since(last.unwrap_or(started)),
        };
        let is_expected = agent.last_seen().is_some() || self.expects_every_key;
        agent.silent = agent.is_key && !is_retired && is_expected && quiet_for > self.silent_after;
        // Its heartbeats may pass while its readings do not.
        let was_for_its_tenant =
            matches!(agent.refusal_code.as_deref(), Some("payment_required" | "tenant_suspended"));
        let is_mended =
            was_for_its_tenant && agent.tenant.as_deref().is_some_and(|id| self.served_tenants.contains(id));
        let is_refused = agent.last_refusal.filter(|_| !is_mended).is_some_and(|at| {
            Some(at) >= agent.last_reading
                && (now.since(at) < RECENT || agent.silent && Some(at) >= agent.last_heartbeat)
        });
        agent.state = match agent.last_seen() {
            _ if is_refused => AgentState::Refused,
            Some(_) if agent.silent => AgentState::Silent,
            _ if is_retired && agent.is_key => AgentState::Retired,
            Some(_) => AgentState::Active,
            None => AgentState::NotSeen,
        };
        if is_refused {
            let code = agent.refusal_code.as_deref().unwrap_or_default();
            agent.cause = agent.refusal_detail.clone();
            agent.cure = Some(meaning_and_cure(code).1.into());
        } else if agent.silent {
            agent.cause = Some("Nothing has come from it lately, not even a failed connection.".into());
            agent.cure = Some("Check its power, its network and the address that it dials.".into());
        }
    }
}

fn warn_ahead(agent: &mut Agent, ending: &HashMap<&str, (Time, Option<&Name>)>) {
    let used = agent.used_key.as_deref().filter(|_| agent.is_key && agent.state == AgentState::Active);
    let Some((id, (end, successor))) = used.and_then(|id| ending.get_key_value(id)) else { return };
    let end = end.whole_secs();
    let (cause, cure) = match successor {
        Some(new) => (
            format!("It still uses its old key, {id}, which ends at {end}."),
            format!("Give it its new key, {new}."),
        ),
        None if id.starts_with(ID_PREFIX) => (
            format!("The cloud has long not confirmed its key, which ends here at {end}."),
            "Run `tollgate doctor`.".into(),
        ),
        None => (
            format!("Its key expires at {end}."),
            format!("Extend it with `tollgate keys set {id} --expires WHEN`, or give the agent a new one."),
        ),
    };
    (agent.key_ends_at, agent.cause, agent.cure) = (Some(end), Some(cause.into()), Some(cure.into()));
}

/// The agent that failures from an address, between two times, most likely belong to. Where several share
/// the address, those that have been let in since the failures began are ruled out.
fn last_seen_at(
    agents: &mut HashMap<u64, Agent>,
    address: IpAddr,
    first: Time,
    last: Time,
) -> Option<&mut Agent> {
    let there: Vec<_> =
        agents.values_mut().filter(|agent| agent.is_key && agent.address == Some(address)).collect();
    let since = if there.len() == 1 { last } else { first };
    there
        .into_iter()
        .filter(|agent| agent.last_accepted() <= Some(since))
        .max_by_key(|agent| agent.last_seen())
}
