use std::collections::BTreeSet;
use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use encoding_rs::Encoding;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::output::{self, note, say};
use super::registry::Registry;
use super::usage;
use crate::auth::records::import::table::Reader;
use crate::auth::records::import::{DateOrder, Import, Row, Summary};
use crate::auth::records::issue::{NewKey, ShownKey};
use crate::auth::records::words::own_key::Author;
use crate::auth::records::{self, Records, Tenant};
use crate::base::files;
use crate::base::name::Name;
use crate::base::settings::suggestion;

const REPLACES: &str = "These keys get another secret, so their present one stops working (if they are other keys, use --id-prefix)";

#[derive(Args)]
pub struct ImportKeys {
    /// A CSV file, a JSON file or a records file, or - for standard input
    file: PathBuf,
    /// The tenant for rows that name none
    #[arg(long, value_name = "ID")]
    tenant: Option<Name>,
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Revoke the keys that the file leaves out, for the tenants that it names
    #[arg(long)]
    prune: bool,
    /// Do not ask before revoking keys or replacing their secrets
    #[arg(short, long)]
    yes: bool,
    /// Put this before each id, so that another box's keys with the same ids stay as they are
    #[arg(long, value_name = "TEXT")]
    id_prefix: Option<Name>,
    /// Make the tenants that are missing: as a records file has them, or else as active
    #[arg(long)]
    create_tenants: bool,
    /// The file's code page, such as windows-1250 [default: Unicode, or else windows-1252]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
    /// How to read dates such as 01/02/2027
    #[arg(long)]
    date_order: Option<DateOrder>,
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label(name.as_bytes()).ok_or("that is not the name of an encoding")
}

impl ImportKeys {
    pub async fn run(self, registry: &Registry, json: bool) -> Result<()> {
        let import = self.read()?;
        let to_review: Vec<_> = import.rows.iter().filter_map(to_review).collect();
        let may_ask = !self.yes && std::io::stdin().is_terminal();
        let looks_first = !self.dry_run && (self.prune || may_ask);
        if looks_first {
            confirm(&registry.import(Import { dry_run: true, ..import.clone() }).await?, may_ask)?;
        }
        let tenants = if self.create_tenants { registry.tenants().await? } else { Vec::new() };
        let progress = spinner(if self.dry_run { "Checking" } else { "Saving" }, import.rows.len())?;
        let summary = registry.import(import).await;
        progress.finish_and_clear();
        let summary = summary?;
        registry.review(&to_review);
        if self.dry_run {
            list("--prune would revoke", &summary.pruned_ids);
        }
        if !looks_first {
            list(REPLACES, &summary.replaced_ids);
        }
        list("New tenants", &summary.new_tenants);
        for id in summary.new_tenants.iter().take(100) {
            let hint = suggestion(id, tenants.iter().map(|tenant| &*tenant.id));
            if !hint.is_empty() {
                note(format!("Warning: `{id}` is a new tenant{hint}"));
            }
        }
        list(
            "These keys keep their earlier expiry, since they have expired or been rotated (`keys set` can extend them)",
            &summary.not_extended,
        );
        if json {
            return output::json(&summary);
        }
        let Summary { added, changed, unchanged, pruned, .. } = summary;
        let verb = if self.dry_run { "Dry run, nothing saved" } else { "Imported" };
        say(format!(
            "{verb}: {added} added, {changed} changed, {unchanged} unchanged, {pruned} revoked by --prune."
        ))
    }

    fn read(&self) -> Result<Import> {
        let mut bytes = Vec::new();
        let read = match self.file.to_str() {
            Some("-") => std::io::stdin().read_to_end(&mut bytes),
            _ => std::fs::File::open(&self.file).and_then(|mut file| file.read_to_end(&mut bytes)),
        };
        read.with_context(|| format!("cannot read {}", self.file.display()))?;
        let mut import = match as_records(&self.file, &bytes)? {
            Some(Records { tenants, keys, revoked_tokens, .. }) => {
                let mut rows: Vec<_> = (1..).zip(keys).map(|(number, key)| Row::of(number, key)).collect();
                for (row, _) in
                    rows.iter_mut().zip(names_scopes(&bytes)).filter(|(_, names_them)| !names_them)
                {
                    row.key.scopes = None;
                }
                Import { rows, tenants, revoked_tokens, ..Import::default() }
            }
            None => self.read_table(bytes)?,
        };
        if !self.create_tenants {
            import.tenants.clear();
        }
        for Row { key, former_ids, successor, .. } in &mut import.rows {
            for (id, prefix) in key
                .id
                .iter_mut()
                .chain(former_ids)
                .chain(successor)
                .filter_map(|id| Some(id).zip(self.id_prefix.as_ref()))
            {
                *id = format!("{prefix}{id}").parse().or_else(usage)?;
            }
        }
        Ok(Import { prune: self.prune, dry_run: self.dry_run, ..import })
    }

