//! What the operator and tenants' admins do to keys. Each changes its own word, and the record follows.

use anyhow::{Result, bail, ensure};
use serde_json::json;

use super::rejection::Rejection;
use super::transaction::{AuditEntry, Transaction};
use super::words::{LoadedKeys, begin_edition};
use crate::auth::records::issue::{self, Issued, NewKey, Rotation, ShownKey};
use crate::auth::records::key_change::{BadChange, KeyChange};
use crate::auth::records::words::keys::Derived;
use crate::auth::records::words::own_key::{Author, OwnKey};
use crate::auth::records::{Key, Tenant};
use crate::base::name::Name;

/// The tenant whose admin acts; absent for the operator.
pub type Admin<'a> = Option<&'a Name>;
pub type Done<T> = Result<(T, Option<AuditEntry>)>;

pub fn create(transaction: &mut Transaction<'_>, admin: Admin<'_>, new_key: NewKey) -> Done<ShownKey> {
    new_key.validate().map_err(|why| Rejection::BadRequest(why.into()))?;
    let NewKey { id, sha256, role, subject, tenant_id, .. } = &new_key;
    let tenant = match (admin, tenant_id) {
        (None, named) => {
            named.clone().ok_or(Rejection::BadRequest("`tenant_id` must say whose key it is.".into()))?
        }
        (Some(own), Some(named)) if own != named => bail!(forbidden("That is another tenant.")),
        (Some(_), _) if id.is_some() || sha256.is_some() || role.is_some() || subject.is_some() => {
            bail!(forbidden("Only the operator may set `id`, `sha256`, `role` or `subject`."))
        }
        (Some(own), _) => own.clone(),
    };
    transaction.get::<Tenant>(&tenant)?.ok_or(Rejection::UnknownTenant(tenant.clone()))?;
    let issued = new_key.issue(tenant, author(admin))?;
    let record = issued.own.record();
    Ok((add(transaction, issued)?, entry("key.create", &record, json!(ShownKey::new(record.clone(), None)))))
}

pub fn revoke(transaction: &mut Transaction<'_>, admin: Admin<'_>, id: &Name) -> Done<()> {
    let mut found = Found::load(transaction, admin, id)?;
    ensure!(admin.is_none() || !found.is_mirrored(transaction), Rejection::mirrored());
    found.own().terms_of(author(admin)).revoked = true;
    found.loaded.save(transaction)?;
    Ok(((), entry("key.revoke", &found.record, json!({})).filter(|_| found.loaded.is_changed())))
}

/// Lifts no revocation of the vendor's.
pub fn restore(transaction: &mut Transaction<'_>, id: &Name) -> Done<Key> {
    let mut found = Found::load(transaction, None, id)?;
    found.adopt_unless_mirrored(transaction)?;
    ensure!(!found.is_mirrored(transaction) || found.own().terms().revoked, Rejection::mirrored());
    found.own().restore();
    found.save(transaction, "key.restore")
}

pub fn set(transaction: &mut Transaction<'_>, admin: Admin<'_>, id: &Name, change: KeyChange) -> Done<Key> {
    let mut found = Found::load(transaction, admin, id)?;
    let only_limits = admin.is_none() && change.name.is_none() && change.role.is_none();
    ensure!(only_limits || !found.is_mirrored(transaction), Rejection::mirrored());
    ensure!(
        admin.is_none() || found.record.role.is_none() && change.role.is_none(),
        forbidden("Only the operator may change a personal access token or a role.")
    );
    found.adopt_unless_mirrored(transaction)?;
    change.apply(found.own(), author(admin)).map_err(rejection)?;
    found.save(transaction, "key.set")
}

pub fn rotate(
    transaction: &mut Transaction<'_>,
    admin: Admin<'_>,
    id: &Name,
    rotation: Rotation,
) -> Done<ShownKey> {
    let mut found = Found::load(transaction, admin, id)?;
    ensure!(!found.is_mirrored(transaction), Rejection::mirrored());
    if admin.is_some() {
        ensure!(
            found.record.role.is_none(),
            forbidden("Only the operator may rotate a personal access token.")
        );
        ensure!(rotation.id.is_none(), forbidden("Only the operator may set `id`."));
    }
    if let Some(why) = issue::cannot_rotate(&found.record, transaction.now) {
        bail!(Rejection::Conflict(why));
    }
    found.adopt_unless_mirrored(transaction)?;
    let issued = rotation.apply(found.own(), author(admin), transaction.now);
    let issued =
        issued.map_err(|error| error.downcast().map_or_else(|other| other, |bad| rejection(bad).into()))?;
    let ends_at = found.own().terms().expires_at;
    found.loaded.save(transaction)?;
    let entry =
        entry("key.rotate", &found.record, json!({ "successor": issued.own.key.id, "ends_at": ends_at }));
    Ok((ShownKey { former_key_ends_at: ends_at, ..add(transaction, issued)? }, entry))
}

