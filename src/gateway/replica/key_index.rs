//! Callers by the hash of their key.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use foldhash::fast::RandomState;
use moka::sync::Cache;

use crate::auth::policy::caller::Caller;
use crate::base::secret::Digest;

const SEEN_WORDS: usize = 2048;

type Group = Arc<[(Digest, Arc<Caller>)]>;

/// moka's bookkeeping for an entry is larger than a key, so keys whose hashes start alike share
/// an entry. Changes must come from one writer at a time.
pub struct KeyIndex {
    groups: Cache<u16, Group, RandomState>,
    /// A bit for each start of a hash that has ever been here, which spares most wrong keys the lookup.
    seen: Box<[AtomicU64]>,
}

impl Default for KeyIndex {
    fn default() -> Self {
        let seen = std::iter::repeat_with(AtomicU64::default).take(SEEN_WORDS).collect();
        Self { groups: Cache::builder().build_with_hasher(RandomState::default()), seen }
    }
}

impl KeyIndex {
    pub fn get(&self, hash: &Digest) -> Option<Arc<Caller>> {
        let (word, bit) = self.mark(hash);
        if word.load(Acquire) & bit == 0 {
            return None;
        }
        self.groups
            .get(&group_of(hash))?
            .iter()
            .find(|(own, _)| own == hash)
            .map(|(_, caller)| caller.clone())
    }

    /// `None` removes the key.
    pub fn set(&self, hash: Digest, caller: Option<Caller>) {
        let (word, bit) = self.mark(&hash);
        word.fetch_or(bit, Release);
        let old = self.groups.get(&group_of(&hash)).unwrap_or_default();
        let others = old.iter().filter(|(own, _)| *own != hash).cloned();
        self.groups
            .insert(group_of(&hash), others.chain(caller.map(|caller| (hash, caller.into()))).collect());
    }

    pub fn iter(&self) -> impl Iterator<Item = (Digest, Arc<Caller>)> {
        self.groups.iter().flat_map(|(_, group)| group.to_vec())
    }

    fn mark(&self, hash: &Digest) -> (&AtomicU64, u64) {
        (&self.seen[(hash.short() / 64) as usize % SEEN_WORDS], 1 << (hash.short() % 64))
    }
}

fn group_of(hash: &Digest) -> u16 {
    u16::from_le_bytes([hash.0[30], hash.0[31]]) >> 1
}
