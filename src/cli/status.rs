use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::config_path::ConfigPath;
use super::output::{self, harmless, say};
use super::store_client::Client;
use super::store_flags::StoreFlags;
use crate::base::settings::units::{Size, roughly};
use crate::gateway::admin::control::{self, Command};
use crate::gateway::admin::report::Status;
use crate::store::mirror::Health;
use crate::store::{GatewayState, ShownGateway, ShownHealth};

fn not_running(config: &Path) -> String {
    let config = config.display();
    format!(
        "no gateway is running with {config}, so agents cannot connect; see `systemctl status tollgate` and `tollgate doctor`"
    )
}

pub fn ask(config: &Path) -> Result<Status> {
    control::ask(config, &Command::Status)?.with_context(|| not_running(config))
}

pub async fn run(path: &ConfigPath, json: bool) -> Result<()> {
    let config = &path.of_either();
    if crate::store::config::is_for_a_store(config) {
        return of_store(&StoreFlags::default().require(path)?, json).await;
    }
    let status = ask(config)?;
    if json {
        output::json(&status)?;
    } else {
        lines(&status)
            .into_iter()
            .try_for_each(|(title, text)| say(format!("{title:12}{}", harmless(&text))))?;
        for warning in &status.warnings {
            let mark = if warning.is_fault { "FAULT " } else { "NOTICE" };
            let since = warning.since.filter(|_| warning.is_fault).map(|since| format!(" (Since {since}.)"));
            let since = since.unwrap_or_default();
            say(format!(
                "\n{mark} {}{since}\n       {}\n       {}",
                harmless(&warning.state),
                harmless(&warning.consequence),
                warning.next_step
            ))?;
        }
    }
    ensure!(status.warnings.iter().all(|warning| !warning.is_fault), "the gateway has faults");
    Ok(())
}

async fn of_store(store: &Client, json: bool) -> Result<()> {
    let shown: Option<ShownHealth> = store.get(&["mirror"], &[("remarks", Some("true"))]).await?;
    let mirror = shown.as_ref().map(|shown| &shown.health);
    let boxes: Vec<ShownGateway> = store.list(&["gateways"], None).await?;
    let count =
        |state: GatewayState| (state.name(), boxes.iter().filter(|one| one.state == Some(state)).count());
    if json {
        let warnings = Vec::from_iter(mirror.and_then(Health::warning));
        output::json(
            &serde_json::json!({ "mirror": shown, "boxes": BTreeMap::from(GatewayState::ALL.map(count)), "warnings": warnings }),
        )?;
    } else {
        say(format!("{:12}running at {}", "Store", store.url))?;
        say(format!(
            "{:12}{}",
            "Boxes",
            GatewayState::ALL.map(count).map(|(state, count)| format!("{count} {state}")).join(", ")
        ))?;
        if let Some(ShownHealth { health, remarks }) = &shown {
            let state = health
                .failure
                .clone()
                .or(health.fault())
                .map_or("works".into(), |why| format!("FAULT: {why}"));
            say(format!("{:12}{}; bad rows: {}", "Mirror", harmless(&state), health.bad_rows))?;
            health
                .problems
                .iter()
                .chain(remarks)
                .try_for_each(|problem| say(format!("{:12}{}", "", harmless(problem))))?;
        }
    }
    ensure!(mirror.is_none_or(|health| health.fault().is_none()), "the store has faults");
    Ok(())
}

pub fn unlock(config: &Path, address: IpAddr) -> Result<()> {
    let was_locked: bool =
        control::ask(config, &Command::Unlock(address))?.with_context(|| not_running(config))?;
    say(if was_locked {
        format!("Lifted the lockout of {address}.")
    } else {
        format!("{address} was not locked out.")
    })
}

