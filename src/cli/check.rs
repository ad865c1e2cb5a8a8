use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use super::output::say;
use crate::gateway::replica::Source;
use crate::gateway::state::snapshot::Snapshot;
use crate::store;

pub fn run(path: &Path) -> Result<()> {
    if store::config::is_for_a_store(path) {
        store::config::load(path)?;
        return say(format!("{} is a valid config for a store", path.display()));
    }
    let snapshot = Snapshot::load(path, &Arc::default())?;
    let records = match &snapshot.records {
        Source::File(tables) => {
            format!("keys: {}, tenants: {}", tables.get().key_count(), tables.get().tenant_count())
        }
        Source::Feed(settings, _) => format!("records from {}", settings.name),
    };
    say(format!("{} is valid (routes: {}, {records})", path.display(), snapshot.config.routes.iter().count()))
}
