//! Gathering the gateway's state at one moment.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use tokio::task::{JoinError, spawn_blocking};

use super::advice::meaning_and_cure;
use super::diagnosis::AgentFacts;
use super::report::{
    CertificateStatus, Closeness, FailingClient, IssuerStatus, LimitStatus, LockoutStatus, RecordsStatus,
    SpoolStatus, Status, UpstreamStatus, VerifyStatus,
};
use crate::auth::identity::issuer::Issuer;
use crate::auth::policy::limiter::{BudgetKey, Limiter};
use crate::base::clock::{Moment, Time};
use crate::base::heap;
use crate::base::text::host_name;
use crate::gateway::activity::agents::{self, Agent};
use crate::gateway::replica::Source;
use crate::gateway::replica::self_check::SelfCheck;
use crate::gateway::state::Gateway;
use crate::gateway::state::snapshot::Snapshot;
use crate::net::bytes;
use crate::net::server::handshakes;
use crate::net::tls::site_ca;

impl Status {
    /// Makes a status, boils it down and frees it, all on a spare thread. With many agents that is slow, and would leave
    /// a lasting thread's heap in pieces.
    pub async fn read<T: Send + 'static>(
        gateway: Arc<Gateway>,
        boil_down: impl FnOnce(Self) -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        spawn_blocking(move || {
            let gist = boil_down(Self::of(&gateway));
            // A status is read every few seconds, so the routine trim alone would never win its memory back.
            heap::trim();
            gist
        })
        .await
    }

    /// Blocks, since it reads certificates.
    fn of(gateway: &Gateway) -> Self {
        let now = gateway.clock.moment();
        let snapshot = gateway.snapshot.load_full();
        let config = &snapshot.config;
        let stats = gateway.spool.stats_with_forecasts(&config.spool);
        let mut history = gateway.traffic.history();
        history.push(gateway.sample(now.time, &stats));
        let seen = gateway.agents.all();
        let uptime = now.uptime.saturating_sub(gateway.started);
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
        let is_down = snapshot.upstreams.0.iter().any(|upstream| upstream.link.problem().is_some());
        let is_in_an_outage = stats.queued > 0 && (is_down || !stats.held.is_empty());
        let disk = gateway.disk_writer.problems();
        let handshakes = &gateway.connections.handshakes;
        let mut status = Self {
            version: env!("CARGO_PKG_VERSION").into(),
            name: name(&snapshot.records),
            bytes: bytes::totals(),
            central_limits: snapshot.central_limits.clone(),
            awaits_reload: gateway.awaits_reload(),
            awaiting_restart: gateway.awaiting_restart(),
            refusal_help: BTreeMap::new(),
            now: now.time,
            uptime_seconds: uptime.as_secs(),
            not_ready: gateway.readiness().err(),
            warnings: Vec::new(),
            connections: gateway.connections.open(),
            upstreams: snapshot
                .upstreams
                .0
                .iter()
                .map(|upstream| UpstreamStatus {
                    name: upstream.config.name.to_string(),
                    url: upstream.config.url.to_string(),
                    problem: upstream.link.problem(),
                    refused_gzip: upstream.gzip.refusal().map(u16::from),
                })
                .collect(),
            refusing_routes: gateway.refusing_routes.all(now.uptime),
            records: RecordsStatus {
                disk_problem: disk.copy,
                outdated_copy_remains: disk.outdated_copy_remains,
                ..records(&snapshot.records, now)
            },
            verify: snapshot.verifier.as_ref().map(|verifier| VerifyStatus {
                remembered: verifier.keys().len(),
                problem: verifier.problem(),
                disk_problem: verifier.disk_problem(),
            }),
            issuers: snapshot.issuers.all.iter().map(|own| issuer(own, now)).collect(),
            spool: SpoolStatus {
                max_bytes: config.spool.max_size.0,
                oldest_age_seconds: stats.oldest.map(|oldest| now.time.since(oldest).as_secs()),
                seconds_until_full: stats.seconds_of_room.filter(|_| is_in_an_outage),
                stats,
            },
            certificates: config.certificate_files.iter().filter_map(certificate).collect(),
            clock_drift_seconds: Time::system().secs() - now.time.secs(),
            clock_problem: disk.clock,
            doubts: gateway.doubts(),
            lockouts: gateway
                .lockout
                .locked(&config.lockout, now.uptime)
                .into_iter()
                .take(100)
                .map(lockout)
                .collect(),
            failed_handshakes: handshakes
                .by_cause()
                .into_iter()
                .map(|(cause, count)| (cause.into(), count))
                .collect(),
            failing_clients: handshakes.sources().iter().map(|source| failing_client(source, now)).collect(),
            unapplied: gateway.unapplied(),
            refusals: gateway
                .traffic
                .totals()
                .refused
                .into_iter()
                .map(|(code, count)| (code.into(), count))
                .collect(),
            limits: snapshot.limiters.0.iter().map(|own| limit(own, &seen)).collect(),
            agents: all_agents(gateway, &snapshot, seen, now),
            history,
        };
        for code in status.refusals.keys() {
            let (meaning, cure) = meaning_and_cure(code);
            status.refusal_help.insert(code.clone(), format!("{meaning} {cure}"));
        }
        status.warnings = super::warnings::of(&status);
        gateway.onsets.lock().stamp(&mut status.warnings, now);
        status
    }
}

