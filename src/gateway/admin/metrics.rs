//! The status in Prometheus's text format. Labels come from the config or from fixed lists, never
//! from a request.

use super::report::Status;
use crate::base::metrics::Exposition;
use crate::gateway::activity::traffic::{BUCKETS, Counts};

pub fn render(status: &Status, counts: &Counts) -> String {
    let mut out = Exposition::default();
    let spool = &status.spool;
    let records = &status.records;
    out.each("build_info", "The version that runs.", "version", [(&*status.version, 1)]);
    out.one("ready", "Whether requests can be judged.", Some(u8::from(status.not_ready.is_none())));
    out.one(
        "faults",
        "Faults that `tollgate status` reports.",
        Some(status.warnings.iter().filter(|warning| warning.is_fault).count()),
    );
    out.one("connections", "Open client connections.", Some(status.connections));
    out.each(
        "failed_handshakes_total",
        "TLS handshakes with clients that failed.",
        "cause",
        status.failed_handshakes.iter().map(|(cause, count)| (&**cause, *count)),
    );
    out.each(
        "forwarded_total",
        "Requests that the cloud answered.",
        "class",
        ["1xx", "2xx", "3xx", "4xx", "5xx"].into_iter().zip(counts.forwarded),
    );
    out.one("queued_total", "Requests that were acknowledged from the spool.", Some(counts.queued));
    out.each(
        "refused_total",
        "Requests that the gateway refused.",
        "code",
        counts.refused.iter().map(|(code, count)| (*code, *count)),
    );

    let ends = BUCKETS.map(|millis| millis as f64 / 1000.0).into_iter().chain([f64::MAX]);
    out.histogram(
        "request_duration_seconds",
        "From a request's head to its answer's.",
        counts.total_duration.as_secs_f64(),
        ends.zip(counts.durations).collect(),
    );
    let bytes = status.bytes.iter().flat_map(|(purpose, bytes)| {
        let labels = |direction: &str| vec![("purpose", purpose.clone()), ("direction", direction.into())];
        [(labels("sent"), bytes.sent), (labels("received"), bytes.received)]
    });
    out.labelled("wan_bytes_total", "About how many bytes have crossed the WAN.", bytes);

    let links =
        status.upstreams.iter().map(|upstream| (&*upstream.name, u8::from(upstream.problem.is_none())));
    out.each("upstream_up", "Whether the link is thought to be up.", "upstream", links);
    let limits = status.limits.iter().map(|limit| (&*limit.name, limit.exceeded));
    out.each("limit_exceeded_total", "Requests over a limit, in a dry run too.", "limit", limits);
    out.one("locked_out_addresses", "Addresses that are locked out, up to 100.", Some(status.lockouts.len()));
    out.one(
        "silent_agents",
        "Keys from which nothing was accepted lately.",
        Some(status.agents.iter().filter(|agent| agent.silent).count()),
    );
    out.one("keys", "Keys on this box.", Some(records.keys));
    let differences = records.store.as_ref().map(|_| records.differences);
    out.one(
        "record_differences_total",
        "Times that the records differed from the store's digest.",
        differences,
    );
    out.one("sync_age_seconds", "Time since the store last confirmed the records.", records.sync_age_seconds);
    let ages = status.issuers.iter().filter_map(|issuer| Some((&*issuer.name, issuer.age_seconds?)));
    out.each("jwks_age_seconds", "Time since signing keys were fetched.", "issuer", ages);
    out.each(
        "spool_requests",
        "Requests in the spool.",
        "state",
        [("queued", spool.stats.queued), ("dead", spool.stats.dead)],
    );
    out.one("spool_delivered_total", "Queued requests that the cloud accepted.", Some(spool.stats.delivered));
    out.one("spool_dropped_total", "Requests that drop_oldest has deleted.", Some(spool.stats.dropped));
    out.one(
        "spool_room_seconds",
        "How long the spool would last with the cloud out of reach.",
        spool.stats.seconds_of_room,
    );
    out.one("spool_expired_total", "Dead letters that keep_dead has deleted.", Some(spool.stats.expired));
    out.each(
        "spool_held_queues",
        "Queues that send only probes.",
        "state",
        [("paused", spool.stats.paused_queues), ("backed_off", spool.stats.backed_off_queues)],
    );
    out.one(
        "spool_drain_seconds",
        "How long the backlog will take, while it shrinks.",
        spool.stats.seconds_until_drained,
    );
    out.one("spool_bytes", "What the spool holds.", Some(spool.stats.bytes));
    out.one("spool_max_bytes", "What the spool may hold.", Some(spool.max_bytes));
    out.one(
        "spool_oldest_age_seconds",
        "How long the oldest queued request has waited.",
        Some(spool.oldest_age_seconds.unwrap_or(0)),
    );
    let expiries =
        status.certificates.iter().map(|certificate| (&*certificate.file, certificate.expires_at.secs()));
    out.each(
        "certificate_expiry_timestamp_seconds",
        "When a listener's certificate expires.",
        "file",
        expiries,
    );
    out.one(
        "clock_drift_seconds",
        "How far the system clock is ahead of the gateway's own.",
        Some(status.clock_drift_seconds),
    );
    out.into_text()
}
