//! Credentials that have worked lately, and so are no guesses once they stop working.
//!
//! It is a Bloom filter in two generations: its size is fixed, a request pays one load, and the file gives no hash away.
//! Less than one guess in a hundred passes for a credential that worked, and merely goes uncounted.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::base::files::{self, NewerFormat};
use crate::base::secret::Digest;

const WORDS: usize = 4096;
/// A credential is remembered until at least this many others have been seen since its last use.
const GENERATION: usize = 4 * WORDS;
/// The disk is flash.
const SAVE_GAP: Duration = Duration::from_secs(600);

pub struct Worked {
    newer: Box<[AtomicU64]>,
    older: Box<[AtomicU64]>,
    in_newer: AtomicUsize,
    /// Whether it holds anything that is worth a write before the gateway stops, and anything new at all.
    is_urgent: AtomicBool,
    is_unsaved: AtomicBool,
    last_saved: Mutex<Option<Duration>>,
    file: OnceLock<PathBuf>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    in_newer: usize,
    /// Both generations' words, little-endian, in Base64.
    words: String,
}

impl Default for Worked {
    fn default() -> Self {
        let empty = || (0..WORDS).map(|_| AtomicU64::new(0)).collect();
        Self {
            newer: empty(),
            older: empty(),
            in_newer: AtomicUsize::new(0),
            is_urgent: AtomicBool::new(false),
            is_unsaved: AtomicBool::new(false),
            last_saved: Mutex::default(),
            file: OnceLock::new(),
        }
    }
}

impl Worked {
    /// `is_urgent` is asked only about a new credential.
    pub fn note(&self, hash: &Digest, is_urgent: impl FnOnce() -> bool) {
        let (word, bits) = place(hash);
        if self.newer[word].load(Relaxed) & bits == bits {
            return;
        }
        if self.in_newer.fetch_add(1, Relaxed) == GENERATION {
            for (older, newer) in self.older.iter().zip(&self.newer) {
                older.store(newer.swap(0, Relaxed), Relaxed);
            }
            self.in_newer.store(0, Relaxed);
        }
        self.newer[word].fetch_or(bits, Relaxed);
        self.is_unsaved.store(true, Relaxed);
        self.is_urgent.fetch_or(is_urgent(), Relaxed);
    }

    pub fn holds(&self, hash: &Digest) -> bool {
        let (word, bits) = place(hash);
        [&self.newer, &self.older].iter().any(|words| words[word].load(Relaxed) & bits == bits)
    }

    /// Reads the copy in `state_dir`, since tokens also expire while the power is off.
    pub fn restore(&self, state_dir: &Path) -> Result<(), NewerFormat> {
        let file = self.file.get_or_init(|| state_dir.join("worked.json"));
        if let Some(Saved { in_newer, words }) = files::load_state(file)? {
            let bytes = STANDARD.decode(words).unwrap_or_default();
            for (word, saved) in self.words().zip(bytes.as_chunks().0) {
                word.store(u64::from_le_bytes(*saved), Relaxed);
            }
            self.in_newer.store(in_newer.min(GENERATION), Relaxed);
        }
        Ok(())
    }

    /// Blocks.
    pub fn save_if_due(&self, now: Duration) {
        let mut last_saved = self.last_saved.lock();
        if last_saved.is_none_or(|last| now >= last + SAVE_GAP) && self.is_urgent.swap(false, Relaxed) {
            *last_saved = Some(now);
            self.save();
        }
    }

    /// Blocks.
    pub fn save(&self) {
        let Some(file) = self.file.get().filter(|_| self.is_unsaved.swap(false, Relaxed)) else { return };
        let bytes: Vec<_> = self.words().flat_map(|word| word.load(Relaxed).to_le_bytes()).collect();
        let saved = Saved { in_newer: self.in_newer.load(Relaxed), words: STANDARD.encode(bytes) };
        if let Err(error) = files::save_state(file, &saved) {
            self.is_unsaved.store(true, Relaxed);
            tracing::warn!("{error:#}");
        }
    }

    fn words(&self) -> impl Iterator<Item = &AtomicU64> {
        self.newer.iter().chain(&self.older)
    }
}

/// A word, and six bits in it.
fn place(Digest([.., high, low, a, b, c, d, e, f]): &Digest) -> (usize, u64) {
    let word = usize::from(u16::from_be_bytes([*high, *low])) % WORDS;
    (word, [a, b, c, d, e, f].iter().fold(0, |bits, byte| bits | 1 << (*byte % 64)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hash(n: usize) -> Digest {
        Digest::of(n.to_string())
    }

    #[test]
    fn it_holds_a_whole_generation_and_few_strangers_however_many_came_before() {
        let (worked, many) = (Worked::default(), 10 * GENERATION - 100);
        (0..many).for_each(|n| worked.note(&hash(n), || true));
        assert!((many - GENERATION..many).all(|n| worked.holds(&hash(n))));
        let strangers = (many..many + 10_000).filter(|n| worked.holds(&hash(*n))).count();
        assert!(strangers < 100, "{strangers}");
    }
}
