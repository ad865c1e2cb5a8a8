//! Records in the form that requests look them up.

use std::collections::HashSet;
use std::sync::Arc;

use foldhash::fast::RandomState;
use moka::sync::Cache;

use crate::policy::caller::Caller;
use crate::records::{Name, Records, Scope, Tenant};
use crate::secret::Digest;

/// The caches have no capacity bound, so eviction can never change a verdict.
pub struct Tables {
    keys: Cache<Digest, Arc<Caller>, RandomState>,
    tenants: Cache<Name, Arc<Tenant>, RandomState>,
}

impl Tables {
    pub fn key(&self, hash: &Digest) -> Option<Arc<Caller>> {
        self.keys.get(hash)
    }

    pub fn tenant(&self, id: &Name) -> Option<Arc<Tenant>> {
        self.tenants.get(id)
    }

    /// How many keys and how many tenants there are.
    pub fn counts(&self) -> (u64, u64) {
        self.keys.run_pending_tasks();
        self.tenants.run_pending_tasks();
        (self.keys.entry_count(), self.tenants.entry_count())
    }
}

impl From<Records> for Tables {
    fn from(records: Records) -> Self {
        let tables = Self {
            keys: Cache::builder().build_with_hasher(RandomState::default()),
            tenants: Cache::builder().build_with_hasher(RandomState::default()),
        };
        for tenant in records.tenants {
            tables.tenants.insert(tenant.id.clone(), tenant.into());
        }
        let (mut tenants, mut scope_lists) = (HashSet::new(), HashSet::new());
        for key in records.keys {
            let tenant = shared(&mut tenants, key.tenant.clone());
            let scopes = shared::<Arc<[Scope]>>(&mut scope_lists, key.scopes.as_slice().into());
            tables.keys.insert(key.sha256, Caller::from_key(key, tenant, scopes).into());
        }
        tables
    }
}

fn shared<T: Clone + Eq + std::hash::Hash>(pool: &mut HashSet<T>, value: T) -> T {
    pool.get(&value).cloned().unwrap_or_else(|| {
        pool.insert(value.clone());
        value
    })
}
