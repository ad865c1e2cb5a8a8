use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};

use super::new_files::{certificates, write_all};
use super::output::{quoted, say};
use crate::base::clock::Time;
use crate::base::files;
use crate::gateway::config;
use crate::net::tls::CertFiles;
use crate::net::tls::site_ca::{self, KeyType, SiteCa, Validity, add_hosts, has_host};
use crate::store;

#[derive(Subcommand)]
pub enum Certs {
    /// Sign a new server certificate with the site CA; a running gateway picks it up
    Renew(Renew),
    /// Make a second site CA and server certificate, for devices that cannot use the present ones
    New(New),
}

#[derive(Args)]
pub struct Renew {
    /// A further name or IP address for the certificate (repeatable)
    #[arg(long = "host", value_name = "NAME", value_parser = site_ca::parse_host)]
    hosts: Vec<String>,
    /// A name or IP address to take out of the certificate (repeatable)
    #[arg(long = "remove-host", value_name = "NAME", value_parser = site_ca::parse_host)]
    removed: Vec<String>,
    /// Make it valid for this many days from today (Apple devices take at most 825) [default: as before]
    #[arg(long, value_parser = clap::value_parser!(u16).range(2..=10_000))]
    days: Option<u16>,
    /// Make it valid from 1970 until ten years on, as `init` does
    #[arg(long, conflicts_with = "days")]
    from_1970: bool,
    /// Renew this certificate alone [default: every listener's]
    #[arg(long, value_name = "FILE")]
    only: Option<PathBuf>,
}

#[derive(Args)]
pub struct New {
    /// The folder to write to
    dir: PathBuf,
    /// A name or IP address besides those in the present certificates (repeatable)
    #[arg(long = "host", value_name = "NAME", value_parser = site_ca::parse_host)]
    hosts: Vec<String>,
    /// The kind of key for both
    #[arg(long, value_name = "TYPE", default_value = "p256")]
    key_type: KeyType,
}

impl Certs {
    pub fn run(self, config: &Path) -> Result<()> {
        let pairs = match store::config::is_for_a_store(config) {
            true => store::config::certificates(config)?,
            false => config::locations(config)?.certificates,
        };
        match self {
            Self::Renew(renew) => renew.run(pairs),
            Self::New(new) => new.run(&pairs),
        }
    }
}

impl Renew {
    fn run(self, mut pairs: Vec<CertFiles>) -> Result<()> {
        if let Some(only) = &self.only {
            pairs.retain(|pair| {
                pair.cert_file.ends_with(only) || only.canonicalize().is_ok_and(|only| only == pair.cert_file)
            });
            ensure!(!pairs.is_empty(), "no listener has {} as its `cert_file`", only.display());
        }
        let mut renewable: Vec<(CertFiles, site_ca::Summary)> = Vec::new();
        for pair in pairs {
            let old = site_ca::summary(&pair.cert_file)?;
            let is_ours = site_ca::summary(&beside(&pair, "ca.pem")).is_ok_and(|ca| ca.subject == old.issuer);
            if is_ours && renewable.iter().all(|(other, _)| other.cert_file != pair.cert_file) {
                renewable.push((pair, old));
            }
        }
        ensure!(
            !renewable.is_empty(),
            "no listener's certificate was signed by a site CA (ca.pem and ca.key) in its folder"
        );
        for name in &self.removed {
            ensure!(
                renewable.iter().any(|(_, old)| has_host(&old.hosts, name)),
                "no certificate has the name {name}"
            );
        }
        renewable.into_iter().try_for_each(|(pair, old)| self.renew(&pair, old))
    }

    fn renew(&self, pair: &CertFiles, old: site_ca::Summary) -> Result<()> {
        let validity = match self.days {
            Some(days) => Validity::FromToday { days: days.into() },
            None if self.from_1970 => Validity::DEFAULT,
            None => old.validity(),
        };
        let mut names = old.hosts;
        add_hosts(&mut names, &self.hosts);
        names.retain(|name| !has_host(&self.removed, name));
        ensure!(!names.is_empty(), "that would leave {} with no name", pair.cert_file.display());
        // The key stays, so only one file changes, and a power cut cannot leave a mismatched pair.
        let key = site_ca::load_key(&pair.key_file)?;
        let ca = SiteCa::load(&beside(pair, "ca.pem"), &beside(pair, "ca.key"))?;
        let new = ca.sign(&names, &key, Time::system(), validity)?;
        files::replace(&pair.cert_file, new.certificate.as_bytes(), files::PUBLIC)?;
        let until = site_ca::summary(&pair.cert_file)?.not_after;
        say(format!("Renewed {} for {}, until {until}.", pair.cert_file.display(), names.join(", ")))
    }
}

impl New {
    fn run(mut self, pairs: &[CertFiles]) -> Result<()> {
        for pair in pairs {
            add_hosts(&mut self.hosts, &site_ca::summary(&pair.cert_file)?.hosts);
        }
        let new = certificates(&self.hosts, self.key_type)?
            .into_iter()
            .map(|(name, text, mode)| (name.trim_start_matches("certs/"), text, mode));
        let written = write_all(&self.dir, new.collect())?;
        let dir = std::path::absolute(&self.dir)?;
        let [cert_file, key_file] =
            ["server.pem", "server.key"].map(|name| toml::Value::from(dir.join(name).display().to_string()));
        say(format!(
            "Wrote {written} in {}.\n\nAdd this to the config, and restart:\n\n[[listeners]]\naddress = \"0.0.0.0:8444\"\ncert_file = {cert_file}\nkey_file = {key_file}\n\nAgents that use this port must trust {}. The others need no change.",
            dir.display(),
            quoted(&dir.join("ca.pem"))
        ))
    }
}

fn beside(pair: &CertFiles, name: &str) -> PathBuf {
    files::folder_of(&pair.cert_file).join(name)
}
