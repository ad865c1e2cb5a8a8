//! Opening the spool whatever has happened to its files. Nothing is ever deleted unread.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::database::{Arrival, Database, Durability, File, Page, is_damage};
use super::entry::{Entry, Lane, Span};
use super::request::Position;
use super::seal::Seal;
use crate::base::files;

pub const FILE: &str = "spool.db";
/// Files set aside for these reasons are still to be copied into the spool.
const OTHER_KEY: &str = "other-key";
const UNSALVAGED: &str = "unsalvaged";

/// How many requests are copied between two notes of the progress.
const BATCH: usize = 1024;
const BATCH_BYTES: usize = 512 * 1024;

/// For a command. Unlike a gateway, this sets nothing aside.
pub fn open_as_it_is(path: &Path, key_file: &Path) -> Result<Database> {
    let seal = Seal::load(key_file)?;
    let cannot_open = || format!("cannot open {}", path.display());
    let file = File::open(path, &seal.key_id).with_context(cannot_open)?;
    ensure!(
        file.key_id()? == seal.key_id,
        "{} was sealed with another key than {}",
        path.display(),
        key_file.display()
    );
    Database::load(file, seal.into()).with_context(cannot_open)
}

enum Found {
    Usable(Box<Database>),
    OtherKey { is_empty: bool },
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
) -> Result<Database> {
    let path = state_dir.join(FILE);
    let seal = Arc::new(load_or_replace_key(key_file)?);
    let found = File::open(&path, &seal.key_id).and_then(|file| match file.key_id()? == seal.key_id {
        true => Ok(Found::Usable(Database::load(file, seal.clone())?.into())),
        false => Ok(Found::OtherKey { is_empty: file.is_empty()? }),
    });
    let finish = |mut database: Database| {
        database.last_position = database.last_position.max(last_position);
        restore_set_aside(state_dir, &mut database, &seal);
        database
    };
    match found {
        Ok(Found::Usable(database)) if condition != Condition::Damaged => return Ok(finish(*database)),
        Ok(Found::OtherKey { is_empty }) => {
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
    Ok(finish(Database::load(File::open(&path, &seal.key_id)?, seal.clone())?))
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
fn restore_set_aside(state_dir: &Path, database: &mut Database, seal: &Arc<Seal>) {
    for aside in set_aside(state_dir) {
        let is_for = |reason| {
            aside.extension().is_some_and(|extension| extension.to_string_lossy().starts_with(reason))
        };
        let is_damaged = is_for(UNSALVAGED);
        let progress_file = aside.with_added_extension("progress");
        let mut copy = || {
            let progress = match File::open_to_salvage(&aside) {
                Ok(from) if from.key_id().is_ok_and(|key_id| key_id != seal.key_id) && !is_damaged => {
                    return Ok(());
                }
                Ok(from) => salvage(from, seal, database, &progress_file)?,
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
        if let Some(Err(error)) = (is_damaged || is_for(OTHER_KEY)).then(&mut copy) {
            tracing::error!("cannot copy from {} yet: {error:#}", aside.display());
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct SalvageState {
    /// The last position in the source that has been dealt with.
    at: Position,
    copied: u64,
    misses: u64,
}

/// Copies whatever can be read.
fn salvage(from: File, seal: &Arc<Seal>, into: &mut Database, progress_file: &Path) -> Result<SalvageState> {
    let first = SalvageState { at: Position::MIN, ..SalvageState::default() };
    let mut progress = files::load_state(progress_file)?.unwrap_or(first);
    let mut misses = 0;
    let loaded = Database::load_despite(from, seal.clone(), &mut |error| {
        misses += 1;
        if is_damage(&error) { Ok(()) } else { Err(error) }
    });
    progress.misses += misses;
    let mut from = match loaded {
        Err(error) if is_damage(&error) => {
            return Ok(SalvageState { misses: progress.misses + 1, ..progress });
        }
        other => other?,
    };
    // A crash may have come between the last batch and its note.
    let mut newest = Page::after(into.last_position.saturating_sub(BATCH as Position), None, BATCH, into);
    while !newest.is_whole() {
        newest.read_a_pack(into)?;
    }
    let copied = HashSet::<Arc<str>>::from_iter(newest.found.into_iter().map(|(_, entry)| entry.id));
    loop {
        let mut page = Page::after(progress.at, None, BATCH, &from);
        while !page.is_whole() {
            progress.misses += u64::from(page.read_a_pack(&mut from).is_err());
        }
        if page.found.is_empty() {
            return Ok(progress);
        }
        let (mut bytes, mut batch) = (0, Vec::new());
        for (lane, entry) in page.found {
            progress.at = entry.position;
            let (Ok(request), Some(lane)) = (from.stored(lane, entry.position), from.directory.lane(lane))
            else {
                progress.misses += 1;
                continue;
            };
            progress.copied += 1;
            bytes += request.body.len();
            if !copied.contains(&entry.id) {
                let answer = from.answer(&entry).unwrap_or_default();
                let entry = Entry { position: into.last_position + 1, ..entry };
                let position = entry.position;
                batch.push(Span::of(
                    into.put(Arrival { lane: Lane::clone(lane), entry, request }, answer)?,
                    position,
                ));
            }
            if bytes > BATCH_BYTES {
                break;
            }
        }
        if let Err(error) = into.commit(Durability::Synced) {
            // The progress is not saved, so they will be copied again.
            into.take_back(&batch)?;
            return Err(error);
        }
        files::save_state(progress_file, &progress)?;
    }
}

pub fn set_aside(state_dir: &Path) -> Vec<PathBuf> {
    let is_aside =
        |name: &str| name.starts_with(&format!("{FILE}.")) && name.ends_with(|c: char| c.is_ascii_digit());
    let files = fs::read_dir(state_dir).into_iter().flatten().flatten();
    files.filter(|file| is_aside(&file.file_name().to_string_lossy())).map(|file| file.path()).collect()
}