/// A record, and the words behind it.
struct Found {
    record: Key,
    loaded: LoadedKeys,
}

impl Found {
    /// The id under which a key was registered still finds it once the vendor's row has given it another.
    fn load(transaction: &mut Transaction<'_>, admin: Admin<'_>, id: &Name) -> Result<Self> {
        let hash = transaction.get::<Key>(id)?.map(|key| key.sha256);
        let loaded = LoadedKeys::load(transaction.sql, vec![id.clone()], Vec::from_iter(hash))?;
        let records = &loaded.derived_before.records;
        let is_registered_so = |key: &&Key| {
            loaded.words.own.get(&key.sha256).is_some_and(|own| own.key.id == *id && !own.only_limits)
        };
        let record = records.get(id).or_else(|| records.values().find(is_registered_so));
        // Another tenant's key looks the same as none.
        let record = record.filter(|key| admin.is_none_or(|tenant| key.tenant == *tenant));
        Ok(Self { record: record.ok_or(Rejection::NotFound("key"))?.clone(), loaded })
    }

    fn is_mirrored(&self, transaction: &Transaction<'_>) -> bool {
        self.record.mirrored && transaction.is_mirroring::<Key>()
    }

    fn own(&mut self) -> &mut OwnKey {
        let Key { id, sha256, tenant, .. } = &self.record;
        self.loaded
            .words
            .own
            .entry(*sha256)
            .or_insert_with(|| OwnKey::about(id.clone(), *sha256, tenant.clone()))
    }

    /// With no query for keys, one that was mirrored is the store's own from its first edit.
    fn adopt_unless_mirrored(&mut self, transaction: &mut Transaction<'_>) -> Result<()> {
        if self.record.mirrored && !transaction.is_mirroring::<Key>() {
            let own = self.loaded.words.summed_up(&self.record);
            self.loaded.words.adopt(own);
            begin_edition(transaction.sql)?;
        }
        Ok(())
    }

    fn save(self, transaction: &mut Transaction<'_>, action: &'static str) -> Done<Key> {
        let old = self.record;
        let mut records = self.loaded.save(transaction)?.records;
        let new = records.remove(&old.id).unwrap_or_else(|| old.clone());
        let detail =
            json!({ "from": ShownKey::new(old.clone(), None), "to": ShownKey::new(new.clone(), None) });
        Ok((new, entry(action, &old, detail).filter(|_| self.loaded.is_changed())))
    }
}

fn add(transaction: &mut Transaction<'_>, Issued { own, secret }: Issued) -> Result<ShownKey> {
    let Key { id, sha256, .. } = &own.key;
    let is_taken = transaction.get::<Key>(id)?.is_some();
    let mut loaded = LoadedKeys::load(transaction.sql, vec![id.clone()], vec![*sha256])?;
    let LoadedKeys { words, derived_before: Derived { records, .. }, .. } = &mut loaded;
    let is_registered_so =
        |key: &Key| words.own.get(&key.sha256).is_some_and(|own| own.key.id == *id && !own.only_limits);
    ensure!(
        !is_taken && !records.values().any(is_registered_so) && words.rows.iter().all(|row| row.id != *id),
        Rejection::Conflict(format!("There is already a key with the id `{id}`."))
    );
    let in_a_row = words.rows.iter().find(|row| row.state.counts() && row.cells.sha256 == Some(*sha256));
    let revoked = words.own.get(sha256).filter(|own| own.terms().revoked);
    let holder = records.values().find(|key| key.sha256 == *sha256).or(revoked.map(|own| &own.key));
    if let Some(other) = holder.map(|key| &key.id).or(in_a_row.map(|row| &row.id)) {
        bail!(Rejection::Conflict(format!("This key is already registered, as `{other}`.")));
    }
    // The operator may bring back a secret that a row has replaced.
    words.adopt(own.clone());
    loaded.save(transaction)?;
    Ok(ShownKey { created_at: Some(transaction.now.whole_secs()), ..ShownKey::new(own.record(), secret) })
}

fn author(admin: Admin<'_>) -> Author {
    if admin.is_some() { Author::TenantAdmin } else { Author::Operator }
}

fn forbidden(why: &str) -> Rejection {
    Rejection::Forbidden(why.into())
}

fn rejection(bad: BadChange) -> Rejection {
    match bad {
        BadChange::TooLarge(why) => Rejection::BadRequest(why.into()),
        BadChange::Loosens(_) => Rejection::Forbidden(bad.to_string()),
    }
}

fn entry(action: &'static str, key: &Key, detail: serde_json::Value) -> Option<AuditEntry> {
    Some(AuditEntry { action, tenant: Some(key.tenant.clone()), target: Some(key.id.to_string()), detail })
}
