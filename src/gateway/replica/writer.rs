//! The thread that keeps the replica's copy and the time on disk, so that a slow or failing disk
//! holds up nothing else.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Result, anyhow};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::change::Change;
use super::copy::{DiskCopy, FeedPosition};
use super::tables::Tables;
use crate::base::clock::{Clock, SavedClock, uptime};
use crate::base::files::{self, NewerFormat};

/// These boxes run on flash, so what changes only with time is saved no more often than this.
pub const SAVE_INTERVAL: Duration = Duration::from_secs(300);
/// How soon a jump of the system clock is saved.
const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(5);
const CLOCK_FILE: &str = "clock.json";

type Job = Box<dyn FnOnce(&mut Disk) + Send>;

#[derive(Clone)]
pub struct DiskWriter {
    jobs: mpsc::Sender<Job>,
    pub clock: Arc<Clock>,
    copy_path: PathBuf,
    problems: Arc<Mutex<DiskProblems>>,
}

#[derive(Clone, Default)]
pub struct DiskProblems {
    /// Why the copy is not up to date.
    pub copy: Option<String>,
    /// Whether a copy that lacks changes could not be deleted either.
    pub outdated_copy_remains: bool,
    /// Why the time could not be saved.
    pub clock: Option<String>,
}

struct Disk {
    copy: DiskCopy,
    problems: Arc<Mutex<DiskProblems>>,
    clock: Arc<Clock>,
    clock_file: PathBuf,
    saved: Option<(SavedClock, Duration)>,
}

pub fn restore_clock(state_dir: &Path, clock: &Clock) -> Result<(), NewerFormat> {
    if let Some(saved) = files::load_state(&state_dir.join(CLOCK_FILE))? {
        clock.restore(saved, uptime());
    }
    Ok(())
}

impl DiskWriter {
    pub fn start(state_dir: &Path, clock: Arc<Clock>) -> Result<Self> {
        restore_clock(state_dir, &clock)?;
        let clock_file = state_dir.join(CLOCK_FILE);
        let (jobs, queue) = mpsc::channel::<Job>();
        let copy = DiskCopy::in_folder(state_dir);
        let disk_writer =
            Self { jobs, clock: clock.clone(), copy_path: copy.path.clone(), problems: Arc::default() };
        let mut disk = Disk { copy, problems: disk_writer.problems.clone(), clock, clock_file, saved: None };
        std::thread::Builder::new().name("replica-writer".into()).spawn(move || {
            loop {
                let job = queue.recv_timeout(CLOCK_CHECK_INTERVAL);
                if matches!(job, Err(RecvTimeoutError::Disconnected)) {
                    return;
                }
                disk.save_clock_if_due();
                if let Ok(job) = job {
                    job(&mut disk);
                }
            }
        })?;
        Ok(disk_writer)
    }

    pub fn problems(&self) -> DiskProblems {
        self.problems.lock().clone()
    }

    pub(super) fn copy_needs_writing(&self) -> bool {
        self.problems.lock().copy.is_some() || !self.copy_path.exists()
    }

    /// Blocks. A damaged copy is set aside, so that it is fetched again.
    pub(super) fn load(&self, feed: String) -> Result<Option<(Tables, FeedPosition)>> {
        let (reply, loaded) = mpsc::channel();
        let _ = self.jobs.send(Box::new(move |disk| drop(reply.send(disk.load(&feed)))));
        loaded.recv().map_err(|_| anyhow!("the thread that reads the disk has stopped"))?
    }

    pub(super) async fn replace(&self, tables: Arc<Tables>, position: FeedPosition) {
        let job = move |disk: &mut Disk| {
            let outcome = disk.copy.replace(&tables, &position);
            disk.note(outcome, true);
        };
        self.wait_for(job, Duration::from_secs(10)).await;
    }

    /// The same for records that have not changed, so that a failure leaves a good copy alone.
    pub(super) async fn rewrite(&self, tables: Arc<Tables>, position: FeedPosition) {
        let job = move |disk: &mut Disk| {
            let outcome = disk.copy.replace(&tables, &position);
            disk.note(outcome, false);
        };
        self.wait_for(job, Duration::from_secs(10)).await;
    }

    pub(super) async fn update(&self, changes: Vec<Change>, position: FeedPosition) {
        let job = move |disk: &mut Disk| {
            let earlier = disk.problems.lock().copy.clone();
            let outcome = earlier
                .map_or_else(|| disk.copy.update(&changes, &position), |problem| Err(anyhow!(problem)));
            disk.note(outcome, !changes.is_empty());
        };
        self.wait_for(job, Duration::from_secs(1)).await;
    }

    /// Has the time saved now, if what is on disk would mislead a restart.
    pub fn check_clock(&self) {
        let _ = self.jobs.send(Box::new(|_| {}));
    }

    pub async fn flush(&self) {
        self.wait_for(Disk::save_clock, Duration::from_secs(5)).await;
    }

    /// A job that outlasts `timeout` goes on unwatched.
    async fn wait_for(&self, job: impl FnOnce(&mut Disk) + Send + 'static, timeout: Duration) {
        let (done, finished) = oneshot::channel();
        let _ = self.jobs.send(Box::new(move |disk| {
            job(disk);
            let _ = done.send(());
        }));
        let _ = tokio::time::timeout(timeout, finished).await;
    }
}

impl Disk {
    fn load(&self, feed: &str) -> Result<Option<(Tables, FeedPosition)>> {
        match self.copy.load(feed) {
            Err(error) if files::is_out_of_reach(&error) => {
                tracing::error!("cannot read {}: {error:#}", self.copy.path.display());
                Ok(None)
            }
            Err(error) if !error.is::<NewerFormat>() => {
                let aside = files::set_aside(&self.copy.path).unwrap_or_else(|_| self.copy.path.clone());
                tracing::error!(
                    "the replica's copy is damaged ({error:#}); it is now {}, and will be fetched again",
                    aside.display()
                );
                Ok(None)
            }
            loaded => loaded,
        }
    }

    fn note(&mut self, outcome: Result<()>, records_changed: bool) {
        let problem = outcome.err().map(|error| format!("{error:#}"));
        // A restart must not bring back a key that has been revoked since.
        let is_outdated =
            problem.is_some() && (records_changed || self.problems.lock().outdated_copy_remains);
        let remains = is_outdated && !self.copy.destroy();
        let mut problems = self.problems.lock();
        problems.outdated_copy_remains = remains;
        match (std::mem::replace(&mut problems.copy, problem.clone()), problem) {
            (None, Some(problem)) => {
                tracing::error!("cannot write the replica's copy: {problem}; changes apply in memory only")
            }
            (Some(_), None) => tracing::info!("the replica's copy is up to date again"),
            _ => {}
        }
    }

    fn save_clock_if_due(&mut self) {
        let now = self.clock.moment();
        let interval = if self.problems.lock().clock.is_some() { SAVE_INTERVAL / 30 } else { SAVE_INTERVAL };
        if self
            .saved
            .is_none_or(|(saved, at)| now.uptime >= at + interval || self.clock.needs_saving(saved, at, now))
        {
            self.save_clock();
        }
    }

    fn save_clock(&mut self) {
        let now = self.clock.moment();
        let saved = self.clock.saved(now);
        self.saved = Some((saved, now.uptime));
        let problem = files::save_state(&self.clock_file, &saved).err().map(|error| format!("{error:#}"));
        if let Some(problem) = &problem {
            tracing::warn!("{problem}");
        }
        self.problems.lock().clock = problem;
    }
}
