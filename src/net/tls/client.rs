//! TLS for every outgoing connection.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::SingleCertAndKey;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::anchors::Anchors;
use super::provider;
use crate::base::clock::{Clock, Time, uptime};
use crate::base::files::Contents;

/// Whom an outgoing connection believes.
#[derive(Clone, Debug, PartialEq)]
pub struct Trust {
    pub ca_file: Option<PathBuf>,
    pub system_roots: bool,
}

impl Trust {
    pub fn anchors(&self, files: &mut Contents) -> Result<Arc<Anchors>> {
        let mut roots = RootCertStore::empty();
        if self.system_roots {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let anchors = Anchors::new(roots, self.ca_file.as_deref(), files)?;
        ensure!(
            !anchors.roots.is_empty(),
            "no CA is trusted: set `ca_file`, or install the ca-certificates package"
        );
        Ok(anchors)
    }
}

/// How far a server's certificate may disagree with a clock that could be wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateCheck {
    /// A trusted chain's start date moves the clock forward, but only if the clock was never set.
    Usual,
    /// For the store, which is where a wrong clock gets put right: the certificate need only be
    /// valid by one of the clocks that the box has, and its start date always counts.
    Lenient,
}

/// Without anchors, nobody is believed.
pub fn config(
    anchors: Option<Arc<Anchors>>,
    identity: Option<Arc<SingleCertAndKey>>,
    clock: Arc<Clock>,
    dates: DateCheck,
) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_details(provider().into(), clock.clone())
        .with_safe_default_protocol_versions()?;
    let builder = match anchors {
        None => builder.with_root_certificates(RootCertStore::empty()),
        Some(anchors) => {
            let usual = WebPkiServerVerifier::builder_with_provider(anchors.roots.clone(), provider().into())
                .build()?;
            builder.dangerous().with_custom_certificate_verifier(Arc::new(Verifier {
                usual,
                anchors,
                clock,
                dates,
            }))
        }
    };
    Ok(match identity {
        Some(identity) => builder.with_client_cert_resolver(identity),
        None => builder.with_no_client_auth(),
    })
}

/// A chain is the usual verifier's to judge. This only chooses the time to ask it about.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    anchors: Arc<Anchors>,
    clock: Arc<Clock>,
    dates: DateCheck,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verify_at = |time| match self.anchors.judge_named(leaf, time) {
            Some(verdict) => verdict.map(|()| ServerCertVerified::assertion()),
            None => self.usual.verify_server_cert(leaf, intermediates, name, ocsp, time),
        };
        let error = match verify_at(now) {
            Ok(verified) => return Ok(verified),
            Err(error) => error,
        };
        let at_or_after = |time: UnixTime| {
            let mut next = time;
            for _ in 0..intermediates.len() + 2 {
                match verify_at(next) {
                    Ok(verified) => {
                        if next != time {
                            self.clock.not_before(Time::from_secs(next.as_secs().cast_signed()), uptime());
                        }
                        return Some(verified);
                    }
                    Err(error) => next = start_date(&error)?,
                }
            }
            None
        };
        let mut times = Vec::new();
        if self.dates == DateCheck::Lenient || self.clock.is_uncertain() {
            times.push(now);
        }
        if self.dates == DateCheck::Lenient {
            times.extend(self.clock.other_estimates().into_iter().flatten().map(UnixTime::from));
        }
        times.into_iter().find_map(at_or_after).ok_or(error)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.anchors.verify_tls12_signature(message, cert, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.anchors.verify_tls13_signature(message, cert, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        // In the usual order, by which a Tollgate store tells that this client can take a session ticket.
        let mut schemes = self.usual.supported_verify_schemes();
        schemes.sort_by_key(|scheme| *scheme != SignatureScheme::ECDSA_NISTP256_SHA256);
        schemes
    }
}

fn start_date(error: &Error) -> Option<UnixTime> {
    match error {
        Error::InvalidCertificate(CertificateError::NotValidYetContext { not_before, .. }) => {
            Some(*not_before)
        }
        _ => None,
    }
}
