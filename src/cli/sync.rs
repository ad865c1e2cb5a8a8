use std::path::Path;

use anyhow::{Result, ensure};
use clap::Args;

use super::output::{self, harmless, note, say};
use super::usage;
use crate::store::db::{Database, Mode, schema};
use crate::store::mirror::{Difference, Health, Mirror, Options};
use crate::store::{config, transaction};

#[derive(Args)]
pub struct Sync {
    /// Show the difference, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Also make the removals that are withheld
    #[arg(long)]
    force: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Sync {
    pub async fn run(self, config: &Path) -> Result<()> {
        let Some(difference) = round(config, Options { dry_run: self.dry_run, force: self.force }).await?
        else {
            return usage(format!("{} has no [mirror]", config.display()));
        };
        let Difference { added, changed, removed, withheld, bad_rows, .. } = difference;
        if self.json {
            output::json(&difference)?;
        } else {
            for problem in &difference.problems {
                note(format!("Warning: {}.", harmless(problem)));
            }
            difference.changes.iter().try_for_each(|change| say(harmless(change)))?;
            let verb = if self.dry_run { "Dry run, nothing saved" } else { "Synced" };
            say(format!(
                "{verb}: {added} added, {changed} changed, {removed} removed, {withheld} withheld, {bad_rows} bad rows."
            ))?;
        }
        ensure!(
            withheld == 0,
            "{withheld} removals are withheld, since so many may be an accident; if they are meant, pass --force"
        );
        Ok(())
    }
}

/// `None` for a store with no mirror.
pub async fn round(config: &Path, options: Options) -> Result<Option<Difference>> {
    let config = config::load(config)?;
    let settings = config.mirror();
    let Some(settings) = settings else { return Ok(None) };
    let database = Database::new(config.database);
    let version = database.run(Mode::Statement, schema::version).await?;
    ensure!(
        !(1..schema::VERSION).contains(&version),
        "the database is from an earlier release; back it up, and start the store once to upgrade it"
    );
    database.run(Mode::Write, transaction::prepare).await?;
    let mut mirror = Mirror::new(settings, database.clone());
    let difference = tokio::task::spawn_blocking(move || mirror.round(options)).await??;
    if !options.dry_run {
        Health::record(&database, Ok(&difference)).await?;
    }
    Ok(Some(difference))
}
