//! The commands' changes to a records file.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::auth::records::edit::edit;
use crate::auth::records::import::{Import, Plan, Summary};
use crate::auth::records::issue::{self, Issued, NewKey, Rotation, ShownKey};
use crate::auth::records::tenant_change::TenantChange;
use crate::auth::records::{self, Key, Records, RevokedToken, Tenant};
use crate::base::clock::{Clock, Time};
use crate::base::name::Name;
use crate::base::settings::document::Invalid;
use crate::base::settings::suggestion;
use crate::cli::output::note;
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
                add(records, new_key.issue(tenant)?)
            };
            new_keys.into_iter().map(create).collect()
        })
    }

    pub(super) fn change_key(&self, id: &Name, change: impl FnOnce(Key) -> Result<Key>) -> Result<ShownKey> {
        edit(&self.path, |records| {
            let key = find(records, id)?;
            *key = change(key.clone())?;
            Ok(ShownKey::new(key.clone(), None))
        })
    }

    pub(super) fn revoke(&self, id: &Name) -> Result<ShownKey> {
        self.change_key(id, |old| Ok(Key { revoked: true, ..old }))
    }

    pub(super) fn restore(&self, id: &Name) -> Result<ShownKey> {
        self.change_key(id, |old| Ok(Key { revoked: false, ..old }))
    }

    pub(super) fn rotate_key(&self, id: &Name, rotation: Rotation) -> Result<ShownKey> {
        edit(&self.path, |records| {
            let old = find(records, id)?;
            if let Some(why) = issue::cannot_rotate(old, self.now) {
                bail!(why);
            }
            let issued = rotation.apply(old, self.now)?;
            add(records, issued)
        })
    }

    pub(super) fn import(&self, import: Import) -> Result<Summary> {
        edit(&self.path, |records| {
            let tenants = records.tenants.iter().map(|tenant| tenant.id.clone()).collect();
            let Plan { records: new, summary } =
                import.plan(&records.keys, tenants, self.now).map_err(Invalid)?;
            records.tenants.extend(new.tenants);
            let positions: HashMap<_, _> =
                records.keys.iter().enumerate().map(|(at, key)| (key.id.clone(), at)).collect();
            for key in new.keys {
                match positions.get(&key.id) {
                    Some(at) => records.keys[*at] = key,
                    None => records.keys.push(key),
                }
            }
            for token in &new.revoked_tokens {
                add_revocation(records, token);
            }
            Ok(summary)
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

fn add(records: &mut Records, Issued { record, secret }: Issued) -> Result<ShownKey> {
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
        .context("no key has that id; `tollgate keys list` shows the ids")
}
