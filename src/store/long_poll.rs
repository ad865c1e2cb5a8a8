//! Holding a gateway's request for the feed until there is something to send.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::db::Mode;
use super::feed::{Cursor, Page, Subscriber, read_page, subscriber};
use super::state::Store;
use crate::base::secret::Digest;

impl Store {
    /// The gateway that has this token. A whole fleet asks after every change, so it is remembered.
    pub(super) async fn subscriber(&self, token: Digest) -> Result<Option<Subscriber>> {
        let recent = self.broadcast.subscribe().borrow().clone();
        if let Some(known) = self.subscribers.lock().get_mut(&token)
            && self.broadcast.is_current()
            && recent.confirms(known)
        {
            known.head = recent.head.clone();
            return Ok(Some(known.clone()));
        }
        let found = self.database.run(Mode::Statement, move |sql| subscriber(sql, &token)).await?;
        match &found {
            Some(gateway) => self.subscribers.lock().insert(token, gateway.clone()),
            None => self.subscribers.lock().remove(&token),
        };
        Ok(found)
    }

    /// Answers as soon as there is something for this gateway, or after `wait`. `None` means that it was removed.
    pub(super) async fn poll(
        self: &Arc<Self>,
        token: Digest,
        mut gateway: Subscriber,
        mut cursor: Option<Cursor>,
        wait: Duration,
        digest_day: Option<i64>,
        believes_mirror_behind: Option<bool>,
    ) -> Result<Option<Page>> {
        let deadline = tokio::time::Instant::now() + wait;
        let size = self.settings.page_size;
        let mut broadcast = self.broadcast.subscribe();
        let mirror_at_first = broadcast.borrow().mirror.clone();
        // What changed between two of its polls must not wait for the end of this one.
        let mut is_over = wait.is_zero()
            || believes_mirror_behind.is_some_and(|belief| belief != mirror_at_first.is_in_doubt());
        loop {
            let recent = broadcast.borrow_and_update().clone();
            // A poll with no wait reads the database, since the broadcast may be half a second behind.
            let whole = cursor.as_ref().filter(|cursor| {
                cursor.is_whole_for(&gateway) && !wait.is_zero() && self.broadcast.is_current()
            });
            let remembered = whole.and_then(|cursor| recent.since(&cursor.revision, &gateway));
            is_over |= recent.mirror != mirror_at_first;
            // Only the database has the digest, which goes with the answer.
            let remembered = remembered.filter(|items| digest_day.is_none() || items.is_empty() && !is_over);
            let was_paused = cursor.as_ref().is_some_and(|cursor| cursor.paused_at.is_some());
            let mut page = match remembered.filter(|items| items.len() as i64 <= size) {
                Some(items) => {
                    let cursor = Cursor {
                        gateway: gateway.cursor_name.clone(),
                        revision: recent.head.clone(),
                        paused_at: None,
                    };
                    Page::new(cursor, false, items)
                }
                None => {
                    let read = self
                        .database
                        .run(Mode::Snapshot, move |sql| read_page(sql, &token, cursor, size, digest_day));
                    let Some((current, page)) = read.await? else { return Ok(None) };
                    gateway = current;
                    page
                }
            };
            page.mirror = recent.mirror.clone();
            page.gateway_name = (wait.is_zero() || page.full).then(|| gateway.name.clone());
            if page.full || !page.items.is_empty() || was_paused || is_over {
                return Ok(Some(page));
            }
            tokio::select! {
                Ok(()) = broadcast.changed() => {}
                _ = tokio::time::timeout_at(deadline, self.stopping.cancelled()) => is_over = true,
            }
            cursor = Some(page.cursor);
        }
    }
}
