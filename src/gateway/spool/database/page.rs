//! The next so many requests of all lanes, oldest first.

use std::collections::VecDeque;

use anyhow::Result;

use super::Database;
use crate::gateway::spool::entry::{Entry, LaneId, Span};
use crate::gateway::spool::request::Position;

/// Packs of different lanes overlap, so many may have to be read. That goes a step at a time.
pub struct Page {
    todo: VecDeque<Span>,
    dead: Option<bool>,
    most: usize,
    pub found: Vec<(LaneId, Entry)>,
}

impl Page {
    /// Of all entries, or only of the dead or the queued ones.
    pub fn after(position: Position, dead: Option<bool>, most: usize, database: &Database) -> Self {
        let spans = database.directory.spans(|_, pack| {
            pack.last > position
                && dead.is_none_or(|dead| if dead { pack.dead > 0 } else { pack.count > pack.dead })
        });
        let todo =
            spans.into_iter().map(|(span, _)| Span { first: span.first.max(position + 1), ..span }).collect();
        Self { todo, dead, most, found: Vec::new() }
    }

    pub fn is_whole(&self) -> bool {
        self.todo.front().is_none_or(|next| next.first > self.end())
    }

    /// After an error, the next step goes on with the next pack.
    pub fn read_a_pack(&mut self, database: &mut Database) -> Result<()> {
        let Some(span) = self.todo.pop_front() else { return Ok(()) };
        let entries = database.entries(Span { last: span.last.min(self.end()), ..span })?.into_iter();
        let wanted = entries.filter(|entry| self.dead.is_none_or(|dead| dead == entry.state.dead.is_some()));
        self.found.extend(wanted.map(|entry| (span.lane, entry)));
        self.found.sort_by_key(|(_, entry)| entry.position);
        self.found.truncate(self.most);
        Ok(())
    }

    /// Nothing beyond this can be on the page.
    fn end(&self) -> Position {
        match self.found.last() {
            _ if self.found.len() < self.most => Position::MAX,
            last => last.map_or(Position::MIN, |(_, entry)| entry.position),
        }
    }
}
