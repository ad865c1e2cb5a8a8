//! Where the records are kept: in the config's records file, or in a store.

mod file;

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use http::Method;

use self::file::RecordsFile;
use super::config_path::ConfigPath;
use super::output::{note, warn};
use super::store_client::{Client, NotFound};
use super::store_flags::StoreFlags;
use super::usage;
use crate::auth::policy::doubts::Review;
use crate::auth::records::import::{Import, Summary};
use crate::auth::records::issue::{NewKey, Rotation, ShownKey};
use crate::auth::records::key_change::KeyChange;
use crate::auth::records::tenant_change::TenantChange;
use crate::auth::records::words::own_key::Author;
use crate::auth::records::{Records, RevokedToken, Tenant};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::gateway::activity::agents::{Agent, Agents};
use crate::gateway::admin::control::{self, Command, VerifiedKeys};
use crate::gateway::admin::report::Status;
use crate::gateway::config;
use crate::gateway::state::snapshot::Snapshot;
use crate::gateway::try_lock_state_dir;
use crate::gateway::verify::ID_PREFIX;
use crate::store::ExportPage;

pub enum Registry {
    File(RecordsFile),
    Store(Client),
    /// An enrolled box, by its config. Its copy of the records can only be read.
    Copy(PathBuf),
}

const KEYS: [&str; 2] = ["settings", "api-keys"];

fn read_only<T>() -> Result<T> {
    usage("this gateway gets its records from a store; manage them there, with --store and --token-file")
}

/// Which of an agent's keys its name stands for.
#[derive(PartialEq)]
pub enum Wanted {
    Working,
    Revoked,
}

impl Registry {
    pub fn find(flags: &StoreFlags, config: &ConfigPath) -> Result<Self> {
        if let Some(client) = flags.find(config)? {
            return Ok(Self::Store(client));
        }
        let config = config.of_gateway();
        let locations = config::locations(&config)?;
        Ok(match locations.records_file {
            Some(path) => Self::File(RecordsFile::new(path, config, &locations.state_dir)?),
            None => Self::Copy(config),
        })
    }

    pub fn now(&self) -> Time {
        if let Self::File(file) = self { file.now } else { Time::system() }
    }

    /// Warns of what is probably a mistake in keys that have just been written.
    pub fn review(&self, keys: impl IntoIterator<Item = impl std::borrow::Borrow<ShownKey>>) {
        let config =
            if let Self::File(file) = self { config::load(&file.config, Arc::default()).ok() } else { None };
        let mut review = Review::new(None, config.as_ref().map(|config| &config.routes), self.now());
        for key in keys {
            review.add(key.borrow());
        }
        warn(&review.doubts());
    }

    /// Those that were made are in `created`, even if a later one fails.
    pub async fn create_keys(&self, mut new_keys: Vec<NewKey>, created: &mut Vec<ShownKey>) -> Result<()> {
        new_keys.iter().try_for_each(NewKey::validate).or_else(usage)?;
        match self {
            Self::File(file) => *created = file.create_keys(new_keys)?,
            Self::Store(store) => {
                if new_keys.iter().any(|new_key| new_key.tenant_id.is_none())
                    && let Ok([only]) = self.tenants().await.as_deref()
                {
                    for new_key in &mut new_keys {
                        new_key.tenant_id.get_or_insert(only.id.clone());
                    }
                }
                for new_key in new_keys {
                    created.push(store.call(Method::POST, &KEYS, Some(&new_key)).await?);
                }
            }
            Self::Copy(_) => return read_only(),
        }
        Ok(())
    }

    pub async fn keys(&self, tenant: Option<&Name>) -> Result<Vec<ShownKey>> {
        let mut keys = match self {
            Self::File(file) => file.load()?.keys.into_iter().map(|key| ShownKey::new(key, None)).collect(),
            Self::Store(store) => store.list(&KEYS, tenant.map(|tenant| &**tenant)).await?,
            Self::Copy(config) => read_copy(config)?.1,
        };
        keys.extend(self.verified_keys(VerifiedKeys::List)?.unwrap_or_default());
        let last_used = self.last_used();
        for key in &mut keys {
            key.last_used_at = key.last_used_at.or(last_used.get(&*key.id).copied());
        }
        keys.retain(|key| tenant.is_none_or(|tenant| key.tenant_id == *tenant));
        Ok(keys)
    }

