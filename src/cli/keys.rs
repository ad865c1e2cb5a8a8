use std::num::NonZeroU16;
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use serde_json::json;

use super::config_path::ConfigPath;
use super::export::ExportKeys;
use super::import::ImportKeys;
use super::output::{self, note, or_dash, say};
use super::registry::Registry;
use super::registry::Wanted;
use super::secret_input::read_secret;
use super::store_flags::StoreFlags;
use super::usage;
use super::when::{When, parse_length};
use crate::auth::records::issue::{self, NewKey, Rotation, ShownKey};
use crate::auth::records::key_change::KeyChange;
use crate::base::clock::Time;
use crate::base::name::{Name, Scope};
use crate::base::secret::Digest;
use crate::base::settings::units::{Network, Wait};

/// Below this, a key could be guessed, and the lockout lets valid keys through.
const MIN_KEY: usize = 20;

#[derive(Args)]
pub struct Keys {
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    store: StoreFlags,
}

#[derive(Subcommand)]
enum Action {
    /// Make a key and show it, this once
    Create {
        #[command(flatten)]
        details: Details,
        /// Make this many, and print them as CSV. --id press gives press-1, press-2 and so on
        #[arg(long, value_name = "N")]
        count: Option<NonZeroU16>,
    },
    /// Register a key that was issued elsewhere, read from standard input
    Add {
        #[command(flatten)]
        details: Details,
        /// Read the key from this file
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        /// Accept a key that is short enough to be guessed
        #[arg(long)]
        force: bool,
    },
    /// List keys, without their hashes
    List {
        /// Only this tenant's
        #[arg(long, value_name = "ID")]
        tenant: Option<Name>,
    },
    /// Register existing key hashes from CSV, JSON or a records file, all or nothing
    Import(ImportKeys),
    /// Write tenants, key hashes and revocations as a records file
    Export(ExportKeys),
    /// Change what is named of a key, and keep the rest
    Set {
        /// The key's id or name
        id: Name,
        #[command(flatten)]
        changes: Changes,
    },
    /// End keys
    Revoke {
        /// The keys' ids or names
        #[arg(required = true, value_name = "ID")]
        ids: Vec<Name>,
    },
    /// Undo a revocation that was a mistake
    Restore { id: Name },
    /// Make a successor for the same agent, and end the old key after an overlap
    Rotate {
        /// The key's id or name
        #[arg(value_name = "ID")]
        old: Name,
        /// How long the old key goes on working [default: 24h]
        #[arg(long, value_name = "LENGTH", value_parser = parse_length)]
        overlap: Option<Wait>,
        /// The successor's id [default: a random id]
        #[arg(long, value_name = "NEW_ID")]
        id: Option<Name>,
        /// When the successor ends: a date, a time, a length, or never [default: when the old key would have]
        #[arg(long, value_name = "WHEN")]
        expires: Option<When>,
    },
}

#[derive(Args)]
#[group(required = true, multiple = true)]
struct Changes {
    /// What people call it
    #[arg(long)]
    name: Option<String>,
    /// All that it may do from now on (repeatable)
    #[arg(long = "scope", alias = "scopes", value_name = "SCOPE", value_delimiter = ',')]
    scopes: Option<Vec<Scope>>,
    /// When it ends: a date, a time, a length such as 90d, or never
    #[arg(long, alias = "expires-at", value_name = "WHEN")]
    expires: Option<When>,
    /// The address ranges that it may be used from (repeatable)
    #[arg(long = "network", alias = "networks", value_name = "CIDR", value_delimiter = ',')]
    networks: Option<Vec<Network>>,
    /// Let it be used from anywhere
    #[arg(long, conflicts_with = "networks")]
    any_network: bool,
    /// Make a personal access token an API key
    #[arg(long)]
    no_role: bool,
}

