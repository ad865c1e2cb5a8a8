//! Records in the form that requests look them up.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool,
    Ordering::{Relaxed, SeqCst},
};

use arc_swap::ArcSwap;
use foldhash::fast::RandomState;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::bad_records::BadRecords;
use super::change::{BadRecord, Change, Kind};
use super::key_index::KeyIndex;
use crate::auth::identity::credential::Credential;
use crate::auth::policy::caller::{Caller, Grant};
use crate::auth::policy::revocation::{is_revoked_by, revocable_names};
use crate::auth::records::digest::{RecordsDigest, Share};
use crate::auth::records::fleet::CentralLimits;
use crate::auth::records::issue::ShownKey;
use crate::auth::records::words::terms::one_fate;
use crate::auth::records::{Key, Records, RevokedToken, Tenant};
use crate::base::clock::Time;
use crate::base::name::{Name, Scope};
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::base::settings::units::Network;

const BAD_RECORD: Refusal =
    Refusal::AuthUnavailable("The auth store's record for this caller cannot be read.");

/// The caches have no capacity bound, so eviction can never change a verdict.
pub struct Tables {
    keys: KeyIndex,
    tenants: Cache<Name, Arc<Tenant>, RandomState>,
    /// By the `jti`, hash or subject that they name.
    revoked_tokens: Cache<String, Arc<[RevokedToken]>, RandomState>,
    has_revoked_tokens: AtomicBool,
    may_have_sha512: AtomicBool,
    /// A key that is passing to another id is missing for a moment.
    is_moving_keys: AtomicBool,
    /// By holder, all the ids of each key that has been rotated more than once, oldest first.
    lineages: papaya::HashMap<u64, Vec<Name>, RandomState>,
    /// Those for all boxes, and then this box's own.
    limits: Mutex<[Option<CentralLimits>; 2]>,
    bad_records: ArcSwap<BadRecords>,
    writer: Mutex<WriteIndex>,
}

/// A tenant, scopes, a role, a subject, networks, former ids and a successor.
type Rights = (Name, Vec<Scope>, Option<Name>, Option<Name>, Vec<Network>, Vec<Name>, Option<Name>);

/// What only changes need.
#[derive(Default)]
struct WriteIndex {
    /// One number for each key. It says whether an id is here, far more cheaply than an index by id.
    holders: HashSet<u64, RandomState>,
    grants: HashMap<Rights, Arc<Grant>, RandomState>,
}

impl WriteIndex {
    fn share(&mut self, key: &Key) -> Arc<Grant> {
        if self.grants.len() >= 16_384 {
            self.grants.clear();
        }
        let Key { tenant, scopes, role, subject, networks, former_ids, successor, .. } = key.clone();
        let rights = (tenant, scopes, role, subject, networks, former_ids, successor);
        self.grants.entry(rights).or_insert_with(|| Grant::of_key(key).into()).clone()
    }
}

impl Default for Tables {
    fn default() -> Self {
        Self {
            keys: KeyIndex::default(),
            tenants: Cache::builder().build_with_hasher(RandomState::default()),
            revoked_tokens: Cache::builder().build_with_hasher(RandomState::default()),
            has_revoked_tokens: false.into(),
            may_have_sha512: false.into(),
            is_moving_keys: false.into(),
            lineages: papaya::HashMap::default(),
            limits: Mutex::default(),
            bad_records: ArcSwap::default(),
            writer: Mutex::default(),
        }
    }
}

impl From<Records> for Tables {
    fn from(records: Records) -> Self {
        let tables = Self::default();
        let changes = records.tenants.into_iter().map(Change::Tenant);
        let changes = changes.chain(records.revoked_tokens.into_iter().map(Change::RevokedToken));
        tables.apply(changes.collect());
        let mut keys = records.keys.into_iter().map(Change::Key).peekable();
        while keys.peek().is_some() {
            tables.apply(keys.by_ref().take(1024).collect());
        }
        tables
    }
}

