//! Serving commands, and keeping the queues and the counts in step with what they change.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use serde_json::Value;
use tokio::sync::oneshot;

use super::{Place, Writer};
use crate::base::clock::uptime;
use crate::gateway::spool::commands::{Job, Pause, SpoolCommand, Standing};
use crate::gateway::spool::database::{Edit, Entry};
use crate::gateway::spool::request::Position;

/// A pause that is younger than this, and not about access, is usually over by itself.
const PASSING_PAUSE: Duration = Duration::from_secs(10);

pub struct Running {
    job: Job,
    reply: oneshot::Sender<Result<Value>>,
    has_begun: bool,
    /// The queues that it has put requests in. They start afresh once it is done.
    pub touched: HashSet<Place>,
}

impl Running {
    pub fn new(command: SpoolCommand, reply: oneshot::Sender<Result<Value>>) -> Self {
        Self { job: Job::new(command), reply, has_begun: false, touched: HashSet::new() }
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun
    }
}

impl Writer {
    pub(super) fn serve_a_slice(&mut self) {
        // A command is to see what has happened so far, as far as the disk takes it.
        self.write_outcomes(Duration::MAX);
        if !self.unwritten.is_empty() && self.stats.problem.is_none() {
            return;
        }
        let Some(mut running) = self.jobs.pop_front() else { return };
        let mut edits = Vec::new();
        let outcome = match &self.opened {
            Some(opened) => running.job.step(
                opened,
                &self.state_dir,
                |entry| self.standing(entry).unwrap_or_default(),
                &mut edits,
            ),
            None => {
                Err(anyhow!("the spool is not open: {}", self.stats.problem.as_deref().unwrap_or_default()))
            }
        };
        let has_changed = running.has_begun || !edits.is_empty();
        running.touched.extend(self.follow(&edits));
        let Some(answer) = outcome.transpose() else {
            return self.jobs.push_front(Running { has_begun: true, ..running });
        };
        if answer.as_ref().is_err_and(|error| error.is::<rusqlite::Error>()) {
            self.reserve.release();
        }
        for Place { sink, queue } in running.touched {
            self.sinks[sink].schedule.start_afresh(queue);
        }
        if has_changed {
            self.next_maintenance = Duration::ZERO;
            self.maintain(uptime());
        }
        let _ = running.reply.send(answer);
    }

    /// `edits` are sorted by position. Returns the queues that have gained requests.
    pub(super) fn follow(&mut self, edits: &[Edit]) -> Vec<Place> {
        let Some(opened) = &self.opened else { return Vec::new() };
        let footprint =
            |entry: &Option<Entry>| entry.as_ref().map_or(0, |entry| opened.database.footprint(entry));
        let sizes =
            Vec::from_iter(edits.iter().map(|edit| (footprint(&edit.before), footprint(&edit.after))));
        let (mut leaving, mut arriving) = (HashMap::<_, Vec<_>>::new(), Vec::new());
        for (Edit { before, after }, (size_before, size_after)) in edits.iter().zip(sizes) {
            let Some(&Entry { position, holder, .. }) = before.as_ref().or(after.as_ref()) else { continue };
            let [was_dead, is_dead] =
                [before, after].map(|entry| entry.as_ref().is_some_and(|entry| entry.dead.is_some()));
            self.usage.change(holder, size_before, size_after);
            self.stats.dead = (self.stats.dead + u64::from(is_dead)).saturating_sub(was_dead.into());
            self.unwritten.remove(&position);
            self.stranded.remove(&position);
            self.last_failures.remove(&position);
            let from = before.as_ref().and_then(|entry| self.place_of(entry));
            match (self.under_way.get_mut(&position), after) {
                (Some(under_way), Some(_)) => {
                    under_way.is_retried = true;
                    continue;
                }
                (Some(_), None) => self.abandon(position),
                (None, _) => arriving.extend(after.as_ref().map(|entry| (entry, size_after))),
            }
            if let Some(from) = from {
                leaving.entry(from).or_default().push(position);
            }
        }
        for (place, positions) in &leaving {
            self.sinks[place.sink].schedule.remove(place.queue, positions);
        }
        let gaining = self.take_up(arriving);
        leaving.keys().for_each(|place| self.sinks[place.sink].schedule.forget_if_finished(place.queue));
        leaving.keys().chain(&gaining).for_each(|place| self.publish_queue(place.queue));
        gaining
    }

    /// Its answer will be ignored.
    fn abandon(&mut self, position: Position) {
        if let Some(place) = self.under_way.remove(&position).and_then(|under_way| under_way.place) {
            self.sinks[place.sink].schedule.settle(position, &Arc::default(), Duration::ZERO, uptime());
        }
    }

    fn standing(&self, entry: &Entry) -> Option<Standing> {
        let place = self.place_of(entry)?;
        let queue = self.queue_at(place)?;
        let of_queue = || {
            let cause = &queue.pause()?.cause;
            Some(format!(
                "{}: {}",
                if cause.verdict.is_refusal() { "paused" } else { "backed off" },
                cause.why
            ))
        };
        let pause = queue.pause().filter(|pause| pause.cause.verdict.is_refusal()).map(|pause| {
            if pause.cause.denies_access || uptime() >= pause.since + PASSING_PAUSE {
                Pause::Lasting
            } else {
                Pause::New
            }
        });
        let own = self.last_failures.get(&entry.position).map(ToString::to_string);
        let of_link = || self.sinks[place.sink].upstream.link.problem();
        Some(Standing { reason: own.or_else(of_queue).or_else(of_link), pause })
    }
}
