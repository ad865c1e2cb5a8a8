//! Putting the store's limits in place of the config's own. No I/O.

use std::collections::BTreeSet;
use std::path::Path;

use crate::auth::policy::limits::{Limit, Per};
use crate::auth::policy::limits_config::parse_central;
use crate::auth::records::fleet::LimitsInForce;
use crate::gateway::config::Config;
use crate::gateway::replica::Source;

/// The limits to go by, in the config's order.
pub fn overlay(config: &Config, records: &Source) -> (Vec<Limit>, LimitsInForce) {
    let mut limits = config.limits.clone();
    let mut in_force = LimitsInForce::default();
    let Source::Feed(settings, _) = records else { return (limits, in_force) };
    if !settings.takes_central_limits {
        return (limits, LimitsInForce { opted_out: true, ..in_force });
    }
    let mut unused = BTreeSet::new();
    for central in records.tables().central_limits() {
        let Ok(pushed) = parse_central(Path::new("central limits"), &central.text) else {
            in_force.problem = Some(format!("revision {} cannot be read by this release", central.revision));
            continue;
        };
        in_force.revision = in_force.revision.max(Some(central.revision));
        for limit in pushed {
            let at = limits.iter().position(|own| own.name == limit.name);
            let routes: Vec<_> = config
                .routes
                .iter()
                .flat_map(|route| [Some(&**route), route.preflight.as_deref()])
                .flatten()
                .filter(|route| at.is_some_and(|at| route.limits.contains(&at)))
                .collect();
            match at {
                Some(_)
                    if matches!(limit.per, Per::Credential | Per::Tenant)
                        && routes.iter().any(|route| route.is_public()) =>
                {
                    in_force.problem = Some(format!(
                        "`{}` is on a public route here, which knows no credential or tenant",
                        limit.name
                    ));
                }
                Some(at) if !routes.is_empty() => limits[at] = Limit { is_central: true, ..limit },
                _ => drop(unused.insert(limit.name.to_string())),
            }
        }
    }
    (limits, LimitsInForce { unused: unused.into_iter().collect(), ..in_force })
}