impl Tables {
    /// Tries each way in which a vendor may have hashed the key.
    pub fn find(
        &self,
        credential: &Credential<'_>,
        hash_after: Option<&str>,
    ) -> Result<Option<Arc<Caller>>, Refusal> {
        let whole = self.key(&credential.hash)?;
        let rest = hash_after.and_then(|mark| credential.after(mark));
        let may_have_sha512 = self.may_have_sha512.load(Relaxed);
        if rest.is_none() && !may_have_sha512 {
            return Ok(whole);
        }
        let texts = [Some(&*credential.text), rest.map(str::as_bytes)].into_iter().flatten();
        let halves = texts.filter(|_| may_have_sha512).map(Digest::first_half_of_sha512);
        let mut found = Vec::from_iter(whole);
        for hash in rest.map(Digest::of).into_iter().chain(halves) {
            found.extend(self.key(&hash)?);
        }
        if found.len() < 2 {
            return Ok(found.pop());
        }
        let records: Vec<_> = found.iter().filter_map(|caller| caller.to_key(credential.hash)).collect();
        match one_fate(&records) {
            Some(key) if key.unreadable => Err(BAD_RECORD),
            key => Ok(key.map(|key| Caller::of_key(key.clone(), Grant::of_key(&key).into()).into())),
        }
    }

    pub fn key(&self, hash: &Digest) -> Result<Option<Arc<Caller>>, Refusal> {
        let caller = self.keys.get(hash);
        let bad_records = self.bad_records.load();
        let id = caller.as_ref().and_then(|caller| caller.key_id.as_ref());
        if bad_records.hashes.contains(hash) || id.is_some_and(|id| bad_records.names(Kind::Key, id)) {
            return Err(BAD_RECORD);
        }
        Ok(caller)
    }

    /// The ids that a key has been rotated to, oldest first.
    pub fn successors(&self, caller: &Caller) -> Vec<Name> {
        let Some(next) = &caller.grant.successor else { return Vec::new() };
        let lineages = self.lineages.pin();
        let later = lineages.get(&caller.holder).into_iter().flatten().skip_while(|id| *id != next).skip(1);
        [next].into_iter().chain(later).cloned().collect()
    }

    pub fn tenant(&self, id: &Name) -> Result<Option<Arc<Tenant>>, Refusal> {
        let tenant = self.tenants.get(id);
        let bad_records = self.bad_records.load();
        if bad_records.names(Kind::Tenant, id) || tenant.is_none() && bad_records.names(Kind::Tenant, " ") {
            return Err(BAD_RECORD);
        }
        Ok(tenant)
    }

    /// `hash` is that of the caller's credential.
    pub fn revokes(&self, caller: &Caller, hash: &Digest, now: Time) -> Result<bool, Refusal> {
        if self.bad_records.load().has_any(Kind::RevokedToken) {
            return Err(Refusal::AuthUnavailable("The auth store sent a revocation that cannot be read."));
        }
        if !self.has_revoked_tokens.load(Relaxed) {
            return Ok(false);
        }
        let mut filed = revocable_names(caller, hash).filter_map(|name| self.revoked_tokens.get(&*name));
        Ok(filed.any(|records| records.iter().any(|record| is_revoked_by(record, caller, now))))
    }

    pub fn may_lack_keys(&self) -> bool {
        self.is_moving_keys.load(SeqCst) || self.bad_records.load().may_lack_keys
    }

    pub fn bad_records(&self) -> Vec<BadRecord> {
        self.bad_records.load().all().cloned().collect()
    }

    pub fn key_count(&self) -> u64 {
        self.writer.lock().holders.len() as u64
    }

    pub fn callers(&self) -> impl Iterator<Item = Arc<Caller>> {
        self.keys.iter().map(|(_, caller)| caller)
    }

    pub fn has_key(&self, id: &str) -> bool {
        self.writer.lock().holders.contains(&Caller::holder_of_key(id))
    }

    /// Later ones beat earlier ones.
    pub fn central_limits(&self) -> Vec<CentralLimits> {
        self.limits.lock().iter().flatten().cloned().collect()
    }

    /// The key with this id, or else the best of those with this name: one that works, and has not been rotated.
    pub fn key_called(&self, id: &str) -> Option<(Digest, Arc<Caller>)> {
        let has_id = |caller: &Caller| caller.key_id.as_deref() == Some(id);
        let called =
            self.keys.iter().filter(|(_, caller)| has_id(caller) || caller.name.as_deref() == Some(id));
        called.min_by_key(|(_, caller)| (!has_id(caller), caller.revoked, caller.grant.successor.is_some()))
    }

    pub fn tenants(&self) -> Vec<Tenant> {
        self.tenants.iter().map(|(_, tenant)| Tenant::clone(&tenant)).collect()
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.keys.iter().filter_map(|(hash, caller)| caller.to_key(hash))
    }

