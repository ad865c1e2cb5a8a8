//! Telling the store how this box is doing.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::report::Status;
use crate::auth::policy::bucket::{Allowance, Bucket};
use crate::auth::records::fleet::{AgentCounts, Backlog, Report};
use crate::base::clock::uptime;
use crate::base::warning::{Warning, WarningKey};
use crate::gateway::activity::agents::AgentState;
use crate::gateway::config::auth_store::FeedConfig;
use crate::gateway::replica::Source;
use crate::gateway::state::Gateway;

const LOOK_INTERVAL: Duration = Duration::from_secs(4);
const HOUR: Duration = Duration::from_secs(3600);

struct Gathered {
    report: Report,
    faults: BTreeSet<WarningKey>,
}

pub async fn run(gateway: Arc<Gateway>) {
    let mut last: Option<(Gathered, Duration)> = None;
    let mut reloads = gateway.reloaded.subscribe();
    let budget = Bucket::new();
    // Soon after the start, but after the first sync.
    let mut pause = Duration::from_secs(1);
    loop {
        // A reload may name another store, or end a long pause.
        let _ = tokio::time::timeout(std::mem::replace(&mut pause, LOOK_INTERVAL), reloads.changed()).await;
        let Some(settings) = store_in_touch(&gateway) else {
            // The store may have been replaced or restored meanwhile.
            last = None;
            if matches!(gateway.snapshot.load().records, Source::File(_)) {
                pause = 2 * LOOK_INTERVAL;
            }
            continue;
        };
        let Some(gathered) = gather(&gateway).await else { continue };
        let report = &gathered.report;
        let now = uptime();
        let is_due = last.as_ref().is_none_or(|(last, at)| {
            has_changed(last, &gathered) || now >= *at + interval(&settings, report)
        });
        // A fault that comes and goes must not use up a metered link.
        if !is_due || settings.is_metered && budget.take(&Allowance::one_each(HOUR / 4, 20), now).is_err() {
            continue;
        }
        match settings.post("report", report).await {
            Some(200..300) => last = Some((gathered, now)),
            // A store that runs 0.1, or a feed that is not a store's.
            Some(404 | 405 | 501) => pause = HOUR,
            _ => {}
        }
    }
}

/// Lets the store show this box as offline at once.
pub async fn report_stopping(gateway: &Arc<Gateway>) {
    if let Some(settings) = store_in_touch(gateway)
        && let Some(Gathered { report, .. }) = gather(gateway).await
    {
        let report = Report { is_stopping: true, ..report };
        let _ = tokio::time::timeout(Duration::from_secs(1), settings.post("report", &report)).await;
    }
}

fn store_in_touch(gateway: &Gateway) -> Option<Arc<FeedConfig>> {
    match &gateway.snapshot.load().records {
        Source::Feed(settings, replica) if replica.sync.load().in_touch && !settings.is_file() => {
            Some(settings.clone())
        }
        _ => None,
    }
}

fn interval(settings: &FeedConfig, report: &Report) -> Duration {
    let is_quiet = report.faults.is_empty() && report.backlog.count == 0;
    match (settings.is_metered, is_quiet) {
        (false, false) => HOUR / 120,
        (false, true) => HOUR / 6,
        (true, false) => HOUR / 2,
        (true, true) => 6 * HOUR,
    }
}

/// A fault whose numbers have moved on is still the same fault.
fn has_changed(
    Gathered { report: last, faults: last_faults }: &Gathered,
    Gathered { report, faults }: &Gathered,
) -> bool {
    last_faults != faults
        || last.limits != report.limits
        || last.backlog.count > 0 && report.backlog.count == 0
        || (last.agents.in_trouble == 0) != (report.agents.in_trouble == 0)
}

async fn gather(gateway: &Arc<Gateway>) -> Option<Gathered> {
    let boil_down = |status: Status| {
        let faults = status.warnings.iter().filter(|warning| warning.is_fault).map(Warning::key).collect();
        Gathered { faults, report: report_of(status) }
    };
    Status::read(gateway.clone(), boil_down).await.ok()
}

fn report_of(status: Status) -> Report {
    let stats = &status.spool.stats;
    let count = |is_counted: fn(AgentState) -> bool| {
        status.agents.iter().filter(|agent| agent.is_key && is_counted(agent.state)).count()
    };
    let mut report = Report {
        agents: AgentCounts {
            active: count(|state| state == AgentState::Active),
            in_trouble: count(AgentState::is_trouble),
        },
        version: status.version,
        faults: status
            .warnings
            .into_iter()
            .filter(|warning| warning.is_fault)
            .map(|warning| warning.state)
            .collect(),
        backlog: Backlog {
            count: stats.queued,
            bytes: stats.bytes,
            age_seconds: status.spool.oldest_age_seconds.unwrap_or(0),
        },
        dead_letters: stats.dead,
        certificate_expires_at: status.certificates.iter().map(|certificate| certificate.expires_at).min(),
        limits: status.central_limits,
        is_stopping: false,
    };
    report.cut_short();
    report
}