    /// Does a job on the key that has this id, or else this name. Returns its id too.
    pub async fn with_key<T>(
        &self,
        called: &Name,
        wanted: Wanted,
        job: impl AsyncFn(&Name) -> Result<T>,
    ) -> Result<(Name, T)> {
        let error = match job(called).await {
            Err(error) if error.is::<NotFound>() => error,
            outcome => return Ok((called.clone(), outcome?)),
        };
        let mut keys = self.keys(None).await?;
        keys.retain(|key| key.name.as_deref() == Some(called));
        let works = |key: &ShownKey| !key.revoked && key.expires_at.is_none_or(|end| self.now() < end);
        let fits = |key: &ShownKey| if wanted == Wanted::Revoked { key.revoked } else { works(key) };
        if keys.iter().any(fits) && keys.iter().all(|key| key.tenant_id == keys[0].tenant_id) {
            keys.retain(fits);
        }
        match &keys[..] {
            [] => Err(error),
            [only] => Ok((only.id.clone(), job(&only.id).await?)),
            several => {
                let ids: Vec<_> =
                    several.iter().map(|key| format!("{} (tenant {})", key.id, key.tenant_id)).collect();
                bail!("several keys have that name, so give an id: {}", ids.join(", "))
            }
        }
    }

    /// The newest key that a rotated one has gone on to, if that still works.
    pub async fn working_successor(&self, id: &Name) -> Option<Name> {
        let find = async |id: &Name| match self {
            Self::Store(store) => store.get::<ShownKey>(&[KEYS[0], KEYS[1], id], &[]).await.ok(),
            Self::File(file) => file
                .load()
                .ok()?
                .keys
                .into_iter()
                .find(|key| key.id == *id)
                .map(|key| ShownKey::new(key, None)),
            Self::Copy(_) => None,
        };
        let mut key = find(&find(id).await?.successor?).await?;
        // An import can make a circle of successors.
        for _ in 0..1000 {
            let Some(next) = &key.successor else { break };
            key = find(next).await?;
        }
        (!key.revoked && key.expires_at.is_none_or(|end| self.now() < end)).then_some(key.id)
    }

    pub async fn set_key(&self, id: &Name, change: KeyChange) -> Result<ShownKey> {
        match self {
            Self::File(file) => file.change_key(id, |own| {
                change.apply(own, Author::Operator).or_else(|bad| usage(bad.to_string()))
            }),
            Self::Store(store) => store.call(Method::PATCH, &[KEYS[0], KEYS[1], id], Some(&change)).await,
            Self::Copy(_) => read_only(),
        }
    }

    pub async fn revoke_key(&self, id: &Name) -> Result<()> {
        if self.set_barred(id, true)?.is_some() {
            return Ok(());
        }
        match self {
            Self::File(file) => file.set_revoked(id, true).map(drop),
            Self::Store(store) => store.delete(&[KEYS[0], KEYS[1], id]).await,
            Self::Copy(_) => read_only(),
        }
    }

    pub async fn restore_key(&self, id: &Name) -> Result<ShownKey> {
        if let Some(key) = self.set_barred(id, false)? {
            return Ok(key);
        }
        match self {
            Self::File(file) => file.set_revoked(id, false),
            Self::Store(store) => {
                store.call(Method::POST, &[KEYS[0], KEYS[1], id, "restore"], None::<&()>).await
            }
            Self::Copy(_) => read_only(),
        }
    }

    pub async fn rotate_key(&self, id: &Name, rotation: Rotation) -> Result<ShownKey> {
        match self {
            Self::File(file) => file.rotate_key(id, rotation),
            Self::Store(store) => {
                store.call(Method::POST, &[KEYS[0], KEYS[1], id, "rotate"], Some(&rotation)).await
            }
            Self::Copy(_) => read_only(),
        }
    }

    pub async fn import(&self, import: Import) -> Result<Summary> {
        match self {
            Self::File(file) => file.import(import),
            Self::Store(store) => {
                store.call(Method::POST, &[KEYS[0], KEYS[1], "import"], Some(&import)).await
            }
            Self::Copy(_) => read_only(),
        }
    }

    pub async fn export(&self) -> Result<Records> {
        match self {
            Self::File(file) => file.load(),
            Self::Store(store) => export(store).await,
            Self::Copy(_) => read_only(),
        }
    }

    pub async fn set_tenant(&self, id: Name, change: TenantChange) -> Result<Tenant> {
        match self {
            Self::File(file) => file.set_tenant(id, change),
            Self::Store(store) => store.call(Method::PUT, &["tenants", &id], Some(&change)).await,
            Self::Copy(_) => read_only(),
        }
    }

    pub async fn remove_tenant(&self, id: &Name) -> Result<()> {
        match self {
            Self::File(file) => file.remove_tenant(id),
            Self::Store(store) => store.delete(&["tenants", id]).await,
            Self::Copy(_) => read_only(),
        }
    }