    fn read_table(&self, bytes: Vec<u8>) -> Result<Import> {
        let progress = spinner("Reading", bytes.iter().filter(|byte| **byte == b'\n').count())?;
        let mut reader = Reader { encoding: self.encoding, date_order: self.date_order, remarks: Vec::new() };
        let rows = reader.read(bytes, || progress.inc(1));
        progress.finish_and_clear();
        reader.remarks.iter().for_each(note);
        let mut rows = rows?;
        for row in rows.iter_mut().filter(|row| row.key.tenant_id.is_none()) {
            row.key.tenant_id = self.tenant.clone();
        }
        if let count @ 1.. = rows.iter().filter(|row| row.key.role.is_some()).count() {
            note(format!(
                "Warning: the `role` column makes personal tokens of {count} rows. If they are sensors' keys, remove that column."
            ));
        }
        let named: BTreeSet<_> = rows.iter().filter_map(|row| row.key.tenant_id.clone()).collect();
        Ok(Import { tenants: named.into_iter().map(Tenant::active).collect(), rows, ..Import::default() })
    }
}

fn confirm(planned: &Summary, may_ask: bool) -> Result<()> {
    list("--prune revokes", &planned.pruned_ids);
    list(REPLACES, &planned.replaced_ids);
    let count = planned.pruned + planned.replaced_ids.len() as u64;
    if count > 0 && may_ask {
        ensure!(output::agrees(&format!("End these {count} keys?"))?, "nothing was imported");
    }
    Ok(())
}

/// JSON that is not strictly a records file may still be a table of keys.
fn as_records(path: &Path, bytes: &[u8]) -> Result<Option<Records>> {
    let Ok(text) = files::decode(bytes.to_vec()) else { return Ok(None) };
    if text.trim_start().starts_with('{') {
        let has_more_than_keys = text.contains("\"tenants\"") || text.contains("\"revoked_tokens\"");
        return Ok(has_more_than_keys
            .then(|| records::file::parse(Path::new("records.json"), &text).ok())
            .flatten());
    }
    let has_tables = text.lines().any(|line| line.starts_with("[[keys]]") || line.starts_with("[[tenants]]"));
    if !has_tables && path.extension().is_none_or(|extension| extension != "toml") {
        return Ok(None);
    }
    Ok(Some(records::file::parse(path, &text)?))
}

/// For each key of a records file, whether its scopes are written there. The default ones are nobody's word.
fn names_scopes(bytes: &[u8]) -> Vec<bool> {
    #[derive(Deserialize)]
    struct File {
        keys: Vec<Written>,
    }
    #[derive(Deserialize)]
    struct Written {
        scopes: Option<IgnoredAny>,
    }
    let text = files::decode(bytes.to_vec()).unwrap_or_default();
    let file: Option<File> = serde_json::from_str(&text).ok().or_else(|| toml::from_str(&text).ok());
    file.into_iter().flat_map(|file| file.keys).map(|key| key.scopes.is_some()).collect()
}

/// What a row says, as far as a warning may rest on it.
fn to_review(row: &Row) -> Option<ShownKey> {
    let id = row.key.id.clone().or_else(|| format!("row {}", row.row).parse().ok())?;
    let key =
        NewKey { id: Some(id.clone()), ..row.key.clone() }.issue(id, Author::Operator).ok()?.own.record();
    Some(ShownKey { revoked: row.revoked, successor: row.successor.clone(), ..ShownKey::new(key, None) })
}

fn list(title: &str, ids: &[Name]) {
    if !ids.is_empty() {
        note(format!("{title}:\n  {}", ids.join("\n  ")));
    }
}

fn spinner(message: &'static str, rows: usize) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{spinner} {msg} {len} rows {wide_bar}")?;
    let progress = ProgressBar::new(rows as u64).with_style(style).with_message(message);
    progress.enable_steady_tick(Duration::from_millis(100));
    Ok(progress)
}
