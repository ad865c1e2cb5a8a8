//! Disk space that is held back. Even deleting from SQLite needs some, so on a full disk this is
//! given up to let the backlog drain.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::base::files;

pub struct Reserve {
    path: PathBuf,
    pub is_held: bool,
}

impl Reserve {
    pub fn new(state_dir: &Path) -> Self {
        let path = state_dir.join("spool.reserve");
        Self { is_held: path.metadata().is_ok_and(|file| file.len() > 0), path }
    }

    /// How many bytes the spool may still add to the disk: none unless the reserve is in place.
    pub fn room(&mut self) -> u64 {
        // Everything is written twice, first to the log.
        self.spare().map_or(0, |spare| spare.max(0).cast_unsigned() / 2)
    }

    /// The disk's free bytes, less a margin as large as the reserve. Absent unless the reserve is in place.
    pub fn spare(&mut self) -> Option<i64> {
        let Ok(disk) = rustix::fs::statvfs(files::folder_of(&self.path)) else { return Some(i64::MAX) };
        let mut free = disk.f_bavail.saturating_mul(disk.f_frsize);
        let size = (disk.f_blocks.saturating_mul(disk.f_frsize) / 8).min(4 << 20);
        if !self.is_held && free > size + size / 4 {
            self.is_held = File::create(&self.path).is_ok_and(|mut file| {
                rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, size).is_ok()
                    || std::io::copy(&mut std::io::Read::take(std::io::repeat(1), size), &mut file).is_ok()
            });
            free -= size;
        }
        self.is_held.then(|| i64::try_from(free).unwrap_or(i64::MAX) - size.cast_signed())
    }

    pub fn release(&mut self) {
        self.is_held = false;
        let _ = fs::remove_file(&self.path);
    }
}
