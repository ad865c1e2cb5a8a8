//! The config that is in force, and the owners of everything that lives under it.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use crate::auth::identity::issuers::Issuers;
use crate::auth::policy::doubts::{self, Review};
use crate::auth::policy::limiter::Limiters;
use crate::auth::records::fleet::LimitsInForce;
use crate::auth::records::issue::ShownKey;
use crate::base::clock::{Clock, Time, uptime};
use crate::base::settings::document::{Invalid, KeyPath};
use crate::base::settings::loader::{self, Loader};
use crate::base::warning::Warning;
use crate::gateway::config::{self, Config};
use crate::gateway::replica::Source;
use crate::gateway::upstream::{Reload, Upstreams};
use crate::gateway::verify::Verifier;

/// A request keeps one snapshot from start to end, so a reload never shows it half of a config.
///
/// A clone shares all living state with the original. A reload starts from a clone and gives each
/// owner its new settings, so whatever no owner drops on purpose carries on.
#[derive(Clone)]
pub struct Snapshot {
    pub config: Arc<Config>,
    pub records: Source,
    pub issuers: Issuers,
    pub limiters: Limiters,
    pub central_limits: LimitsInForce,
    pub upstreams: Upstreams,
    pub verifier: Option<Arc<Verifier>>,
}

impl Snapshot {
    pub fn load(config_file: &Path, clock: &Arc<Clock>) -> Result<Self, Invalid> {
        let (config, records) = read(config_file, clock)?;
        let mut snapshot = Self {
            config: Arc::new(config),
            records,
            issuers: Issuers::default(),
            limiters: Limiters::default(),
            central_limits: LimitsInForce::default(),
            upstreams: Upstreams::default(),
            verifier: None,
        };
        snapshot.configure_owners(Reload::Plain);
        Ok(snapshot)
    }

    pub fn reloaded(&self, config_file: &Path, clock: &Arc<Clock>) -> Result<Self, Invalid> {
        let (config, records) = read(config_file, clock)?;
        let mut next = self.clone();
        let reload = if config.digest == self.config.digest { Reload::Plain } else { Reload::OfAnEdit };
        next.config = Arc::new(config);
        next.records.switch_to(records);
        next.configure_owners(reload);
        Ok(next)
    }

    /// Reads what issuers and the cloud have said in earlier runs.
    pub fn restore(&self, state_dir: &Path) -> anyhow::Result<()> {
        self.issuers.restore(state_dir)?;
        self.verifier.as_ref().map_or(Ok(()), |verifier| verifier.restore(state_dir))
    }

    /// What loads, but is probably a mistake. It reads every key.
    pub fn doubts(&self, now: Time) -> Vec<Warning> {
        let mut found = self.config.doubts.clone();
        if self.records.has_never_synced() {
            return found;
        }
        let tables = self.records.tables();
        let mut tenants = tables.tenants();
        tenants.sort_by(|a, b| a.id.cmp(&b.id));
        found.extend(tenants.iter().filter_map(doubts::of_tenant).take(10));
        found.extend(tenants.iter().filter_map(|tenant| doubts::of_grace(tenant, now)).take(10));

        for (own, limiter) in self.config.limits.iter().zip(&self.limiters.0) {
            found.extend(doubts::of_replaced(own, &limiter.limit));
            found.extend(doubts::of_tiers(&limiter.limit, &tenants));
        }

        // Central overrides are for a whole fleet, and so name keys that this box lacks.
        let limits = self.limiters.0.iter().map(|limiter| &limiter.limit).filter(|limit| !limit.is_central);
        let mut unmatched: HashSet<_> = limits.clone().flat_map(|limit| limit.overrides.keys()).collect();
        if let Some(verifier) = &self.verifier {
            unmatched.remove(&verifier.config.tenant);
            for key in verifier.keys() {
                unmatched.remove(&key.id);
            }
        }
        let mut ids_by_name = HashMap::new();
        let mut review = Review::new(Some(&tenants), Some(&self.config.routes), now);
        for key in tables.keys() {
            for name in key.former_ids.iter().chain([&key.id]).chain(&key.subject) {
                unmatched.remove(name);
            }
            if let Some(name) = key.name.as_ref().filter(|name| unmatched.iter().any(|own| ***own == ***name))
            {
                ids_by_name.insert(name.clone(), key.id.clone());
            }
            review.add(&ShownKey::new(key, None));
        }
        found.extend(review.doubts());
        found.extend(limits.filter_map(|limit| {
            doubts::of_overrides(limit, &tenants, |name| !unmatched.contains(name), &ids_by_name)
        }));
        found
    }

    /// Picks up changes to the files that the config names.
    pub fn refresh_files(&self) {
        self.records.refresh_files();
        self.issuers.refresh();
        if let Some(token) = &self.config.admin_access.token {
            token.refresh();
        }
        for upstream in &self.config.upstreams {
            upstream.refresh_files();
        }
    }

    /// Must follow whatever changes the records' central limits.
    pub fn configure_limits(&mut self) {
        let (limits, in_force) = super::central_limits::overlay(&self.config, &self.records);
        self.limiters.configure(&limits, uptime());
        self.central_limits = in_force;
    }

    fn configure_owners(&mut self, reload: Reload) {
        self.issuers.configure(&self.config.issuers);
        self.configure_limits();
        self.upstreams.configure(&self.config.upstreams, reload);
        self.verifier = Verifier::configured(&self.config, &self.upstreams, self.verifier.as_deref());
    }
}

/// A broken records file is reported together with the config's own problems.
fn read(config_file: &Path, clock: &Arc<Clock>) -> Result<(Config, Source), Invalid> {
    let text = loader::read(config_file)?;
    let mut loader = Loader::new(config_file, &text, clock.clone())?;
    let config = config::build(&mut loader, config_file)?;
    let records = config.as_ref().and_then(|config| {
        loader.document.check(&KeyPath::of("auth_store").at("file"), Source::open(&config.auth_store))
    });
    loader.document.finish(config.zip(records))
}
