//! Opening a connection to the cloud.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;

use super::{Upstream, http1, http2};
use crate::gateway::config::upstream::{Protocol, UpstreamConfig};
use crate::net::meter::Meter;
use crate::net::tcp::{Socket, Tcp};

/// Connections are shared only among requests of the same kind.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct ConnectionKind {
    /// Without the gateway's client certificate.
    pub anonymous: bool,
    pub upgrade: bool,
    pub grpc: bool,
}

pub(super) enum Dialed {
    Http1(http1::Connection),
    Http2(Arc<http2::Connection>),
}

struct Connected {
    socket: Box<dyn Socket>,
    meter: Arc<Meter>,
    is_http2: bool,
}

pub(super) async fn dial(upstream: &Upstream, kind: ConnectionKind, protocol: Protocol) -> Result<Dialed> {
    let config = &upstream.config;
    let connecting = tokio::time::timeout(config.connect_timeout, connect(config, kind, protocol));
    let Connected { socket, meter, is_http2 } =
        connecting.await.ok().context("no connection within the connect timeout")??;
    Ok(if is_http2 {
        Dialed::Http2(
            http2::Connection::open(socket, meter, upstream.link.clone(), config.ping_interval).await?,
        )
    } else {
        Dialed::Http1(http1::Connection::open(socket, meter).await?)
    })
}

async fn connect(upstream: &UpstreamConfig, kind: ConnectionKind, protocol: Protocol) -> Result<Connected> {
    let tcp = upstream.dialer.tcp(&upstream.url, upstream.connect_timeout).await?;
    // With a short queue in the kernel, a small request does not wait for all of a large one.
    socket2::SockRef::from(&tcp).set_tcp_notsent_lowat(128 * 1024)?;
    let (tcp, meter) = Tcp::metered(tcp);
    let Some(tls) = &upstream.tls else {
        return Ok(Connected { socket: Box::new(tcp), meter, is_http2: protocol == Protocol::Http2 });
    };

    let mut config = match &**tls.get() {
        tls if !kind.anonymous
            && let Some(identified) = &tls.identified =>
        {
            identified.clone()
        }
        tls => tls.anonymous.clone(),
    };
    config.alpn_protocols = match protocol {
        Protocol::Auto => vec![b"h2".into(), b"http/1.1".into()],
        Protocol::Http1 => vec![b"http/1.1".into()],
        Protocol::Http2 => vec![b"h2".into()],
    };
    let name = ServerName::try_from(upstream.url.host().to_owned())?;
    let stream = TlsConnector::from(Arc::new(config)).connect(name, tcp).await.context("TLS failed")?;
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    ensure!(is_http2 || protocol != Protocol::Http2, "it does not offer HTTP/2; set `protocol = \"auto\"`");
    Ok(Connected { socket: Box::new(stream), meter, is_http2 })
}
