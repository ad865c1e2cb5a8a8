use std::path::Path;

use anyhow::Result;
use clap::{Args, Subcommand};

use super::keys::parse_when;
use super::output::{self, note, or_dash};
use super::registry::StoreFlags;
use crate::auth::records::Tenant;
use crate::auth::records::tenant_change::TenantChange;
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::settings::suggestion;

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
        #[arg(long, value_name = "WHEN", value_parser = parse_when)]
        grace_until: Option<Time>,
        /// Refuse all of its requests, paid or not
        #[arg(long, value_name = "true|false", num_args = 0..=1, default_missing_value = "true")]
        suspended: Option<bool>,
    },
    /// List tenants
    List,
}

impl Tenants {
    pub async fn run(self, config: &Path) -> Result<()> {
        let registry = self.store.registry(config)?;
        let Action::Set { id, status, tier, grace_until, suspended } = self.action else {
            let tenants = registry.tenants().await?;
            return if self.json { output::json(&tenants) } else { table(&tenants) };
        };
        let change =
            TenantChange { status, tier: tier.map(Some), grace_until: grace_until.map(Some), suspended };
        let tenant = registry.set_tenant(id, change).await?;
        if !Tenant::USUAL_STATUSES.contains(&&*tenant.status) {
            note(format!(
                "`{}` counts as canceled{}",
                tenant.status,
                suggestion(&tenant.status, Tenant::USUAL_STATUSES)
            ));
        }
        if self.json { output::json(&tenant) } else { table(&[tenant]) }
    }
}

fn table(tenants: &[Tenant]) -> Result<()> {
    let row = |tenant: &Tenant| {
        let served = match tenant.is_paid_up(Time::system()) {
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
