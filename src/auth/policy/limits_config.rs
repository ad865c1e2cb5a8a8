//! `[limits.NAME]`, in a box's config or from its store.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::Path;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::auth::policy::bucket::Allowance;
use crate::auth::policy::limits::{Limit, Per};
use crate::base::name::Name;
use crate::base::settings::document::{Document, Invalid, KeyPath};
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

/// Reads a file of central limits. It can hold nothing else, so a store can never redirect traffic.
pub fn parse_central(path: &Path, text: &str) -> Result<Vec<Limit>, Invalid> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct File {
        #[serde(default)]
        limits: BTreeMap<Name, Raw>,
    }
    if text.len() > 256 << 10 {
        return Err(Invalid(format!("{} is larger than 256 KiB", path.display())));
    }
    let mut document = Document::parse(path, text)?;
    let file: File = document.read()?;
    let limits = file.limits.iter().map(|(name, limit)| limit.build(&mut document, name)).collect();
    document.finish(Some(limits))
}

impl Raw {
    pub fn build(&self, document: &mut Document<'_>, name: &Name) -> Limit {
        let place = KeyPath::of("limits").at(name);
        if !self.tiers.is_empty() && matches!(self.per, Per::Address | Per::Gateway) {
            document.problem(&place.at("tiers"), "`tiers` needs a limit per \"credential\" or \"tenant\"");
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
            document.problem(&place.at("overrides").at(who), message);
        }
        Limit {
            name: name.clone(),
            per: self.per,
            rate: self.rate,
            allowance: Allowance::new(self.rate, self.burst),
            tiers: allowances(&self.tiers),
            overrides: allowances(&self.overrides),
            dry_run: self.dry_run,
            is_central: false,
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
