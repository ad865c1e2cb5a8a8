//! Once a second: what is shown, a second try at opening, packing, and handing space back.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Writer;
use crate::base::files::{self, NewerFormat};
use crate::gateway::spool::recovery::{self, Condition};
use crate::gateway::spool::schedule::Queue;
use crate::gateway::spool::stats::HeldQueue;

/// Less free space than this in the file is not worth handing back.
const SLACK: u64 = 128 * 1024;
/// What has been in the journal for this long is packed.
const FRESH: Duration = Duration::from_secs(60);
/// After this long with no request coming or going, memory is handed back.
const QUIET: Duration = Duration::from_secs(5);
/// For this long after `drop_oldest` has deleted something, that is a fault.
const DROP_SHOWN: Duration = Duration::from_secs(3600);
const MAX_HELD_SHOWN: usize = 10;
/// The seconds over which the drain's rate is taken.
const HISTORY: usize = 60;
const ROUTES_FILE: &str = "spool-routes.json";

#[derive(Serialize, Deserialize)]
struct KnownRoutes {
    plain: Vec<u64>,
    #[serde(default)]
    ordered: BTreeSet<u64>,
}

impl Writer {
    pub(super) fn maintain(&mut self) {
        let now = self.now;
        if now >= self.upkeep.next && self.to_regroup.is_none() {
            self.upkeep.next = now + Duration::from_secs(1);
            self.publish_stats();
            self.stats.refused_lately = self.stats.bytes > 0
                && self.upkeep.refused_at.is_some_and(|at| now < at + Duration::from_secs(120));
            if self.upkeep.dropped_at.take_if(|at| now > *at + DROP_SHOWN).is_some() {
                self.stats.dropped_at = None;
            }
            let outcome = if self.database.is_some() { self.tidy() } else { self.open(Condition::Unknown) };
            let has_recovered = self.stats.problem.is_some()
                && !self.has_unwritten()
                && self.stats.queued == 0
                && self.reserve.room() > 0;
            if outcome.is_err() || has_recovered {
                self.note(outcome);
            }
            self.estimate_drain();
            self.describe_holds();
            self.save_routes();
            self.channels.published.forecast.take_a_reading(now);
        }
        self.publish_stats();
    }

    pub(super) fn publish_stats(&mut self) {
        let directory = self.database.as_ref().map(|database| &database.directory);
        (self.stats.queued, self.stats.dead, self.stats.bytes) =
            directory.map_or((0, 0, 0), |all| (all.queued, all.dead, all.usage.total));
        self.channels.published.stats.lock().clone_from(&self.stats);
    }

    pub(super) fn pack_the_journal(&mut self) {
        self.upkeep.fresh_since = None;
        if let Some(Err(error)) = self.database.as_mut().map(|database| database.pack_the_journal()) {
            self.cannot_write(error);
        }
    }

    pub(super) fn remove_files(&mut self) {
        self.close_the_database();
        for suffix in ["", "-wal"] {
            let _ = std::fs::remove_file(self.state_dir.join(format!("{}{suffix}", recovery::FILE)));
        }
    }

    pub(super) fn load_routes(&mut self) -> Result<(), NewerFormat> {
        if let Some(KnownRoutes { plain, ordered }) = files::load_state(&self.state_dir.join(ROUTES_FILE))? {
            (self.upkeep.saved_routes, self.upkeep.ordered_routes) = (plain.len() + ordered.len(), ordered);
            let routes = self.channels.published.plain_routes.pin();
            for route in plain {
                routes.insert(route);
            }
        }
        self.note_ordered_routes();
        Ok(())
    }

    pub(super) fn note_ordered_routes(&mut self) {
        let ordered = self.config.routes.iter().filter(|route| !route.settings.order.is_any());
        self.upkeep.ordered_routes.extend(ordered.map(|route| route.pattern_id));
    }

    /// So that a box which starts during the cloud's maintenance still knows the page for what it is, and one whose
    /// routes were edited while it was stopped keeps its backlog's order.
    pub(super) fn save_routes(&mut self) {
        let (plain, ordered) = (self.channels.published.plain_routes.pin(), &self.upkeep.ordered_routes);
        if plain.len() + ordered.len() > self.upkeep.saved_routes {
            let known = KnownRoutes { plain: plain.iter().copied().collect(), ordered: ordered.clone() };
            self.upkeep.saved_routes = known.plain.len() + ordered.len();
            if let Err(error) = files::save_state(&self.state_dir.join(ROUTES_FILE), &known) {
                tracing::warn!("{error:#}");
            }
        }
    }

