//! `hold`: requests that are on disk, and are kept from their queue so that they leave together.

use std::time::Duration;

use anyhow::Result;
use http::Method;

use super::{Place, Writer};
use crate::gateway::spool::entry::Span;

pub struct Held {
    since: Duration,
    /// Of the first of them. An edit to its route's `hold` applies at once.
    pattern_id: u64,
    method: Method,
    spans: Vec<Span>,
}

impl Writer {
    pub(super) fn hold(&mut self, place: Place, span: Span, pattern_id: u64, method: Method) {
        let held =
            self.held.entry(place).or_insert(Held { since: self.now, pattern_id, method, spans: Vec::new() });
        match held.spans.iter_mut().find(|own| own.lane == span.lane) {
            Some(own) => *own = own.with(span),
            None => held.spans.push(span),
        }
        self.publish_queue(place.queue);
    }

    /// Returns when the next are due.
    pub(super) fn release_what_is_due(&mut self) -> Option<Duration> {
        let (usage, config) = (&self.database.as_ref()?.directory.usage, &self.config);
        let due_at = |place: &Place, held: &Held| {
            // With the link up, waiting must not fill the spool.
            let is_tight =
                usage.total > config.max_size.0 / 2 || usage.of(place.queue.holder) > config.share.0 / 2;
            held.since
                + config
                    .for_request(held.pattern_id, &held.method)
                    .hold
                    .filter(|_| !is_tight)
                    .unwrap_or_default()
        };
        let (due, later): (Vec<_>, Vec<_>) = self
            .held
            .iter()
            .map(|(place, held)| (*place, due_at(place, held)))
            .partition(|(_, at)| *at <= self.now);
        if !self.is_rearranging()
            && let Err(error) = due.into_iter().try_for_each(|(place, _)| self.release(place))
        {
            self.note(Err(error));
        }
        later.into_iter().map(|(_, at)| at).min()
    }

    pub(super) fn release(&mut self, place: Place) -> Result<()> {
        let spans = self.held.get(&place).map(|held| held.spans.clone()).unwrap_or_default();
        spans.into_iter().try_for_each(|span| self.refresh(span).map(drop))?;
        if self.held.remove(&place).is_some() {
            self.publish_queue(place.queue);
        }
        Ok(())
    }
}
