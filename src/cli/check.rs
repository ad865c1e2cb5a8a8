use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use super::output::{say, warn};
use crate::gateway::replica::{Source, restore_clock};
use crate::gateway::state::snapshot::Snapshot;
use crate::store;

pub fn run(path: &Path) -> Result<()> {
    if store::config::is_for_a_store(path) {
        warn(&store::config::load(path)?.doubts);
        return say(format!("{} is a valid config for a store", path.display()));
    }
    let clock = Arc::default();
    let mut snapshot = Snapshot::load(path, &clock)?;
    // Both only add to the warnings, and may be closed to this user.
    let _ = restore_clock(&snapshot.config.state_dir, &clock);
    let _ = snapshot.records.read_copy(&snapshot.config.state_dir);
    snapshot.configure_limits();
    warn(&snapshot.doubts(clock.now()));
    let records = match &snapshot.records {
        Source::File(tables) => {
            format!("keys: {}, tenants: {}", tables.get().key_count(), tables.get().tenants().len())
        }
        Source::Feed(settings, _) => format!("records from {}", settings.name),
    };
    say(format!("{} is valid (routes: {}, {records})", path.display(), snapshot.config.routes.iter().count()))
}
