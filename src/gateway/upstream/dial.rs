//! Opening a connection to the cloud.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;

use super::upload::Upload;
use super::{Upstream, http2};
use crate::gateway::config::upstream::Protocol;
use crate::net::tcp::{Socket, Tcp};

/// Connections are shared only among requests with the same purpose.
#[derive(Clone, Copy, PartialEq)]
pub struct Purpose {
    /// Without the gateway's client certificate.
    pub anonymous: bool,
    pub upgrade: bool,
}

pub enum Dialed {
    Http1(http1::SendRequest<Upload>),
    Http2(Arc<http2::Connection>),
}

pub async fn dial(upstream: &Upstream, purpose: Purpose) -> Result<Dialed> {
    let protocol = if purpose.upgrade { Protocol::Http1 } else { upstream.config.protocol };
    let connecting =
        tokio::time::timeout(upstream.config.connect_timeout, connect(upstream, purpose, protocol));
    let (socket, is_http2) = connecting.await.ok().context("no connection within the connect timeout")??;
    if is_http2 {
        return Ok(Dialed::Http2(http2::Connection::open(socket, upstream.config.ping_interval).await?));
    }
    let mut builder = http1::Builder::new();
    builder
        .writev(false)
        .title_case_headers(true)
        .max_buf_size(64 * 1024)
        .allow_obsolete_multiline_headers_in_responses(true);
    let (sender, connection) = builder.handshake(TokioIo::new(socket)).await?;
    tokio::spawn(connection.with_upgrades());
    Ok(Dialed::Http1(sender))
}

/// Returns the socket, and whether it is to speak HTTP/2.
async fn connect(
    upstream: &Upstream,
    purpose: Purpose,
    protocol: Protocol,
) -> Result<(Box<dyn Socket>, bool)> {
    let tcp = upstream.config.dialer.tcp(&upstream.config.url, upstream.config.connect_timeout).await?;
    // A short queue in the kernel lets pings and timeouts see how a thin link is really doing.
    socket2::SockRef::from(&tcp).set_tcp_notsent_lowat(128 * 1024)?;
    let Some(tls) = &upstream.config.tls else { return Ok((Box::new(tcp), protocol == Protocol::Http2)) };

    let mut config = {
        let tls = tls.get();
        tls.identified.as_ref().filter(|_| !purpose.anonymous).unwrap_or(&tls.anonymous).clone()
    };
    config.alpn_protocols = match protocol {
        Protocol::Auto => vec![b"h2".into(), b"http/1.1".into()],
        Protocol::Http1 => vec![b"http/1.1".into()],
        Protocol::Http2 => vec![b"h2".into()],
    };
    let name = ServerName::try_from(upstream.config.url.host().to_owned())?;
    let stream =
        TlsConnector::from(Arc::new(config)).connect(name, Tcp::from(tcp)).await.context("TLS failed")?;
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    ensure!(is_http2 || protocol != Protocol::Http2, "it does not offer HTTP/2; set `protocol = \"auto\"`");
    Ok((Box::new(stream), is_http2))
}
