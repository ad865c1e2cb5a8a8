//! Each replica reads a change from the database once, and hands it to all the gateways that wait.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Notify, watch};

use super::db::{Database, Mode, Sql};
use super::feed::Item;
use super::ledger::Mark;

const MOST_ITEMS: i64 = 200;
/// Catches a change whose announcement was lost.
const LOOK_ANYWAY: Duration = Duration::from_millis(500);

pub struct Step {
    pub from: Mark,
    pub to: Mark,
    /// Absent where each gateway must ask the database for itself.
    pub items: Option<Vec<Item>>,
}

pub struct News(watch::Sender<Arc<Step>>);

impl News {
    pub fn new(head: Mark) -> Self {
        Self(watch::Sender::new(Step { from: head.clone(), to: head, items: None }.into()))
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Step>> {
        self.0.subscribe()
    }

    pub async fn follow(&self, database: &Arc<Database>, changed: &Notify) {
        let mut is_failing = false;
        loop {
            let _ = tokio::time::timeout(LOOK_ANYWAY, changed.notified()).await;
            let from = self.0.borrow().to.clone();
            let step = database.run(Mode::Snapshot, |sql| read_step(sql, from)).await;
            match (&step, std::mem::replace(&mut is_failing, step.is_err())) {
                (Err(error), false) => tracing::error!("cannot read the database: {error:#}"),
                (Ok(_), true) => tracing::info!("the database is back"),
                _ => {}
            }
            if let Ok(Some(step)) = step {
                self.0.send_replace(step.into());
            }
        }
    }
}

fn read_step(sql: &mut dyn Sql, from: Mark) -> Result<Option<Step>> {
    let to = Mark::head(sql)?;
    if to == from {
        return Ok(None);
    }
    let after = [from.position.into()];
    let is_simple = to.position - from.position <= MOST_ITEMS
        && from.is_in_history(sql)?
        && sql
            .first("SELECT position FROM audit WHERE position > $1 AND action = 'gateway.remove'", &after)?
            .is_none();
    if !is_simple {
        return Ok(Some(Step { from, to, items: None }));
    }
    let rows = sql.query(&format!("{} WHERE position > $1 ORDER BY position", Item::SELECT), &after)?;
    Ok(Some(Step { from, to, items: Some(rows.iter().map(Item::from_row).collect::<Result<_>>()?) }))
}
