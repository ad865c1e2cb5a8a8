//! `[admin]`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::base::secret::Digest;
use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::Period;
use crate::base::watched::{self, Watched};
use crate::net::server::config::Address;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    /// Where to serve the status page, metrics and health checks, in plain HTTP.
    pub address: Address,
    /// Holds the token that the page and the metrics then need. Required beyond loopback.
    token_file: Option<PathBuf>,
    /// Names that it may be reached by, besides `localhost` and any IP address.
    #[serde(default)]
    hosts: Vec<String>,
    /// An agent from which nothing is accepted for this long is marked as silent.
    silent_after: Option<Period>,
}

pub struct Access {
    pub token: Option<Arc<Watched<Digest>>>,
    pub hosts: Vec<String>,
    pub silent_after: Duration,
}

pub(super) fn build(loader: &mut Loader<'_>, written: Option<&Raw>) -> Access {
    let place = KeyPath::of("admin");
    if written.is_some_and(|admin| admin.token_file.is_none() && !admin.address.0.ip().is_loopback()) {
        loader.document.lacks(&place, "beyond loopback, the admin listener needs a `token_file`");
    }
    let token = written
        .and_then(|admin| admin.token_file.as_ref())
        .map(|path| watched::token_hash(loader.path(path)));
    Access {
        token: token.and_then(|token| loader.document.check(&place.at("token_file"), token)),
        hosts: written.map(|admin| admin.hosts.clone()).unwrap_or_default(),
        silent_after: written.and_then(|admin| admin.silent_after).unwrap_or(Period::secs(900)).0,
    }
}
