//! How many queued requests may be under way to one upstream.
//!
//! Requests that wait behind each other, on a thin link or in a busy cloud, all take longer. So each
//! round compares its *fastest* request with the best ever seen for that size: jitter slows some
//! requests, but only a standing queue slows them all.

use std::time::Duration;

/// The waiting that is always tolerated, however near the cloud is.
const MIN_SLACK: Duration = Duration::from_millis(150);
/// After this many rounds with no room to grow, one request goes alone, in case the cloud has just become slower.
const ROUNDS_PER_BASELINE: u32 = 32;

pub struct Pace {
    limit: usize,
    /// The quickest answer for each class of size.
    baselines: [Option<Duration>; 65],
    round: Round,
    full_rounds: u32,
    /// The limit to go back to after a request has gone alone.
    resume_at: Option<usize>,
    last_load: f64,
}

/// How things stood as a request began.
#[derive(Clone, Copy)]
pub struct Start {
    round: u32,
    under_way: usize,
}

impl Start {
    /// For a request that was not paced.
    pub const ELSEWHERE: Self = Self { round: u32::MAX, under_way: 0 };
}

/// Only requests that began under the current limit say anything about it.
#[derive(Default)]
struct Round {
    number: u32,
    answers: usize,
    /// The least time taken, over the time allowed.
    load: Option<f64>,
    /// How many requests would fit in the time allowed, by the most hopeful one.
    room: f64,
    reached_limit: bool,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            limit: 1,
            baselines: [None; 65],
            round: Round::default(),
            full_rounds: 0,
            resume_at: None,
            last_load: 0.0,
        }
    }
}

impl Pace {
    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn restart(&mut self) {
        let round = std::mem::take(&mut self.round);
        *self = Self { round, ..Self::default() };
        self.start_round(1);
    }

    pub fn quickest(&self) -> Duration {
        self.baselines.iter().flatten().min().copied().unwrap_or_default()
    }

    /// `under_way` includes the request that begins.
    pub fn begin(&mut self, under_way: usize) -> Start {
        self.round.reached_limit |= under_way >= self.limit;
        Start { round: self.round.number, under_way }
    }

    pub fn answered(&mut self, start: Start, size: u32, took: Duration) {
        let is_current = start.round == self.round.number;
        if is_current && self.limit == 1 && self.full_rounds > 0 {
            self.baselines = [None; 65];
        }
        // Two classes for each doubling.
        let baseline = &mut self.baselines[u64::from(size).pow(2).max(1).ilog2() as usize];
        // A size that is first seen under load has that load taken off.
        let known = baseline.unwrap_or(if self.limit > 1 {
            took.div_f64((1.5 * self.last_load).max(1.0))
        } else {
            took
        });
        let best = *baseline.insert(known.min(took));
        if !is_current {
            return;
        }
        let load = took.div_duration_f64(best + (best / 2).max(MIN_SLACK));
        self.round.load = Some(self.round.load.map_or(load, |least| least.min(load)));
        self.round.room = self.round.room.max(start.under_way as f64 / load);
        self.round.answers += 1;
        let is_plainly_overloaded = self.round.answers >= 8 && self.round.load > Some(2.0);
        if self.round.answers >= self.limit || is_plainly_overloaded {
            self.finish_round();
        }
    }

    fn finish_round(&mut self) {
        let load = self.round.load.unwrap_or(1.0);
        self.last_load = load;
        self.full_rounds = if load > 0.9 { self.full_rounds + 1 } else { 0 };
        let ceiling = if self.round.reached_limit { self.limit * 2 } else { self.limit };
        let fitting = (self.round.room.ceil() as usize).clamp(self.limit / 4, ceiling);
        let limit = self.resume_at.take().unwrap_or(fitting);
        if self.full_rounds >= ROUNDS_PER_BASELINE {
            self.resume_at = Some(limit);
            return self.start_round(1);
        }
        self.start_round(limit);
    }

    fn start_round(&mut self, limit: usize) {
        self.limit = limit.max(1);
        self.round = Round { number: self.round.number.wrapping_add(1), ..Round::default() };
    }
}
