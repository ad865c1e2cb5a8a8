//! The gateway's state at one moment: what `status`, the page and the metrics all show.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use super::warnings::Warning;
use crate::auth::identity::issuers::Issuer;
use crate::auth::policy::limits::{Limit, Spender};
use crate::base::clock::{Moment, Time};
use crate::gateway::activity::agents::{self, Agent};
use crate::gateway::activity::traffic::Sample;
use crate::gateway::config::Config;
use crate::gateway::replica::Source;
use crate::gateway::{Gateway, spool};
use crate::net::tls::site_ca;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub now: Time,
    pub uptime_seconds: u64,
    /// Why the gateway cannot judge requests, if it cannot.
    pub not_ready: Option<String>,
    pub warnings: Vec<Warning>,
    pub connections: usize,
    pub upstreams: Vec<UpstreamStatus>,
    pub records: RecordsStatus,
    pub issuers: Vec<IssuerStatus>,
    pub spool: SpoolStatus,
    pub certificates: Vec<CertificateStatus>,
    /// How far the system clock is ahead of the gateway's own.
    pub clock_drift_seconds: i64,
    pub lockouts: Vec<LockoutStatus>,
    /// Files whose last change could not be used, and a reload that failed.
    pub unapplied: Vec<String>,
    pub refusals: BTreeMap<String, u64>,
    pub limits: Vec<LimitStatus>,
    pub agents: Vec<Agent>,
    pub history: Vec<Sample>,
}

