//! When boxes called, what they reported, and which keys they saw in use. It is gathered in memory
//! and written in small batches, so that it holds up no change.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;

use super::db::{BATCH, Database, Mode, Value};
use crate::base::clock::Time;
use crate::base::name::Name;

const MAX_USES: usize = 100_000;
const INTERVAL: Duration = Duration::from_secs(1);

/// Another replica may have written something newer meanwhile. What is over a minute newer is from a wrong clock.
const SEEN: [&str; 2] = [
    "WITH seen (id, seen_at, due_at, position) AS (",
    ") UPDATE gateways SET seen_at = seen.seen_at, due_at = seen.due_at, position = seen.position
       FROM seen WHERE gateways.id = seen.id AND coalesce(gateways.seen_at, 0) NOT BETWEEN seen.seen_at + 1 AND seen.seen_at + 60",
];
const REPORTED: [&str; 2] = [
    "INSERT INTO reports",
    "ON CONFLICT (gateway) DO UPDATE SET reported_at = excluded.reported_at, report = excluded.report
     WHERE reports.reported_at NOT BETWEEN excluded.reported_at + 1 AND excluded.reported_at + 60",
];
/// A gateway can speak only of its own tenants' keys. Rows are locked in order, so that replicas cannot deadlock.
const USED: [&str; 2] = [
    "WITH used (id, used_at, gateway) AS (",
    ") INSERT INTO key_use SELECT used.id, max(used.used_at) FROM used WHERE EXISTS (
           SELECT 1 FROM enrolments WHERE gateway = used.gateway
           AND tenant = (SELECT tenant FROM records WHERE kind = 'keys' AND id = used.id))
       GROUP BY used.id ORDER BY used.id
       ON CONFLICT (id) DO UPDATE SET last_used_at = excluded.last_used_at WHERE excluded.last_used_at > key_use.last_used_at",
];

#[derive(Default)]
pub struct Activity {
    pending: Mutex<Pending>,
    /// Held while a batch is written, so that a reader can wait for it.
    writing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Pending {
    /// Rows for `SEEN` and `REPORTED`, by gateway.
    seen: BTreeMap<String, Vec<Value>>,
    reports: BTreeMap<String, Vec<Value>>,
    /// By key and gateway.
    used: BTreeMap<(Name, Arc<str>), Time>,
}

impl Activity {
    /// `pause` is how long it may be until the gateway asks again.
    pub fn gateway_asked(&self, gateway: &str, position: Option<i64>, pause: Duration) {
        let now = Time::system();
        let due = now + pause + (pause / 5).clamp(Duration::from_secs(15), Duration::from_secs(60));
        let row = vec![gateway.into(), now.secs().into(), due.secs().into(), Value::Int(position)];
        self.pending.lock().seen.insert(gateway.into(), row);
    }

    pub fn gateway_reported(&self, gateway: &str, report: String) {
        let row = vec![gateway.into(), Time::system().secs().into(), report.into()];
        self.pending.lock().reports.insert(gateway.into(), row);
    }

    /// Returns false if there is no room just now.
    pub fn keys_used(&self, gateway: &str, last_used: BTreeMap<Name, Time>) -> bool {
        let now = Time::system();
        let gateway: Arc<str> = gateway.into();
        let used = &mut self.pending.lock().used;
        if used.len() + last_used.len() > MAX_USES {
            return false;
        }
        for (key, at) in last_used {
            let latest = used.entry((key, gateway.clone())).or_default();
            *latest = at.min(now).max(*latest);
        }
        true
    }

    pub async fn keep_writing(&self, database: &Arc<Database>) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            // The broadcast reports a database that is down.
            let _ = self.flush(database).await;
        }
    }

    pub async fn flush(&self, database: &Arc<Database>) -> Result<()> {
        let _writing = self.writing.lock().await;
        let Pending { seen, reports, used } = std::mem::take(&mut *self.pending.lock());
        let written = async {
            write(database, SEEN, seen.values().cloned().collect()).await?;
            write(database, REPORTED, reports.values().cloned().collect()).await
        };
        if let Err(error) = written.await {
            // Without these, a box would look offline or well until it next speaks. Newer ones come last, and win.
            let mut pending = self.pending.lock();
            pending.seen = seen.into_iter().chain(std::mem::take(&mut pending.seen)).collect();
            pending.reports = reports.into_iter().chain(std::mem::take(&mut pending.reports)).collect();
            return Err(error);
        }
        let used = used
            .into_iter()
            .map(|((id, gateway), at)| vec![(&id).into(), at.secs().into(), (&*gateway).into()]);
        write(database, USED, used.collect()).await
    }
}

async fn write(
    database: &Arc<Database>,
    [before, after]: [&'static str; 2],
    rows: Vec<Vec<Value>>,
) -> Result<()> {
    for batch in rows.chunks(4 * BATCH) {
        let batch = batch.to_vec();
        database.run(Mode::SideWrite, move |sql| sql.with_values(before, &batch, after)).await?;
    }
    Ok(())
}
