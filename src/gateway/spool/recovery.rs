//! Opening the spool whatever has happened to its files. Nothing is ever deleted unread.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::database::{Database, Durability, Entry, is_damage};
use super::request::{Position, QueuedRequest};
use super::seal::Seal;
use crate::base::files;

pub const FILE: &str = "spool.db";
/// Files set aside for these reasons are still to be copied into the spool.
const OTHER_KEY: &str = "other-key";
const UNSALVAGED: &str = "unsalvaged";

pub struct Opened {
    pub database: Database,
    pub seal: Seal,
}

impl Opened {
    /// For a command. Unlike a gateway, this sets nothing aside.
    pub fn as_it_is(path: &Path, key_file: &Path) -> Result<Self> {
        let seal = Seal::load(key_file)?;
        let database =
            Database::open(path, &seal.key_id).with_context(|| format!("cannot open {}", path.display()))?;
        ensure!(
            database.key_id()? == seal.key_id,
            "{} was sealed with another key than {}",
            path.display(),
            key_file.display()
        );
        Ok(Self { database, seal })
    }

    pub fn request(&self, entry: &Entry) -> Result<QueuedRequest> {
        QueuedRequest::decode(self.seal.open(&entry.id, self.database.request(entry.position)?)?)
    }

    /// The start of the answer that made it a dead letter, if that can be read.
    pub fn answer(&self, entry: &Entry) -> Result<Option<Vec<u8>>> {
        Ok(self.database.answer(entry.position)?.and_then(|sealed| self.seal.open(&entry.id, sealed).ok()))
    }
}

#[derive(PartialEq)]
pub enum Condition {
    Unknown,
    /// The database is set aside even if it opens.
    Damaged,
}

/// What is copied in gets positions above `last_position`, since attempts under the old ones may still be under way.
pub fn open(
    state_dir: &Path,
    key_file: &Path,
    condition: Condition,
    last_position: Position,
) -> Result<Opened> {
    let path = state_dir.join(FILE);
    let seal = load_or_replace_key(key_file)?;
    let opened = Database::open(&path, &seal.key_id).and_then(|database| {
        database.scan(drop)?;
        Ok((database.key_id()? == seal.key_id, database.is_empty()?, database))
    });
    match opened {
        Ok((true, _, database)) if condition != Condition::Damaged => {
            return Ok(restore_set_aside(state_dir, Opened { database, seal }, last_position));
        }
        Ok((false, is_empty, database)) => {
            drop(database);
            if is_empty {
                fs::remove_file(&path)?;
            } else {
                let aside = files::move_aside(&path, &path, OTHER_KEY)?;
                tracing::error!(
                    "the spool was sealed with another key than {}; it is kept as {}, and is taken back once that key returns",
                    key_file.display(),
                    aside.display()
                );
            }
        }
        Err(error) if !is_damage(&error) => return Err(error),
        other => {
            drop(other);
            files::move_aside(&path, &path, UNSALVAGED)?;
        }
    }
    Ok(restore_set_aside(
        state_dir,
        Opened { database: Database::open(&path, &seal.key_id)?, seal },
        last_position,
    ))
}

fn load_or_replace_key(key_file: &Path) -> Result<Seal> {
    if !key_file.try_exists()? {
        return Seal::create(key_file).context("there is no spool key");
    }
    Seal::load(key_file).or_else(|error| {
        // One that merely cannot be read may be perfectly good.
        fs::read(key_file).with_context(|| format!("cannot read {}", key_file.display()))?;
        let aside = files::set_aside(key_file).with_context(|| format!("{error:#}"))?;
        tracing::error!("{error:#}; it is kept as {}, and there is a new key", aside.display());
        Seal::create(key_file)
    })
}

/// Takes in what is damaged, and what was set aside under the key that is now back. A copy that
/// is interrupted goes on from the same place the next time.
fn restore_set_aside(state_dir: &Path, opened: Opened, last_position: Position) -> Opened {
    for aside in set_aside(state_dir) {
        let is_for = |reason| {
            aside.extension().is_some_and(|extension| extension.to_string_lossy().starts_with(reason))
        };
        let is_damaged = is_for(UNSALVAGED);
        let progress_file = aside.with_added_extension("progress");
        let copy = || {
            let progress = match Database::open_to_salvage(&aside) {
                Ok(from) if from.key_id().is_ok_and(|key_id| key_id != opened.seal.key_id) && !is_damaged => {
                    return Ok(());
                }
                Ok(from) => salvage(&from, &opened.database, last_position, &progress_file)?,
                Err(error) if is_damage(&error) => SalvageState { misses: 1, ..SalvageState::default() },
                Err(error) => return Err(error),
            };
            if is_damaged || progress.misses > 0 {
                let kept = files::move_aside(&aside, &state_dir.join(FILE), "damaged")?;
                tracing::error!(
                    "the spool is damaged; it is kept as {}, and {} requests were saved from it",
                    kept.display(),
                    progress.copied
                );
            } else {
                fs::remove_file(&aside)?;
                tracing::info!("took {} requests back from {}", progress.copied, aside.display());
            }
            let _ = fs::remove_file(&progress_file);
            anyhow::Ok(())
        };
        if let Some(Err(error)) = (is_damaged || is_for(OTHER_KEY)).then(copy) {
            tracing::error!("cannot copy from {} yet: {error:#}", aside.display());
        }
    }
    opened
}

#[derive(Default, Serialize, Deserialize)]
struct SalvageState {
    /// The last position in the source that has been dealt with.
    at: Position,
    copied: u64,
    misses: u64,
}

/// Copies whatever can be read.
fn salvage(
    from: &Database,
    into: &Database,
    last_position: Position,
    progress_file: &Path,
) -> Result<SalvageState> {
    let first = SalvageState { at: Position::MIN, ..SalvageState::default() };
    let mut progress = files::load_state(progress_file)?.unwrap_or(first);
    let mut position = into.last_position()?.max(last_position);
    while progress.misses < 20_000 {
        let Ok(batch) = from.bare_after(progress.at, 256).or_else(|_| from.bare_after(progress.at, 1)) else {
            progress.at = if progress.at == Position::MIN { 0 } else { progress.at + 1 };
            progress.misses += 1;
            continue;
        };
        let Some(last) = batch.last() else { break };
        progress.at = last.position;
        into.transact(Durability::Synced, || {
            for entry in &batch {
                let Ok(sealed) = from.request(entry.position) else {
                    progress.misses += 1;
                    continue;
                };
                position += 1;
                progress.copied += 1;
                into.insert(&Entry { position, ..entry.clone() }, &sealed)?;
                if let (Some(why), Ok(Some(answer))) = (&entry.dead, from.answer(entry.position)) {
                    into.mark_dead(position, why, &answer)?;
                }
            }
            Ok(())
        })?;
        files::save_state(progress_file, &progress)?;
    }
    Ok(progress)
}

pub fn set_aside(state_dir: &Path) -> Vec<PathBuf> {
    let is_aside =
        |name: &str| name.starts_with(&format!("{FILE}.")) && name.ends_with(|c: char| c.is_ascii_digit());
    let files = fs::read_dir(state_dir).into_iter().flatten().flatten();
    files.filter(|file| is_aside(&file.file_name().to_string_lossy())).map(|file| file.path()).collect()
}
