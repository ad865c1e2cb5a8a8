use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use clap::builder::PossibleValuesParser;

use super::invite_code::InviteCode;
use super::new_files::{certificates, is_under_etc, refuse_to_overwrite, write_all};
use super::output::{quoted, say};
use super::presets::{DEFAULT_PRESET, PRESETS, Preset, set};
use super::secret_input::read_text;
use super::store_client::Client;
use super::store_flags::StoreFlags;
use super::usage;
use crate::base::files::{self, PRIVATE, PUBLIC};
use crate::base::name::Name;
use crate::base::text::host_name;
use crate::net::client::Dialer;
use crate::net::client::url::Url;
use crate::net::server::config::Address;
use crate::net::tls::client::{DateCheck, Trust};
use crate::net::tls::site_ca::{self, KeyType};
use crate::store::{Enrolment, ShownGateway};

#[derive(Args)]
pub struct Init {
    /// The folder to write to
    pub dir: PathBuf,
    /// The cloud's address, such as https://api.example.com
    #[arg(long, value_name = "URL")]
    pub upstream: Url,
    /// The routes to start from: `generic` for your own API [default: haltless]
    #[arg(long, value_name = "NAME", value_parser = PossibleValuesParser::new(PRESETS.map(|preset| preset.0)))]
    pub preset: Option<String>,
    /// A name or IP address that agents will dial (repeatable); localhost and this box's name are always included
    #[arg(long = "host", value_name = "NAME", value_parser = site_ca::parse_host)]
    pub hosts: Vec<String>,
    /// The kind of key for the site CA and the server certificate
    #[arg(long, value_name = "TYPE", default_value = "p256")]
    pub key_type: KeyType,
    /// Ask the cloud about keys that the box does not know
    #[arg(long)]
    pub verify: bool,
    /// Where agents connect
    #[arg(long, value_name = "ADDRESS", default_value = "0.0.0.0:8443")]
    pub listen: Address,
    /// Where the admin pages are served
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9443")]
    pub admin: Address,
    /// Enrol this box with a code from `gateways invite`, read from standard input
    #[arg(long, conflicts_with_all = ["store", "token_file", "ca_file"])]
    pub join: bool,
    /// Enrol this box for a tenant (repeatable), with the operator's token in --token-file. Without this, --token-file holds the box's own token
    #[arg(long = "tenant", value_name = "ID", requires = "store", value_delimiter = ',')]
    pub tenants: Vec<Name>,
    /// What the store calls this box [default: its host name]
    #[arg(long, requires = "tenants")]
    pub name: Option<Name>,
    #[command(flatten)]
    pub store: StoreFlags,
}

impl Init {
    pub async fn run(self) -> Result<()> {
        let written = self.write(self.preset()?).await?;
        let config = quoted(&self.dir.join("tollgate.toml"));
        let create = if self.store.store.is_some() || self.join || self.verify {
            String::new()
        } else {
            format!("tollgate keys create --name my-agent -c {config}\n  ")
        };
        let ca = quoted(&self.dir.join("certs/ca.pem"));
        let others: Vec<_> =
            PRESETS.iter().map(|(name, _)| *name).filter(|name| *name != DEFAULT_PRESET).collect();
        let preset = match &self.preset {
            Some(name) => format!("The routes are from the preset {name}."),
            None => format!(
                "The routes are from the preset {DEFAULT_PRESET}. For another cloud, start again with --preset and one of {}.",
                others.join(", ")
            ),
        };
        say(format!(
            "Wrote {written} in {}.\n{preset}\n\nAgents must trust {ca}. Next:\n  {create}tollgate run -c {config}",
            self.dir.display()
        ))
    }

