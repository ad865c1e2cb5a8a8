//! Values that come from files and follow them when they change.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

use crate::base::file_events;
use crate::base::files::Contents;
use crate::base::secret::Digest;

type Load<T> = Box<dyn Fn(&mut Contents) -> Result<T> + Send + Sync>;

/// Keeps the last value that loaded, so a half-replaced set of files changes nothing.
pub struct Watched<T> {
    value: ArcSwap<T>,
    files: Mutex<Changes>,
    load: Load<T>,
    problem: Mutex<Option<String>>,
}

impl<T> Watched<T> {
    pub fn load(
        paths: Vec<PathBuf>,
        load: impl Fn(&mut Contents) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Arc<Self>> {
        file_events::watch(&paths);
        let mut files = Changes::since_now(paths);
        let mut contents = Contents::read(&files.paths);
        files.in_use = digests(&contents);
        let value = ArcSwap::from_pointee(load(&mut contents)?);
        Ok(Arc::new(Self { value, files: files.into(), load: Box::new(load), problem: Mutex::default() }))
    }

    /// Why the last change was not taken, if it was not.
    pub fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    /// The hashes of the files that the value came from.
    pub fn content(&self) -> Option<Vec<Digest>> {
        self.files.lock().in_use.clone()
    }

    pub fn get(&self) -> Guard<Arc<T>> {
        self.value.load()
    }

    pub fn refresh(&self) {
        let mut files = self.files.lock();
        if !files.settled_on_something_new() {
            return;
        }
        let names = files.paths.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(", ");
        // Tools that manage boxes rewrite files as they were, and a load takes as much memory again.
        let mut contents = Contents::read(&files.paths);
        let content = digests(&contents);
        let loaded = (content.is_none() || content != files.in_use).then(|| (self.load)(&mut contents));
        if stamps(&files.paths) != files.loaded {
            return; // Changed again while it was read: a later look loads it.
        }
        let problem = match loaded {
            None => None,
            Some(Ok(value)) => {
                self.value.store(Arc::new(value));
                files.in_use = content;
                tracing::info!("picked up a change to {names}");
                None
            }
            Some(Err(error)) => {
                // A failed read may pass, with no further change to the file.
                if error.chain().any(|cause| cause.is::<std::io::Error>()) {
                    files.loaded.clear();
                    file_events::look_again_soon();
                }
                let cause = format!("{error:#}");
                let problem = format!(
                    "{names} changed but cannot be used: {}.",
                    cause.lines().next().unwrap_or_default()
                );
                if self.problem().as_ref() != Some(&problem) {
                    tracing::warn!(
                        "{names} changed but cannot be used, so what was loaded before still serves: {cause}"
                    );
                }
                Some(problem)
            }
        };
        *self.problem.lock() = problem;
    }
}

/// The one line in a file, which follows changes to it.
pub fn secret(path: PathBuf) -> Result<Arc<Watched<String>>> {
    Watched::load(vec![path.clone()], move |files| files.secret(&path))
}

/// The hash of the token in a file, which follows changes to it.
pub fn token_hash(path: PathBuf) -> Result<Arc<Watched<Digest>>> {
    Watched::load(vec![path.clone()], move |files| {
        let token = files.secret(&path)?;
        ensure!(
            token.len() >= 16,
            "the token in {} is short enough to be guessed; use 16 characters or more",
            path.display()
        );
        Ok(Digest::of(token))
    })
}

/// Compared for equality only, since the clock that dates files may be wrong.
type Stamp = Option<(u64, u64, [i64; 4])>;

struct Changes {
    paths: Vec<PathBuf>,
    loaded: Vec<Stamp>,
    seen: Vec<Stamp>,
    /// The content that the value came from, if that is known.
    in_use: Option<Vec<Digest>>,
}

impl Changes {
    fn since_now(paths: Vec<PathBuf>) -> Self {
        let seen = stamps(&paths);
        Self { paths, loaded: seen.clone(), seen, in_use: None }
    }

    fn settled_on_something_new(&mut self) -> bool {
        let before = std::mem::replace(&mut self.seen, stamps(&self.paths));
        if self.seen != before {
            file_events::look_again_soon();
            return false;
        }
        std::mem::replace(&mut self.loaded, before) != self.seen
    }
}

fn stamps(paths: &[PathBuf]) -> Vec<Stamp> {
    let stamp =
        |m: std::fs::Metadata| (m.ino(), m.len(), [m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec()]);
    paths.iter().map(|path| path.metadata().ok().map(stamp)).collect()
}

/// Absent if any of the files could not be read.
fn digests(contents: &Contents) -> Option<Vec<Digest>> {
    contents.all().map(|bytes| bytes.map(Digest::of)).collect()
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use super::*;

    #[test]
    fn only_new_content_is_loaded() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("number");
        let loads = AtomicU32::new(0);
        std::fs::write(&path, "1").unwrap();
        let own = path.clone();
        let load =
            move |files: &mut Contents| Ok((files.text(&own)?.parse::<u8>()?, loads.fetch_add(1, Relaxed)));
        let watched = Watched::load(vec![path.clone()], load).unwrap();
        for (text, value, is_broken) in [
            ("1", (1, 0), false),
            ("x", (1, 0), true),
            ("1", (1, 0), false),
            ("2", (2, 1), false),
            ("1", (1, 2), false),
        ] {
            std::fs::write(path.with_extension("new"), text).unwrap();
            std::fs::rename(path.with_extension("new"), &path).unwrap();
            (0..2).for_each(|_| watched.refresh());
            assert_eq!((**watched.get(), watched.problem().is_some()), (value, is_broken), "after {text}");
        }
    }

    #[tokio::test]
    async fn a_failed_read_is_tried_again_soon_with_no_further_event() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        let loads = AtomicU32::new(0);
        let load = move |_: &mut Contents| match loads.fetch_add(1, Relaxed) {
            1..10 => Err(std::io::Error::other("too many open files").into()),
            count => Ok(count),
        };
        let watched = Watched::load(vec![path.clone()], load).unwrap();
        let mut events = file_events::FileEvents::listen();
        std::fs::write(&path, "new").unwrap();
        let follow = async {
            while **watched.get() == 0 {
                events.next_look().await;
                watched.refresh();
            }
        };
        assert!(tokio::time::timeout(file_events::WITHOUT_AN_EVENT, follow).await.is_ok());
    }
}
