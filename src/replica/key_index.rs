//! Callers by the hash of their key.

use std::sync::Arc;

use foldhash::fast::RandomState;
use moka::sync::Cache;

use crate::policy::caller::Caller;
use crate::secret::Digest;

type Shelf = Arc<[(Digest, Arc<Caller>)]>;

/// moka's bookkeeping for an entry is larger than a key, so keys whose hashes start alike share
/// an entry. Changes must come from one writer at a time.
pub struct KeyIndex(Cache<u16, Shelf, RandomState>);

impl Default for KeyIndex {
    fn default() -> Self {
        Self(Cache::builder().build_with_hasher(RandomState::default()))
    }
}

impl KeyIndex {
    pub fn get(&self, hash: &Digest) -> Option<Arc<Caller>> {
        self.0.get(&shelf_of(hash))?.iter().find(|(own, _)| own == hash).map(|(_, caller)| caller.clone())
    }

    /// `None` removes the key.
    pub fn set(&self, hash: Digest, caller: Option<Caller>) {
        let old = self.0.get(&shelf_of(&hash)).unwrap_or_default();
        let others = old.iter().filter(|(own, _)| *own != hash).cloned();
        self.0.insert(shelf_of(&hash), others.chain(caller.map(|caller| (hash, caller.into()))).collect());
    }

    pub fn iter(&self) -> impl Iterator<Item = (Digest, Arc<Caller>)> {
        self.0.iter().flat_map(|(_, shelf)| shelf.to_vec())
    }
}

fn shelf_of(hash: &Digest) -> u16 {
    u16::from_le_bytes([hash.0[30], hash.0[31]]) >> 1
}
