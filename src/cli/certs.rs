use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Subcommand;

use super::output::say;
use crate::base::clock::Time;
use crate::base::files;
use crate::gateway::config;
use crate::net::tls::site_ca::{self, SiteCa, Validity};
use crate::store;

#[derive(Subcommand)]
pub enum Certs {
    /// Sign a new server certificate with the site CA; a running gateway picks it up
    Renew {
        /// A further name or IP address for the certificate (repeatable)
        #[arg(long = "host", value_name = "NAME", value_parser = site_ca::parse_host)]
        hosts: Vec<String>,
        /// Make it valid for this many days from today (Apple devices take at most 825) [default: as before]
        #[arg(long, value_parser = clap::value_parser!(u16).range(2..=10_000))]
        days: Option<u16>,
        /// Make it valid from 1970 until ten years on, as `init` does
        #[arg(long, conflicts_with = "days")]
        from_1970: bool,
        /// Renew this certificate alone [default: every listener's]
        #[arg(long, value_name = "FILE")]
        only: Option<PathBuf>,
    },
}

impl Certs {
    pub fn run(self, config: &Path) -> Result<()> {
        let Self::Renew { hosts, days, from_1970, only } = self;
        let validity = days
            .map(|days| Validity::FromToday { days: days.into() })
            .or(from_1970.then_some(Validity::DEFAULT));
        let mut renewed = Vec::new();
        let mut pairs = match store::config::is_for_a_store(config) {
            true => store::config::certificates(config)?,
            false => config::locations(config)?.certificates,
        };
        if let Some(only) = only {
            pairs.retain(|pair| {
                pair.cert_file.ends_with(&only)
                    || only.canonicalize().is_ok_and(|only| only == pair.cert_file)
            });
            ensure!(!pairs.is_empty(), "no listener has {} as its `cert_file`", only.display());
        }
        for pair in pairs {
            let folder = files::folder_of(&pair.cert_file);
            let ca_file = folder.join("ca.pem");
            let ca_key_file = folder.join("ca.key");
            let old = site_ca::summary(&pair.cert_file)?;
            if renewed.contains(&pair.cert_file)
                || !site_ca::summary(&ca_file).is_ok_and(|ca| ca.subject == old.issuer)
            {
                continue;
            }
            let validity = validity.unwrap_or(old.validity());
            let mut names = old.hosts;
            names.extend(hosts.iter().filter(|host| !names.contains(host)).cloned().collect::<Vec<_>>());
            // The key stays, so only one file changes, and a power cut cannot leave a mismatched pair.
            let key = site_ca::load_key(&pair.key_file)?;
            let new =
                SiteCa::load(&ca_file, &ca_key_file)?.sign(&names, Some(key), Time::system(), validity)?;
            files::replace(&pair.cert_file, new.certificate.as_bytes(), files::PUBLIC)?;
            let until = site_ca::summary(&pair.cert_file)?.not_after;
            say(format!("Renewed {} for {}, until {until}.", pair.cert_file.display(), names.join(", ")))?;
            renewed.push(pair.cert_file);
        }
        ensure!(
            !renewed.is_empty(),
            "no listener's certificate was signed by a site CA (ca.pem and ca.key) in its folder"
        );
        Ok(())
    }
}