    fn queues(&self) -> impl Iterator<Item = &Queue> {
        self.sinks.iter().flat_map(|sink| sink.schedule.queues().values())
    }

    fn tidy(&mut self) -> Result<()> {
        let now = self.now;
        self.stats.set_aside.retain(|path| path.exists());
        self.stats.stranded = self.stranded();
        self.intake.forget_before(now.saturating_sub(self.config.sync_wait));
        self.places.retain(|_, place| self.sinks[place.sink].schedule.queues().contains_key(&place.queue));
        if self.upkeep.fresh_since.is_some_and(|since| now >= since + FRESH) {
            self.pack_the_journal();
        }
        self.find_the_oldest()?;
        let Some(database) = &mut self.database else { return Ok(()) };
        if database.has_fresh() {
            self.upkeep.fresh_since.get_or_insert(now);
        }
        if self.upkeep.busy_at.take_if(|at| now >= *at + QUIET).is_some() {
            database.free_memory();
            self.listed = Default::default();
        }
        self.upkeep.has_space_to_return = self.has_space_to_return()?;
        let is_empty = self.database.as_ref().is_some_and(|database| database.directory.is_empty());
        if self.upkeep.has_space_to_return && is_empty && self.jobs.is_empty() && self.under_way.is_empty() {
            self.remove_files();
            return self.open(Condition::Unknown);
        }
        Ok(())
    }

    fn find_the_oldest(&mut self) -> Result<()> {
        let Some(database) = &mut self.database else { return Ok(()) };
        let pack = database.directory.oldest_queued();
        // Its first request may be a dead letter, so its count of those tells when to look again.
        if pack != self.upkeep.oldest {
            let entries = pack.map(|(span, _)| database.entries(span)).transpose()?.unwrap_or_default();
            self.stats.oldest =
                entries.iter().find(|entry| entry.state.dead.is_none()).map(|entry| entry.queued_at);
            self.upkeep.oldest = pack;
        }
        Ok(())
    }

    fn has_space_to_return(&self) -> Result<bool> {
        let Some(database) = &self.database else { return Ok(false) };
        Ok(database.directory.queued <= self.stats.stranded && database.file.space()?.1 > SLACK)
    }

    pub(super) fn return_some_space(&mut self) -> Result<()> {
        self.upkeep.has_space_to_return = false;
        self.database.iter().try_for_each(|database| database.file.shrink())?;
        self.upkeep.has_space_to_return = self.has_space_to_return()?;
        Ok(())
    }

    /// From the backlog's last peak until now, so new arrivals are allowed for.
    fn estimate_drain(&mut self) {
        let (now, left) = (self.now, self.stats.queued.saturating_sub(self.stats.stranded));
        self.upkeep.history.push_back((now, left));
        if self.upkeep.history.len() > HISTORY {
            self.upkeep.history.pop_front();
        }
        let (peak_at, peak) =
            self.upkeep.history.iter().copied().max_by_key(|(_, queued)| *queued).unwrap_or_default();
        let rate = (peak - left) as f64 / now.saturating_sub(peak_at).as_secs_f64();
        self.stats.seconds_until_drained =
            (left > 0 && peak > left).then(|| (left as f64 / rate).ceil() as u64);
    }

    fn describe_holds(&mut self) {
        let count = |queue: &Queue| queue.backlog().map(|item| u64::from(item.count)).sum::<u64>();
        let paused = self
            .queues()
            .filter(|queue| queue.has_backlog())
            .filter_map(|queue| Some((queue, queue.pause()?, count(queue))));
        let mut held = Vec::from_iter(paused);
        held.sort_by_key(|(.., count)| std::cmp::Reverse(*count));
        let paused = held.iter().filter(|(_, pause, _)| pause.cause.verdict.is_refusal()).count();
        let backed_off = held.len() - paused;
        let mut shown = Vec::new();
        for (queue, pause, queued) in held.into_iter().take(MAX_HELD_SHOWN) {
            let lane =
                queue.backlog().next().and_then(|item| self.database.as_ref()?.directory.lane(item.lane));
            shown.push(HeldQueue {
                route: lane.map(|lane| lane.route.clone()).unwrap_or_default(),
                subject: lane.and_then(|lane| lane.subject.clone()),
                paused: pause.cause.verdict.is_refusal(),
                cause: pause.cause.why.clone(),
                queued,
                seconds_until_probe: queue
                    .ready_at(0, self.now)
                    .unwrap_or_default()
                    .saturating_sub(self.now)
                    .as_secs(),
            });
        }
        self.stats.held = shown;
        self.stats.paused_queues = paused as u64;
        self.stats.backed_off_queues = backed_off as u64;
    }
}
