use std::path::Path;

use anyhow::Result;
use clap::{Args, Subcommand};

use super::keys::parse_when;
use super::output::{self, note, or_dash};
use super::{records_file, usage};
use crate::clock::Time;
use crate::input::suggestion;
use crate::records::edit::edit;
use crate::records::{self, Name, Tenant};

#[derive(Args)]
pub struct Tenants {
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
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
    pub fn run(self, config: &Path) -> Result<()> {
        let file = records_file(config)?;
        let Action::Set { id, status, tier, grace_until, suspended } = self.action else {
            let tenants = records::file::load(&file)?.tenants;
            return if self.json { output::json(&tenants) } else { table(&tenants) };
        };
        let tenant = edit(&file, |records| {
            let position = records.tenants.iter().position(|tenant| tenant.id == id);
            let old = position.map(|position| &records.tenants[position]);
            let Some(status) = status.or_else(|| old.map(|old| old.status.clone())) else {
                return usage(format!("there is no tenant `{id}` yet, and a new one needs --status"));
            };
            let tier = tier.or_else(|| old?.tier.clone());
            let suspended = suspended.unwrap_or(old.is_some_and(|old| old.suspended));
            let mut tenant = Tenant { id, status, tier, grace_until, suspended };
            if tenant.is_overdue() {
                tenant.grace_until = grace_until.or_else(|| old?.grace_until);
            }
            match position {
                Some(position) => records.tenants[position] = tenant.clone(),
                None => records.tenants.push(tenant.clone()),
            }
            Ok(tenant)
        })?;
        if !Tenant::USUAL_STATUSES.contains(&&*tenant.status) {
            note(format!(
                "`{}` counts as unpaid{}",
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