fn failing_client(source: &handshakes::Source, now: Moment) -> FailingClient {
    FailingClient {
        address: source.address,
        cause: source.trouble.cause.into(),
        what: source.trouble.what.into(),
        cure: source.trouble.cure.into(),
        count: source.count,
        seconds_ago: now.uptime.saturating_sub(source.last).as_secs(),
    }
}

fn records(source: &Source, now: Moment) -> RecordsStatus {
    let tables = source.tables();
    let status = RecordsStatus {
        keys: tables.key_count(),
        bad_records: tables.bad_records().len(),
        ..RecordsStatus::default()
    };
    let Source::Feed(settings, replica) = source else { return status };
    let sync = replica.sync.load();
    let mut left_behind = BTreeMap::new();
    for tenant in replica.left_behind.load().values() {
        *left_behind.entry(tenant.to_string()).or_default() += 1;
    }
    RecordsStatus {
        store: Some(settings.name.clone()),
        sync_age_seconds: sync.synced.map(|synced| now.since(synced).as_secs()),
        max_stale_seconds: Some(settings.max_stale.as_secs()),
        problem: sync.problem.clone(),
        mirror_fault: sync.mirror_fault.clone(),
        serves_from_former_file: source.serves_from_former_file(),
        left_behind,
        differences: sync.differences,
        still_differ: matches!(sync.self_check, SelfCheck::Differs { .. }),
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

fn limit(limiter @ Limiter { limit, .. }: &Limiter, seen: &HashMap<u64, Agent>) -> LimitStatus {
    let closeness = |(key, peak_percent, exceeded)| {
        let who = match key {
            BudgetKey::Credential(holder) => {
                seen.get(&holder).map_or("an unlisted caller".into(), |agent| agent.id.to_string())
            }
            BudgetKey::Address(address) => address.to_string(),
            BudgetKey::Tenant(tenant) => tenant.to_string(),
            BudgetKey::Everyone => "everyone together".into(),
        };
        Closeness { who, peak_percent, exceeded }
    };
    let closest = limiter.closest(5).into_iter().map(closeness).collect();
    LimitStatus {
        name: limit.name.to_string(),
        rate: limit.rate.to_string(),
        burst: limit.allowance.burst(),
        per: Some(limit.per),
        is_central: limit.is_central,
        dry_run: limit.dry_run,
        exceeded: limiter.exceeded(),
        closest,
    }
}

fn all_agents(
    gateway: &Gateway,
    snapshot: &Snapshot,
    agents: HashMap<u64, Agent>,
    now: Moment,
) -> Vec<Agent> {
    let tables = snapshot.records.tables();
    let can_list = tables.key_count() <= agents::MAX_AGENTS as u64;
    // Where there are too many to list, only the keys of agents that have been here.
    let keys = tables.callers().filter(|caller| can_list || agents.contains_key(&caller.holder));
    let facts = AgentFacts {
        keys: (!snapshot.records.has_never_synced()).then(|| keys.collect()),
        agents,
        expects_every_key: matches!(snapshot.records, Source::File(_)),
        served_tenants: tables
            .tenants()
            .into_iter()
            .filter(|tenant| !tenant.suspended && tenant.is_paid_up(now.time))
            .map(|tenant| tenant.id)
            .collect(),
        vouched_ends: snapshot.verifier.iter().flat_map(|verifier| verifier.keys_ending_soon()).collect(),
        strays: gateway.agents.strays.all(),
        failed_handshakes: gateway.connections.handshakes.sources(),
        silent_after: snapshot.config.admin_access.silent_after,
        downtime: gateway.agents.downtime,
        now,
    };
    facts.diagnose()
}

fn name(source: &Source) -> String {
    let Source::Feed(_, replica) = source else { return host_name() };
    replica.sync.load().gateway_name.clone().unwrap_or_else(host_name)
}
