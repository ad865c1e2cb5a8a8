//! Outgoing connections, and the HTTP client for everything but proxied traffic.

mod counted;
pub mod forward_proxy;
pub mod url;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;

use tokio::net::TcpStream;
use tower_service::Service;

pub use self::counted::send_for;
use self::forward_proxy::ForwardProxy;
use self::url::Url;
use super::bytes::Purpose;
use crate::base::clock::Clock;
use crate::base::files::Contents;
use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::Size;
use crate::base::watched::Watched;
use crate::net::tls::client::{self, DateCheck, Trust};
use crate::net::tls::trouble;

/// What every outgoing connection has in common.
#[derive(Clone, Default)]
pub struct Dialer {
    pub clock: Arc<Clock>,
    pub proxy: Option<Arc<ForwardProxy>>,
    /// For commands, which have no config to name a proxy.
    pub reads_proxy_variables: bool,
}

impl Dialer {
    /// For the connections of a config that has this `[proxy]`.
    pub fn configured(loader: &mut Loader<'_>, proxy: Option<&forward_proxy::Raw>) -> Self {
        let proxy = proxy.map(|written| written.build(loader)).transpose();
        let proxy = loader.document.check(&KeyPath::of("proxy"), proxy).flatten();
        Self { clock: loader.clock.clone(), proxy: proxy.map(Arc::new), reads_proxy_variables: false }
    }

    /// It follows no redirect, since that could take a credential to another host.
    pub fn client(&self, trust: Option<&Trust>, dates: DateCheck) -> Result<reqwest::Client> {
        self.client_from(&mut Contents::default(), trust, dates)
    }

    fn client_from(
        &self,
        files: &mut Contents,
        trust: Option<&Trust>,
        dates: DateCheck,
    ) -> Result<reqwest::Client> {
        let anchors = trust.map(|trust| trust.anchors(files)).transpose()?;
        let builder = reqwest::Client::builder()
            .tls_backend_preconfigured(client::config(anchors, None, self.clock.clone(), dates)?)
            .user_agent(concat!("tollgate/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(10))
            .connector_layer(tower_layer::layer_fn(counted::CountConnections))
            // These tell a dead link within 40 s, also during a long poll.
            .tcp_keepalive(Duration::from_secs(25))
            .tcp_keepalive_interval(Duration::from_secs(5))
            .tcp_keepalive_retries(3)
            .pool_idle_timeout(Duration::from_secs(20))
            .timeout(Duration::from_secs(600));
        let builder = match self.proxy.clone() {
            Some(proxy) => {
                let authorization = proxy.authorization.clone();
                let mut chosen = reqwest::Proxy::custom(move |url| {
                    proxy.carries(&Url(url.clone())).then(|| proxy.url.0.clone())
                });
                if let Some(authorization) = authorization {
                    chosen = chosen.custom_http_auth(authorization);
                }
                builder.proxy(chosen)
            }
            None if self.reads_proxy_variables => builder,
            None => builder.no_proxy(),
        };
        Ok(builder.build()?)
    }

    pub fn proxy_for(&self, url: &Url) -> Option<&ForwardProxy> {
        self.proxy.as_deref().filter(|proxy| proxy.carries(url))
    }

    /// A connection to the URL's host, or a tunnel to it. `timeout` is shared out among a name's
    /// addresses, so that one dead address does not use it all.
    pub async fn tcp(&self, url: &Url, timeout: Duration) -> Result<TcpStream> {
        let mut connector = HttpConnector::new();
        connector.enforce_http(false);
        connector.set_nodelay(true);
        connector.set_keepalive(Some(Duration::from_secs(30)));
        connector.set_keepalive_interval(Some(Duration::from_secs(10)));
        // Ends a connection whose other side has stopped reading, which no request would notice any more.
        connector.set_tcp_user_timeout(Some(Duration::from_secs(120)));
        connector.set_connect_timeout(Some(timeout));
        let target = format!("{}://{}:{}", url.0.scheme(), url.0.host_str().unwrap_or_default(), url.port())
            .parse()?;
        let Some(proxy) = self.proxy_for(url) else { return Ok(connector.call(target).await?.into_inner()) };
        let mut tunnel = Tunnel::new(proxy.url.0.as_str().parse()?, connector);
        if let Some(authorization) = &proxy.authorization {
            tunnel = tunnel.with_auth(authorization.clone());
        }
        Ok(tunnel
            .call(target)
            .await
            .with_context(|| format!("the proxy {} opens no tunnel", proxy.url))?
            .into_inner())
    }

    /// A client that follows changes to its CA file.
    pub fn watch(self, trust: Option<Trust>, dates: DateCheck) -> Result<Arc<Watched<reqwest::Client>>> {
        let paths = trust.iter().filter_map(|trust| trust.ca_file.clone()).collect();
        Watched::load(paths, move |files| self.client_from(files, trust.as_ref(), dates))
    }
}

/// Errors name no URL, since a query may hold a secret.
pub async fn send(request: reqwest::RequestBuilder, timeout: Duration) -> Result<reqwest::Response> {
    within(timeout, request.send()).await
}

pub async fn read(mut response: reqwest::Response, most: Size) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(piece) = within(Duration::from_secs(30), response.chunk()).await? {
        ensure!(body.len() + piece.len() <= most.bytes(), "the answer is larger than {most}");
        if let Some(purpose) = response.extensions().get::<Purpose>() {
            purpose.received(piece.len());
        }
        body.extend_from_slice(&piece);
    }
    Ok(body)
}

async fn within<T>(timeout: Duration, work: impl Future<Output = reqwest::Result<T>>) -> Result<T> {
    match tokio::time::timeout(timeout, work).await {
        Ok(outcome) => outcome.map_err(|error| {
            let error = anyhow::Error::new(error.without_url());
            anyhow!("{}{}", error.root_cause(), trouble::with_a_server(&error))
        }),
        Err(_) => Err(anyhow!("no answer within {} s", timeout.as_secs())),
    }
}

/// A JSON body without the byte-order mark that some servers and editors put first.
pub fn without_bom(body: &[u8]) -> &[u8] {
    body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body)
}
