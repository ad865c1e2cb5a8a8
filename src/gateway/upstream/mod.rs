//! Connections to the cloud, and whether the link to it is up.

mod batched;
pub mod compress;
pub mod dial;
pub mod download;
pub mod exchange;
pub mod failure;
pub mod gzip;
pub mod headers;
mod http1;
mod http2;
mod http2_upload;
pub mod link;
pub mod pool;
pub mod progress;
mod read_on;
mod sending;
pub mod upload;
mod watch;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use self::gzip::GzipSupport;
use self::link::LinkState;
use crate::gateway::config::upstream::UpstreamConfig;

pub struct Upstream {
    pub config: Arc<UpstreamConfig>,
    pub link: Arc<LinkState>,
    /// What is known of the cloud's taste for gzip, and the open connections, last until this upstream is edited.
    pub gzip: Arc<GzipSupport>,
    edition: Arc<()>,
    /// Live requests that were acknowledged while the link was still carrying them.
    pub slow_uploads: Arc<AtomicUsize>,
}

/// One for each of the config's upstreams, in the same order.
#[derive(Clone, Default)]
pub struct Upstreams(pub Vec<Arc<Upstream>>);

impl Upstreams {
    /// What is known of a link lasts for as long as its upstream keeps its name and URL.
    pub fn configure(&mut self, configs: &[Arc<UpstreamConfig>], reload: Reload) {
        let upstream = |config: &Arc<UpstreamConfig>| {
            let current =
                self.0.iter().find(|own| own.config.url == config.url && own.config.name == config.name);
            let unedited = current.filter(|own| reload == Reload::OfAnEdit && own.config.is_like(config));
            Arc::new(Upstream {
                config: config.clone(),
                link: current.map(|own| own.link.clone()).unwrap_or_default(),
                slow_uploads: current.map(|own| own.slow_uploads.clone()).unwrap_or_default(),
                gzip: unedited.map(|own| own.gzip.clone()).unwrap_or_default(),
                edition: unedited.map(|own| own.edition.clone()).unwrap_or_default(),
            })
        };
        self.0 = configs.iter().map(upstream).collect();
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Reload {
    OfAnEdit,
    /// The file is as it was, so the operator wants a fresh start: new connections, and gzip offered again.
    Plain,
}
