//! How long the spool would last, and how much the gateway writes, at the present rate.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

/// Rates are taken over the last ten minutes.
const BETWEEN_READINGS: Duration = Duration::from_secs(10);
const READINGS: usize = 60;
/// How well bodies pack is judged from the starts of the first few in each hour.
const SAMPLE_BYTES: usize = 32 * 1024;
const SAMPLE_OF_EACH: usize = 4096;
const BETWEEN_SAMPLES: Duration = Duration::from_secs(3600);
/// What a pack holds of a request besides its body: its id, time and position, and its part of the head.
const PER_REQUEST: f64 = 6.0;

#[derive(Default)]
pub struct Forecast {
    requests: AtomicU64,
    bytes: AtomicU64,
    has_its_sample: AtomicBool,
    sample: Mutex<Sample>,
    history: Mutex<VecDeque<Reading>>,
}

#[derive(Default)]
struct Sample {
    began: Duration,
    bodies: Vec<u8>,
    /// Packed size over plain size, once that has been worked out.
    ratio: Option<f64>,
}

#[derive(Clone, Copy)]
struct Reading {
    at: Duration,
    requests: u64,
    bytes: u64,
    written: Option<u64>,
}

impl Forecast {
    pub fn note(&self, body: &[u8]) {
        self.requests.fetch_add(1, Relaxed);
        self.bytes.fetch_add(body.len() as u64, Relaxed);
        if !self.has_its_sample.load(Relaxed) {
            let mut sample = self.sample.lock();
            sample.bodies.extend_from_slice(&body[..body.len().min(SAMPLE_OF_EACH)]);
            sample.ratio = None;
            self.has_its_sample.store(sample.bodies.len() >= SAMPLE_BYTES, Relaxed);
        }
    }

    pub fn take_a_reading(&self, now: Duration) {
        let mut history = self.history.lock();
        if history.back().is_some_and(|last| now < last.at + BETWEEN_READINGS) {
            return;
        }
        history.push_back(self.reading(now));
        if history.len() > READINGS {
            history.pop_front();
        }
        let mut sample = self.sample.lock();
        if self.has_its_sample.load(Relaxed) && now > sample.began + BETWEEN_SAMPLES {
            *sample = Sample { began: now, bodies: Vec::new(), ratio: sample.ratio };
            self.has_its_sample.store(false, Relaxed);
        }
    }

    pub fn seconds_to_fill(&self, room: u64, now: Duration) -> Option<u64> {
        let first = *self.history.lock().front()?;
        let (requests, bytes) =
            (self.requests.load(Relaxed) - first.requests, self.bytes.load(Relaxed) - first.bytes);
        let packed = bytes as f64 * self.ratio() + requests as f64 * PER_REQUEST;
        (requests > 0).then(|| (room as f64 / packed * first.age(now)) as u64)
    }

    pub fn written_per_day(&self, now: Duration) -> Option<u64> {
        let first = *self.history.lock().front()?;
        Some((written()?.saturating_sub(first.written?) as f64 / first.age(now) * 86_400.0) as u64)
    }

    fn reading(&self, at: Duration) -> Reading {
        Reading {
            at,
            requests: self.requests.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            written: written(),
        }
    }

    fn ratio(&self) -> f64 {
        let bodies = match &*self.sample.lock() {
            Sample { ratio: Some(ratio), .. } => return *ratio,
            Sample { bodies, .. } => bodies.clone(),
        };
        let packed = zstd::bulk::compress(&bodies, 0).map_or(bodies.len(), |packed| packed.len());
        *self.sample.lock().ratio.insert((packed as f64 / bodies.len().max(1) as f64).min(1.0))
    }
}

impl Reading {
    fn age(self, now: Duration) -> f64 {
        now.saturating_sub(self.at).as_secs_f64().max(1.0)
    }
}

/// What this process has had the kernel write to any disk. Some kernels do not count it.
fn written() -> Option<u64> {
    let counts = std::fs::read_to_string("/proc/self/io").ok()?;
    counts.lines().find_map(|line| line.strip_prefix("write_bytes: ")?.parse().ok())
}
