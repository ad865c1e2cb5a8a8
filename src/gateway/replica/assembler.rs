//! Putting a feed's pages together. Nothing takes effect until the last one. No I/O.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::change::{BadRecord, Change, Kind};
use super::page::Page;
use super::tables::Tables;
use crate::auth::records::Key;
use crate::base::name::Name;

pub enum Update {
    /// The last page is still to come.
    Partial,
    Unchanged,
    Changes(Vec<Change>),
    Everything(Arc<Tables>),
}

#[derive(Default)]
pub struct PageAssembler {
    /// Where the records that are in effect stand.
    pub cursor: Option<String>,
    wants_everything: bool,
    fingerprint: Option<u64>,
    pending: Option<Pending>,
}

struct Pending {
    cursor: String,
    /// Present for a full answer.
    tables: Option<Box<Tables>>,
    changes: Vec<Change>,
    /// Keys of a full answer whose hash another key held, which may give it up on a later page.
    contested: HashMap<Name, Key>,
    fingerprint: DefaultHasher,
    records: u64,
    /// Whether the server marks first pages, and whether a later page has come without `full`.
    marks_first: bool,
    later_pages_are_plain: bool,
    is_unmarked_snapshot: bool,
}

impl PageAssembler {
    pub fn from_cursor(cursor: Option<String>) -> Self {
        Self { cursor, ..Self::default() }
    }

    /// The cursor to ask with.
    pub fn next_cursor(&self) -> Option<&str> {
        self.pending.as_ref().map(|pending| &*pending.cursor).or(if self.wants_everything {
            None
        } else {
            self.cursor.as_deref()
        })
    }

    /// Once. If that fails, changes are followed from the cursor as before.
    pub fn ask_for_everything(&mut self) {
        self.wants_everything = true;
    }

    /// The next full answer takes effect even if it is the same as the last.
    pub fn distrust_records(&mut self) {
        self.fingerprint = None;
        self.ask_for_everything();
    }

    pub fn is_partial(&self) -> bool {
        self.pending.is_some()
    }

    /// After a failure the server may have changed. Only one that marks first pages can be trusted
    /// to say so, so with any other the answer is fetched from its start.
    pub fn interrupted(&mut self) {
        self.wants_everything = false;
        self.pending.take_if(|pending| !pending.marks_first);
    }

    pub fn take(&mut self, page: Page, in_effect: &Tables, max_keys: u64) -> Result<Update> {
        let asked_with = self.next_cursor().map(String::from);
        self.wants_everything = false;
        let mut pending = self.continued_by(&page)?.unwrap_or_else(|| Pending {
            cursor: String::new(),
            tables: (page.full || asked_with.is_none()).then(Box::default),
            changes: Vec::new(),
            contested: HashMap::new(),
            fingerprint: DefaultHasher::new(),
            records: 0,
            marks_first: page.first,
            later_pages_are_plain: false,
            is_unmarked_snapshot: !page.full && asked_with.is_none(),
        });
        ensure!(
            !page.more || !page.cursor.is_empty() && Some(&page.cursor) != asked_with.as_ref(),
            "the feed promises more, but its cursor does not move"
        );
        pending.cursor = page.cursor;
        pending.records += page.changes.len().max(1) as u64;
        page.fingerprint.hash(&mut pending.fingerprint);
        match &pending.tables {
            Some(tables) => {
                for id in page.changes.iter().filter_map(Change::key_id) {
                    pending.contested.remove(id);
                }
                pending
                    .contested
                    .extend(tables.apply(page.changes).into_iter().map(|key| (key.id.clone(), key)));
            }
            None => pending.changes.extend(page.changes),
        }
        let too_many = pending.tables.as_ref().is_some_and(|tables| tables.key_count() > max_keys)
            || pending.records / 4 > max_keys.max(1024);
        ensure!(!too_many, "the feed holds more than `max_keys` ({max_keys}) allows");
        if page.more {
            self.pending = Some(pending);
            return Ok(Update::Partial);
        }

        let fingerprint = pending.fingerprint.finish() ^ u64::from(pending.tables.is_some());
        let is_repeat = self.fingerprint.replace(fingerprint) == Some(fingerprint);
        // A file that does not say "full" is whole all the same, so it is always asked for whole.
        self.cursor =
            Some(pending.cursor).filter(|cursor| !cursor.is_empty() && !pending.is_unmarked_snapshot);
        Ok(match pending.tables {
            _ if is_repeat => Update::Unchanged,
            Some(tables) => {
                tables.apply(pending.contested.into_values().map(Change::Key).collect());
                Update::Everything(tables.into())
            }
            None if pending.changes.is_empty() => Update::Unchanged,
            None => Update::Changes(within_limit(pending.changes, in_effect, max_keys)),
        })
    }

    /// What `page` adds to, if it does not begin an answer of its own.
    fn continued_by(&mut self, page: &Page) -> Result<Option<Pending>> {
        let Some(mut pending) = self.pending.take() else { return Ok(None) };
        if !page.full {
            pending.later_pages_are_plain = true;
            return Ok(Some(pending));
        }
        if page.first || pending.later_pages_are_plain {
            return Ok(None);
        }
        let Some(tables) = &pending.tables else { return Ok(None) };
        // Some servers say "full" on every page. One that has started over repeats its first key.
        let first_key = page
            .changes
            .iter()
            .find_map(|change| if let Change::Key(key) = change { Some(&key.id) } else { None });
        if first_key.is_some_and(|id| tables.has_key(id)) {
            self.cursor = None;
            bail!("the feed started over in the middle of a full answer");
        }
        Ok(Some(pending))
    }
}

/// New keys beyond the limit are left out, so that revocations in the same batch still apply.
/// Unknown keys then get 503.
fn within_limit(mut changes: Vec<Change>, in_effect: &Tables, max_keys: u64) -> Vec<Change> {
    let mut room = max_keys.saturating_sub(in_effect.key_count());
    let before = changes.len();
    changes.retain(|change| match change {
        Change::Key(key) if !in_effect.has_key(&key.id) => {
            room.checked_sub(1).map(|left| room = left).is_some()
        }
        _ => true,
    });
    if changes.len() < before {
        tracing::error!("the feed holds more than `max_keys` ({max_keys}) allows, so new keys were left out");
        changes.push(Change::BadRecord(BadRecord {
            kind: Kind::Key,
            id: None,
            sha256: None,
            is_from_mirror: false,
        }));
    }
    changes
}
