use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, Subcommand};

use super::import::ImportKeys;
use super::output::{self, note, or_dash, say};
use super::registry::StoreFlags;
use super::usage;
use crate::auth::records::issue::{self, NewKey, ShownKey};
use crate::base::clock::Time;
use crate::base::files;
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
    Create(Details),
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
    /// Register existing key hashes from CSV or JSON, all or nothing
    Import(ImportKeys),
    /// End a key for good
    Revoke { id: Name },
    /// Make a successor with the same rights, and end the old key after an overlap
    Rotate {
        id: Name,
        /// How long the old key goes on working [default: 24h]
        #[arg(long, value_name = "LENGTH")]
        overlap: Option<Wait>,
    },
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
    /// When it ends: a time such as 2027-01-31T00:00:00Z, or a length such as 90d
    #[arg(long, alias = "expires-at", value_name = "WHEN", value_parser = parse_when)]
    expires: Option<Time>,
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

pub fn parse_when(text: &str) -> Result<Time, String> {
    let from_now =
        |error| text.parse().map(|Wait(length)| (Time::system() + length).whole_secs()).map_err(|_| error);
    text.parse().or_else(|error| from_now(format!("{error}, or a length such as 90d")))
}

impl Keys {
    pub async fn run(self, config: &Path) -> Result<()> {
        let registry = self.store.registry(config)?;
        let shown = match self.action {
            Action::Create(details) => registry.create_key(details.order()).await?,
            Action::Add { details, key_file, force } => {
                let key = read_secret(key_file.as_deref(), "key")?;
                if key.len() < MIN_KEY && !force {
                    return usage(format!(
                        "a key shorter than {MIN_KEY} characters can be guessed; --force adds it anyway"
                    ));
                }
                registry
                    .create_key(NewKey {
                        sha256: Some(Digest::of(&key)),
                        prefix: issue::prefix_of(&key),
                        ..details.order()
                    })
                    .await?
            }
            Action::Rotate { id, overlap } => registry.rotate_key(&id, overlap).await?,
            Action::Import(import) => return import.run(&registry, self.json).await,
            Action::List { tenant } => return list(&registry.keys(tenant.as_ref()).await?, self.json),
            Action::Revoke { id } => {
                registry.revoke_key(&id).await?;
                return if self.json {
                    output::json(&serde_json::json!({ "id": id, "revoked": true }))
                } else {
                    say(format!("Revoked {id}."))
                };
            }
        };
        match &shown.key {
            _ if self.json => output::json(&shown),
            Some(key) => {
                note(format!(
                    "Created {} for tenant {}. Copy the key now: it is not shown again.",
                    shown.id, shown.tenant_id
                ));
                say(key)
            }
            None => say(format!("Added {} for tenant {}.", shown.id, shown.tenant_id)),
        }
    }
}

impl Details {
    fn order(self) -> NewKey {
        let Self { name, id, tenant, scopes, expires, networks, role, subject } = self;
        NewKey {
            id,
            name,
            tenant_id: tenant,
            scopes,
            expires_at: expires,
            networks,
            role,
            subject,
            sha256: None,
            prefix: None,
        }
    }
}

pub fn read_secret(file: Option<&Path>, what: &str) -> Result<String> {
    if let Some(file) = file {
        return files::read_secret(file);
    }
    read_optional_secret(what)?.map_or_else(|| usage(format!("there is no {what} on standard input")), Ok)
}

pub fn read_optional_secret(what: &str) -> Result<Option<String>> {
    let mut bytes = Vec::new();
    if std::io::stdin().is_terminal() {
        note(format!("Paste the {what}, then press Enter:"));
        std::io::BufRead::read_until(&mut std::io::stdin().lock(), b'\n', &mut bytes)?;
    } else {
        std::io::stdin().take(1 << 20).read_to_end(&mut bytes)?;
    }
    let secret = files::decode(bytes)
        .and_then(|text| (!text.trim().is_empty()).then(|| files::one_line(&text)).transpose());
    secret.or_else(|error| usage(format!("cannot use the {what} on standard input: {error}")))
}

fn list(keys: &[ShownKey], json: bool) -> Result<()> {
    if json {
        return output::json(&keys);
    }
    let row = |key: &ShownKey| {
        let state = match key.expires_at {
            _ if key.revoked => "revoked".into(),
            Some(end) if end <= Time::system() => "expired".into(),
            Some(end) => format!("until {end}"),
            None => "valid".into(),
        };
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
