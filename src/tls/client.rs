//! TLS for every outgoing connection.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::{ClientConfig, RootCertStore};

use super::{Pair, add_roots};
use crate::clock::Clock;

/// Whom an outgoing connection believes.
#[derive(Clone, Debug, PartialEq)]
pub struct Trust {
    pub ca_file: Option<PathBuf>,
    pub system_roots: bool,
}

impl Trust {
    pub fn roots(&self) -> Result<Arc<RootCertStore>> {
        let mut roots = RootCertStore::empty();
        if self.system_roots {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        if let Some(path) = &self.ca_file {
            add_roots(&mut roots, path)?;
        }
        ensure!(!roots.is_empty(), "no CA is trusted: set `ca_file`, or install the ca-certificates package");
        Ok(roots.into())
    }
}

pub fn config(roots: Arc<RootCertStore>, identity: Option<&Pair>, clock: Arc<Clock>) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_details(default_provider().into(), clock)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    Ok(match identity {
        Some(pair) => builder.with_client_cert_resolver(pair.load(&default_provider())?),
        None => builder.with_no_client_auth(),
    })
}