#[derive(Serialize, Deserialize)]
pub struct UpstreamStatus {
    pub name: String,
    pub url: String,
    pub problem: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct RecordsStatus {
    /// Absent for a records file.
    pub store: Option<String>,
    pub keys: u64,
    pub bad_records: usize,
    pub sync_age_seconds: Option<u64>,
    pub max_stale_seconds: Option<u64>,
    pub problem: Option<String>,
    pub disk_problem: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct IssuerStatus {
    pub name: String,
    pub signing_keys: Option<usize>,
    pub age_seconds: Option<u64>,
    pub problem: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct SpoolStatus {
    #[serde(flatten)]
    pub stats: spool::Stats,
    pub max_bytes: u64,
    pub oldest_age_seconds: Option<u64>,
    /// At the rate at which it has lately grown.
    pub seconds_until_full: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct CertificateStatus {
    pub file: String,
    pub expires_at: Time,
}

#[derive(Serialize, Deserialize)]
pub struct LockoutStatus {
    pub address: IpAddr,
    pub cause: String,
    pub seconds_left: u64,
}

#[derive(Serialize, Deserialize)]
pub struct LimitStatus {
    pub name: String,
    pub dry_run: bool,
    /// Requests that it refused, or would have.
    pub exceeded: u64,
    pub closest: Vec<Closeness>,
}

#[derive(Serialize, Deserialize)]
pub struct Closeness {
    pub who: String,
    /// The most of its burst that it has used at once.
    pub peak_percent: u32,
    pub exceeded: u32,
}

impl Status {
    /// Blocks, since it reads certificates.
    pub fn of(gateway: &Gateway) -> Self {
        let (shared, now) = (&gateway.shared, gateway.shared.clock.moment());
        let (config, stats) = (shared.config.load_full(), shared.spool.stats());
        let mut history = shared.traffic.history();
        history.push(shared.traffic.sample(now.time, stats.queued, stats.bytes));
        let (seen, uptime) = (shared.agents.all(), now.uptime.saturating_sub(gateway.started));
        let certificate = |file: &std::path::PathBuf| {
            Some(CertificateStatus {
                file: file.display().to_string(),
                expires_at: site_ca::summary(file).ok()?.not_after,
            })
        };
        let lockout = |(address, cause, left): (_, &str, Duration)| LockoutStatus {
            address,
            cause: cause.into(),
            seconds_left: left.as_secs(),
        };
        let mut status = Self {
            version: env!("CARGO_PKG_VERSION").into(),
            now: now.time,
            uptime_seconds: uptime.as_secs(),
            not_ready: gateway.readiness().err(),
            warnings: Vec::new(),
            connections: gateway.connections.open(),
            upstreams: (config.upstreams.iter())
                .map(|upstream| UpstreamStatus {
                    name: upstream.name.to_string(),
                    url: upstream.url.to_string(),
                    problem: upstream.breaker.problem(),
                })
                .collect(),
            records: RecordsStatus {
                disk_problem: gateway.keeper.problem(),
                ..records(&config.records, now)
            },
            issuers: config.issuers.all.iter().map(|own| issuer(own, now)).collect(),
            spool: SpoolStatus {
                max_bytes: config.spool.max_size.0,
                oldest_age_seconds: stats.oldest.map(|oldest| now.time.since(oldest).as_secs()),
                seconds_until_full: until_full(&history, config.spool.max_size.0),
                stats,
            },
            certificates: config.certificate_files.iter().filter_map(certificate).collect(),
            clock_drift_seconds: Time::system().secs() - now.time.secs(),
            lockouts: shared.lockout.locked(now.uptime).into_iter().take(100).map(lockout).collect(),
            unapplied: gateway.unapplied(),
            refusals: shared
                .traffic
                .totals()
                .refused
                .into_iter()
                .map(|(code, count)| (code.into(), count))
                .collect(),
            limits: config.limits.iter().map(|own| limit(own, &seen)).collect(),
            agents: all_agents(&config, seen, now, uptime),
            history,
        };
        status.warnings = super::warnings::of(&status);
        status
    }
}

fn records(source: &Source, now: Moment) -> RecordsStatus {
    let tables = source.tables();
    let status = RecordsStatus {
        keys: tables.key_count(),
        bad_records: tables.doubts().len(),
        ..RecordsStatus::default()
    };
    let Source::Feed(settings, replica) = source else { return status };
    let link = replica.link.load();
    RecordsStatus {
        store: Some(settings.name.clone()),
        sync_age_seconds: link.synced.map(|synced| now.since(synced).as_secs()),
        max_stale_seconds: Some(settings.max_stale.as_secs()),
        problem: link.problem.clone(),
        ..status
    }
}

fn issuer(issuer: &Issuer, now: Moment) -> IssuerStatus {
    let lookup_problem = || issuer.introspector.as_ref()?.state.problem.lock().clone();
    IssuerStatus {
        name: issuer.rules.name.to_string(),
        signing_keys: issuer.keys.as_ref().map(|keys| keys.current(now).map_or(0, |keys| keys.0.len())),
        age_seconds: issuer
            .jwks()
            .and_then(|jwks| jwks.cache.fetched.load_full())
            .map(|fetched| now.since(fetched.at).as_secs()),
        problem: issuer.jwks().and_then(|jwks| jwks.cache.problem.lock().clone()).or_else(lookup_problem),
    }
}

/// Goes by the last ten minutes, or by the time since the backlog last shrank.
fn until_full(history: &[Sample], max_bytes: u64) -> Option<u64> {
    let growing = history
        .windows(2)
        .rev()
        .take(60)
        .take_while(|pair| pair[0].backlog_bytes <= pair[1].backlog_bytes && pair[1].backlog > 0);
    let (first, last) = (growing.last()?[0], history.last()?);
    let growth =
        (last.backlog_bytes - first.backlog_bytes) as f64 / last.at.since(first.at).as_secs_f64().max(1.0);
    (growth > 0.0).then(|| (max_bytes.saturating_sub(last.backlog_bytes) as f64 / growth) as u64)
}

fn limit(limit: &Limit, seen: &HashMap<u64, Agent>) -> LimitStatus {
    let closeness = |(spender, peak_percent, exceeded)| {
        let who = match spender {
            Spender::Credential(holder) => {
                seen.get(&holder).map_or("an unlisted caller".into(), |agent| agent.id.clone())
            }
            Spender::Address(address) => address.to_string(),
            Spender::Tenant(tenant) => tenant.to_string(),
            Spender::Everyone => "everyone together".into(),
        };
        Closeness { who, peak_percent, exceeded }
    };
    let closest = limit.budgets.closest(5).into_iter().map(closeness).collect();
    LimitStatus {
        name: limit.name.to_string(),
        dry_run: limit.dry_run,
        exceeded: limit.budgets.exceeded.load(Relaxed),
        closest,
    }
}

/// Those that have called, and on a box with few enough keys, those that have not. Silent ones first.
fn all_agents(config: &Config, mut agents: HashMap<u64, Agent>, now: Moment, uptime: Duration) -> Vec<Agent> {
    let tables = config.records.tables();
    let mut retired = std::collections::HashSet::new();
    for caller in (tables.key_count() <= agents::MOST as u64).then(|| tables.callers()).into_iter().flatten()
    {
        if caller.revoked || caller.expires_at.is_some_and(|end| end <= now.time) {
            retired.insert(caller.holder);
        } else if caller.is_api_key() {
            agents.entry(caller.holder).or_insert_with(|| Agent::new(&caller));
        }
    }
    let silent_after = config.admin_access.silent_after;
    let mark = |(holder, agent): (u64, Agent)| {
        let quiet_for = agent.last_accepted().map_or(uptime, |last| now.time.since(last));
        Agent { silent: agent.is_key && !retired.contains(&holder) && quiet_for > silent_after, ..agent }
    };
    let mut agents: Vec<_> = agents.into_iter().map(mark).collect();
    agents.sort_by(|a, b| (!a.silent, !a.is_key, &a.id).cmp(&(!b.silent, !b.is_key, &b.id)));
    agents
}
