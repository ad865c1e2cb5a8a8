use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::output::{note, say};
use super::registry::Registry;
use crate::auth::records::Key;
use crate::auth::records::file::is_json;
use crate::base::files;
use crate::base::name::Name;

#[derive(Args)]
pub struct ExportKeys {
    /// A new .toml or .json file [default: standard output]
    file: Option<PathBuf>,
    /// Only this tenant's (repeatable)
    #[arg(long = "tenant", value_name = "ID", value_delimiter = ',')]
    tenants: Vec<Name>,
}

impl ExportKeys {
    pub async fn run(self, registry: &Registry, json: bool) -> Result<()> {
        let mut records = registry.export().await?;
        for id in &self.tenants {
            anyhow::ensure!(
                records.tenants.iter().any(|tenant| tenant.id == *id),
                "there is no tenant `{id}`"
            );
        }
        let is_wanted = |tenant: &Name| self.tenants.is_empty() || self.tenants.contains(tenant);
        records.tenants.retain(|tenant| is_wanted(&tenant.id));
        records.keys.retain(|key| is_wanted(&key.tenant));
        records.revoked_tokens.retain(|token| token.tenant.as_ref().is_none_or(is_wanted));
        records.keys = one_for_each_hash(records.keys);
        if records.keys.iter().any(|key| key.from_sha512) && records.keys.iter().any(|key| !key.from_sha512) {
            note(
                "Warning: some of these keys are hashed with SHA-512, and some not. If one secret is on record both ways, \
                 a box that reads this file may judge it differently from an enrolled box. Check such keys with `tollgate explain`.",
            );
        }
        records.version = Some(records.least_version());

        let file = self.file.filter(|file| file.as_os_str() != "-");
        let text = match file.as_deref().map_or(json, is_json) {
            true => serde_json::to_string_pretty(&records)? + "\n",
            false => toml::to_string(&records)?,
        };
        let Some(file) = file else { return say(text.trim_end()) };
        files::create(&file, text.as_bytes(), files::PRIVATE)?;
        note(format!(
            "Wrote {} (tenants: {}, keys: {}).",
            file.display(),
            records.tenants.len(),
            records.keys.len()
        ));
        Ok(())
    }
}

/// A store lists a secret that is in doubt once for each tenant that claims it. A file holds it once, as revoked.
fn one_for_each_hash(keys: Vec<Key>) -> Vec<Key> {
    let (mut kept, mut places) = (Vec::<Key>::new(), HashMap::new());
    for key in keys {
        let place = *places.entry(key.sha256).or_insert(kept.len());
        match kept.get_mut(place) {
            Some(first) => first.revoked = true,
            None => kept.push(key),
        }
    }
    kept
}
