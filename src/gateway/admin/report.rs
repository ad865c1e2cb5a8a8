//! The shape of `status --json`, which the page and the metrics also show.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::auth::policy::limits::Per;
use crate::auth::records::fleet::LimitsInForce;
use crate::base::clock::Time;
use crate::base::warning::Warning;
use crate::gateway::activity::agents::Agent;
use crate::gateway::activity::refusing::RefusingRoute;
use crate::gateway::activity::traffic::Sample;
use crate::gateway::spool;
use crate::gateway::state::reload::Unapplied;
use crate::net::bytes::Bytes;

#[derive(Serialize, Deserialize)]
pub struct Status {
    /// What its store calls this box, or else its host name.
    #[serde(default)]
    pub name: String,
    pub version: String,
    pub now: Time,
    pub uptime_seconds: u64,
    /// Why the gateway cannot judge requests, if it cannot.
    pub not_ready: Option<String>,
    pub warnings: Vec<Warning>,
    pub connections: usize,
    pub upstreams: Vec<UpstreamStatus>,
    #[serde(default)]
    pub refusing_routes: Vec<RefusingRoute>,
    pub records: RecordsStatus,
    pub verify: Option<VerifyStatus>,
    pub issuers: Vec<IssuerStatus>,
    pub spool: SpoolStatus,
    pub certificates: Vec<CertificateStatus>,
    /// How far the system clock is ahead of the gateway's own.
    pub clock_drift_seconds: i64,
    /// Why the time cannot be saved for the next start.
    pub clock_problem: Option<String>,
    /// What loads, but is probably a mistake.
    #[serde(default)]
    pub doubts: Vec<Warning>,
    pub lockouts: Vec<LockoutStatus>,
    /// By cause since the start, and the latest by address.
    #[serde(default)]
    pub failed_handshakes: BTreeMap<String, u64>,
    #[serde(default)]
    pub failing_clients: Vec<FailingClient>,
    /// Files whose last change could not be used, and a reload that failed.
    pub unapplied: Vec<Unapplied>,
    #[serde(default)]
    pub awaits_reload: bool,
    #[serde(default)]
    pub awaiting_restart: Vec<String>,
    pub refusals: BTreeMap<String, u64>,
    #[serde(default)]
    pub refusal_help: BTreeMap<String, String>,
    /// Since the start, by purpose.
    #[serde(default)]
    pub bytes: BTreeMap<String, Bytes>,
    #[serde(default)]
    pub central_limits: LimitsInForce,
    pub limits: Vec<LimitStatus>,
    pub agents: Vec<Agent>,
    pub history: Vec<Sample>,
}

#[derive(Serialize, Deserialize)]
pub struct FailingClient {
    pub address: IpAddr,
    pub cause: String,
    pub what: String,
    pub cure: String,
    pub count: u64,
    pub seconds_ago: u64,
}

#[derive(Serialize, Deserialize)]
pub struct UpstreamStatus {
    pub name: String,
    pub url: String,
    pub problem: Option<String>,
    /// The status with which it turned a compressed request down.
    pub refused_gzip: Option<u16>,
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
    pub mirror_fault: Option<String>,
    pub disk_problem: Option<String>,
    /// Whether the disk still holds records that lack later changes.
    #[serde(default)]
    pub outdated_copy_remains: bool,
    #[serde(default)]
    pub serves_from_former_file: bool,
    /// That file's working keys which the store does not send, by tenant.
    #[serde(default)]
    pub left_behind: BTreeMap<String, u64>,
    /// How often the records were found to differ from the store's, and whether fetching everything did not help.
    #[serde(default)]
    pub differences: u64,
    #[serde(default)]
    pub still_differ: bool,
}

#[derive(Serialize, Deserialize)]
pub struct VerifyStatus {
    pub remembered: usize,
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
    #[serde(default)]
    pub rate: String,
    #[serde(default)]
    pub burst: u32,
    pub per: Option<Per>,
    #[serde(default)]
    pub is_central: bool,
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
