use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::json;

use super::config_path::ConfigPath;
use super::output::{self, or_dash, say};
use super::registry::Registry;
use super::store_flags::StoreFlags;
use super::when::When;
use crate::auth::policy::doubts;
use crate::auth::records::Tenant;
use crate::auth::records::tenant_change::TenantChange;
use crate::base::clock::Time;
use crate::base::name::Name;

#[derive(Args)]
pub struct Tenants {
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
    /// Make a tenant, or change what is named and keep the rest
    Set {
        id: Name,
        /// active, trialing, past_due, unpaid, canceled, …
        #[arg(long)]
        status: Option<Name>,
        /// Selects the rates under a limit's `tiers`
        #[arg(long)]
        tier: Option<Name>,
        /// How long a past_due or unpaid tenant is still served: a time, or a length such as 7d
        #[arg(long, value_name = "WHEN")]
        grace_until: Option<When>,
        /// Refuse all of its requests, paid or not
        #[arg(long, value_name = "true|false", num_args = 0..=1, default_missing_value = "true")]
        suspended: Option<bool>,
    },
    /// Remove a tenant that has no keys and no boxes
    Remove { id: Name },
    /// List tenants
    List,
}

impl Tenants {
    pub async fn run(self, config: &ConfigPath) -> Result<()> {
        let registry = Registry::find(&self.store, config)?;
        if let Action::Remove { id } = &self.action {
            registry.remove_tenant(id).await?;
            return if self.json {
                output::json(&json!({ "id": id, "removed": true }))
            } else {
                say(format!("Removed {id}."))
            };
        }
        let Action::Set { id, status, tier, grace_until, suspended } = self.action else {
            let tenants = registry.tenants().await?;
            return if self.json { output::json(&tenants) } else { table(&tenants) };
        };
        if matches!(grace_until, Some(When::Never)) {
            return super::usage(
                "--grace-until takes a date, a time or a length; to serve a tenant for good, make it active",
            );
        }
        let grace_until = grace_until.map(|when| when.time(registry.now()));
        let change = TenantChange { status, tier: tier.map(Some), grace_until, suspended };
        let before = registry.tenants().await?;
        let tenant = registry.set_tenant(id, change).await?;
        if before.iter().all(|old| old.id != tenant.id) {
            output::new_tenant(&tenant.id, &before);
        }
        output::warn(doubts::of_tenant(&tenant).as_slice());
        if self.json { output::json(&tenant) } else { table(&[tenant]) }
    }
}

fn table(tenants: &[Tenant]) -> Result<()> {
    let row = |tenant: &Tenant| {
        let served = match tenant.is_paid_up(Time::system()) {
            _ if tenant.unreadable => "no: 503",
            _ if tenant.suspended => "no: suspended",
            true => "yes",
            false => "no: 402",
        };
        [
            tenant.id.to_string(),
            tenant.status.to_string(),
            or_dash(tenant.tier.as_ref()),
            or_dash(tenant.grace_until),
            served.into(),
        ]
    };
    output::table(["ID", "STATUS", "TIER", "GRACE UNTIL", "SERVED"], tenants.iter().map(row))
}
