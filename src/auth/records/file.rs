//! Reading a records file, in TOML or JSON.

use std::collections::HashSet;
use std::path::Path;

use super::{FILE_VERSION, Key, Records};
use crate::base::files;
use crate::base::settings::document::{Document, Invalid, KeyPath, reword};

pub fn load(path: &Path) -> Result<Records, Invalid> {
    parse(path, &files::read_text(path)?)
}

pub fn is_json(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"))
}

pub fn parse(path: &Path, text: &str) -> Result<Records, Invalid> {
    if is_json(path) { parse_json(path, text) } else { parse_toml(path, text) }
}

fn parse_toml(path: &Path, text: &str) -> Result<Records, Invalid> {
    let mut document = Document::parse(path, text)?;
    if document.is_empty() {
        return Err(empty(path));
    }
    check_version(path, document.integer("version"))?;
    let records: Records = document.read()?;
    for (list, index, message) in conflicts(&records) {
        document.problem(&KeyPath::of(list).at(index), message);
    }
    document.finish(Some(records))
}

fn parse_json(path: &Path, text: &str) -> Result<Records, Invalid> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        version: Option<u64>,
    }
    if text.trim_matches(|c: char| c.is_whitespace() || "{}[]".contains(c)).is_empty() {
        return Err(empty(path));
    }
    check_version(path, serde_json::from_str(text).ok().and_then(|file: Versioned| file.version))?;
    let records: Records = serde_json::from_str(text).map_err(|error| {
        let message = error.to_string();
        let message = message.rsplit_once(" at line ").map_or(&*message, |(start, _)| start);
        Invalid(format!("{}:{}:{}: {}", path.display(), error.line(), error.column(), reword(message)))
    })?;
    let describe =
        |(list, index, message)| format!("{}: entry {} of `{list}`: {message}", path.display(), index + 1);
    let problems: Vec<_> = conflicts(&records).into_iter().take(50).map(describe).collect();
    if problems.is_empty() { Ok(records) } else { Err(Invalid(problems.join("\n"))) }
}

fn empty(path: &Path) -> Invalid {
    Invalid(format!(
        "{} is empty; a file that is meant to hold no records sets `version` to 1",
        path.display()
    ))
}

fn check_version(path: &Path, version: Option<u64>) -> Result<(), Invalid> {
    match version {
        None | Some(1..=FILE_VERSION) => Ok(()),
        Some(other) => Err(Invalid(format!(
            "{} is in format version {other}, and this Tollgate reads version {FILE_VERSION}; upgrade Tollgate",
            path.display()
        ))),
    }
}

/// What is wrong between records, as list, position and message.
fn conflicts(records: &Records) -> Vec<(&'static str, usize, String)> {
    let mut found = Vec::new();
    let mut tenants = HashSet::new();
    let mut ids = HashSet::new();
    let mut hashes = HashSet::new();
    for (index, tenant) in records.tenants.iter().enumerate() {
        if !tenants.insert(&tenant.id) {
            found.push(("tenants", index, format!("there is already a tenant with the id `{}`", tenant.id)));
        }
    }
    for (index, key) in records.keys.iter().enumerate() {
        if !ids.insert(&key.id) {
            found.push(("keys", index, format!("there is already a key with the id `{}`", key.id)));
        }
        if !hashes.insert(&key.sha256) {
            found.push(("keys", index, format!("key `{}` has the same hash as an earlier key", key.id)));
        }
    }
    let tenants = records.tenants.iter().position(|tenant| tenant.unreadable).map(|index| ("tenants", index));
    let keys = records.keys.iter().position(Key::is_marked).map(|index| ("keys", index));
    for (list, index) in tenants.into_iter().chain(keys) {
        found.push((
            list,
            index,
            "`unreadable`, `mirrored`, `vanished` and `firm_scopes` are set by a store, and have no place in a file".into(),
        ));
    }
    for (index, token) in records.revoked_tokens.iter().enumerate() {
        if let Err(message) = token.validate() {
            found.push(("revoked_tokens", index, message.to_owned()));
        }
    }
    found
}
