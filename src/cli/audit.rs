use anyhow::Result;
use clap::Args;
use serde_json::Value;

use super::config_path::ConfigPath;
use super::output;
use super::store_flags::StoreFlags;
use crate::base::name::Name;
use crate::store::Listing;

#[derive(Args)]
pub struct Audit {
    /// Only this tenant's changes
    #[arg(long, value_name = "ID")]
    tenant: Option<Name>,
    /// How many entries to show, newest first
    #[arg(long, value_name = "N", default_value = "50")]
    limit: usize,
    /// Print JSON, with each change in full
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    store: StoreFlags,
}

impl Audit {
    pub async fn run(self, config: &ConfigPath) -> Result<()> {
        let store = self.store.require(config)?;
        let mut entries: Vec<Value> = Vec::new();
        let mut cursor = None;
        while entries.len() < self.limit {
            let limit = (self.limit - entries.len()).min(1000).to_string();
            let query = [
                ("limit", Some(&*limit)),
                ("tenant_id", self.tenant.as_deref()),
                ("cursor", cursor.as_deref()),
            ];
            let page: Listing<Value> = store.get(&["audit"], &query).await?;
            entries.extend(page.items);
            cursor = page.next;
            if cursor.is_none() {
                break;
            }
        }
        if self.json {
            return output::json(&entries);
        }
        output::table(["TIME", "WHO", "ACTION", "TENANT", "TARGET", "CHANGE"], entries.iter().map(row))
    }
}

fn row(entry: &Value) -> [String; 6] {
    let text = |field: &str| entry[field].as_str().unwrap_or("-").to_owned();
    let at = text("at").split_once('.').map_or(text("at"), |(whole, _)| format!("{whole}Z"));
    [at, text("actor"), text("action"), text("tenant_id"), text("target"), change(&entry["detail"])]
}

/// The fields that differ between `from` and `to`, or else the numbers that the entry has.
fn change(detail: &Value) -> String {
    let (from, to) = (&detail["from"], &detail["to"]);
    let mut parts = std::collections::BTreeSet::new();
    for (field, _) in [from, to].into_iter().filter_map(Value::as_object).flatten() {
        if from[field] != to[field] {
            parts.insert(format!("{field}: {} → {}", from[field], to[field]));
        }
    }
    let numbers = detail.as_object().into_iter().flatten().filter(|(_, value)| value.is_number());
    parts.extend(numbers.map(|(field, number)| format!("{field}: {number}")));
    parts.into_iter().collect::<Vec<_>>().join(", ")
}