    /// Tenants and keys for people to read, by id and with no hash.
    pub fn shown(&self) -> (Vec<Tenant>, Vec<ShownKey>) {
        let mut tenants = self.tenants();
        let mut keys: Vec<_> = self.keys().map(|key| ShownKey::new(key, None)).collect();
        tenants.sort_by(|a, b| a.id.cmp(&b.id));
        keys.sort_by(|a, b| a.id.cmp(&b.id));
        (tenants, keys)
    }

    /// Forgets the revocations of tokens that expired long ago, and returns the same change for the disk.
    pub fn forget_old_revocations(&self, now: Time) -> Vec<Change> {
        let _writer = self.writer.lock();
        let mut forgotten = Vec::new();
        for (named, tokens) in &self.revoked_tokens {
            let (old, kept): (Vec<_>, Vec<_>) =
                tokens.iter().cloned().partition(|token| token.is_over_by(RevokedToken::KEPT_FOR, now));
            if kept.is_empty() {
                self.revoked_tokens.invalidate(&*named);
            } else if !old.is_empty() {
                self.revoked_tokens.insert(named.to_string(), kept.into());
            }
            forgotten.extend(old.iter().filter_map(|token| token.id().parse().ok()));
        }
        forgotten.into_iter().map(|id| Change::Remove(Kind::RevokedToken, id)).collect()
    }

    /// Changes that would rebuild these tables from nothing.
    pub fn contents(&self) -> impl Iterator<Item = Change> {
        let tenants = self.tenants().into_iter().map(Change::Tenant);
        let keys = self.keys().map(Change::Key);
        let tokens =
            self.revoked_tokens.iter().flat_map(|(_, tokens)| tokens.to_vec()).map(Change::RevokedToken);
        let limits = self.central_limits().into_iter().map(Change::Limits);
        tenants
            .chain(keys)
            .chain(tokens)
            .chain(limits)
            .chain(self.bad_records().into_iter().map(Change::BadRecord))
    }

    /// It reads every record. Absent if the box knows already that it lacks some.
    pub fn digest(&self, day: i64) -> Option<RecordsDigest> {
        let bad_records = self.bad_records.load();
        let share = |change| match change {
            Change::Tenant(tenant) if !bad_records.names(Kind::Tenant, &tenant.id) => {
                Some(Share::of_tenant(&tenant))
            }
            Change::Key(key) => Some(Share::of_key(&key)),
            Change::RevokedToken(token) => Some(Share::of_token(&token)),
            Change::BadRecord(BadRecord { id: Some(id), sha256, .. }) => {
                Some(Share::of_unreadable(&id, sha256))
            }
            _ => None,
        };
        let is_whole = bad_records.all().all(|bad_record| bad_record.is_from_mirror);
        is_whole.then(|| RecordsDigest::of(day, self.contents().filter_map(share)))
    }

    /// Returns the keys whose hash another key holds, which get 503.
    pub fn apply(&self, changes: Vec<Change>) -> Vec<Key> {
        let mut writer = self.writer.lock();
        let mut bad_records = BadRecords::clone(&self.bad_records.load());
        let mut hashes = self.hashes_of_moving_keys(&changes, &writer);
        self.is_moving_keys.store(!hashes.is_empty(), SeqCst);
        let mut contested = Vec::new();
        for change in changes {
            match change {
                Change::Tenant(tenant) => {
                    bad_records.settle(Kind::Tenant, &tenant.id);
                    self.tenants.insert(tenant.id.clone(), tenant.into());
                }
                Change::Key(key) => {
                    bad_records.settle(Kind::Key, &key.id);
                    let owner = self
                        .keys
                        .get(&key.sha256)
                        .and_then(|other| other.key_id.clone())
                        .filter(|id| *id != key.id);
                    match owner {
                        // Two records claim one key, and nothing says which is right.
                        Some(owner) if !hashes.contains_key(&owner) => {
                            bad_records.add(BadRecord {
                                kind: Kind::Key,
                                id: Some(key.id.clone()),
                                sha256: Some(key.sha256),
                                is_from_mirror: false,
                            });
                            contested.push(key);
                        }
                        _ => self.insert_key(key, &mut hashes, &mut writer),
                    }
                }
                Change::Limits(limits) => {
                    let at = usize::from(limits.is_own);
                    self.limits.lock()[at] = Some(limits);
                }
                Change::RevokedToken(token) => self.insert_revoked_token(token),
                Change::BadRecord(bad_record) => {
                    self.may_have_sha512.fetch_or(bad_record.is_from_mirror, Relaxed);
                    bad_records.add(bad_record);
                }
                Change::Remove(Kind::RevokedToken, id) => self.lift_revocation(&id),
                Change::Remove(kind, id) => {
                    bad_records.settle(kind, &id);
                    if kind == Kind::Tenant {
                        self.tenants.invalidate(&id);
                    } else if let Some(hash) = hashes.get_mut(&id).and_then(Option::take) {
                        self.remove_key(&id, &hash);
                        writer.holders.remove(&Caller::holder_of_key(&id));
                    }
                }
            }
        }
        bad_records.sum_up(|id| writer.holders.contains(&Caller::holder_of_key(id)));
        self.bad_records.store(bad_records.into());
        self.is_moving_keys.store(false, SeqCst);
        contested
    }

