//! What is wrong, what follows from it, and what to do next. No I/O.

use std::time::Duration;

use super::report::Status;
use crate::base::settings::units::roughly;
use crate::base::warning::{Code, Warning};
use crate::gateway::activity::agents::{Agent, AgentState};
use crate::gateway::activity::refusing::RefusingRoute;

const DOCTOR: &str = "Run `tollgate doctor` to find the step that fails.";

const MEND_DISK: &str = "Free some disk space, or make the disk writable. Then run `tollgate doctor`.";

fn about(seconds: u64) -> String {
    roughly(Duration::from_secs(seconds))
}

pub fn of(status: &Status) -> Vec<Warning> {
    let mut warnings = Vec::new();
    links(status, &mut warnings);
    warnings.extend(status.refusing_routes.iter().take(5).map(refusing));
    key_sources(status, &mut warnings);
    spool(status, &mut warnings);
    this_box(status, &mut warnings);
    settings(status, &mut warnings);
    callers(status, &mut warnings);
    warnings.extend(status.doubts.iter().cloned());
    warnings
}

fn links(Status { not_ready, upstreams, records, issuers, .. }: &Status, warnings: &mut Vec<Warning>) {
    if let Some(why) = not_ready {
        warnings.push(Warning::new(Code::NotReady, why.clone(), "Every key and token gets 503.", DOCTOR));
    }
    for (upstream, problem) in
        upstreams.iter().filter_map(|upstream| Some((upstream, upstream.problem.as_ref()?)))
    {
        let consequence = "Requests are queued on routes that spool, and fail on all others.";
        warnings.push(
            Warning::new(
                Code::LinkDown,
                format!("The link to {} is down: {problem}.", upstream.url),
                consequence,
                DOCTOR,
            )
            .about(&upstream.name),
        );
    }
    for upstream in upstreams {
        if let Some(status) = upstream.refused_gzip {
            warnings.push(
                Warning::new(
                    Code::GzipRefused,
                    format!(
                        "{} answered {status} to a compressed request, and accepted it plain.",
                        upstream.url
                    ),
                    "Requests go uncompressed. To try again, run `tollgate reload` with no edit.",
                    &format!(
                        "Remove `compress` under [upstreams.{}], or have the cloud accept gzip.",
                        upstream.name
                    ),
                )
                .about(&upstream.name),
            );
        }
    }
    if let Some(problem) = &records.problem {
        let left = records
            .max_stale_seconds
            .zip(records.sync_age_seconds)
            .map_or(0, |(most, age)| most.saturating_sub(age));
        let consequence = if records.serves_from_former_file {
            "The store's keys and revocations do not arrive. The records file serves until then, or until a restart.".into()
        } else if left == 0 {
            "Every key and token gets 503 until the store is reached.".into()
        } else {
            format!(
                "New keys and revocations do not arrive, and the box's copy serves for {} more.",
                about(left)
            )
        };
        warnings.push(Warning::new(
            Code::StoreUnusable,
            format!("The auth store cannot be used: {problem}."),
            &consequence,
            DOCTOR,
        ));
    }
    if records.bad_records > 0 {
        let state = format!("Records in the feed that cannot be read: {}.", records.bad_records);
        warnings.push(Warning::new(Code::BadRecords,
            state,
            "The callers that they name get 503.",
            "The log names them; mend them where the feed is served, or in the database that the store mirrors.",
        ));
    }
    for issuer in issuers.iter().filter(|issuer| issuer.problem.is_some() || issuer.signing_keys == Some(0)) {
        let state = format!(
            "The issuer {} cannot be used: {}.",
            issuer.name,
            issuer.problem.as_deref().unwrap_or("it has no usable signing key")
        );
        let has_keys = issuer.signing_keys > Some(0);
        warnings.push(
            Warning::new(
                Code::IssuerUnusable,
                state,
                if has_keys {
                    "Opaque tokens, and tokens under a new key, get 503."
                } else {
                    "Its tokens get 503."
                },
                DOCTOR,
            )
            .about(&issuer.name),
        );
    }
}

fn refusing(RefusingRoute { route, count, answer }: &RefusingRoute) -> Warning {
    Warning::new(
        Code::CloudRefusesAll,
        format!("The cloud has turned away the last {count} readings on {route}. It answers {answer}."),
        "These readings are not queued, and many agents drop them.",
        "Check the upstream's `url` and the route's `rewrite`, or ask whoever runs the cloud.",
    )
    .about(route)
}

