//! How a command finds the store: by its flags, by variables, or by the store's own config.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::config_path::{ConfigPath, variable};
use super::store_client::Client;
use super::usage;
use crate::base::files;
use crate::net::client::Dialer;
use crate::net::client::url::Url;
use crate::net::tls::client::{DateCheck, Trust};
use crate::net::tls::site_ca;
use crate::store;

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Store")]
pub struct StoreFlags {
    /// The store's address [default: $TOLLGATE_STORE, or from -c store.toml]
    #[arg(long, global = true, value_name = "URL")]
    pub store: Option<Url>,
    /// Holds the token for the store [default: $TOLLGATE_TOKEN_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// The store's CA, if the system does not trust it [default: $TOLLGATE_CA_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
}

impl StoreFlags {
    /// By the flags alone.
    pub fn client(&self) -> Result<Option<Client>> {
        let (url, token_file) = match (&self.store, &self.token_file) {
            (Some(url), Some(token_file)) => (url.clone(), token_file),
            (None, None) if self.ca_file.is_none() => return Ok(None),
            _ => return usage("--store and --token-file go together, and --ca-file goes with them"),
        };
        if url.is_exposed() {
            return usage("plain http:// would show the token to the network; use https://");
        }
        let trust = url.is_tls().then(|| Trust { ca_file: self.ca_file.clone(), system_roots: true });
        let http = Dialer { reads_proxy_variables: true, ..Dialer::default() }
            .client(trust.as_ref(), DateCheck::Usual)?;
        Ok(Some(Client { url, token: files::read_secret(token_file)?, http, ca_file: self.ca_file.clone() }))
    }

    /// Flags come first, then `--config`, then variables.
    pub fn find(&self, config: &ConfigPath) -> Result<Option<Client>> {
        let mut flags = self.clone();
        if flags.store.is_none()
            && !config.is_from_flag
            && let Some(url) = variable("TOLLGATE_STORE")
        {
            let url =
                url.to_string_lossy().parse().or_else(|error| usage(format!("TOLLGATE_STORE: {error}")))?;
            flags.store = Some(url);
        }
        if flags.store.is_some() {
            flags.token_file = flags.token_file.or_else(|| variable("TOLLGATE_TOKEN_FILE"));
            flags.ca_file = flags.ca_file.or_else(|| variable("TOLLGATE_CA_FILE"));
        } else if store::config::is_for_a_store(&config.of_either()) {
            let local = store::config::local_access(&config.of_either())?;
            let site_ca =
                local.ca_file.as_ref().map(|own| files::folder_of(own).join("ca.pem")).filter(|ca| {
                    let issuer = local
                        .ca_file
                        .as_ref()
                        .and_then(|own| site_ca::summary(own).ok())
                        .map(|own| own.issuer);
                    site_ca::summary(ca).is_ok_and(|ca| Some(ca.subject) == issuer)
                });
            let trust = local.ca_file.map(|file| Trust { ca_file: Some(file), system_roots: false });
            let token = files::read_secret(&flags.token_file.unwrap_or(local.token_file))?;
            let http = Dialer::default().client(trust.as_ref(), DateCheck::Usual)?;
            return Ok(Some(Client { url: local.url, token, http, ca_file: flags.ca_file.or(site_ca) }));
        }
        flags.client()
    }

    /// For what only a store has.
    pub fn require(&self, config: &ConfigPath) -> Result<Client> {
        let hint = "this needs a store: pass -c store.toml on its own host, or else --store and --token-file";
        self.find(config)?.map_or_else(|| usage(hint), Ok)
    }
}