    /// The present hash of each key that is to be removed or to get another hash. That is rare, so
    /// they are found with one scan.
    fn hashes_of_moving_keys(
        &self,
        changes: &[Change],
        writer: &WriteIndex,
    ) -> HashMap<Name, Option<Digest>> {
        let mut moving = HashMap::new();
        let mut seen = HashSet::<_, RandomState>::default();
        let mut must_scan = false;
        for change in changes {
            let (id, hash) = match change {
                Change::Key(key) => (&key.id, Some(&key.sha256)),
                Change::Remove(Kind::Key, id) => (id, None),
                _ => continue,
            };
            let is_here = writer.holders.contains(&Caller::holder_of_key(id));
            let stays = || {
                hash.and_then(|hash| self.keys.get(hash)).is_some_and(|old| old.key_id.as_ref() == Some(id))
            };
            if !seen.insert(id) || is_here && !stays() {
                moving.insert(id.clone(), None);
                must_scan |= is_here;
            }
        }
        for (hash, caller) in must_scan.then(|| self.keys.iter()).into_iter().flatten() {
            if let Some(slot) = caller.key_id.as_ref().and_then(|id| moving.get_mut(id)) {
                *slot = Some(hash);
            }
        }
        moving
    }

    fn insert_key(&self, key: Key, moving: &mut HashMap<Name, Option<Digest>>, writer: &mut WriteIndex) {
        let sha256 = key.sha256;
        self.may_have_sha512.fetch_or(key.from_sha512, Relaxed);
        if let Some(old) =
            moving.get_mut(&key.id).and_then(|hash| hash.replace(sha256)).filter(|old| *old != sha256)
        {
            self.remove_key(&key.id, &old);
        }
        writer.holders.insert(Caller::holder_of_key(&key.id));
        let holder = Caller::holder_of_key(key.former_ids.first().unwrap_or(&key.id));
        if key.former_ids.len() > 1 {
            let ids: Vec<_> = key.former_ids.iter().chain([&key.id]).cloned().collect();
            let lineages = self.lineages.pin();
            if lineages.get(&holder).is_none_or(|known| !known.starts_with(&ids)) {
                lineages.insert(holder, ids);
            }
        }
        let grant = writer.share(&key);
        self.keys.set(sha256, Some(Caller::of_key(key, grant)));
    }

    /// Unless another key has taken the hash over meanwhile.
    fn remove_key(&self, id: &Name, hash: &Digest) {
        if self.keys.get(hash).is_some_and(|caller| caller.key_id.as_ref() == Some(id)) {
            self.keys.set(*hash, None);
        }
    }

    fn lift_revocation(&self, id: &str) {
        let is_filed_there = |named: &str| id.starts_with(&Digest::of(named).to_string());
        if let Some((named, tokens)) = self.revoked_tokens.iter().find(|(named, _)| is_filed_there(named)) {
            self.revoked_tokens
                .insert(named.to_string(), tokens.iter().filter(|token| token.id() != id).cloned().collect());
        }
    }

    fn insert_revoked_token(&self, token: RevokedToken) {
        self.has_revoked_tokens.store(true, Relaxed);
        let named = token.named();
        let others = self.revoked_tokens.get(&named).unwrap_or_default();
        if !others.contains(&token) {
            self.revoked_tokens.insert(named, others.iter().cloned().chain([token]).collect());
        }
    }
}
