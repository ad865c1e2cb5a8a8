//! Once a second: what is shown, a second try at opening, and handing disk space back.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Writer;
use crate::base::files::{self, NewerFormat};
use crate::gateway::spool::recovery::{self, Opened};
use crate::gateway::spool::schedule::{Fate, Queue};
use crate::gateway::spool::stats::HeldQueue;

/// Less free space than this in the file is not worth handing back.
const SLACK: u64 = 64 * 1024;
const MAX_HELD_SHOWN: usize = 10;
/// The seconds over which the drain's rate is taken.
const HISTORY: usize = 60;
const PLAIN_ROUTES_FILE: &str = "spool-routes.json";

#[derive(Serialize, Deserialize)]
struct PlainRoutes {
    plain: Vec<u64>,
}

impl Writer {
    pub(super) fn maintain(&mut self, now: Duration) {
        if now >= self.next_maintenance && self.regrouped_to.is_none() {
            self.next_maintenance = now + Duration::from_secs(1);
            self.stats.refused_lately =
                self.usage.total > 0 && self.refused_at.is_some_and(|at| now < at + Duration::from_secs(120));
            let outcome = if self.opened.is_some() { self.tidy() } else { self.open() };
            let has_recovered = self.stats.problem.is_some()
                && self.unwritten.is_empty()
                && self.queued() == 0
                && self.reserve.room() > 0;
            if outcome.is_err() || has_recovered {
                self.note(outcome);
            }
            self.estimate_drain(now);
            self.describe_holds(now);
            self.save_plain_routes();
        }
        self.publish_stats();
    }

    pub(super) fn queued(&self) -> u64 {
        if self.regrouped_to.is_some() {
            return self.stats.queued;
        }
        (self.stranded.len() + self.queues().map(Queue::len).sum::<usize>()) as u64
    }

    pub(super) fn publish_stats(&mut self) {
        self.stats.queued = self.queued();
        self.stats.stranded = self.stranded.len() as u64;
        self.stats.bytes = self.usage.total;
        let mut published = self.channels.published.stats.lock();
        published.clone_from(&self.stats);
        published.dead += self
            .unwritten
            .values()
            .filter(|change| change.fate == Fate::Dead && change.cause.is_some())
            .count() as u64;
    }

    pub(super) fn remove_files(&mut self) {
        self.opened = None;
        for suffix in ["", "-wal"] {
            let _ = std::fs::remove_file(self.state_dir.join(format!("{}{suffix}", recovery::FILE)));
        }
    }

    pub(super) fn load_plain_routes(&mut self) -> Result<(), NewerFormat> {
        if let Some(PlainRoutes { plain }) = files::load_state(&self.state_dir.join(PLAIN_ROUTES_FILE))? {
            self.saved_routes = plain.len();
            let routes = self.channels.published.plain_routes.pin();
            for route in plain {
                routes.insert(route);
            }
        }
        Ok(())
    }

    /// So that a box which starts during the cloud's maintenance still knows the page for what it is.
    pub(super) fn save_plain_routes(&mut self) {
        let routes = self.channels.published.plain_routes.pin();
        if routes.len() > self.saved_routes {
            let plain: Vec<_> = routes.iter().copied().collect();
            self.saved_routes = plain.len();
            if let Err(error) =
                files::save_state(&self.state_dir.join(PLAIN_ROUTES_FILE), &PlainRoutes { plain })
            {
                tracing::warn!("{error:#}");
            }
        }
    }

    fn queues(&self) -> impl Iterator<Item = &Queue> {
        self.sinks.iter().flat_map(|sink| sink.schedule.queues().values())
    }

    fn tidy(&mut self) -> Result<()> {
        let queued = self.queued();
        let Some(Opened { database, .. }) = &self.opened else { return Ok(()) };
        self.stats.set_aside.retain(|path| path.exists());
        let others = self.under_way.keys().chain(self.stranded.first()).copied();
        let oldest = self.queues().filter_map(Queue::oldest).chain(others).min().filter(|_| queued > 0);
        if oldest != self.oldest.map(|(position, _)| position) {
            let entry = oldest.map(|position| database.by_position(position)).transpose()?.flatten();
            self.oldest =
                entry.map(|entry| (entry.position, entry.metadata.map(|metadata| metadata.queued_at)));
        }
        self.stats.oldest = self.oldest.and_then(|(_, time)| time);
        self.has_space_to_return = queued == self.stranded.len() as u64 && database.space()?.1 > SLACK;
        if self.has_space_to_return
            && self.unwritten.is_empty()
            && self.jobs.is_empty()
            && database.is_empty()?
        {
            self.remove_files();
            return self.open();
        }
        Ok(())
    }

    pub(super) fn return_some_space(&mut self) -> Result<()> {
        self.has_space_to_return = false;
        let Some(Opened { database, .. }) = &self.opened else { return Ok(()) };
        database.shrink().inspect_err(|_| self.reserve.release())?;
        self.has_space_to_return = self.queued() == self.stranded.len() as u64 && database.space()?.1 > SLACK;
        Ok(())
    }

    /// From the backlog's last peak until now, so new arrivals are allowed for.
    fn estimate_drain(&mut self, now: Duration) {
        let left = self.queued() - self.stranded.len() as u64;
        self.history.push_back((now, left));
        if self.history.len() > HISTORY {
            self.history.pop_front();
        }
        let (peak_at, peak) =
            self.history.iter().copied().max_by_key(|(_, queued)| *queued).unwrap_or_default();
        let rate = (peak - left) as f64 / now.saturating_sub(peak_at).as_secs_f64();
        self.stats.seconds_until_drained =
            (left > 0 && peak > left).then(|| (left as f64 / rate).ceil() as u64);
    }

    fn describe_holds(&mut self, now: Duration) {
        let mut held: Vec<_> = self
            .queues()
            .filter(|queue| queue.len() > 0)
            .filter_map(|queue| Some((queue, queue.pause()?)))
            .collect();
        held.sort_by_key(|(queue, _)| std::cmp::Reverse(queue.len()));
        let paused = held.iter().filter(|(_, pause)| pause.cause.verdict.is_refusal()).count();
        let backed_off = held.len() - paused;
        let mut shown = Vec::new();
        for (queue, pause) in held.into_iter().take(MAX_HELD_SHOWN) {
            let position = queue.oldest();
            let entry = || self.opened.as_ref()?.database.by_position(position?).ok()?;
            let metadata = entry().and_then(|entry| entry.metadata);
            shown.push(HeldQueue {
                route: metadata.as_ref().map(|metadata| metadata.route.clone()).unwrap_or_default(),
                subject: metadata.and_then(|metadata| metadata.subject),
                paused: pause.cause.verdict.is_refusal(),
                cause: pause.cause.why.clone(),
                queued: queue.len() as u64,
                seconds_until_probe: queue.ready_at(0, now).unwrap_or_default().saturating_sub(now).as_secs(),
            });
        }
        self.stats.held = shown;
        self.stats.paused_queues = paused as u64;
        self.stats.backed_off_queues = backed_off as u64;
    }
}