#[derive(Args)]
struct Details {
    /// What people call it
    #[arg(long)]
    name: Option<String>,
    /// What logs, overrides and the cloud call it [default: a random id]
    #[arg(long)]
    id: Option<Name>,
    /// Whose it is [default: the only tenant]
    #[arg(long, value_name = "ID")]
    tenant: Option<Name>,
    /// What it may do (repeatable) [default: ingest, agent]
    #[arg(long = "scope", alias = "scopes", value_name = "SCOPE", value_delimiter = ',')]
    scopes: Option<Vec<Scope>>,
    /// When it ends: a date such as 2027-01-31 (at its start, in UTC), a time, or a length such as 90d
    #[arg(long, alias = "expires-at", value_name = "WHEN")]
    expires: Option<When>,
    /// An address range that it may be used from (repeatable) [default: anywhere]
    #[arg(long = "network", alias = "networks", value_name = "CIDR", value_delimiter = ',')]
    networks: Option<Vec<Network>>,
    /// Make it a personal access token with this role
    #[arg(long)]
    role: Option<Name>,
    /// The user whose personal access token it is
    #[arg(long, requires = "role")]
    subject: Option<Name>,
}

impl Keys {
    pub async fn run(self, config: &ConfigPath) -> Result<()> {
        let registry = Registry::find(&self.store, config)?;
        let now = registry.now();
        let json = self.json;
        let (verb, shown) = match self.action {
            Action::Create { details, count: Some(count) } => {
                return create_many(&registry, &details.into_new_key(now), count, json).await;
            }
            Action::Create { details, count: None } => {
                ("Created", create(&registry, details.into_new_key(now)).await?)
            }
            Action::Add { details, key_file, force } => {
                let key = read_secret(key_file.as_deref(), "key")?;
                if key.len() < MIN_KEY && !force {
                    return usage(format!(
                        "a key shorter than {MIN_KEY} characters can be guessed; --force adds it anyway"
                    ));
                }
                let new_key = NewKey {
                    sha256: Some(Digest::of(&key)),
                    prefix: issue::prefix_of(&key),
                    ..details.into_new_key(now)
                };
                ("Added", create(&registry, new_key).await?)
            }
            Action::Rotate { old, overlap, id, expires } => {
                let rotation = Rotation { overlap, id, expires_at: expires.map(|when| when.time(now)) };
                let (old, new) = registry
                    .with_key(&old, Wanted::Working, async |id| {
                        registry.rotate_key(id, rotation.clone()).await
                    })
                    .await?;
                if let Some(end) = new.former_key_ends_at {
                    note(format!(
                        "The old key, {old}, {} at {end}.",
                        if end <= registry.now() { "ended" } else { "ends" }
                    ));
                }
                ("Created", new)
            }
            Action::Set { id, changes } => {
                let change = changes.into_change(now);
                let (id, shown) = registry
                    .with_key(&id, Wanted::Working, async |id| registry.set_key(id, change.clone()).await)
                    .await?;
                mention_successor(&registry, &id).await;
                ("Changed", shown)
            }
            Action::Restore { id } => (
                "Restored",
                registry.with_key(&id, Wanted::Revoked, async |id| registry.restore_key(id).await).await?.1,
            ),
            Action::Import(import) => return import.run(&registry, json).await,
            Action::Export(export) => return export.run(&registry, json).await,
            Action::List { tenant } => return list(&registry.keys(tenant.as_ref()).await?, now, json),
            Action::Revoke { ids } => return revoke(&registry, &ids, json).await,
        };
        registry.review([&shown]);
        let done = format!("{verb} {} for tenant {}.", shown.id, shown.tenant_id);
        match &shown.key {
            _ if json => output::json(&shown),
            Some(key) => {
                note(format!("{done} Copy the key now: it is not shown again."));
                say(key)
            }
            None if shown.revoked => say(format!("{done} It is still revoked.")),
            None if shown.mirrored => say(format!("{done} The vendor's limits on it apply too.")),
            None => say(done),
        }
    }
}

impl Details {
    fn into_new_key(self, now: Time) -> NewKey {
        let Self { name, id, tenant, scopes, expires, networks, role, subject } = self;
        let expires_at = expires.and_then(|when| when.time(now));
        NewKey {
            id,
            name,
            tenant_id: tenant,
            scopes,
            expires_at,
            networks,
            role,
            subject,
            ..NewKey::default()
        }
    }
}