fn key_sources(Status { records, verify, .. }: &Status, warnings: &mut Vec<Warning>) {
    if records.still_differ {
        warnings.push(Warning::new(
            Code::RecordsDiffer,
            "This box's records differ from the store's, although it has fetched them all again.".into(),
            "A key may be judged wrongly, and unknown keys get 503. The box tries again once a day, and when it restarts.",
            "Check for a cache or proxy between the box and its store that changes answers, and restart the store.",
        ));
    }
    for (tenant, count) in records.left_behind.iter().take(5) {
        let state = format!(
            "Keys of the tenant `{tenant}` that were in the records file, and that the store does not send: {count}."
        );
        let next_step =
            "Import the file at the store, and enrol this box for that tenant with `tollgate gateways set`.";
        warnings.push(
            Warning::new(Code::KeysLeftBehind, state, "They get 503, and after a restart 401.", next_step)
                .about(tenant),
        );
    }
    if let Some(fault) = &records.mirror_fault {
        warnings.push(Warning::new(
            Code::MirrorFault,
            format!("The store's mirror has a fault: {fault}."),
            "Changes to keys and subscriptions in the vendor's system may not arrive, so unknown keys get 503.",
            "On the store's host, run `tollgate store sync --dry-run`.",
        ));
    }
    let Some(verify) = verify else { return };
    if let Some(problem) = &verify.problem {
        warnings.push(Warning::new(
            Code::VerifyUnusable,
            format!("The cloud cannot vouch for new keys: {problem}."),
            "New keys get 503. Those that are remembered still work.",
            "Run `tollgate doctor`. The `path` under [auth_store.verify] must refuse a wrong key with 401.",
        ));
    }
    if let Some(problem) = &verify.disk_problem {
        warnings.push(Warning::new(
            Code::VerifyNotSaved,
            format!("What the cloud says of keys cannot be saved: {problem}."),
            "After a restart offline, new keys get 503, and keys revoked since then work again.",
            MEND_DISK,
        ));
    }
}

fn spool(Status { spool, .. }: &Status, warnings: &mut Vec<Warning>) {
    let stats = &spool.stats;
    let refusing = "Agents get 503 while the cloud is out of reach, and some drop their readings.";
    if let Some(problem) = &stats.problem {
        warnings.push(Warning::new(
            Code::SpoolUnusable,
            format!("The spool cannot take requests: {problem}."),
            refusing,
            "Free some disk space, then run `tollgate doctor`.",
        ));
    }
    if stats.bytes > spool.max_bytes / 10 * 8 || stats.refused_lately {
        let state = format!(
            "The spool is {}% full, or a caller has filled its share.",
            stats.bytes * 100 / spool.max_bytes.max(1)
        );
        warnings.push(Warning::new(
            Code::SpoolFull,
            state,
            refusing,
            "Restore the link, drop dead letters, or raise `max_size` under [spool] and reload.",
        ));
    }
    if let Some(at) = stats.dropped_at {
        warnings.push(Warning::new(
            Code::RequestsDropped,
            format!(
                "The spool is full, and `drop_oldest` has deleted requests: {}, the last at {}.",
                stats.dropped,
                at.whole_secs()
            ),
            "They were acknowledged, and the cloud will never get them.",
            "Restore the link, or raise `max_size` and `max_size_per_credential` under [spool] and reload.",
        ));
    }
    for queue in &stats.held {
        let subject = queue.subject.as_deref().unwrap_or("anonymous callers");
        let (code, state, next_step) = if queue.paused {
            (
                Code::QueuePaused,
                "is paused",
                "If the key was replaced, run `tollgate spool retry --dead --subject ID --credential-file FILE`. Otherwise it resumes by itself once the cloud accepts again.",
            )
        } else {
            (
                Code::QueueBackedOff,
                "has backed off",
                "It resumes by itself. If this lasts, tell whoever runs the cloud.",
            )
        };
        warnings.push(
            Warning::new(
                code,
                format!("The queue of {subject} on {} {state}: {}.", queue.route, queue.cause),
                &format!(
                    "Requests that wait on disk: {}. One is tried again in about {}.",
                    queue.queued,
                    about(queue.seconds_until_probe)
                ),
                next_step,
            )
            .about(format!("{subject} on {}", queue.route)),
        );
    }
    if let more @ 1.. =
        (stats.paused_queues + stats.backed_off_queues).saturating_sub(stats.held.len() as u64)
    {
        warnings.push(Warning::new(
            Code::MoreQueuesHeld,
            format!("Further queues that are paused or have backed off: {more}."),
            "Their requests wait on disk.",
            "`tollgate spool list` gives the reason for each request.",
        ));
    }
    if stats.dead > 0 {
        let next_step = "See why with `tollgate spool list --dead`, then retry, export or drop them.";
        warnings.push(Warning::new(
            Code::DeadLetters,
            format!("Dead letters: {}.", stats.dead),
            "The cloud has not accepted these requests. Most are not tried again.",
            next_step,
        ));
    }
    if stats.stranded > 0 {
        let state =
            format!("Queued requests for an upstream that the config no longer has: {}.", stats.stranded);
        warnings.push(Warning::new(
            Code::StrandedRequests,
            state,
            "They wait on disk.",
            "Put the upstream back, or run `tollgate spool retry --all --upstream NAME`.",
        ));
    }
    for file in &stats.set_aside {
        let next_step =
            "If the spool's key was lost, put it back and restart; otherwise move the file off the box.";
        warnings.push(
            Warning::new(
                Code::FileSetAside,
                format!("{} was set aside.", file.display()),
                "It may hold requests that were never delivered.",
                next_step,
            )
            .about(file.display()),
        );
    }
}

