use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::Args;
use clap::builder::PossibleValuesParser;

use super::output::{quoted, say};
use super::usage;
use crate::clock::Time;
use crate::config::listener::Address;
use crate::config::presets::{PRESETS, Preset, set};
use crate::config::remote::Url;
use crate::files::{self, PRIVATE, PUBLIC};
use crate::tls::site_ca::{self, SiteCa, Validity};

#[derive(Args)]
pub struct Init {
    /// The folder to write to
    pub dir: PathBuf,
    /// The cloud's address, such as https://api.example.com
    #[arg(long, value_name = "URL")]
    pub upstream: Url,
    /// The cloud whose routes to start from
    #[arg(long, value_name = "NAME", default_value = "haltless", value_parser = PossibleValuesParser::new(PRESETS.map(|preset| preset.0)))]
    pub preset: String,
    /// A name or IP address that agents will dial (repeatable); localhost and this box's name are always included
    #[arg(long = "host", value_name = "NAME", value_parser = site_ca::parse_host)]
    pub hosts: Vec<String>,
    /// Where agents connect
    #[arg(long, value_name = "ADDRESS", default_value = "0.0.0.0:8443")]
    pub listen: Address,
    /// Where the admin pages are served
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9443")]
    pub admin: Address,
}

/// A file's path in the new folder, its contents and its mode.
pub type NewFile = (&'static str, String, u32);

impl Init {
    pub fn run(self) -> Result<()> {
        let written = write_all(&self.dir, self.files(self.preset()?)?)?;
        let config = quoted(&self.dir.join("tollgate.toml"));
        say(format!(
            "Wrote {written} in {}.\n\n\
             Agents must trust {}. Next:\n  \
             tollgate keys create --name my-agent -c {config}\n  \
             tollgate run -c {config}",
            self.dir.display(),
            quoted(&self.dir.join("certs/ca.pem")),
        ))
    }

    pub fn preset(&self) -> Result<Preset> {
        let origin = self.upstream.0.origin().ascii_serialization();
        if !self.upstream.is_bare_origin() {
            return usage(format!(
                "paths go to the cloud unchanged, so its URL takes none: use --upstream {origin}"
            ));
        }
        if self.upstream.is_exposed() {
            return usage(
                "plain http:// would show keys to the network; use https://, and see `plaintext` in the docs",
            );
        }
        let mut preset = Preset::named(&self.preset)?;
        set(&mut preset.0["upstreams"]["cloud"]["url"], origin);
        set(&mut preset.0["listeners"][0]["address"], self.listen.0.to_string());
        set(&mut preset.0["admin"]["address"], self.admin.0.to_string());
        Ok(preset)
    }

    pub fn files(&self, preset: Preset) -> Result<Vec<NewFile>> {
        let mut files = certificates(&self.hosts)?;
        files.push(("records.toml", include_str!("../../config/records.toml").into(), PRIVATE));
        files.push(("tollgate.toml", preset.0.to_string(), PUBLIC));
        Ok(files)
    }
}

/// A new site CA and a server certificate from it.
pub fn certificates(hosts: &[String]) -> Result<Vec<NewFile>> {
    let own_name = site_ca::parse_host(&rustix::system::uname().nodename().to_string_lossy());
    let mut names = hosts.to_vec();
    for name in own_name.into_iter().chain(["localhost", "127.0.0.1", "::1"].map(String::from)) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    let (ca, ca_pem) = SiteCa::generate(Time::system())?;
    let server = ca.sign(&names, None, Time::system(), Validity::DEFAULT)?;
    Ok(vec![
        ("certs/ca.pem", ca_pem.certificate, PUBLIC),
        ("certs/ca.key", ca_pem.key, PRIVATE),
        ("certs/server.pem", server.certificate, PUBLIC),
        ("certs/server.key", server.key, PRIVATE),
    ])
}

/// Writes every file, or none if one exists. Returns their names.
pub fn write_all(dir: &Path, new: Vec<NewFile>) -> Result<String> {
    if let Some(taken) =
        new.iter().rev().map(|(name, ..)| dir.join(name)).find(|path| path.symlink_metadata().is_ok())
    {
        bail!("{} already exists, and init overwrites nothing", taken.display());
    }
    for (name, contents, mode) in &new {
        files::create(&dir.join(name), contents.as_bytes(), *mode)?;
    }
    Ok(new.iter().rev().map(|(name, ..)| *name).collect::<Vec<_>>().join(", "))
}
