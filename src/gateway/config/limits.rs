//! `[limits.NAME]`.

use std::collections::HashMap;
use std::net::IpAddr;
use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::auth::policy::bucket::Allowance;
use crate::auth::policy::limits::{Limit, Per};
use crate::base::name::Name;
use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::Rate;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    /// Whose requests share a budget.
    per: Per,
    /// Such as `"600/min"`, `"10/s"` or `"100/15min"`.
    rate: Rate,
    /// How many requests may come at once; the count in `rate` by default.
    burst: Option<NonZeroU32>,
    /// Other rates by the tenant's tier.
    #[serde(default)]
    tiers: HashMap<Name, Exception>,
    /// Other rates by key id, subject, tenant or address.
    #[serde(default)]
    overrides: HashMap<Name, Exception>,
    /// Counts would-be refusals and lets them pass.
    #[serde(default)]
    dry_run: bool,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(untagged, deny_unknown_fields)]
#[serde(expecting = "expected a rate above zero, such as \"60/min\", or { rate = \"60/min\", burst = 10 }")]
enum Exception {
    Rate(Rate),
    WithBurst { rate: Rate, burst: Option<NonZeroU32> },
}

impl Raw {
    pub(super) fn build(&self, loader: &mut Loader<'_>, name: &Name) -> Limit {
        let place = KeyPath::of("limits").at(name);
        if !self.tiers.is_empty() && matches!(self.per, Per::Address | Per::Gateway) {
            loader
                .document
                .problem(&place.at("tiers"), "`tiers` needs a limit per \"credential\" or \"tenant\"");
        }
        for who in self.overrides.keys() {
            let is_address =
                who.parse().is_ok_and(|address: IpAddr| address.to_canonical().to_string() == **who);
            let message = match self.per {
                Per::Gateway => "a limit per \"gateway\" has one budget, so it takes no overrides",
                Per::Address if !is_address => {
                    "a limit per \"address\" is overridden by IP address, in its shortest form"
                }
                _ => continue,
            };
            loader.document.problem(&place.at("overrides").at(who), message);
        }
        Limit {
            name: name.clone(),
            per: self.per,
            allowance: Allowance::new(self.rate, self.burst),
            tiers: allowances(&self.tiers),
            overrides: allowances(&self.overrides),
            dry_run: self.dry_run,
        }
    }
}

fn allowances(exceptions: &HashMap<Name, Exception>) -> HashMap<Name, Allowance> {
    let allowance = |exception| match exception {
        Exception::Rate(rate) => Allowance::new(rate, None),
        Exception::WithBurst { rate, burst } => Allowance::new(rate, burst),
    };
    exceptions.iter().map(|(name, exception)| (name.clone(), allowance(*exception))).collect()
}