fn this_box(status: &Status, warnings: &mut Vec<Warning>) {
    if let Some(problem) = &status.records.disk_problem {
        let consequence = if status.records.outdated_copy_remains {
            "The outdated copy cannot be deleted either. After a restart, keys revoked since then work again until the store is reached."
        } else {
            "After a restart, every key may get 503 until the store is reached."
        };
        warnings.push(Warning::new(
            Code::RecordsNotSaved,
            format!("The records cannot be copied to disk: {problem}."),
            consequence,
            MEND_DISK,
        ));
    }
    if let Some(problem) = &status.clock_problem {
        let consequence = "If the box restarts with a wrong clock, keys that have expired may work again.";
        warnings.push(Warning::new(
            Code::ClockNotSaved,
            format!("The time cannot be saved: {problem}."),
            consequence,
            MEND_DISK,
        ));
    }
    for change in &status.unapplied {
        warnings.push(
            Warning::new(
                Code::ChangeNotApplied,
                change.problem.clone(),
                "What was loaded before still serves, and a restart may fail.",
                "Run `tollgate check`, and mend what it names.",
            )
            .about(&change.about),
        );
    }
    for certificate in &status.certificates {
        let (code, state) = match certificate.expires_at.since(status.now).as_secs() {
            0 => (Code::CertificateExpired, format!("The certificate {} has expired.", certificate.file)),
            left @ ..2_592_000 => (
                Code::CertificateExpiring,
                format!("The certificate {} expires in {}.", certificate.file, about(left)),
            ),
            _ => continue,
        };
        warnings.push(
            Warning::new(
                code,
                state,
                "Agents cannot connect once it has expired.",
                "Run `tollgate certs renew`, or replace the file.",
            )
            .about(&certificate.file),
        );
    }
    if status.clock_drift_seconds.abs() > 120 {
        let side = if status.clock_drift_seconds > 0 { "ahead" } else { "behind" };
        let state =
            format!("The system clock is {} {side}.", about(status.clock_drift_seconds.unsigned_abs()));
        warnings.push(Warning::new(Code::ClockWrong,
            state,
            "Log times are wrong. The gateway goes by its store's time, or carries on from its last run.",
            "Set the clock, or turn on NTP. If it is right already, stop the gateway and delete clock.json in its state_dir.",
        ));
    }
}