    pub async fn tenants(&self) -> Result<Vec<Tenant>> {
        match self {
            Self::File(file) => Ok(file.load()?.tenants),
            Self::Store(store) => store.list(&["tenants"], None).await,
            Self::Copy(config) => Ok(read_copy(config)?.0),
        }
    }

    pub async fn revoke_token(&self, token: RevokedToken) -> Result<RevokedToken> {
        match self {
            Self::File(file) => file.revoke_token(token),
            Self::Store(store) => store.call(Method::POST, &["revoked-tokens"], Some(&token)).await,
            Self::Copy(_) => read_only(),
        }
    }

    /// The mark before the part of a key that is hashed. A store cannot know its boxes', so it takes Laravel's.
    pub fn hash_after(&self) -> Option<String> {
        match self {
            Self::File(file) => {
                config::load(&file.config, Arc::default()).ok()?.credentials.hash_after.clone()
            }
            _ => Some("|".into()),
        }
    }

    /// When this box last let each key in, by id. Whoever may not read its state learns nothing.
    fn last_used(&self) -> HashMap<Arc<str>, Time> {
        let agents = |config: &Path| match control::ask(config, &Command::Status).ok()? {
            Some(Status { agents, .. }) => Some(agents),
            None => {
                let saved = Agents::open(&config::locations(config).ok()?.state_dir, self.now()).ok()?;
                Some(saved.all().into_values().collect())
            }
        };
        let agents = self.gateway_config().and_then(agents).unwrap_or_default();
        let used = |agent: Agent| {
            Some((agent.used_key.clone().unwrap_or(agent.id.clone()), agent.last_accepted()?.whole_secs()))
        };
        agents.into_iter().filter(|agent| agent.is_key).filter_map(used).collect()
    }

    fn gateway_config(&self) -> Option<&Path> {
        match self {
            Self::File(file) => Some(&file.config),
            Self::Copy(config) => Some(config),
            Self::Store(_) => None,
        }
    }

    /// `None` unless the id is that of a key which the cloud has vouched for.
    fn set_barred(&self, id: &Name, barred: bool) -> Result<Option<ShownKey>> {
        let is_listed = |keys: Vec<ShownKey>| keys.iter().any(|key| key.id == *id);
        if !id.starts_with(ID_PREFIX) || !self.verified_keys(VerifiedKeys::List)?.is_some_and(is_listed) {
            return Ok(None);
        }
        Ok(self.verified_keys(VerifiedKeys::SetBarred(id.clone(), barred))?.and_then(|mut keys| keys.pop()))
    }

    /// Has the running gateway do the job, or does it on its files. `None` without `verify`.
    fn verified_keys(&self, job: VerifiedKeys) -> Result<Option<Vec<ShownKey>>> {
        let Some(config) = self.gateway_config() else { return Ok(None) };
        let locations = config::locations(config)?;
        if !locations.verifies {
            return Ok(None);
        }
        if let Some(keys) = control::ask(config, &Command::VerifiedKeys(job.clone()))? {
            return Ok(Some(keys));
        }
        let _lock =
            try_lock_state_dir(&locations.state_dir)?.context("the gateway is just starting; try again")?;
        let snapshot = Snapshot::load(config, &Arc::default())?;
        snapshot.restore(&locations.state_dir)?;
        job.run(&snapshot).map(Some)
    }
}

fn read_copy(config: &Path) -> Result<(Vec<Tenant>, Vec<ShownKey>)> {
    note("This is the box's copy of its store's records.");
    if let Some(shown) = control::ask(config, &Command::Records)? {
        return Ok(shown);
    }
    let snapshot = Snapshot::load(config, &Arc::default())?;
    snapshot.records.read_copy(&snapshot.config.state_dir)?;
    anyhow::ensure!(!snapshot.records.has_never_synced(), "this box has not synced with its store yet");
    Ok(snapshot.records.tables().shown())
}

async fn export(store: &Client) -> Result<Records> {
    let mut tenants = BTreeMap::new();
    let mut keys = BTreeMap::new();
    let mut revoked_tokens = Vec::new();
    let mut cursor = Some("0".to_owned());
    while let Some(after) = cursor {
        let ExportPage { records, next } = store.get(&["export"], &[("cursor", Some(&after))]).await?;
        tenants.extend(records.tenants.into_iter().map(|tenant| (tenant.id.clone(), tenant)));
        keys.extend(records.keys.into_iter().map(|key| (key.id.clone(), key)));
        revoked_tokens.extend(records.revoked_tokens);
        cursor = next;
    }
    Ok(Records {
        version: None,
        tenants: tenants.into_values().collect(),
        keys: keys.into_values().collect(),
        revoked_tokens,
    })
}