fn lines(status: &Status) -> Vec<(&'static str, String)> {
    let about = |seconds| roughly(Duration::from_secs(seconds));
    let records = &status.records;
    let spool = &status.spool;
    let mut lines = vec![(
        "Gateway",
        format!(
            "{}, version {}, up {}, connections: {}",
            status.name,
            status.version,
            about(status.uptime_seconds),
            status.connections
        ),
    )];
    let link = |problem: &Option<String>| if problem.is_some() { "DOWN" } else { "up" };
    lines.extend(
        status
            .upstreams
            .iter()
            .map(|upstream| ("Link", format!("{} is {}", upstream.url, link(&upstream.problem)))),
    );
    let source = match (&records.store, records.sync_age_seconds) {
        (None, _) => "from a file".into(),
        (Some(store), None) => format!("never synced with {store}"),
        (Some(store), Some(age)) => format!("synced with {store} {} ago", about(age)),
    };
    lines.push(("Records", format!("{source}; keys: {}", records.keys)));
    if let Some(verify) = &status.verify {
        lines.push(("Verified", format!("keys that the cloud has vouched for: {}", verify.remembered)));
    }
    for issuer in &status.issuers {
        let keys =
            issuer.signing_keys.map_or("opaque tokens".into(), |count| format!("signing keys: {count}"));
        lines.push((
            "Issuer",
            format!(
                "{}; {keys}{}",
                issuer.name,
                issuer.age_seconds.map(|age| format!(", fetched {} ago", about(age))).unwrap_or_default()
            ),
        ));
    }
    let times = [
        ("the oldest is from", spool.oldest_age_seconds, " ago"),
        ("full in about", spool.seconds_until_full, ""),
        (
            "in an outage it would last about",
            spool.stats.seconds_of_room.filter(|_| spool.seconds_until_full.is_none()),
            "",
        ),
        ("drained in about", spool.stats.seconds_until_drained, ""),
    ];
    let times: String = times
        .into_iter()
        .filter_map(|(before, seconds, after)| Some(format!("; {before} {}{after}", about(seconds?))))
        .collect();
    lines.push((
        "Backlog",
        format!(
            "{} queued, {} dead, {} of {}{times}",
            spool.stats.queued,
            spool.stats.dead,
            Size(spool.stats.bytes),
            Size(spool.max_bytes)
        ),
    ));
    lines.extend(
        spool
            .stats
            .bytes_written_per_day
            .map(|bytes| ("Flash", format!("about {} is written a day", Size(bytes)))),
    );
    lines.extend(status.certificates.iter().map(|certificate| {
        ("Certificate", format!("{} is valid until {}", certificate.file, certificate.expires_at))
    }));
    lines.push((
        "Clock",
        format!(
            "{}; the system clock differs by {}",
            status.now.whole_secs(),
            about(status.clock_drift_seconds.unsigned_abs())
        ),
    ));
    lines.push((
        "Agents",
        format!(
            "{}, of which {} in trouble and {} silent; `tollgate agents` lists them",
            status.agents.len(),
            status.agents.iter().filter(|agent| agent.state.is_trouble()).count(),
            status.agents.iter().filter(|agent| agent.silent).count()
        ),
    ));
    if let Some(revision) = status.central_limits.revision {
        lines.push(("Limits", format!("central, at revision {revision}")));
    }
    for limit in status.limits.iter().filter(|limit| limit.dry_run) {
        lines.push((
            "Dry run",
            format!("{} at {} would have refused {}", limit.name, limit.rate, limit.exceeded),
        ));
    }
    for (purpose, bytes) in status.bytes.iter().filter(|(_, bytes)| bytes.sent > 0) {
        lines.push((
            "Bytes",
            format!("{purpose}: about {} sent, {} received", Size(bytes.sent), Size(bytes.received)),
        ));
    }
    let refusals: Vec<_> = status.refusals.iter().map(|(code, count)| format!("{code} {count}")).collect();
    lines.push(("Refused", if refusals.is_empty() { "nothing".into() } else { refusals.join(", ") }));
    lines.push(("Lockouts", status.lockouts.len().to_string()));
    lines
}
