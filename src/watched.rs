//! Values that come from files and follow them when they change.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

/// A change is loaded once two looks in a row agree.
pub const POLL_INTERVAL: Duration = Duration::from_millis(400);

pub trait Refresh: Send + Sync {
    fn refresh(&self);
}

/// Keeps the last value that loaded, so a half-replaced set of files changes nothing.
pub struct Watched<T> {
    value: ArcSwap<T>,
    files: Mutex<Changes>,
    load: Box<dyn Fn() -> Result<T> + Send + Sync>,
    problem: Mutex<Option<String>>,
}

impl<T> Watched<T> {
    pub fn load(
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T> + Send + Sync + 'static,
    ) -> Result<Arc<Self>> {
        let files = Mutex::new(Changes::since_now(paths));
        let value = ArcSwap::from_pointee(load()?);
        Ok(Arc::new(Self { value, files, load: Box::new(load), problem: Mutex::default() }))
    }

    /// Why the last change was not taken, if it was not.
    pub fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    pub fn get(&self) -> Guard<Arc<T>> {
        self.value.load()
    }
}

impl<T: Send + Sync> Refresh for Watched<T> {
    fn refresh(&self) {
        let mut files = self.files.lock();
        if !files.settled_on_something_new() {
            return;
        }
        let names = files.paths.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(", ");
        let loaded = (self.load)();
        if stamps(&files.paths) != files.loaded {
            return; // Changed again while it was read: a later look loads it.
        }
        *self.problem.lock() = match loaded {
            Ok(value) => {
                self.value.store(Arc::new(value));
                tracing::info!("picked up a change to {names}");
                None
            }
            Err(error) => {
                let problem =
                    format!("{names} changed but cannot be used, so what was loaded before still serves");
                tracing::warn!("{problem}: {error:#}");
                Some(format!(
                    "{names} changed but cannot be used: {}.",
                    format!("{error:#}").lines().next().unwrap_or_default()
                ))
            }
        };
    }
}

/// Compared for equality only, since the clock that dates files may be wrong.
type Stamp = Option<(u64, u64, [i64; 4])>;

struct Changes {
    paths: Vec<PathBuf>,
    loaded: Vec<Stamp>,
    seen: Vec<Stamp>,
}

impl Changes {
    fn since_now(paths: Vec<PathBuf>) -> Self {
        let seen = stamps(&paths);
        Self { paths, loaded: seen.clone(), seen }
    }

    fn settled_on_something_new(&mut self) -> bool {
        let before = std::mem::replace(&mut self.seen, stamps(&self.paths));
        let is_new = self.seen == before && self.seen != self.loaded;
        if is_new {
            self.loaded = before;
        }
        is_new
    }
}

fn stamps(paths: &[PathBuf]) -> Vec<Stamp> {
    let stamp =
        |m: std::fs::Metadata| (m.ino(), m.len(), [m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec()]);
    paths.iter().map(|path| path.metadata().ok().map(stamp)).collect()
}
