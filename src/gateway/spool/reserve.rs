//! Disk space that is held back. Even deleting from SQLite needs some, so on a full disk this is
//! given up to let the backlog drain.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::base::files;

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
        let mut free = disk.f_bavail.saturating_mul(disk.f_frsize);
        let size = (disk.f_blocks.saturating_mul(disk.f_frsize) / 8).min(4 << 20);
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
