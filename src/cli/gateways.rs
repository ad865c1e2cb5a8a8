use anyhow::Result;
use clap::{Args, Subcommand};
use http::Method;

use super::config_path::ConfigPath;
use super::output::{self, note, say};
use super::store_flags::StoreFlags;
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::settings::units::roughly;
use crate::store::{Enrolment, ShownGateway};

#[derive(Args)]
pub struct Gateways {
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
    /// Enrol a box and show its token, this once
    Add {
        name: Name,
        /// A tenant whose records it gets (repeatable)
        #[arg(long = "tenant", alias = "tenants", value_name = "ID", required = true, value_delimiter = ',')]
        tenants: Vec<Name>,
    },
    /// List boxes, and show which are behind
    List,
    /// End a box's token, by the id that `list` shows
    Remove { id: Name },
}

impl Gateways {
    pub async fn run(self, config: &ConfigPath) -> Result<()> {
        let store = self.store.require(config)?;
        match self.action {
            Action::Add { name, tenants } => {
                let gateway: ShownGateway =
                    store.call(Method::POST, &["gateways"], Some(&Enrolment { name, tenants })).await?;
                if self.json {
                    return output::json(&gateway);
                }
                note(format!(
                    "Enrolled {}. Put its token in the box's token_file: it is not shown again.",
                    gateway.id
                ));
                say(gateway.token.unwrap_or_default())
            }
            Action::List => {
                let gateways: Vec<ShownGateway> = store.list(&["gateways"], None).await?;
                if self.json {
                    output::json(&gateways)
                } else {
                    output::table(
                        ["ID", "NAME", "TENANTS", "LAST SEEN", "STATE"],
                        gateways.into_iter().map(row),
                    )
                }
            }
            Action::Remove { id } => {
                store.delete(&["gateways", &id]).await?;
                if self.json {
                    output::json(&serde_json::json!({ "id": id, "removed": true }))
                } else {
                    say(format!("Removed {id}."))
                }
            }
        }
    }
}

fn row(gateway: ShownGateway) -> [String; 5] {
    let seen = gateway
        .last_seen_at
        .map_or("never".into(), |at| format!("{} ago", roughly(Time::system().since(at))));
    let state = if gateway.behind { "behind" } else { "up to date" };
    [gateway.id, gateway.name, gateway.tenants.join(","), seen, state.into()]
}
