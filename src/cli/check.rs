use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use super::output::say;
use crate::config;

pub fn run(path: &Path) -> Result<()> {
    let config = config::load(path, &Arc::default(), None)?;
    let (keys, tenants) = config.records.get().counts();
    let routes = config.routes.iter().count();
    say(format!("{} is valid (routes: {routes}, keys: {keys}, tenants: {tenants})", path.display()))
}
