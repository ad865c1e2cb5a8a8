use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use encoding_rs::Encoding;
use indicatif::{ProgressBar, ProgressStyle};

use super::output::{self, note, say};
use super::registry::Registry;
use crate::auth::records::import::table::Reader;
use crate::auth::records::import::{DateOrder, Import, Summary};
use crate::base::name::Name;

#[derive(Args)]
pub struct ImportKeys {
    /// A CSV or JSON file, or - for standard input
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
        let mut bytes = Vec::new();
        let read = match self.file.to_str() {
            Some("-") => std::io::stdin().read_to_end(&mut bytes),
            _ => std::fs::File::open(&self.file).and_then(|mut file| file.read_to_end(&mut bytes)),
        };
        read.with_context(|| format!("cannot read {}", self.file.display()))?;

        let lines = bytes.iter().filter(|byte| **byte == b'\n').count();
        let progress = ProgressBar::new(lines as u64)
            .with_style(ProgressStyle::with_template("{spinner} {msg} {wide_bar} {pos} rows")?);
        progress.set_message("Reading");
        progress.enable_steady_tick(Duration::from_millis(100));
        let mut reader = Reader { encoding: self.encoding, date_order: self.date_order, remarks: Vec::new() };
        let outcome = async {
            let mut rows = reader.read(bytes, || progress.inc(1))?;
            rows.iter_mut()
                .filter(|row| row.key.tenant_id.is_none())
                .for_each(|row| row.key.tenant_id = self.tenant.clone());
            progress.set_length(rows.len() as u64);
            progress.set_message(if self.dry_run { "Checking" } else { "Saving" });
            registry.import(Import { rows, prune: self.prune, dry_run: self.dry_run }).await
        };
        let outcome = outcome.await;
        progress.finish_and_clear();
        reader.remarks.iter().for_each(note);

        let summary = outcome?;
        let Summary { added, changed, unchanged, pruned } = summary;
        let verb = if self.dry_run { "Dry run, nothing saved" } else { "Imported" };
        match json {
            true => output::json(&summary),
            false => say(format!(
                "{verb}: {added} added, {changed} changed, {unchanged} unchanged, {pruned} revoked by --prune."
            )),
        }
    }
}
