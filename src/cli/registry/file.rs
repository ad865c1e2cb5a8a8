//! The commands' changes to a records file.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::auth::records::edit::edit;
use crate::auth::records::import::{Import, Summary};
use crate::auth::records::issue::{self, Issued, NewKey, Rotation, ShownKey};
use crate::auth::records::tenant_change::TenantChange;
use crate::auth::records::words::own_key::{Author, OwnKey};
use crate::auth::records::{self, Key, Records, RevokedToken, Tenant};
use crate::base::clock::{Clock, Time};
use crate::base::name::Name;
use crate::base::settings::document::Invalid;
use crate::base::settings::suggestion;
use crate::cli::output::note;
use crate::cli::store_client::NotFound;
use crate::cli::usage;
use crate::gateway::replica::restore_clock;

pub struct RecordsFile {
    path: PathBuf,
    pub(super) config: PathBuf,
    /// As the gateway reckons it, since the system clock may be stale.
    pub(super) now: Time,
}

impl RecordsFile {
    pub(super) fn new(path: PathBuf, config: PathBuf, state_dir: &Path) -> Result<Self> {
        let clock = Clock::default();
        restore_clock(state_dir, &clock)?;
        Ok(Self { path, config, now: clock.now() })
    }

    pub(super) fn load(&self) -> Result<Records> {
        Ok(records::file::load(&self.path)?)
    }

    pub(super) fn create_keys(&self, new_keys: Vec<NewKey>) -> Result<Vec<ShownKey>> {
        edit(&self.path, |records| {
            let create = |new_key: NewKey| {
                let tenant = tenant_for(records, new_key.tenant_id.clone())?;
                add(records, new_key.issue(tenant, Author::Operator)?)
            };
            new_keys.into_iter().map(create).collect()
        })
    }

    /// A file has one author, whose word is the whole record.
    pub(super) fn change_key(
        &self,
        id: &Name,
        change: impl FnOnce(&mut OwnKey) -> Result<()>,
    ) -> Result<ShownKey> {
        edit(&self.path, |records| {
            let key = find(records, id)?;
            let mut own = OwnKey::from(key.clone());
            change(&mut own)?;
            *key = own.record();
            Ok(ShownKey::new(key.clone(), None))
        })
    }

    pub(super) fn set_revoked(&self, id: &Name, revoked: bool) -> Result<ShownKey> {
        self.change_key(id, |own| {
            own.operator.revoked = revoked;
            Ok(())
        })
    }

    pub(super) fn rotate_key(&self, id: &Name, rotation: Rotation) -> Result<ShownKey> {
        edit(&self.path, |records| {
            let old = find(records, id)?;
            if let Some(why) = issue::cannot_rotate(old, self.now) {
                bail!(why);
            }
            let mut own = OwnKey::from(old.clone());
            let issued = rotation.apply(&mut own, Author::Operator, self.now)?;
            *old = own.record();
            Ok(ShownKey { former_key_ends_at: own.terms().expires_at, ..add(records, issued)? })
        })
    }

    pub(super) fn import(&self, import: Import) -> Result<Summary> {
        edit(&self.path, |records| {
            let tenants = records.tenants.iter().map(|tenant| tenant.id.clone()).collect();
            let existing: Vec<_> = records.keys.iter().cloned().map(OwnKey::from).collect();
            let dry_run = import.dry_run;
            let plan = import.plan(&existing, tenants, self.now).map_err(Invalid)?;
            if dry_run {
                return Ok(plan.summary);
            }
            records.tenants.extend(plan.tenants);
            let positions: HashMap<_, _> =
                existing.iter().enumerate().map(|(at, own)| (&own.key.id, at)).collect();
            for key in plan.keys.iter().map(OwnKey::record) {
                match positions.get(&key.id) {
                    Some(at) => records.keys[*at] = key,
                    None => records.keys.push(key),
                }
            }
            for token in &plan.revoked_tokens {
                add_revocation(records, token);
            }
            Ok(plan.summary)
        })
    }

    pub(super) fn remove_tenant(&self, id: &Name) -> Result<()> {
        edit(&self.path, |records| {
            let at = records.tenants.iter().position(|tenant| tenant.id == *id);
            let at = at.with_context(|| format!("there is no tenant `{id}`"))?;
            if let Some(key) = records.keys.iter().find(|key| key.tenant == *id) {
                bail!("the tenant still has keys, such as `{}`; to end its service, suspend it", key.id);
            }
            records.tenants.remove(at);
            Ok(())
        })
    }

    pub(super) fn set_tenant(&self, id: Name, change: TenantChange) -> Result<Tenant> {
        edit(&self.path, |records| {
            let old = records.tenants.iter_mut().find(|tenant| tenant.id == id);
            let tenant = change.apply(id, old.as_deref(), None, self.now).map_err(Invalid)?;
            match old {
                Some(old) => *old = tenant.clone(),
                None => records.tenants.push(tenant.clone()),
            }
            Ok(tenant)
        })
    }

    pub(super) fn revoke_token(&self, token: RevokedToken) -> Result<RevokedToken> {
        edit(&self.path, |records| {
            add_revocation(records, &token);
            Ok(token)
        })
    }
}

fn add(records: &mut Records, Issued { own, secret }: Issued) -> Result<ShownKey> {
    let record = own.record();
    for key in &records.keys {
        ensure!(key.id != record.id, "there is already a key with the id `{}`", key.id);
        ensure!(key.sha256 != record.sha256, "this key is already registered, as `{}`", key.id);
    }
    records.keys.push(record.clone());
    Ok(ShownKey::new(record, secret))
}

fn add_revocation(records: &mut Records, token: &RevokedToken) {
    if !records.revoked_tokens.contains(token) {
        records.revoked_tokens.push(token.clone());
    }
}

/// The first key in a file makes its tenant, so that a new user needs one command fewer.
fn tenant_for(records: &mut Records, named: Option<Name>) -> Result<Name> {
    match (named, &records.tenants[..]) {
        (Some(id), [_, ..]) if records.tenants.iter().any(|tenant| tenant.id == id) => Ok(id),
        (Some(id), [_, ..]) => {
            let hint = suggestion(&id, records.tenants.iter().map(|tenant| &*tenant.id));
            bail!("there is no tenant `{id}` (`tollgate tenants set {id} --status active` makes one){hint}");
        }
        (None, [only]) => Ok(only.id.clone()),
        (None, [_, _, ..]) => usage("there are several tenants, so name one with --tenant"),
        (id, []) => {
            let tenant = Tenant::active(id.unwrap_or(Name::fixed("default")));
            note(format!("There was no tenant yet, so `{}` was made, as active.", tenant.id));
            records.tenants.push(tenant.clone());
            Ok(tenant.id)
        }
    }
}

fn find<'a>(records: &'a mut Records, id: &Name) -> Result<&'a mut Key> {
    // The id is not quoted: it may be the key itself, given by mistake.
    records
        .keys
        .iter_mut()
        .find(|key| key.id == *id)
        .ok_or_else(|| NotFound("no key has that id or name; `tollgate keys list` shows them".into()).into())
}
