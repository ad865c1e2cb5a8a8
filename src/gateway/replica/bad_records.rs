//! The records that could not be read, whose callers get 503.

use std::collections::{HashMap, HashSet};

use super::change::{BadRecord, Kind};
use crate::base::name::Name;
use crate::base::secret::Digest;

#[derive(Clone, Default)]
pub(super) struct BadRecords {
    by_kind: HashMap<Kind, HashMap<String, BadRecord>>,
    pub hashes: HashSet<Digest>,
    /// Whether one stands for a key whose hash is not known.
    pub may_lack_keys: bool,
}

impl BadRecords {
    pub fn names(&self, kind: Kind, label: &str) -> bool {
        self.by_kind.get(&kind).is_some_and(|bad_records| bad_records.contains_key(label))
    }

    pub fn has_any(&self, kind: Kind) -> bool {
        self.by_kind.contains_key(&kind)
    }

    pub fn add(&mut self, bad_record: BadRecord) {
        self.by_kind.entry(bad_record.kind).or_default().insert(bad_record.label(), bad_record);
    }

    pub fn settle(&mut self, kind: Kind, id: &str) {
        self.by_kind.entry(kind).and_modify(|bad_records| drop(bad_records.remove(id)));
    }

    pub fn all(&self) -> impl Iterator<Item = &BadRecord> {
        self.by_kind.values().flat_map(HashMap::values)
    }

    /// Must follow changes. `is_here` says whether the box still has an earlier record of a key.
    pub fn sum_up(&mut self, is_here: impl Fn(&Name) -> bool) {
        self.by_kind.retain(|_, bad_records| !bad_records.is_empty());
        let keys = || self.by_kind.get(&Kind::Key).into_iter().flat_map(HashMap::values);
        self.may_lack_keys = keys().any(|key| key.sha256.is_none() && !key.id.as_ref().is_some_and(&is_here));
        self.hashes = keys().filter_map(|key| key.sha256).collect();
    }
}
