use std::path::Path;

use anyhow::{Result, ensure};
use clap::Args;

use super::output::{self, harmless, note, say};
use super::usage;
use crate::base::clock::Time;
use crate::store::db::{Database, Mode, schema};
use crate::store::mirror::{Difference, Health, Mirror, Options, Outcome};
use crate::store::{config, upgrade};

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
        let Some(difference) =
            round(config, Options { dry_run: self.dry_run, force: self.force, with_remarks: true }).await?
        else {
            return usage(format!("{} has no [mirror]", config.display()));
        };
        let Difference { added, changed, removed, withheld, bad_rows, .. } = difference;
        if self.json {
            output::json(&difference)?;
        } else {
            for problem in difference.problems.iter().chain(&difference.remarks) {
                note(format!(
                    "Warning: {}{}",
                    harmless(problem),
                    if problem.ends_with('?') { "" } else { "." }
                ));
            }
            difference.changes.iter().try_for_each(|change| say(harmless(change)))?;
            let verb = if self.dry_run { "Dry run, nothing saved" } else { "Synced" };
            say(format!(
                "{verb}: {added} added, {changed} changed, {removed} removed, {withheld} withheld, {bad_rows} bad rows."
            ))?;
        }
        let why = difference.withheld_because.as_deref().unwrap_or("so many may be an accident");
        ensure!(
            withheld == 0,
            "{withheld} removals are withheld, since {why}; if they are meant, pass --force"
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
    database.run(Mode::Write, upgrade::prepare).await?;
    let round = move || {
        let difference = Mirror::new(settings.clone(), database.clone()).round(options, Time::system())?;
        if !options.dry_run {
            let worked = Outcome::Worked { difference: &difference, next_within: settings.interval };
            Health::record(&database, worked, Time::system())?;
        }
        Ok(Some(difference))
    };
    tokio::task::spawn_blocking(round).await?
}