    pub fn preset(&self) -> Result<Preset> {
        let url = self.upstream.to_string();
        if self.upstream.0.query().is_some() || self.upstream.0.fragment().is_some() {
            return usage(format!(
                "the cloud's URL can have a base path, but no `?` or `#`: use --upstream {url}"
            ));
        }
        if self.upstream.is_exposed() {
            return usage(
                "plain http:// would show keys to the network; use https://, and see `plaintext` in the docs",
            );
        }
        let mut preset = Preset::named(self.preset.as_deref().unwrap_or(DEFAULT_PRESET), &url)?;
        if self.verify && !preset.enable("[auth_store.verify]")? {
            return usage(
                "this preset does not know where its cloud checks a key; add [auth_store.verify] to the config yourself",
            );
        }
        if is_under_etc(&self.dir) {
            set(&mut preset.0["state_dir"], "/var/lib/tollgate");
        }
        set(&mut preset.0["listeners"][0]["address"], self.listen.0.to_string());
        set(&mut preset.0["admin"]["address"], self.admin.0.to_string());
        Ok(preset)
    }

    /// Returns the names of the files.
    pub async fn write(&self, mut preset: Preset) -> Result<String> {
        let mut files = certificates(&self.hosts, self.key_type)?;
        let code = self
            .join
            .then(|| InviteCode::decode(&read_text("code")?).or_else(|error| usage(error.to_string())));
        let code = code.transpose()?;
        let store = match &code {
            Some(code) => Some(client_for(code)?),
            None => self.store.client()?,
        };
        let Some(store) = store else {
            files.push(("records.toml", include_str!("../../config/records.toml").into(), PRIVATE));
            files.push(("tollgate.toml", preset.0.to_string(), PUBLIC));
            return write_all(&self.dir, files);
        };
        let table = &mut preset.0["auth_store"];
        table.as_table_mut().and_then(|table| table.remove("file"));
        set(&mut table["url"], store.url.to_string());
        set(&mut table["token_file"], "gateway.token");
        let pinned = code.as_ref().and_then(InviteCode::ca_pem);
        if pinned.is_some() {
            set(&mut table["system_roots"], false);
        }
        if let Some(ca) = pinned.or(self.store.ca_file.as_deref().map(files::read_text).transpose()?) {
            set(&mut table["ca_file"], "certs/store-ca.pem");
            files.push(("certs/store-ca.pem", ca, PUBLIC));
        }
        set(&mut table["max_stale"], "30d");
        // Before enrolling, so that a refusal leaves no stray box in the store.
        refuse_to_overwrite(
            &self.dir,
            ["tollgate.toml", "gateway.token"].into_iter().chain(files.iter().map(|file| file.0)),
        )?;
        let writable = files::create_folder(&self.dir, 0o755).and_then(|()| tempfile::tempfile_in(&self.dir));
        writable.with_context(|| format!("cannot write in {}; try sudo", self.dir.display()))?;
        files.push(("gateway.token", self.gateway_token(store).await? + "\n", PRIVATE));
        files.push(("tollgate.toml", preset.0.to_string(), PUBLIC));
        write_all(&self.dir, files)
    }

    async fn gateway_token(&self, store: Client) -> Result<String> {
        if self.join {
            let gateway: ShownGateway = store.call(http::Method::POST, &["join"], None::<&()>).await?;
            return gateway.token.context("the store sent no token");
        }
        if self.tenants.is_empty() {
            if store.token.starts_with("tgo_") {
                return usage(
                    "that is the operator's token, which must not stay on a box; add --tenant to enrol with it",
                );
            }
            return Ok(store.token);
        }
        let name = self.name.clone().map_or_else(|| host_name().parse().or_else(usage), Ok)?;
        let enrolment = Enrolment { name, tenants: self.tenants.clone() };
        let gateway: ShownGateway = store.call(http::Method::POST, &["gateways"], Some(&enrolment)).await?;
        gateway.token.context("the store sent no token")
    }
}

fn client_for(code: &InviteCode) -> Result<Client> {
    if code.url.is_exposed() {
        return usage("the code names a store in plain http://, which would show the token to the network");
    }
    let ca_file = tempfile::NamedTempFile::new()?;
    let pinned = code.ca_pem().map(|pem| std::fs::write(&ca_file, pem)).transpose()?.is_some();
    let trust = Trust { ca_file: pinned.then(|| ca_file.path().into()), system_roots: !pinned };
    let dialer = Dialer { reads_proxy_variables: true, ..Dialer::default() };
    let http = dialer.client(code.url.is_tls().then_some(&trust), DateCheck::Lenient)?;
    Ok(Client { url: code.url.clone(), token: code.secret.clone(), http, ca_file: None })
}
