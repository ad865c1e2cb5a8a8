//! Each replica reads a change from the database once, and hands it to all the gateways that wait.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Notify, watch};

use super::db::{Database, Mode, Sql};
use super::feed::{Item, MirrorState, Subscriber};
use super::mirror::Health;
use super::transaction::{Record, Revision};
use crate::auth::records::Key;
use crate::base::clock::{Time, uptime};

const MAX_ITEMS: i64 = 200;
const MAX_BATCHES: usize = 64;
/// Catches a change whose announcement was lost.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Batch {
    items: Vec<Item>,
    /// Tenants whose changes are too many for `items`. Their gateways ask the database.
    unlisted_tenants: HashSet<String>,
    /// Gateways whose enrolment has changed.
    gateways: HashSet<String>,
}

/// The last changes, so that a gateway which is nearly up to date costs no query.
#[derive(Clone)]
pub struct Recent {
    pub head: Revision,
    pub mirror: MirrorState,
    /// Oldest first, each with the revision that it follows.
    batches: Vec<(Revision, Arc<Batch>)>,
}

impl Recent {
    /// The gateway's changes after `revision`. `None` means that only the database can tell.
    pub fn since(&self, revision: &Revision, gateway: &Subscriber) -> Option<Vec<Item>> {
        let is_own = |tenant: &String| {
            tenant.is_empty()
                || gateway.tenants.contains(tenant)
                || tenant.strip_prefix(' ') == Some(&gateway.id)
        };
        let mut items = Vec::new();
        for batch in self.after(revision)? {
            if batch.gateways.contains(&gateway.id) || batch.unlisted_tenants.iter().any(is_own) {
                return None;
            }
            items.extend(batch.items.iter().filter(|item| is_own(&item.tenant)).cloned());
        }
        Some(items)
    }

    /// Whether the enrolment is surely still as it was read.
    pub fn confirms(&self, gateway: &Subscriber) -> bool {
        self.after(&gateway.head)
            .is_some_and(|mut batches| batches.all(|batch| !batch.gateways.contains(&gateway.id)))
    }

    fn after(&self, revision: &Revision) -> Option<impl Iterator<Item = &Batch> + use<'_>> {
        let start = match *revision == self.head {
            true => self.batches.len(),
            false => self.batches.iter().rposition(|(from, _)| from == revision)?,
        };
        Some(self.batches[start..].iter().map(|(_, batch)| &**batch))
    }
}

pub struct Broadcast {
    recent: watch::Sender<Arc<Recent>>,
    /// The uptime, in seconds, of the last successful read.
    read_at: AtomicU64,
}

impl Broadcast {
    pub fn new(head: Revision, mirror: MirrorState) -> Self {
        let recent = Recent { head, mirror, batches: Vec::new() };
        Self { recent: watch::Sender::new(recent.into()), read_at: uptime().as_secs().into() }
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Recent>> {
        self.recent.subscribe()
    }

    /// False while the database cannot be read, since other replicas may be changing it.
    pub fn is_current(&self) -> bool {
        uptime().as_secs() <= self.read_at.load(Relaxed) + 2
    }

    /// `restored` hears when the store's history has been replaced.
    pub async fn follow(
        &self,
        database: &Arc<Database>,
        changed: &Notify,
        restored: &Notify,
        mirrored_kinds: &[&'static str],
    ) {
        let mut is_failing = false;
        loop {
            let _ = tokio::time::timeout(POLL_INTERVAL, changed.notified()).await;
            let before = self.recent.borrow().clone();
            let kinds = mirrored_kinds.to_vec();
            let outcome = database
                .run(Mode::Follow, move |sql| {
                    let mirror = read_mirror(sql, &kinds)?;
                    read_changes(sql, &before, mirror)
                })
                .await;
            match (&outcome, std::mem::replace(&mut is_failing, outcome.is_err())) {
                (Err(error), false) => tracing::error!("cannot read the database: {error:#}"),
                (Ok(_), true) => tracing::info!("the database is back"),
                _ => {}
            }
            self.read_at.store(if is_failing { 0 } else { uptime().as_secs() }, Relaxed);
            match outcome {
                Ok(Some(recent)) => {
                    if recent.batches.is_empty() && recent.head != self.recent.borrow().head {
                        restored.notify_one();
                    }
                    self.recent.send_replace(recent.into());
                }
                Ok(None) => {}
                // Those who wait must learn that this replica can no longer tell them of changes.
                Err(_) => self.recent.send_modify(|_| {}),
            }
        }
    }
}

pub fn read_mirror(sql: &mut dyn Sql, mirrored_kinds: &[&str]) -> Result<MirrorState> {
    if mirrored_kinds.is_empty() {
        return Ok(MirrorState::default());
    }
    Ok(MirrorState::of(&Health::read(sql)?, mirrored_kinds.contains(&Key::KIND), Time::system()))
}

fn read_changes(sql: &mut dyn Sql, before: &Recent, mirror: MirrorState) -> Result<Option<Recent>> {
    let head = Revision::head(sql)?;
    let from = &before.head;
    if head == *from {
        return Ok((mirror != before.mirror).then(|| Recent { mirror, ..before.clone() }));
    }
    let after = [from.position.into()];
    let restore = "SELECT position FROM audit WHERE position > $1 AND action = 'store.restore'";
    if !from.is_in_history(sql)? || sql.first(restore, &after)?.is_some() {
        return Ok(Some(Recent { head, mirror, batches: Vec::new() }));
    }
    let mut batch = Batch::default();
    for row in sql.query("SELECT entry FROM audit WHERE position > $1 AND action LIKE 'gateway.%'", &after)? {
        batch.gateways.extend(row.json::<serde_json::Value>(0)?["target"].as_str().map(Into::into));
    }
    if head.position - from.position <= MAX_ITEMS {
        let rows = sql.query(&format!("{} WHERE position > $1 ORDER BY position", Item::SELECT), &after)?;
        batch.items = rows.iter().map(Item::from_row).collect::<Result<_>>()?;
    } else {
        sql.each("SELECT tenant FROM records WHERE position > $1", &after, &mut |row| {
            batch.unlisted_tenants.insert(row.text(0)?.into());
            Ok(())
        })?;
    }
    let kept = before.batches.iter().skip((before.batches.len() + 1).saturating_sub(MAX_BATCHES)).cloned();
    Ok(Some(Recent { head, mirror, batches: kept.chain([(from.clone(), batch.into())]).collect() }))
}
