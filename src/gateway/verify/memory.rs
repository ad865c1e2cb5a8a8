//! The keys that the cloud has vouched for, by hash, in memory and in `state_dir`.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Result;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::answer::Denial;
use crate::auth::policy::caller::{Caller, Grant};
use crate::base::clock::Time;
use crate::base::files;
use crate::base::name::Name;
use crate::base::secret::Digest;

const MAX_KEYS: usize = 10_000;
pub const ID_PREFIX: &str = "verified-";

#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub sha256: Digest,
    pub prefix: Option<String>,
    /// The URL of the upstream that vouched for it.
    pub vouched_by: String,
    pub confirmed_at: Time,
    /// Revoked on this box, whatever the cloud says.
    pub barred: bool,
    /// It has been refused, and the box has never seen how the cloud itself refuses. It is asked about like a new key.
    #[serde(skip)]
    pub is_in_doubt: bool,
    /// The uptime before which it is not asked about again.
    #[serde(skip)]
    pub quiet_until: Duration,
    #[serde(skip)]
    pub caller: Option<Arc<Caller>>,
}

impl Entry {
    pub fn id(&self) -> Option<Name> {
        format!("{ID_PREFIX}{:012x}", Digest::of(self.sha256.0).short() >> 16).parse().ok()
    }

    pub fn to_caller(&self, grant: &Arc<Grant>) -> Arc<Caller> {
        Arc::new(Caller {
            holder: Caller::holder_of_vouched(&self.sha256),
            key_id: self.id(),
            name: None,
            prefix: self.prefix.as_deref().map(Into::into),
            grant: grant.clone(),
            expires_at: None,
            revoked: self.barred,
            marks: Default::default(),
            noted: 0.into(),
            acted: Default::default(),
        })
    }
}

#[derive(Serialize, Deserialize)]
struct Saved {
    keys: Vec<Entry>,
    #[serde(default)]
    usual_denial: Option<Denial>,
}

#[derive(Default)]
pub struct Memory {
    pub entries: RwLock<HashMap<Digest, Entry>>,
    /// How the cloud has refused a made-up key while it accepted a real one.
    pub usual_denial: Mutex<Option<Denial>>,
    path: OnceLock<PathBuf>,
    /// When it was last written. It is locked while that is done.
    saved_at: Mutex<Time>,
    pub disk_problem: Mutex<Option<String>>,
}

impl Memory {
    /// Only the first call reads the disk.
    pub fn restore(&self, state_dir: &Path) -> Result<()> {
        if self.path.get().is_none() {
            let path = state_dir.join("verified.json");
            if let Some(Saved { keys, usual_denial }) = files::load_state(&path)? {
                self.entries.write().extend(keys.into_iter().map(|entry| (entry.sha256, entry)));
                *self.usual_denial.lock() = usual_denial;
            }
            let _ = self.path.set(path);
        }
        Ok(())
    }

    /// Makes room by forgetting the key that was confirmed longest ago.
    pub fn insert(&self, entry: Entry) {
        let mut entries = self.entries.write();
        if entries.len() >= MAX_KEYS {
            let oldest =
                entries.values().filter(|entry| !entry.barred).min_by_key(|entry| entry.confirmed_at);
            if let Some(hash) = oldest.map(|entry| entry.sha256) {
                entries.remove(&hash);
            }
        }
        let barred = entries.get(&entry.sha256).is_some_and(|old| old.barred);
        entries.insert(entry.sha256, Entry { barred, ..entry });
    }

    /// Blocks. Nothing is written if the last write is more recent than `unless_since`.
    pub fn save(&self, now: Time, unless_since: Duration) -> Result<()> {
        let Some(path) = self.path.get() else { return Ok(()) };
        let mut saved_at = self.saved_at.lock();
        if now.since(*saved_at) < unless_since && self.disk_problem.lock().is_none() {
            return Ok(());
        }
        *saved_at = now;
        let keys = self.entries.read().values().cloned().collect();
        let outcome = files::save_state(path, &Saved { keys, usual_denial: *self.usual_denial.lock() });
        *self.disk_problem.lock() = outcome.as_ref().err().map(|error| format!("{error:#}"));
        outcome
    }
}
