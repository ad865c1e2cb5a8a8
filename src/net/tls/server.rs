//! A listener's TLS.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use rustls::crypto::aws_lc_rs::{Ticketer, kx_group};
use rustls::crypto::{CryptoProvider, SupportedKxGroup};
use rustls::server::{Acceptor, NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{NamedGroup, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use super::{CertFiles, add_roots, provider};
use crate::base::clock::Clock;
use crate::base::watched::Watched;

/// rustls prefers the strongest group that both sides know, even where that costs the client
/// another round trip and the box several times the CPU. So the costly groups are kept in a
/// second config, for clients that can do nothing else.
pub struct ServerTls {
    usual: Arc<ServerConfig>,
    costly: Arc<ServerConfig>,
}

impl ServerTls {
    pub fn watch(
        pair: CertFiles,
        client_ca_file: Option<PathBuf>,
        clock: Arc<Clock>,
    ) -> Result<Arc<Watched<Self>>> {
        let paths = pair.paths().into_iter().chain(client_ca_file.clone()).collect();
        Watched::load(paths, move |files| {
            let identity = pair.load(files)?;
            let verifier = match &client_ca_file {
                None => WebPkiClientVerifier::no_client_auth(),
                Some(path) => {
                    let mut roots = RootCertStore::empty();
                    add_roots(&mut roots, files, path)?;
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider().into()).build()?
                }
            };
            let tickets = Ticketer::new()?;
            let build = |kx_groups: Vec<&'static dyn SupportedKxGroup>| -> Result<_> {
                let provider = CryptoProvider { kx_groups, ..provider() };
                let mut config = ServerConfig::builder_with_details(provider.into(), clock.clone())
                    .with_safe_default_protocol_versions()?
                    .with_client_cert_verifier(verifier.clone())
                    .with_cert_resolver(identity.clone());
                config.ignore_client_order = true;
                config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
                // Tickets resume sessions with no cache for workers to share.
                config.session_storage = Arc::new(NoServerSessionStorage {});
                config.ticketer = tickets.clone();
                config.send_tls13_tickets = 1;
                Ok(Arc::new(config))
            };
            Ok(Self {
                usual: build(vec![kx_group::X25519, kx_group::SECP256R1])?,
                costly: build(vec![kx_group::SECP384R1, kx_group::X25519MLKEM768])?,
            })
        })
    }

    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(&self, socket: S) -> io::Result<TlsStream<S>> {
        let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        let is_usual = |group: &NamedGroup| matches!(group, NamedGroup::X25519 | NamedGroup::secp256r1);
        let usual = start.client_hello().named_groups().is_none_or(|groups| groups.iter().any(is_usual));
        start.into_stream(if usual { &self.usual } else { &self.costly }.clone()).await
    }
}
