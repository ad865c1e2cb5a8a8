//! When keys were last used, gathered for the store.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::auth::policy::caller::Caller;
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::gateway::config::auth_store::FeedConfig;

const BATCH: usize = 5000;

#[derive(Default)]
pub struct KeyUsage(Mutex<HashMap<Name, Time>>);

impl KeyUsage {
    /// Takes the lock at most once a minute for each key.
    pub fn note(&self, caller: &Caller, now: Time) {
        let minute = u32::try_from(now.secs() / 60).unwrap_or(u32::MAX);
        if caller.noted.load(Relaxed) != minute
            && let Some(id) = &caller.key_id
        {
            caller.noted.store(minute, Relaxed);
            self.0.lock().insert(id.clone(), now.whole_secs());
        }
    }

    /// Sends one batch. Returns false if the server takes no reports.
    pub async fn report(&self, settings: &FeedConfig) -> bool {
        let batch: HashMap<_, _> =
            self.0.lock().iter().take(BATCH).map(|(id, time)| (id.clone(), *time)).collect();
        if batch.is_empty() {
            return true;
        }
        match settings.post("usage", &serde_json::json!({ "last_used": batch })).await {
            Some(200..300) => self.0.lock().retain(|id, time| batch.get(id) != Some(time)),
            Some(404 | 405 | 501) => return false,
            _ => {}
        }
        true
    }
}
