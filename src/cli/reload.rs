use std::path::Path;

use anyhow::{Context, Result};

use super::output::{say, warn};
use crate::gateway::admin::control::{self, Command};
use crate::gateway::admin::report::Status;

pub fn run(config: &Path) -> Result<()> {
    let outcome = control::ask(config, &Command::Reload).context("nothing was reloaded")?;
    let waiting: Vec<String> =
        outcome.with_context(|| format!("no gateway is running with {}", config.display()))?;
    say("Reloaded.")?;
    if let Ok(Some::<Status>(status)) = control::ask(config, &Command::Status) {
        warn(&status.doubts);
    }
    waiting.iter().try_for_each(|notice| say(format!("Note: {notice}.")))
}
