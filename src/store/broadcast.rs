//! Each replica reads a change from the database once, and hands it to all the gateways that wait.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Notify, watch};

use super::db::{Database, Mode, Sql};
use super::feed::Item;
use super::transaction::Revision;

const MAX_ITEMS: i64 = 200;
/// Catches a change whose announcement was lost.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub struct ChangeBatch {
    pub from: Revision,
    pub to: Revision,
    /// Absent where each gateway must ask the database for itself.
    pub items: Option<Vec<Item>>,
}

pub struct Broadcast(watch::Sender<Arc<ChangeBatch>>);

impl Broadcast {
    pub fn new(head: Revision) -> Self {
        Self(watch::Sender::new(ChangeBatch { from: head.clone(), to: head, items: None }.into()))
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<ChangeBatch>> {
        self.0.subscribe()
    }

    pub async fn follow(&self, database: &Arc<Database>, changed: &Notify) {
        let mut is_failing = false;
        loop {
            let _ = tokio::time::timeout(POLL_INTERVAL, changed.notified()).await;
            let from = self.0.borrow().to.clone();
            let batch = database.run(Mode::Snapshot, |sql| read_batch(sql, from)).await;
            match (&batch, std::mem::replace(&mut is_failing, batch.is_err())) {
                (Err(error), false) => tracing::error!("cannot read the database: {error:#}"),
                (Ok(_), true) => tracing::info!("the database is back"),
                _ => {}
            }
            if let Ok(Some(batch)) = batch {
                self.0.send_replace(batch.into());
            }
        }
    }
}

fn read_batch(sql: &mut dyn Sql, from: Revision) -> Result<Option<ChangeBatch>> {
    let to = Revision::head(sql)?;
    if to == from {
        return Ok(None);
    }
    let after = [from.position.into()];
    let is_simple = to.position - from.position <= MAX_ITEMS
        && from.is_in_history(sql)?
        && sql
            .first("SELECT position FROM audit WHERE position > $1 AND action = 'gateway.remove'", &after)?
            .is_none();
    if !is_simple {
        return Ok(Some(ChangeBatch { from, to, items: None }));
    }
    let rows = sql.query(&format!("{} WHERE position > $1 ORDER BY position", Item::SELECT), &after)?;
    Ok(Some(ChangeBatch { from, to, items: Some(rows.iter().map(Item::from_row).collect::<Result<_>>()?) }))
}
