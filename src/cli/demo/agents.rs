//! Simulated agents, each posting a batch of readings and a heartbeat every second.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::base::clock::Time;
use crate::net::client::Dialer;
use crate::net::tls::client::{DateCheck, Trust};

pub const AGENTS: [&str; 3] = ["press-1", "lathe-2", "oven-3"];
const BATCH: u64 = 5;

pub struct Agents {
    counts: Arc<Counts>,
    _running: JoinSet<()>,
}

#[derive(Default)]
struct Counts {
    sent: AtomicU64,
    failed: AtomicU64,
}

pub fn start(
    url: &str,
    ca_file: &Path,
    agents: impl Iterator<Item = (&'static str, String)>,
) -> Result<Agents> {
    let trust = Trust { ca_file: Some(ca_file.into()), system_roots: false };
    let http = Dialer::default().client(Some(&trust), DateCheck::Usual)?;
    let counts = Arc::<Counts>::default();
    let mut running = JoinSet::new();
    for (machine, key) in agents {
        let http = http.clone();
        let url = url.to_owned();
        let counts = counts.clone();
        running.spawn(async move {
            loop {
                let post = http.post(format!("{url}/api/v1/ingest")).header("X-API-Key", &key);
                let answer = post.json(&batch(machine, BATCH, Time::system())).send().await;
                let count = if answer.is_ok_and(|answer| answer.status().is_success()) {
                    &counts.sent
                } else {
                    &counts.failed
                };
                count.fetch_add(BATCH, Relaxed);
                // Those of the box with no link would fill the terminal with log lines.
                if AGENTS.contains(&machine) {
                    let _ = http
                        .get(format!("{url}/api/v1/agent/heartbeat"))
                        .header("X-API-Key", &key)
                        .send()
                        .await;
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        });
    }
    Ok(Agents { counts, _running: running })
}

impl Agents {
    pub fn summary(&self) -> String {
        let Counts { sent, failed } = &*self.counts;
        format!(
            "Agents have sent {} readings and failed to send {}",
            sent.load(Relaxed),
            failed.load(Relaxed)
        )
    }
}

pub fn batch(machine: &str, size: u64, now: Time) -> Value {
    let reading = |_| {
        let value = f64::from(fastrand::u16(550..750)) / 10.0;
        json!({ "machine_identifier": machine, "timestamp": now.whole_secs(), "metric_name": "temperature", "value": value, "unit": "celsius" })
    };
    json!({ "readings": (0..size).map(reading).collect::<Vec<_>>() })
}
