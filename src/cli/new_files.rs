//! The files of a new site or store: making its certificates, and writing them all or none.

use std::path::Path;

use anyhow::{Result, bail};

use crate::base::clock::Time;
use crate::base::files::{self, OWNER_ONLY, PRIVATE, PUBLIC};
use crate::base::text::host_name;
use crate::net::tls::site_ca::{self, KeyType, SiteCa, Validity, add_hosts};

/// A file's path in the new folder, its contents and its mode.
pub type NewFile = (&'static str, String, u32);

/// The packaged services cannot write there, so their state belongs under /var/lib.
pub fn is_under_etc(dir: &Path) -> bool {
    std::path::absolute(dir).is_ok_and(|dir| dir.starts_with("/etc/tollgate"))
}

/// A new site CA and a server certificate from it.
pub fn certificates(hosts: &[String], key_type: KeyType) -> Result<Vec<NewFile>> {
    let own_name = site_ca::parse_host(&host_name());
    let mut names = hosts.to_vec();
    add_hosts(&mut names, own_name.ok().as_slice());
    add_hosts(&mut names, &["localhost", "127.0.0.1", "::1"].map(String::from));
    let (ca, ca_pem) = SiteCa::generate(key_type, Time::system())?;
    let server = ca.sign(&names, &key_type.generate()?, Time::system(), Validity::DEFAULT)?;
    Ok(vec![
        ("certs/ca.pem", ca_pem.certificate, PUBLIC),
        ("certs/ca.key", ca_pem.key, OWNER_ONLY),
        ("certs/server.pem", server.certificate, PUBLIC),
        ("certs/server.key", server.key, PRIVATE),
    ])
}

/// Writes every file, or none if one exists. Returns their names.
pub fn write_all(dir: &Path, new: Vec<NewFile>) -> Result<String> {
    refuse_to_overwrite(dir, new.iter().rev().map(|file| file.0))?;
    for (name, contents, mode) in &new {
        files::create(&dir.join(name), contents.as_bytes(), *mode)?;
    }
    Ok(new.iter().rev().map(|(name, ..)| *name).collect::<Vec<_>>().join(", "))
}

pub fn refuse_to_overwrite<'a>(dir: &Path, names: impl Iterator<Item = &'a str>) -> Result<()> {
    match names.map(|name| dir.join(name)).find(|path| path.symlink_metadata().is_ok()) {
        Some(taken) => bail!("{} already exists, and init overwrites nothing", taken.display()),
        None => Ok(()),
    }
}
