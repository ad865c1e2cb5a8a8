//! Records and limits that load, but would cost an agent its readings. Nothing is guessed or changed. No I/O.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::limits::{Limit, Per};
use super::routes::Routes;
use crate::auth::records::issue::ShownKey;
use crate::auth::records::{Tenant, default_scopes};
use crate::base::clock::Time;
use crate::base::name::{Name, Scope};
use crate::base::settings::suggestion;
use crate::base::warning::{Code, Warning};

const MAX_DOUBTS: usize = 20;
const MAX_NAMES: usize = 5;

/// Keys that share a doubt are named together.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Flaw {
    NoSuchTenant(Name),
    JoinedScopes(String),
    UnusedScope(String),
    Expired,
    Role(Name),
}

pub struct Review<'a> {
    /// Each is absent where it is not known.
    tenants: Option<HashSet<&'a Name>>,
    routes: Option<&'a Routes>,
    now: Time,
    /// The first few keys with each flaw, and how many there are.
    flaws: BTreeMap<Flaw, (Vec<Name>, usize)>,
}

impl<'a> Review<'a> {
    pub fn new(tenants: Option<&'a [Tenant]>, routes: Option<&'a Routes>, now: Time) -> Self {
        let tenants = tenants.map(|tenants| tenants.iter().map(|tenant| &tenant.id).collect());
        Self { tenants, routes, now, flaws: BTreeMap::new() }
    }

    pub fn add(&mut self, key: &ShownKey) {
        if key.revoked || key.successor.is_some() {
            return;
        }
        for flaw in self.flaws_of(key) {
            if self.flaws.len() < MAX_DOUBTS || self.flaws.contains_key(&flaw) {
                let (ids, count) = self.flaws.entry(flaw).or_default();
                *count += 1;
                ids.push(key.id.clone());
                ids.sort();
                ids.truncate(MAX_NAMES);
            }
        }
    }

    pub fn doubts(&self) -> Vec<Warning> {
        let describe = |(flaw, (ids, count)): (&Flaw, &(Vec<Name>, usize))| {
            let more =
                if *count > ids.len() { format!(", and {} more", count - ids.len()) } else { String::new() };
            self.describe(flaw, &format!("{}{more}", ids.join(", ")))
        };
        self.flaws.iter().map(describe).collect()
    }

    fn flaws_of(&self, key: &ShownKey) -> Vec<Flaw> {
        let mut flaws = Vec::new();
        if self.tenants.as_ref().is_some_and(|tenants| !tenants.contains(&key.tenant_id)) {
            flaws.push(Flaw::NoSuchTenant(key.tenant_id.clone()));
        }
        for scope in &key.scopes {
            let is_used = self.routes.is_some() && self.used_scopes().any(|used| used == scope);
            if !is_used && scope.contains([',', ';']) {
                flaws.push(Flaw::JoinedScopes(scope.to_string()));
            } else if !is_used && self.routes.is_some() && !default_scopes().contains(scope) {
                flaws.push(Flaw::UnusedScope(scope.to_string()));
            }
        }
        if key.expires_at.is_some_and(|end| end <= self.now) {
            flaws.push(Flaw::Expired);
        }
        if let Some(role) = &key.role
            && key.subject.is_none()
        {
            flaws.push(Flaw::Role(role.clone()));
        }
        flaws
    }

    fn used_scopes(&self) -> impl Iterator<Item = &Scope> {
        let accesses = self.routes.into_iter().flat_map(Routes::iter).map(|route| &route.access);
        let scopes = accesses.flat_map(|access| {
            [access.keys().map(|rule| &rule.scope), access.tokens().map(|rule| &rule.scope)]
        });
        scopes.flatten().flatten()
    }

    fn describe(&self, flaw: &Flaw, keys: &str) -> Warning {
        match flaw {
            Flaw::NoSuchTenant(tenant) => {
                let hint = suggestion(tenant, self.tenants.iter().flatten().map(|id| &***id));
                Warning::new(Code::UnknownTenant,
                    format!("Keys whose tenant `{tenant}` does not exist: {keys}{}", or_full_stop(hint)),
                    "They get 403 wrong_tenant, since a tenant's id must match exactly, letter case too.",
                    "Correct each key's `tenant`, or make that tenant with `tollgate tenants set`.",
                ).about(tenant)
            }
            Flaw::JoinedScopes(scope) => Warning::new(Code::JoinedScopes,
                format!("Keys with `{scope}` as a single scope: {keys}."),
                "They have none of its parts, so routes that need one answer 403.",
                "List each scope on its own, as `tollgate keys set ID --scope A --scope B` does.",
            ).about(scope),
            Flaw::UnusedScope(scope) => {
                let hint = suggestion(scope, self.used_scopes().map(|scope| &**scope));
                Warning::new(Code::UnusedScope,
                    format!(
                        "Keys with the scope `{scope}`, which no route uses: {keys}{}",
                        or_full_stop(hint)
                    ),
                    "It grants nothing on this box.",
                    "If it is misspelt, list all of the key's scopes again in `tollgate keys set ID --scope A --scope B`.",
                ).about(scope)
            }
            Flaw::Expired => Warning::new(Code::ExpiredKeys,
                format!("Keys whose expiry is in the past: {keys}."),
                "They get 401 expired_key.",
                "Extend each with `tollgate keys set ID --expires WHEN`, or revoke it if it is no longer needed.",
            ),
            Flaw::Role(role) => Warning::new(Code::RoleWithoutUser,
                format!("Keys with the role `{role}` and no user: {keys}."),
                "A role makes a key a personal token, which gets 403 on routes that take only API keys.",
                "If they belong to sensors, run `tollgate keys set ID --no-role`, and import no `role` column.",
            ).about(role),
        }
    }
}