fn callers(status: &Status, warnings: &mut Vec<Warning>) {
    for lockout in status.lockouts.iter().take(10) {
        let state = format!(
            "{} is locked out for {} more, after {}.",
            lockout.address,
            about(lockout.seconds_left),
            lockout.cause
        );
        let next_step =
            format!("Mend the device at that address, then run `tollgate unlock {}`.", lockout.address);
        warnings.push(
            Warning::new(
                Code::LockedOut,
                state,
                "Its further attempts get 429; valid keys still pass.",
                &next_step,
            )
            .about(lockout.address),
        );
    }
    let is_explained = |address| {
        status
            .agents
            .iter()
            .any(|agent| agent.state == AgentState::CannotConnect && agent.address == Some(address))
    };
    for client in status
        .failing_clients
        .iter()
        .filter(|client| client.seconds_ago < 900 && !is_explained(client.address))
        .take(5)
    {
        let state = format!(
            "TLS handshakes with {} fail ({} so far): {}.",
            client.address, client.count, client.what
        );
        warnings.push(
            Warning::new(
                Code::HandshakesFailing,
                state,
                "No request gets through on such a connection.",
                &client.cure,
            )
            .about(client.address),
        );
    }
    let name = |agent: &Agent| agent.name.as_ref().unwrap_or(&agent.id).to_string();
    let mut explained = status.agents.iter().filter(|agent| agent.is_key && agent.state < AgentState::Silent);
    for agent in explained.by_ref().take(5) {
        let (code, what) = match (agent.state, &agent.refusal_code) {
            (AgentState::Refused, Some(refusal)) => (
                Code::AgentRefused,
                format!(
                    "is refused ({refusal}), last at {}",
                    agent.last_refusal.unwrap_or_default().whole_secs()
                ),
            ),
            _ => (Code::AgentCannotConnect, "cannot connect".into()),
        };
        let [cause, cure] = [&agent.cause, &agent.cure].map(|text| text.as_deref().unwrap_or_default());
        warnings.push(
            Warning::new(code, format!("The agent {} {what}.", name(agent)), cause, cure).about(&agent.id),
        );
    }
    let mut ending: Vec<_> = status.agents.iter().filter(|agent| agent.key_ends_at.is_some()).collect();
    ending.sort_by_key(|agent| agent.key_ends_at);
    if let (Some(first), Some(agents)) = (ending.first(), first_few(ending.iter().copied().map(name))) {
        let [cause, cure] = [&first.cause, &first.cure].map(|text| text.as_deref().unwrap_or_default());
        let consequence = format!("{} is the first. {cause}", name(first));
        warnings.push(Warning::new(
            Code::KeyEndsSoon,
            format!("Agents whose key ends soon: {agents}."),
            &consequence,
            cure,
        ));
    }
    if let Some(agents) = first_few(explained.map(name)) {
        warnings.push(Warning::new(
            Code::MoreAgentsInTrouble,
            format!("More agents in trouble: {agents}."),
            "Their readings may be missing.",
            "`tollgate agents` gives each cause.",
        ));
    }
    if let Some(agents) = first_few(
        status.agents.iter().filter(|agent| agent.silent && agent.state >= AgentState::Silent).map(name),
    ) {
        let next_step = "Check each one's power, its network and the address that it dials.";
        warnings.push(Warning::new(
            Code::AgentsSilent,
            format!("Silent agents: {agents}."),
            "Nothing has been accepted from them lately.",
            next_step,
        ));
    }
}

fn settings(status: &Status, warnings: &mut Vec<Warning>) {
    if let Some(problem) = &status.central_limits.problem {
        let next_step = "Run `tollgate limits rollback` at the store, or upgrade this box.";
        warnings.push(Warning::new(
            Code::CentralLimitsUnusable,
            format!("Central limits cannot be applied: {problem}."),
            "The box's own limits serve in their place.",
            next_step,
        ));
    }
    if status.awaits_reload {
        warnings.push(Warning::new(
            Code::ReloadNeeded,
            "The config file has been edited.".into(),
            "The edit is not in force.",
            "Run `tollgate reload`.",
        ));
    }
    for notice in &status.awaiting_restart {
        warnings.push(
            Warning::new(
                Code::RestartNeeded,
                format!("A restart is needed: {notice}."),
                "The old setting still serves.",
                "Run `systemctl restart tollgate`.",
            )
            .about(notice),
        );
    }
    for limit in status.limits.iter().filter(|limit| limit.dry_run && limit.exceeded > 0) {
        let over = limit
            .closest
            .iter()
            .filter(|caller| caller.exceeded > 0)
            .map(|caller| format!("{} ({})", caller.who, caller.exceeded));
        warnings.push(
            Warning::new(
                Code::DryRunExceeded,
                format!(
                    "In its dry run, the limit {} would have refused {} requests: {}.",
                    limit.name,
                    limit.exceeded,
                    first_few(over).unwrap_or("none lately".into())
                ),
                "Nothing was refused.",
                "If these agents are healthy, raise the limit before you remove `dry_run`.",
            )
            .about(&limit.name),
        );
    }
}

fn first_few(mut names: impl Iterator<Item = String>) -> Option<String> {
    let few: Vec<_> = names.by_ref().take(5).collect();
    let rest = Some(names.count()).filter(|rest| *rest > 0).map(|rest| format!(", and {rest} more"));
    (!few.is_empty()).then(|| few.join(", ") + &rest.unwrap_or_default())
}
