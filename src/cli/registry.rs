//! Where the records are kept: in the config's records file, or in a store.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use http::Method;
use serde_json::json;

use super::output::note;
use super::store_client::Client;
use super::usage;
use crate::auth::records::edit::edit;
use crate::auth::records::import::{Import, Summary};
use crate::auth::records::issue::{self, NewKey, ShownKey};
use crate::auth::records::tenant_change::TenantChange;
use crate::auth::records::{self, Key, Records, RevokedToken, Tenant};
use crate::base::clock::Time;
use crate::base::files;
use crate::base::name::Name;
use crate::base::settings::document::Invalid;
use crate::base::settings::suggestion;
use crate::base::settings::units::Wait;
use crate::gateway::config;
use crate::net::client::Dialer;
use crate::net::client::url::Url;
use crate::net::tls::client::{DateCheck, Trust};

#[derive(Args, Default)]
#[command(next_help_heading = "Store")]
pub struct StoreFlags {
    /// The store's address
    #[arg(long, global = true, value_name = "URL", requires = "token_file")]
    pub store: Option<Url>,
    /// Holds the token for the store
    #[arg(long, global = true, value_name = "FILE", requires = "store")]
    pub token_file: Option<PathBuf>,
    /// The store's CA, if the system does not trust it
    #[arg(long, global = true, value_name = "FILE", requires = "store")]
    pub ca_file: Option<PathBuf>,
}

impl StoreFlags {
    pub fn client(&self) -> Result<Option<Client>> {
        let Some((url, token_file)) = self.store.clone().zip(self.token_file.as_ref()) else {
            return Ok(None);
        };
        if url.is_exposed() {
            return usage("plain http:// would show the token to the network; use https://");
        }
        let trust = url.is_tls().then(|| Trust { ca_file: self.ca_file.clone(), system_roots: true });
        let http = Dialer { reads_proxy_variables: true, ..Dialer::default() }
            .client(trust.as_ref(), DateCheck::Usual)?;
        Ok(Some(Client { url, token: files::read_secret(token_file)?, http }))
    }

    pub fn registry(&self, config: &Path) -> Result<Registry> {
        if let Some(client) = self.client()? {
            return Ok(Registry::Store(client));
        }
        match config::locations(config)?.records_file {
            Some(path) => Ok(Registry::File(path)),
            None => usage(
                "this gateway gets its records from a store; manage them there, with --store and --token-file",
            ),
        }
    }
}

pub enum Registry {
    File(PathBuf),
    Store(Client),
}

const KEYS: [&str; 2] = ["settings", "api-keys"];

impl Registry {
    pub async fn create_key(&self, mut order: NewKey) -> Result<ShownKey> {
        order.validate().or_else(usage)?;
        match self {
            Self::File(file) => edit(file, |records| {
                let tenant = tenant_for(records, order.tenant_id.clone())?;
                let issued = order.issue(tenant)?;
                for key in &records.keys {
                    ensure!(key.id != issued.record.id, "there is already a key with the id `{}`", key.id);
                    ensure!(
                        key.sha256 != issued.record.sha256,
                        "this key is already registered, as `{}`",
                        key.id
                    );
                }
                records.keys.push(issued.record.clone());
                Ok(ShownKey::new(issued.record, issued.secret))
            }),
            Self::Store(store) => {
                if order.tenant_id.is_none()
                    && let Ok([only]) = self.tenants().await.as_deref()
                {
                    order.tenant_id = Some(only.id.clone());
                }
                store.call(Method::POST, &KEYS, Some(&order)).await
            }
        }
    }

    pub async fn keys(&self, tenant: Option<&Name>) -> Result<Vec<ShownKey>> {
        match self {
            Self::File(file) => {
                let keys = records::file::load(file)?.keys.into_iter();
                Ok(keys
                    .filter(|key| tenant.is_none_or(|tenant| key.tenant == *tenant))
                    .map(|key| ShownKey::new(key, None))
                    .collect())
            }
            Self::Store(store) => store.list(&KEYS, tenant.map(|tenant| &**tenant)).await,
        }
    }

    pub async fn revoke_key(&self, id: &Name) -> Result<()> {
        match self {
            Self::File(file) => edit(file, |records| find(records, id).map(|key| key.revoked = true)),
            Self::Store(store) => store.delete(&[KEYS[0], KEYS[1], id]).await,
        }
    }

    pub async fn rotate_key(&self, id: &Name, overlap: Option<Wait>) -> Result<ShownKey> {
        match self {
            Self::File(file) => edit(file, |records| {
                let old = find(records, id)?;
                if let Some(why) = issue::cannot_rotate(old, Time::system()) {
                    bail!(why);
                }
                let issued = issue::rotate(
                    old,
                    overlap.map_or(issue::DEFAULT_OVERLAP, |overlap| overlap.0),
                    Time::system(),
                )?;
                records.keys.push(issued.record.clone());
                Ok(ShownKey::new(issued.record, issued.secret))
            }),
            Self::Store(store) => {
                store
                    .call(
                        Method::POST,
                        &[KEYS[0], KEYS[1], id, "rotate"],
                        Some(&json!({ "overlap": overlap })),
                    )
                    .await
            }
        }
    }

    pub async fn import(&self, import: Import) -> Result<Summary> {
        match self {
            Self::File(file) => edit(file, |records| {
                let tenants = records.tenants.iter().map(|tenant| tenant.id.clone()).collect();
                let (keys, summary) = import.plan(&records.keys, &tenants).map_err(Invalid)?;
                let positions: HashMap<_, _> =
                    records.keys.iter().enumerate().map(|(at, key)| (key.id.clone(), at)).collect();
                for key in keys {
                    match positions.get(&key.id) {
                        Some(at) => records.keys[*at] = key,
                        None => records.keys.push(key),
                    }
                }
                Ok(summary)
            }),
            Self::Store(store) => {
                store.call(Method::POST, &[KEYS[0], KEYS[1], "import"], Some(&import)).await
            }
        }
    }

    pub async fn set_tenant(&self, id: Name, change: TenantChange) -> Result<Tenant> {
        match self {
            Self::File(file) => edit(file, |records| {
                let old = records.tenants.iter_mut().find(|tenant| tenant.id == id);
                let tenant = change.apply(id, old.as_deref(), None, Time::system()).map_err(Invalid)?;
                match old {
                    Some(old) => *old = tenant.clone(),
                    None => records.tenants.push(tenant.clone()),
                }
                Ok(tenant)
            }),
            Self::Store(store) => store.call(Method::PUT, &["tenants", &id], Some(&change)).await,
        }
    }

    pub async fn tenants(&self) -> Result<Vec<Tenant>> {
        match self {
            Self::File(file) => Ok(records::file::load(file)?.tenants),
            Self::Store(store) => store.list(&["tenants"], None).await,
        }
    }

    pub async fn revoke_token(&self, token: RevokedToken) -> Result<RevokedToken> {
        match self {
            Self::File(file) => edit(file, |records| {
                records
                    .revoked_tokens
                    .extend((!records.revoked_tokens.contains(&token)).then(|| token.clone()));
                Ok(token)
            }),
            Self::Store(store) => store.call(Method::POST, &["revoked-tokens"], Some(&token)).await,
        }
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
            let tenant: Tenant = serde_json::from_value(
                json!({ "id": id.as_deref().unwrap_or("default"), "status": "active" }),
            )?;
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
