//! Holding a gateway's request for the feed until there is something to send.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::db::Mode;
use super::feed::{Cursor, Page, read_page, subscriber};
use super::state::Store;
use crate::base::secret::Digest;

impl Store {
    /// Answers as soon as there is something for this gateway, or after `wait`.
    pub(super) async fn poll(
        self: &Arc<Self>,
        token: Digest,
        mut cursor: Option<Cursor>,
        wait: Duration,
        on_known: impl Fn(),
    ) -> Result<Option<Page>> {
        let deadline = tokio::time::Instant::now() + wait;
        let mut broadcast = self.broadcast.subscribe();
        let Some(gateway) = self.database.run(Mode::Statement, move |sql| subscriber(sql, &token)).await?
        else {
            return Ok(None);
        };
        on_known();
        let whole =
            cursor.as_ref().filter(|cursor| cursor.gateway == gateway.id && cursor.paused_at.is_none());
        self.last_seen.note(&gateway.id, whole.map(|cursor| cursor.revision.position));
        let mut is_current = whole.is_some_and(|cursor| cursor.revision == gateway.head);
        loop {
            let mut at = match cursor {
                Some(cursor) if is_current => cursor,
                cursor => {
                    let size = self.settings.page_size;
                    let was_paused = cursor.as_ref().is_some_and(|cursor| cursor.paused_at.is_some());
                    match self
                        .database
                        .run(Mode::Snapshot, move |sql| read_page(sql, &token, cursor, size))
                        .await?
                    {
                        Some(page) if !page.full && page.items.is_empty() && !was_paused => page.cursor,
                        other => return Ok(other),
                    }
                }
            };
            tokio::select! {
                Ok(()) = broadcast.changed() => {}
                _ = tokio::time::timeout_at(deadline, self.stopping.cancelled()) => return Ok(Some(Page { cursor: at, full: false, items: Vec::new() })),
            }
            let batch = broadcast.borrow_and_update().clone();
            is_current = batch.to == at.revision;
            if let Some(items) = batch
                .items
                .as_ref()
                .filter(|items| batch.from == at.revision && items.len() as i64 <= self.settings.page_size)
            {
                (at.revision, is_current) = (batch.to.clone(), true);
                let items: Vec<_> = items
                    .iter()
                    .filter(|item| item.tenant.is_empty() || gateway.tenants.contains(&item.tenant))
                    .cloned()
                    .collect();
                if !items.is_empty() {
                    return Ok(Some(Page { cursor: at, full: false, items }));
                }
            }
            cursor = Some(at);
        }
    }
}