impl Changes {
    fn into_change(self, now: Time) -> KeyChange {
        KeyChange {
            name: self.name.map(|name| Some(name).filter(|name| !name.is_empty())),
            scopes: self.scopes,
            expires_at: self.expires.map(|when| when.time(now)),
            networks: if self.any_network { Some(None) } else { self.networks.map(Some) },
            role: self.no_role.then_some(None),
        }
    }
}

pub async fn create(registry: &Registry, new_key: NewKey) -> Result<ShownKey> {
    let mut created = Vec::new();
    registry.create_keys(vec![new_key], &mut created).await?;
    created.pop().ok_or_else(|| anyhow::anyhow!("no key was made"))
}

async fn create_many(registry: &Registry, model: &NewKey, count: NonZeroU16, json: bool) -> Result<()> {
    let new_key = |number| {
        let id = model.id.as_ref().map(|id| format!("{id}-{number}").parse().or_else(usage)).transpose()?;
        Ok(NewKey { id, name: model.name.as_ref().map(|name| format!("{name} {number}")), ..model.clone() })
    };
    let new_keys = (1..=count.get()).map(new_key).collect::<Result<_>>()?;
    let mut created = Vec::new();
    let outcome = registry.create_keys(new_keys, &mut created).await;
    if created.is_empty() {
        return outcome;
    }
    note(format!("Keys created: {}. Keep this list safe: they are not shown again.", created.len()));
    registry.review(&created);
    if json {
        return output::json(&created).and(outcome);
    }
    let mut table = csv::Writer::from_writer(std::io::stdout());
    table.write_record(["id", "name", "tenant", "key"])?;
    for key in &created {
        table.serialize((&key.id, &key.name, &key.tenant_id, &key.key))?;
    }
    table.flush()?;
    outcome
}

/// If one id fails, the others are still revoked.
async fn revoke(registry: &Registry, ids: &[Name], json: bool) -> Result<()> {
    if let [id] = ids {
        let id = revoke_one(registry, id).await?;
        return if json {
            output::json(&json!({ "id": id, "revoked": true }))
        } else {
            say(format!("Revoked {id}."))
        };
    }
    let mut revoked = Vec::new();
    for (number, id) in (1..).zip(ids) {
        match revoke_one(registry, id).await {
            Ok(id) => revoked.push(id),
            // The id is not quoted: it may be the key itself, given by mistake.
            Err(error) => note(format!("Id number {number} was not revoked: {error:#}")),
        }
    }
    if json {
        output::json(&revoked.iter().map(|id| json!({ "id": id, "revoked": true })).collect::<Vec<_>>())?;
    } else if !revoked.is_empty() {
        say(format!("Revoked {}.", revoked.join(", ")))?;
    }
    match ids.len() - revoked.len() {
        0 => Ok(()),
        failed => bail!("{failed} of {} keys were not revoked", ids.len()),
    }
}

async fn revoke_one(registry: &Registry, called: &Name) -> Result<Name> {
    let (id, ()) =
        registry.with_key(called, Wanted::Working, async |id| registry.revoke_key(id).await).await?;
    mention_successor(registry, &id).await;
    Ok(id)
}

async fn mention_successor(registry: &Registry, id: &Name) {
    if let Some(successor) = registry.working_successor(id).await {
        note(format!(
            "Warning: {id} was rotated, so this applies to its earlier secret alone. Its successor, {successor}, is not changed, and still works."
        ));
    }
}

fn list(keys: &[ShownKey], now: Time, json: bool) -> Result<()> {
    if json {
        return output::json(&keys);
    }
    let row = |key: &ShownKey| {
        let state = match key.expires_at {
            _ if key.unreadable => "unreadable: 503".into(),
            _ if key.revoked => "revoked".into(),
            Some(end) if end <= now => "expired".into(),
            Some(end) => format!("until {end}"),
            None => "valid".into(),
        };
        let state = if key.mirrored { format!("{state}, mirrored") } else { state };
        let name = or_dash(key.name.as_ref());
        let prefix = or_dash(key.prefix.as_ref());
        [
            key.id.to_string(),
            name,
            key.tenant_id.to_string(),
            prefix,
            key.scopes.join(","),
            state,
            or_dash(key.last_used_at),
        ]
    };
    output::table(["ID", "NAME", "TENANT", "PREFIX", "SCOPES", "STATE", "LAST USED"], keys.iter().map(row))
}
