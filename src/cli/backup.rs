use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::output::{agrees, note, say};
use crate::base::clock::Time;
use crate::base::files::{self, NewerFormat};
use crate::store::backup::{self, Backup};
use crate::store::config;
use crate::store::db::{Database, Location, Mode};
use crate::store::restore::{Loss, Plan};

pub async fn back_up(config: &Path, file: PathBuf, force: bool) -> Result<()> {
    let location = config::database(config)?;
    if let Location::Sqlite(database) = &location {
        ensure!(database.exists(), "there is no {}, so there is nothing to back up", database.display());
        ensure!(file.canonicalize().ok() != database.canonicalize().ok(), "that is the store's own database");
    }
    ensure!(force || !file.exists(), "{} exists; --force replaces it", file.display());
    let name = file.display().to_string();
    let inventory = Database::new(location).run(Mode::Snapshot, move |sql| backup::write(sql, &file)).await?;
    say(format!("Wrote {name} ({inventory}). Keep a copy of the store's config, token and certs too."))
}

pub async fn restore(config: &Path, file: &Path, force: bool, keep_revocations: bool) -> Result<()> {
    let location = config::database(config)?;
    let plan =
        Plan { keep_revocations, mirrored_kinds: config::mirrored_kinds(config)?, now: Time::system() };
    let shown_plan = plan.clone();
    let mut backup = Backup::open(file).with_context(|| format!("{} was not restored", file.display()))?;
    let restored = format!("Restored {} ({}).", file.display(), backup.inventory);
    let sqlite_file = if let Location::Sqlite(path) = &location { Some(path.clone()) } else { None };
    let mut database = Database::new(location);
    let reading =
        database.run(Mode::Snapshot, move |sql| Ok((backup.would_replace(sql, &shown_plan)?, backup))).await;
    let backup = match (reading, sqlite_file) {
        (Ok((loss, backup)), _) => {
            if let Some(loss) = loss {
                confirm(&describe(&loss), force)?;
            }
            backup
        }
        (Err(error), Some(path))
            if path.exists() && !error.is::<NewerFormat>() && !files::is_out_of_reach(&error) =>
        {
            ensure!(
                !keep_revocations,
                "{} cannot be read ({error:#}), so nobody can tell what was revoked since the backup",
                path.display()
            );
            confirm(
                &format!("{} cannot be read ({error:#}). Stop the store before you go on.", path.display()),
                force,
            )?;
            database = Database::new(config::database(config)?);
            note(format!("The old database is now {}.", files::set_aside(&path)?.display()));
            Backup::open(file)?
        }
        (Err(error), _) => return Err(error),
    };
    database.run(Mode::Write, move |sql| backup.restore(sql, &Plan { now: Time::system(), ..plan })).await?;
    say(restored)
}

fn describe(Loss { inventory, listing, is_upgraded }: &Loss) -> String {
    let upgrade = match is_upgraded {
        true => {
            " It also upgrades the database, so a store of an earlier release stops working until it is upgraded."
        }
        false => "",
    };
    format!(
        "The store holds data ({inventory}). A restore keeps its audit log, and voids the codes that are open.{upgrade}{listing}"
    )
}

fn confirm(warning: &str, force: bool) -> Result<()> {
    note(warning);
    if force || std::io::stdin().is_terminal() && agrees("Replace it?")? {
        return Ok(());
    }
    bail!("nothing was restored; --force replaces the data")
}
