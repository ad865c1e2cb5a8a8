//! A listener's TLS.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::aws_lc_rs::{Ticketer, kx_group};
use rustls::crypto::{CryptoProvider, SupportedKxGroup};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{Acceptor, ClientHello, NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{
    DigitallySignedStruct, DistinguishedName, Error, NamedGroup, RootCertStore, ServerConfig, SignatureScheme,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use super::anchors::Anchors;
use super::{CertFiles, provider};
use crate::base::clock::Clock;
use crate::base::files::Contents;
use crate::base::secret::Digest;
use crate::base::watched::Watched;

/// rustls counts it as part of a record's size.
const RECORD_HEADER: usize = 5;

pub struct Settings {
    pub pair: CertFiles,
    pub client_ca_file: Option<PathBuf>,
    pub max_record: Option<usize>,
}

pub struct ServerTls {
    usual: Arc<ServerConfig>,
    without_tickets: Arc<ServerConfig>,
    /// rustls prefers the strongest group that both sides know, even where that costs the client
    /// another round trip and the box several times the CPU. So the costly groups are kept
    /// for clients that can do nothing else.
    costly: Arc<ServerConfig>,
    /// Stands for which clients' certificates it takes.
    pub trust_id: u64,
}

impl ServerTls {
    pub fn watch(settings: Settings, clock: Arc<Clock>) -> Result<Arc<Watched<Self>>> {
        let Settings { pair, client_ca_file, max_record } = settings;
        let paths = pair.paths().into_iter().chain(client_ca_file.clone()).collect();
        Watched::load(paths, move |files| {
            let identity = pair.load(files)?;
            let (verifier, trust_id) = match &client_ca_file {
                None => (WebPkiClientVerifier::no_client_auth(), 1),
                Some(path) => (ClientVerifier::load(path, files)?, Digest::of(files.bytes(path)?).short()),
            };
            let ticketer = Ticketer::new()?;
            let build = |kx_groups: &[&'static dyn SupportedKxGroup], tickets| -> Result<_> {
                let provider = CryptoProvider { kx_groups: kx_groups.into(), ..provider() };
                let mut config = ServerConfig::builder_with_details(provider.into(), clock.clone())
                    .with_safe_default_protocol_versions()?
                    .with_client_cert_verifier(verifier.clone())
                    .with_cert_resolver(identity.clone());
                config.ignore_client_order = true;
                config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
                config.max_fragment_size = max_record.map(|size| size + RECORD_HEADER);
                // Tickets resume sessions with no cache for workers to share.
                config.session_storage = Arc::new(NoServerSessionStorage {});
                config.ticketer = ticketer.clone();
                config.send_tls13_tickets = tickets;
                Ok(Arc::new(config))
            };
            let cheap = [kx_group::X25519, kx_group::SECP256R1];
            Ok(Self {
                usual: build(&cheap, 1)?,
                without_tickets: build(&cheap, 0)?,
                costly: build(&[kx_group::SECP384R1, kx_group::X25519MLKEM768], 0)?,
                trust_id,
            })
        })
    }

    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        socket: S,
        on_hello: impl FnOnce(),
    ) -> io::Result<TlsStream<S>> {
        let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        on_hello();
        let hello = start.client_hello();
        let is_cheap = |group: &NamedGroup| matches!(group, NamedGroup::X25519 | NamedGroup::secp256r1);
        let config = if hello.named_groups().is_some_and(|groups| !groups.iter().any(is_cheap)) {
            &self.costly
        } else if may_be_wolfssl(&hello) {
            &self.without_tickets
        } else {
            &self.usual
        };
        start.into_stream(config.clone()).await
    }
}

/// wolfSSL, as usually built, fails on a TLS 1.3 ticket whose nonce is over 8 bytes, and rustls's has 32. It lists
/// its signature schemes strongest first, while OpenSSL, BoringSSL, Go and Java put P-256 before P-384.
fn may_be_wolfssl(hello: &ClientHello<'_>) -> bool {
    let mut from_p256 = hello
        .signature_schemes()
        .iter()
        .skip_while(|scheme| **scheme != SignatureScheme::ECDSA_NISTP256_SHA256);
    !from_p256.any(|scheme| *scheme == SignatureScheme::ECDSA_NISTP384_SHA384)
}

#[derive(Debug)]
struct ClientVerifier {
    usual: Arc<dyn ClientCertVerifier>,
    anchors: Arc<Anchors>,
}

impl ClientVerifier {
    fn load(path: &Path, files: &mut Contents) -> Result<Arc<dyn ClientCertVerifier>> {
        let anchors = Anchors::new(RootCertStore::empty(), Some(path), files)?;
        let usual =
            WebPkiClientVerifier::builder_with_provider(anchors.roots.clone(), provider().into()).build()?;
        Ok(Arc::new(Self { usual, anchors }))
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.usual.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.anchors.judge_named(leaf, now) {
            Some(verdict) => verdict.map(|()| ClientCertVerified::assertion()),
            None => self.usual.verify_client_cert(leaf, intermediates, now),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.anchors.verify_tls12_signature(message, leaf, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.anchors.verify_tls13_signature(message, leaf, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
