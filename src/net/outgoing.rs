//! The HTTP client for everything but proxied traffic.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use rustls::RootCertStore;

use crate::clock::Clock;
use crate::input::units::Size;
use crate::tls::client::{self, Dates, Trust};
use crate::watched::Watched;

/// What every outgoing connection has in common.
#[derive(Clone, Default)]
pub struct Dialer {
    pub clock: Arc<Clock>,
}

impl Dialer {
    /// It follows no redirect, since that could take a credential to another host.
    pub fn client(&self, trust: Option<&Trust>, dates: Dates) -> Result<reqwest::Client> {
        let roots = trust.map_or_else(|| Ok(RootCertStore::empty().into()), Trust::roots)?;
        let builder = reqwest::Client::builder()
            .tls_backend_preconfigured(client::config(roots, None, self.clock.clone(), dates)?)
            .user_agent(concat!("tollgate/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(10))
            .pool_idle_timeout(Duration::from_secs(45))
            .timeout(Duration::from_secs(600))
            .no_proxy();
        Ok(builder.build()?)
    }

    /// A client that follows changes to its CA file.
    pub fn watch(self, trust: Option<Trust>, dates: Dates) -> Result<Arc<Watched<reqwest::Client>>> {
        let paths = trust.iter().filter_map(|trust| trust.ca_file.clone()).collect();
        Watched::load(paths, move || self.client(trust.as_ref(), dates))
    }
}

/// Errors name no URL, since a query may hold a secret.
pub async fn send(request: reqwest::RequestBuilder, patience: Duration) -> Result<reqwest::Response> {
    within(patience, request.send()).await
}

pub async fn read(mut response: reqwest::Response, most: Size) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(piece) = within(Duration::from_secs(30), response.chunk()).await? {
        ensure!(body.len() + piece.len() <= most.bytes(), "the answer is larger than {most}");
        body.extend_from_slice(&piece);
    }
    Ok(body)
}

async fn within<T>(patience: Duration, work: impl Future<Output = reqwest::Result<T>>) -> Result<T> {
    match tokio::time::timeout(patience, work).await {
        Ok(outcome) => {
            outcome.map_err(|error| anyhow!("{}", anyhow::Error::new(error.without_url()).root_cause()))
        }
        Err(_) => Err(anyhow!("no answer within {} s", patience.as_secs())),
    }
}

/// Waits that double up to a ceiling, each shortened at random so that a fleet does not retry in step.
pub fn backoff(failures: u32, first: Duration, longest: Duration) -> Duration {
    let wait = first.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(longest);
    wait.mul_f64(0.5 + fastrand::f64() / 2.0)
}

/// A JSON body without the byte-order mark that some servers and editors put first.
pub fn without_bom(body: &[u8]) -> &[u8] {
    body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body)
}
