//! Serving commands, and keeping the queues in step with what they change.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use serde_json::Value;
use tokio::sync::oneshot;

use super::{Place, Writer};
use crate::gateway::spool::commands::{Job, Pause, Scene, SpoolCommand, Standing};
use crate::gateway::spool::entry::{Entry, Lane, LaneId, Span};
use crate::gateway::spool::reserve::Reserve;

/// A pause that is younger than this, and not about access, is usually over by itself.
const PASSING_PAUSE: Duration = Duration::from_secs(10);

/// How long delivery waits for `spool adopt` to hand over the rest of a group.
const NEXT_SLICE: Duration = Duration::from_secs(60);

pub struct Running {
    job: Job,
    reply: oneshot::Sender<Result<Value>>,
    pub has_begun: bool,
    has_changed: bool,
    /// The queues that it has put requests in. They start afresh once it is done.
    pub touched: HashSet<Place>,
}

impl Running {
    pub fn new(command: SpoolCommand, reply: oneshot::Sender<Result<Value>>) -> Self {
        Self { job: Job::new(command), reply, has_begun: false, has_changed: false, touched: HashSet::new() }
    }

    pub fn is_editing(&self) -> bool {
        self.job.is_editing()
    }
}

impl Writer {
    pub(super) fn serve_a_slice(&mut self) {
        let Some(mut running) = self.jobs.pop_front() else { return };
        let Some(mut database) = self.database.take() else {
            let problem = self.stats.problem.as_deref().unwrap_or_default();
            return drop(running.reply.send(Err(anyhow!("the spool is not open: {problem}"))));
        };
        if let Some(ends_inside_a_group) = running.job.adoption_ends_inside_a_group() {
            self.upkeep.next_dispatch =
                if ends_inside_a_group { self.now + NEXT_SLICE } else { Duration::ZERO };
        }
        let (mut listed, mut changed) = (std::mem::take(&mut self.listed), Vec::new());
        let counts = (database.directory.queued, database.directory.dead);
        let mut outcome = running.job.step(Scene {
            database: &mut database,
            state_dir: &self.state_dir,
            standing: &|id, lane, entry| self.standing(id, lane, entry).unwrap_or_default(),
            listed: &mut listed,
            changed: &mut changed,
        });
        // The command may have given it up.
        self.reserve = Reserve::new(&self.state_dir);
        running.has_changed |=
            !changed.is_empty() || counts != (database.directory.queued, database.directory.dead);
        (self.database, self.listed, self.upkeep.busy_at) = (Some(database), listed, Some(self.now));
        for span in changed {
            match self.follow(span) {
                Ok(place) => running.touched.extend(place.filter(|_| running.job.mends())),
                Err(error) => outcome = Err(error),
            }
        }
        let Some(answer) = outcome.transpose() else {
            return self.jobs.push_front(Running { has_begun: true, ..running });
        };
        if answer.as_ref().is_err_and(|error| error.is::<rusqlite::Error>()) {
            self.reserve.release();
        }
        for Place { sink, queue } in running.touched {
            self.sinks[sink].schedule.start_afresh(queue);
        }
        if running.has_changed {
            self.upkeep.next = Duration::ZERO;
            self.maintain();
        }
        let _ = running.reply.send(answer);
    }

    /// Returns the place of the queue that holds the span.
    fn follow(&mut self, mut span: Span) -> Result<Option<Place>> {
        // What the command names must not overtake what is held.
        if let Some(place) = self.place_of(span.lane) {
            self.release(place)?;
        }
        // Only on a disk that takes no writes are any still waiting, and the operator's word is the later one.
        let overtaken = Vec::from_iter(
            self.changes.iter().map(|change| change.item.span()).filter(|own| own.overlaps(span)),
        );
        self.changes.retain(|change| !change.item.span().overlaps(span));
        span = overtaken.into_iter().fold(span, Span::with);
        let flights = Vec::from_iter(
            self.under_way.values().map(|sent| sent.item).filter(|item| item.span().overlaps(span)),
        );
        for item in flights {
            let left = self.database.as_mut().map(|database| database.entries(item.span())).transpose()?;
            if left.is_some_and(|left| left.len() == item.count as usize) {
                self.under_way.entry(item.position).and_modify(|sent| sent.is_outdated = true);
                continue;
            }
            // Some have been dropped, or moved to another upstream. Its answer will be ignored.
            if let Some(place) = self.under_way.remove(&item.position).and_then(|sent| sent.place) {
                self.sinks[place.sink].schedule.settle(
                    item.position,
                    None,
                    &Arc::default(),
                    Duration::ZERO,
                    self.now,
                );
            }
            span = span.with(item.span());
        }
        self.refresh(span)
    }

    fn standing(&self, id: LaneId, lane: &Lane, entry: &Entry) -> Option<Standing> {
        let place = self.place_for(id, lane)?;
        let pause = self.queue_at(place).and_then(|queue| queue.pause());
        let of_queue = || {
            let cause = &pause?.cause;
            Some(format!(
                "{}: {}",
                if cause.verdict.is_refusal() { "paused" } else { "backed off" },
                cause.why
            ))
        };
        let own = self.last_failures.get(&(id, entry.position)).map(ToString::to_string);
        let of_link = || self.sinks[place.sink].upstream.link.problem();
        let of_hold = || self.held.contains_key(&place).then(|| "it waits for its route's `hold`".into());
        let pause = pause.filter(|pause| pause.cause.verdict.is_refusal()).map(|pause| {
            if pause.cause.denies_access || self.now >= pause.since + PASSING_PAUSE {
                Pause::Lasting
            } else {
                Pause::New
            }
        });
        Some(Standing { reason: own.or_else(of_queue).or_else(of_link).or_else(of_hold), pause })
    }
}
