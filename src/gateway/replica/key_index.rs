//! Callers by the hash of their key.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use arc_swap::ArcSwap;
use foldhash::fast::RandomState;
use moka::sync::Cache;

use crate::auth::policy::caller::Caller;
use crate::base::secret::Digest;

const SEEN_WORDS: usize = 2048;
const FIRST_GROUPS: u32 = 64;
/// At this many keys for each group, there become `GROWTH` times as many groups.
const MAX_GROUP: usize = 32;
const GROWTH: u32 = 8;

type Entry = (Digest, Arc<Caller>);

/// Changes must come from one writer at a time.
pub struct KeyIndex {
    groups: ArcSwap<Groups>,
    /// A bit for each start of a hash that has ever been here, which spares most wrong keys the lookup.
    seen: Box<[AtomicU64]>,
    key_count: AtomicUsize,
}

/// moka's bookkeeping for an entry is larger than a key, so keys whose hashes end alike share one.
struct Groups {
    count: u32,
    by_number: Cache<u32, Arc<[Entry]>, RandomState>,
}

impl Default for KeyIndex {
    fn default() -> Self {
        Self {
            groups: ArcSwap::from_pointee(Groups::new(FIRST_GROUPS)),
            seen: std::iter::repeat_with(AtomicU64::default).take(SEEN_WORDS).collect(),
            key_count: AtomicUsize::new(0),
        }
    }
}

impl KeyIndex {
    pub fn get(&self, hash: &Digest) -> Option<Arc<Caller>> {
        let (word, bit) = self.mark(hash);
        if word.load(Acquire) & bit == 0 {
            return None;
        }
        let groups = self.groups.load();
        let group = groups.by_number.get(&groups.number_of(hash))?;
        group.iter().find(|(own, _)| own == hash).map(|(_, caller)| caller.clone())
    }

    /// `None` removes the key.
    pub fn set(&self, hash: Digest, caller: Option<Caller>) {
        let (word, bit) = self.mark(&hash);
        word.fetch_or(bit, Release);
        let groups = self.groups.load();
        let number = groups.number_of(&hash);
        let old = groups.by_number.get(&number).unwrap_or_default();
        let others = old.iter().filter(|(own, _)| *own != hash).cloned();
        let new: Arc<[_]> = others.chain(caller.map(|caller| (hash, caller.into()))).collect();
        let key_count = self.key_count.load(Relaxed) + new.len() - old.len();
        self.key_count.store(key_count, Relaxed);
        groups.by_number.insert(number, new);
        if key_count > groups.count as usize * MAX_GROUP {
            self.groups.store(groups.split().into());
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Entry> {
        let groups = self.groups.load_full();
        (0..groups.count)
            .filter_map(move |number| groups.by_number.get(&number))
            .flat_map(|group| group.to_vec())
    }

    fn mark(&self, hash: &Digest) -> (&AtomicU64, u64) {
        (&self.seen[(hash.short() / 64) as usize % SEEN_WORDS], 1 << (hash.short() % 64))
    }
}

impl Groups {
    fn new(count: u32) -> Self {
        Self { count, by_number: Cache::builder().build_with_hasher(RandomState::default()) }
    }

    /// `count` is a power of two.
    fn number_of(&self, hash: &Digest) -> u32 {
        let [.., a, b, c, d] = hash.0;
        u32::from_be_bytes([a, b, c, d]) & (self.count - 1)
    }

    fn split(&self) -> Self {
        let more = Self::new(self.count * GROWTH);
        for (number, group) in &self.by_number {
            for part in (*number..more.count).step_by(self.count as usize) {
                let own = group.iter().filter(|(hash, _)| more.number_of(hash) == part);
                more.by_number.insert(part, own.cloned().collect());
            }
        }
        more
    }
}

#[cfg(test)]
mod tests {
    use crate::auth::records::Records;
    use crate::base::secret::Digest;
    use crate::gateway::replica::tables::Tables;

    #[test]
    fn every_key_is_found_after_the_groups_have_split_twice() {
        let hashes: Vec<_> = (0..17_000).map(|number| Digest::of(number.to_string())).collect();
        let record = |hash: &Digest| serde_json::json!({ "id": hash, "sha256": hash, "tenant": "acme" });
        let keys: Vec<_> = hashes.iter().map(record).collect();
        let tables =
            Tables::from(serde_json::from_value::<Records>(serde_json::json!({ "keys": keys })).unwrap());
        assert_eq!(tables.callers().count(), hashes.len());
        for hash in hashes {
            assert_eq!(tables.key(&hash).unwrap().unwrap().key_id.as_deref(), Some(&*hash.to_string()));
        }
    }
}