fn or_full_stop(hint: String) -> String {
    if hint.is_empty() { ".".into() } else { hint }
}

pub fn of_tenant(tenant: &Tenant) -> Option<Warning> {
    if tenant.is_one_of(&Tenant::USUAL_STATUSES) {
        return None;
    }
    let Tenant { id, status, .. } = tenant;
    let hint = or_full_stop(suggestion(status, Tenant::USUAL_STATUSES));
    Some(
        Warning::new(
            Code::UnknownStatus,
            format!("For tenant `{id}`, the status `{status}` counts as canceled{hint}"),
            "Its keys get 402.",
            "If it has paid, run `tollgate tenants set ID --status active`.",
        )
        .about(id),
    )
}

/// `is_caller` says whether a name is a key's id, past or present, or a personal token's subject.
pub fn of_overrides(
    limit: &Limit,
    tenants: &[Tenant],
    is_caller: impl Fn(&Name) -> bool,
    ids_by_name: &HashMap<String, Name>,
) -> Option<Warning> {
    let is_tenant = |name: &Name| tenants.iter().any(|tenant| tenant.id == *name);
    let is_known = |name: &Name| match limit.per {
        Per::Credential => is_caller(name) || is_tenant(name),
        Per::Tenant => is_tenant(name),
        Per::Address | Per::Gateway => true,
    };
    let mut unknown: Vec<_> = limit.overrides.keys().filter(|name| !is_known(name)).cloned().collect();
    unknown.sort();
    let named = unknown.iter().find_map(|name| {
        Some(format!("`{name}` is a key's name: write its id, `{}`.", ids_by_name.get(&**name)?))
    });
    (!unknown.is_empty()).then(|| {
        Warning::new(
            Code::UnmatchedOverrides,
            format!(
                "Overrides in the limit `{}` that name no key or tenant: {}.",
                limit.name,
                unknown.join(", ")
            ),
            "Unless a name is the subject of a user's token, its override applies to nobody.",
            named
                .as_deref()
                .unwrap_or("Use an id that `tollgate keys list` or `tollgate tenants list` shows."),
        )
        .about(&limit.name)
    })
}

/// `own` is the config's, and `in_force` the limit of that name.
pub fn of_replaced(own: &Limit, in_force: &Limit) -> Option<Warning> {
    (!own.acts_like(in_force)).then(|| {
        let state = format!("The limit `{}` is replaced by a central one, at {}.", own.name, in_force.rate);
        let next_step = "Change it at the store with `tollgate limits push`, or set `central_limits = false` under [auth_store].";
        Warning::new(Code::LimitReplaced, state, "Its table in this box's config has no effect.", next_step).about(&own.name)
    })
}

/// A tier that no tenant has yet is usual. One that nearly matches a tenant's is a slip.
pub fn of_tiers(limit: &Limit, tenants: &[Tenant]) -> Vec<Warning> {
    let in_use: BTreeSet<&str> = tenants.iter().filter_map(|tenant| tenant.tier.as_deref()).collect();
    let unlimited = || in_use.iter().copied().filter(|tier| !limit.tiers.keys().any(|own| **own == **tier));
    let mut unused: Vec<_> = limit.tiers.keys().filter(|tier| !in_use.contains(&***tier)).collect();
    unused.sort();
    let doubt = |tier: &Name| {
        let is_near =
            |used: &&str| strsim::damerau_levenshtein(&used.to_lowercase(), &tier.to_lowercase()) <= 1;
        let used = unlimited().find(is_near)?;
        let setting = format!("limits.{}.tiers.{tier}", limit.name);
        let warning = Warning::new(
            Code::SettingWithoutEffect,
            format!("The setting `{setting}` has no effect."),
            &format!("No tenant has that tier, but one has `{used}`."),
            "If that is meant, spell it exactly so.",
        );
        Some(warning.about(setting))
    };
    unused.into_iter().filter_map(doubt).collect()
}

pub fn of_grace(tenant: &Tenant, now: Time) -> Option<Warning> {
    let end = tenant.grace_until.filter(|end| tenant.is_overdue() && !tenant.suspended && now < *end)?;
    let state = format!(
        "The subscription of the tenant `{}` is {}, and its grace ends at {end}.",
        tenant.id, tenant.status
    );
    Some(
        Warning::new(Code::GraceEndsSoon, state, "From then on its keys get 402.", "Have it paid.")
            .about(&tenant.id),
    )
}
