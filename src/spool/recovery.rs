//! Opening the spool whatever has happened to its files. Nothing is ever deleted unread.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::database::{Database, Entry, is_damage};
use super::seal::Seal;
use crate::files;

pub const FILE: &str = "spool.db";
const LOCKED_AWAY: &str = "other-key";

pub struct Opened {
    pub database: Database,
    pub seal: Seal,
}

/// With `is_damaged`, the database is set aside even if it opens.
pub fn open(state_dir: &Path, key_file: &Path, is_damaged: bool) -> Result<Opened> {
    let (path, seal) = (state_dir.join(FILE), load_or_replace_key(key_file)?);
    let opened = Database::open(&path, &seal.key_id).and_then(|database| {
        database.scan(drop)?;
        Ok((database.key_id()? == seal.key_id, database.last_ticket()? == 0, database))
    });
    let mut damaged = None;
    match opened {
        Ok((true, _, database)) if !is_damaged => return take_back(state_dir, Opened { database, seal }),
        Ok((false, is_empty, database)) => {
            drop(database);
            if is_empty {
                fs::remove_file(&path)?;
            } else {
                let aside = files::set_aside_as(&path, LOCKED_AWAY)?;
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
            damaged = Some(files::set_aside(&path)?);
        }
    }
    let opened = Opened { database: Database::open(&path, &seal.key_id)?, seal };
    if let Some(aside) = damaged {
        let saved = salvage(&aside, &opened).map_or(0, |(count, _)| count);
        tracing::error!(
            "the spool is damaged; it is kept as {}, and {saved} requests were saved from it",
            aside.display()
        );
    }
    take_back(state_dir, opened)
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

/// Takes in what was set aside under the key that is now back.
fn take_back(state_dir: &Path, opened: Opened) -> Result<Opened> {
    for aside in set_aside(state_dir).into_iter().filter(|path| path.to_string_lossy().contains(LOCKED_AWAY))
    {
        if let Ok((count, true)) = salvage(&aside, &opened) {
            fs::remove_file(&aside)?;
            tracing::info!("took {count} requests back from {}", aside.display());
        }
    }
    Ok(opened)
}

/// Copies whatever can be read. Returns how many entries that was, and whether it was all of them.
fn salvage(aside: &Path, into: &Opened) -> Result<(u64, bool)> {
    anyhow::ensure!(fs::metadata(aside)?.len() > 0, "it is empty");
    let from = Database::open(aside, "")?;
    anyhow::ensure!(from.key_id().map_or(true, |key_id| key_id == into.seal.key_id), "it has another key");
    let (mut at, mut ticket, mut count, mut misses) = (0, into.database.last_ticket()?, 0, 0);
    while misses < 20_000 {
        let batch = from.after(at, None, 64).or_else(|_| from.after(at, None, 1));
        let Ok(batch) = batch else {
            (at, misses) = (at + 1, misses + 1);
            continue;
        };
        let Some(last) = batch.last() else { break };
        at = last.ticket;
        into.database.transact(true, || {
            for entry in &batch {
                let Ok(sealed) = from.parcel(entry.ticket) else {
                    misses += 1;
                    continue;
                };
                (ticket, count) = (ticket + 1, count + 1);
                into.database.insert(&Entry { ticket, ..entry.clone() }, &sealed)?;
                if let (Some(why), Ok(Some(answer))) = (&entry.dead, from.answer(entry.ticket)) {
                    into.database.bury(ticket, why, &answer)?;
                }
            }
            Ok(())
        })?;
    }
    Ok((count, misses == 0))
}

pub fn set_aside(state_dir: &Path) -> Vec<PathBuf> {
    let is_aside =
        |name: &str| name.starts_with(&format!("{FILE}.")) && name.ends_with(|c: char| c.is_ascii_digit());
    let files = fs::read_dir(state_dir).into_iter().flatten().flatten();
    files.filter(|file| is_aside(&file.file_name().to_string_lossy())).map(|file| file.path()).collect()
}

/// Disk space that is held back. Even deleting from SQLite needs some, so on a full disk this is
/// given up to let the backlog drain.
pub struct Reserve {
    path: PathBuf,
    is_held: bool,
}

impl Reserve {
    pub fn new(state_dir: &Path) -> Self {
        let path = state_dir.join("spool.reserve");
        Self { is_held: path.metadata().is_ok_and(|file| file.len() > 0), path }
    }

    /// How many bytes the spool may still add to the disk: none unless the reserve is in place.
    pub fn room(&mut self) -> u64 {
        let Ok(disk) = rustix::fs::statvfs(files::folder_of(&self.path)) else { return u64::MAX };
        let (mut free, size) = (
            disk.f_bavail.saturating_mul(disk.f_frsize),
            (disk.f_blocks.saturating_mul(disk.f_frsize) / 8).min(4 << 20),
        );
        if !self.is_held && free > 2 * size {
            self.is_held = File::create(&self.path).is_ok_and(|mut file| {
                rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, size).is_ok()
                    || std::io::copy(&mut std::io::Read::take(std::io::repeat(1), size), &mut file).is_ok()
            });
            free -= size;
        }
        // Everything is written twice, first to the log.
        if self.is_held { free.saturating_sub(size) / 2 } else { 0 }
    }

    pub fn release(&mut self) {
        self.is_held = false;
        let _ = fs::remove_file(&self.path);
    }
}
