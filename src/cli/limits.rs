use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};
use http::Method;

use super::config_path::ConfigPath;
use super::output::{self, harmless, note, say};
use super::store_client::Client;
use super::store_flags::StoreFlags;
use crate::auth::policy::limits_config::parse_central;
use crate::base::files;
use crate::base::name::Name;
use crate::base::settings::document::Document;
use crate::store::{LimitsRevision, Push, ShownGateway, ShownLimits};

#[derive(Args)]
pub struct Limits {
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    store: StoreFlags,
}

#[derive(Subcommand)]
enum Action {
    /// Check a file of [limits.NAME] tables, and send it to the boxes in place of the last one
    Push {
        file: PathBuf,
        /// Only for this box (repeatable) [default: all]
        #[arg(long = "gateway", value_name = "NAME", value_delimiter = ',')]
        gateways: Vec<Name>,
    },
    /// Show the limits in force, and which boxes lack them
    Show,
    /// List pushes and rollbacks, newest first
    History,
    /// Undo the latest push that has not been undone
    Rollback,
}

impl Limits {
    pub async fn run(self, config: &ConfigPath) -> Result<()> {
        let store = self.store.require(config)?;
        let revision: LimitsRevision = match self.action {
            Action::Push { file, gateways } => {
                let text = files::read_text(&file)?;
                if parse_central(&file, &text)?.is_empty() {
                    note("The file has no limits, so this clears what was pushed before.");
                }
                output::warn(&Document::parse(&file, &text)?.doubts());
                store.call(Method::POST, &["limits"], Some(&Push { text, gateways })).await?
            }
            Action::Rollback => store.call(Method::POST, &["limits", "rollback"], None::<&()>).await?,
            Action::Show => return show(&store, self.json).await,
            Action::History => {
                let history: Vec<LimitsRevision> = store.list(&["limits", "history"], None).await?;
                let row =
                    |one: &LimitsRevision| [one.revision.to_string(), one.at.to_string(), describe(one)];
                return if self.json {
                    output::json(&history)
                } else {
                    output::table(["REVISION", "TIME", "CHANGE"], history.iter().map(row))
                };
            }
        };
        if self.json {
            return output::json(&revision);
        }
        say(format!(
            "Revision {}: {}. `tollgate limits show` tells which boxes have it.",
            revision.revision,
            describe(&revision)
        ))
    }
}

fn describe(revision: &LimitsRevision) -> String {
    let boxes = if revision.gateways.is_empty() { "all boxes".into() } else { revision.gateways.join(", ") };
    match revision.undoes {
        Some(undone) => format!("undid revision {undone} for {boxes}"),
        None => format!("pushed to {boxes}"),
    }
}

async fn show(store: &Client, json: bool) -> Result<()> {
    let all: Vec<ShownLimits> = store.list(&["limits"], None).await?;
    if json {
        return output::json(&all);
    }
    if all.is_empty() {
        return say("There are no central limits, so each box goes by its own.");
    }
    for limits in &all {
        say(format!(
            "# For {}, revision {}",
            limits.gateway.as_deref().unwrap_or("all boxes"),
            limits.revision
        ))?;
        limits
            .text
            .trim()
            .lines()
            .chain([""])
            .try_for_each(|line| say(harmless(&line.replace('\t', " "))))?;
    }
    let boxes: Vec<ShownGateway> = store.list(&["gateways"], None).await?;
    let mut in_force = 0;
    for gateway in boxes.iter().filter(|gateway| gateway.limits_revision.is_some()) {
        let remark = match gateway.report.as_ref().map(|report| &report.limits) {
            None => "does not report".into(),
            Some(limits) if limits.opted_out => "has opted out".into(),
            Some(limits) if let Some(problem) = &limits.problem => format!("has a problem: {problem}"),
            Some(limits) if limits.revision != gateway.limits_revision => "is behind".into(),
            Some(limits) => {
                in_force += 1;
                if limits.unused.is_empty() {
                    continue;
                }
                format!("has no use for {}", limits.unused.join(", "))
            }
        };
        say(harmless(&format!("# {} {remark}", gateway.name)))?;
    }
    say(format!(
        "# In force on {in_force} of {} boxes",
        boxes.iter().filter(|gateway| gateway.limits_revision.is_some()).count()
    ))
}
