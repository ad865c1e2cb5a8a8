//! Knowing when to look at watched files, so that an idle process need not keep looking.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use inotify::{EventStream, Inotify, WatchMask, Watches};
use tokio::sync::watch;

use super::files::folder_of;

/// A change is loaded once two looks in a row agree, and a third applies it to open connections.
const LOOKS_AFTER_AN_EVENT: u8 = 3;
const BETWEEN_LOOKS: Duration = Duration::from_millis(400);
/// For what the kernel does not announce, such as a change on a network drive.
pub(super) const WITHOUT_AN_EVENT: Duration = Duration::from_secs(10);

static FILES: LazyLock<watch::Sender<BTreeSet<PathBuf>>> = LazyLock::new(watch::Sender::default);

pub fn watch(paths: &[PathBuf]) {
    FILES.send_modify(|files| files.extend(paths.iter().cloned()));
}

/// For a change that has been seen but not loaded, since no further event may come.
pub fn look_again_soon() {
    FILES.send_modify(|_| {});
}

pub struct FileEvents {
    /// Absent at the system's limit on inotify. The files are then polled.
    events: Option<EventStream<[u8; 1024]>>,
    files: watch::Receiver<BTreeSet<PathBuf>>,
    looks_left: u8,
}

impl FileEvents {
    pub fn listen() -> Self {
        Self {
            events: Inotify::init().and_then(|inotify| inotify.into_event_stream([0; 1024])).ok(),
            files: FILES.subscribe(),
            looks_left: LOOKS_AFTER_AN_EVENT,
        }
    }

    /// Returns when the files should be looked at again.
    pub async fn next_look(&mut self) {
        let Some(events) = &mut self.events else { return tokio::time::sleep(BETWEEN_LOOKS).await };
        let watches = events.watches();
        let files = self.files.borrow().clone();
        if !tokio::task::spawn_blocking(move || watch_folders(watches, &files)).await.unwrap_or(false) {
            return tokio::time::sleep(BETWEEN_LOOKS).await;
        }
        if std::iter::from_fn(|| events.next().now_or_never()).take(4096).count() > 0 {
            self.looks_left = LOOKS_AFTER_AN_EVENT;
        }
        if self.looks_left > 0 {
            self.looks_left -= 1;
            return tokio::time::sleep(BETWEEN_LOOKS).await;
        }
        tokio::select! {
            _ = events.next() => {}
            Ok(()) = self.files.changed() => {}
            () = tokio::time::sleep(WITHOUT_AN_EVENT) => return,
        }
        self.looks_left = LOOKS_AFTER_AN_EVENT;
    }
}

/// Watches each file's folder, since files get replaced, and for a link its target's folder too.
/// Returns false if a folder that exists cannot be watched.
fn watch_folders(mut watches: Watches, files: &BTreeSet<PathBuf>) -> bool {
    let changes = WatchMask::MODIFY
        | WatchMask::ATTRIB
        | WatchMask::MOVE
        | WatchMask::MOVE_SELF
        | WatchMask::CREATE
        | WatchMask::DELETE;
    let mut places = files.iter().flat_map(|file| [Some(file.clone()), file.canonicalize().ok()]).flatten();
    places.all(|file| watches.add(folder_of(&file), changes).is_ok() || !folder_of(&file).exists())
}
