use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use serde::Serialize;

use super::output::{self, note, or_dash, say};
use super::{records_file, usage};
use crate::clock::Time;
use crate::files;
use crate::input::suggestion;
use crate::input::units::{Network, Wait};
use crate::records::edit::edit;
use crate::records::issue::{self, Issued, KeyOrder};
use crate::records::{self, Key, Name, Records, Scope, Tenant};
use crate::secret::Digest;

/// Below this, a key could be guessed, and the lockout lets valid keys through.
const SHORTEST_KEY: usize = 20;

#[derive(Args)]
pub struct Keys {
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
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

/// A key as it is shown: never its hash, and the key itself only when it is new.
#[derive(Serialize)]
struct Shown<'a> {
    id: &'a Name,
    name: &'a Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
    tenant_id: &'a Name,
    prefix: &'a Option<String>,
    scopes: &'a [Scope],
    networks: &'a [Network],
    role: &'a Option<Name>,
    subject: &'a Option<Name>,
    expires_at: Option<Time>,
    revoked: bool,
}

fn shown<'a>(record: &'a Key, key: Option<&'a str>) -> Shown<'a> {
    let Key { id, name, tenant, prefix, scopes, networks, role, subject, expires_at, revoked, .. } = record;
    Shown {
        id,
        name,
        key,
        tenant_id: tenant,
        prefix,
        scopes,
        networks,
        role,
        subject,
        expires_at: *expires_at,
        revoked: *revoked,
    }
}

impl Keys {
    pub fn run(self, config: &Path) -> Result<()> {
        let file = records_file(config)?;
        let issued = match self.action {
            Action::Create(details) => edit(&file, |records| create(records, details.order()))?,
            Action::Add { details, key_file, force } => {
                let key = read_secret(key_file.as_deref(), "key")?;
                if key.len() < SHORTEST_KEY && !force {
                    return usage(format!(
                        "a key shorter than {SHORTEST_KEY} characters can be guessed; --force adds it anyway"
                    ));
                }
                let order = KeyOrder {
                    sha256: Some(Digest::of(&key)),
                    prefix: issue::prefix_of(&key),
                    ..details.order()
                };
                edit(&file, |records| create(records, order))?
            }
            Action::List { tenant } => {
                let mut keys = records::file::load(&file)?.keys;
                keys.retain(|key| tenant.as_ref().is_none_or(|tenant| key.tenant == *tenant));
                return list(&keys, self.json);
            }
            Action::Revoke { id } => {
                edit(&file, |records| find(records, &id).map(|key| key.revoked = true))?;
                return if self.json {
                    output::json(&serde_json::json!({ "id": id, "revoked": true }))
                } else {
                    say(format!("Revoked {id}."))
                };
            }
            Action::Rotate { id, overlap } => edit(&file, |records| {
                let old = find(records, &id)?;
                if let Some(why) = issue::cannot_rotate(old, Time::system()) {
                    bail!(why);
                }
                let issued = issue::rotate(
                    old,
                    overlap.map_or(issue::DEFAULT_OVERLAP, |overlap| overlap.0),
                    Time::system(),
                )?;
                records.keys.push(issued.record.clone());
                Ok(issued)
            })?,
        };
        let Issued { record, secret } = &issued;
        match secret {
            _ if self.json => output::json(&shown(record, secret.as_deref())),
            Some(secret) => {
                note(format!(
                    "Created {} for tenant {}. Copy the key now: it is not shown again.",
                    record.id, record.tenant
                ));
                say(secret)
            }
            None => say(format!("Added {} for tenant {}.", record.id, record.tenant)),
        }
    }
}

impl Details {
    fn order(self) -> KeyOrder {
        let Self { name, id, tenant, scopes, expires, networks, role, subject } = self;
        KeyOrder {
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
    let mut bytes = Vec::new();
    if std::io::stdin().is_terminal() {
        note(format!("Paste the {what}, then press Enter:"));
        std::io::BufRead::read_until(&mut std::io::stdin().lock(), b'\n', &mut bytes)?;
    } else {
        std::io::stdin().take(1 << 20).read_to_end(&mut bytes)?;
    }
    let secret = files::decode(bytes).and_then(|text| files::one_line(&text));
    secret.or_else(|error| usage(format!("cannot use the {what} on standard input: {error}")))
}

fn create(records: &mut Records, order: KeyOrder) -> Result<Issued> {
    let tenant = match (&order.tenant_id, &records.tenants[..]) {
        (Some(id), [_, ..]) if records.tenants.iter().any(|tenant| tenant.id == *id) => id.clone(),
        (Some(id), [_, ..]) => {
            let hint = suggestion(id, records.tenants.iter().map(|tenant| &*tenant.id));
            bail!("there is no tenant `{id}` (`tollgate tenants set {id} --status active` makes one){hint}");
        }
        (None, [only]) => only.id.clone(),
        (None, [_, _, ..]) => return usage("there are several tenants, so name one with --tenant"),
        (id, []) => {
            let name = |text: &str| text.parse().map_err(anyhow::Error::msg);
            let id: Name = id.clone().map_or_else(|| name("default"), Ok)?;
            note(format!("There was no tenant yet, so `{id}` was made, as active."));
            records.tenants.push(Tenant {
                id: id.clone(),
                status: name("active")?,
                tier: None,
                grace_until: None,
                suspended: false,
            });
            id
        }
    };
    let issued = order.issue(tenant)?;
    for key in &records.keys {
        anyhow::ensure!(key.id != issued.record.id, "there is already a key with the id `{}`", key.id);
        anyhow::ensure!(
            key.sha256 != issued.record.sha256,
            "this key is already registered, as `{}`",
            key.id
        );
    }
    records.keys.push(issued.record.clone());
    Ok(issued)
}

fn find<'a>(records: &'a mut Records, id: &Name) -> Result<&'a mut Key> {
    // The id is not quoted: it may be the key itself, given by mistake.
    records
        .keys
        .iter_mut()
        .find(|key| key.id == *id)
        .context("no key has that id; `tollgate keys list` shows the ids")
}

fn list(keys: &[Key], json: bool) -> Result<()> {
    if json {
        return output::json(&keys.iter().map(|key| shown(key, None)).collect::<Vec<_>>());
    }
    let row = |key: &Key| {
        let state = match key.expires_at {
            _ if key.revoked => "revoked".into(),
            Some(end) if end <= Time::system() => "expired".into(),
            Some(end) => format!("until {end}"),
            None => "valid".into(),
        };
        let (name, prefix) = (or_dash(key.name.as_ref()), or_dash(key.prefix.as_ref()));
        [key.id.to_string(), name, key.tenant.to_string(), prefix, key.scopes.join(","), state]
    };
    output::table(["ID", "NAME", "TENANT", "PREFIX", "SCOPES", "STATE"], keys.iter().map(row))
}
