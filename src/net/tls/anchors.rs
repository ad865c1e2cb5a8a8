//! Whom one side of a connection trusts: CAs, and certificates that are named exactly.
//!
//! A certificate that is named exactly needs no chain, no name and no extension, so the self-signed and
//! version 1 certificates of OpenSSL's usual recipes work. Its dates still count.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore};

use crate::base::clock::Time;
use crate::base::files::Contents;

#[derive(Debug)]
pub struct Anchors {
    pub roots: Arc<RootCertStore>,
    named: Vec<Named>,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
struct Named {
    certificate: CertificateDer<'static>,
    key: SubjectPublicKeyInfoDer<'static>,
    not_before: UnixTime,
    not_after: UnixTime,
}

impl Anchors {
    /// `roots`, and each certificate in `file` both as a CA and as itself.
    pub(super) fn new(
        mut roots: RootCertStore,
        file: Option<&Path>,
        files: &mut Contents,
    ) -> Result<Arc<Self>> {
        let mut named = Vec::new();
        if let Some(path) = file {
            for certificate in super::certificates(files, path)? {
                let unreadable = || format!("{} holds a certificate that cannot be read", path.display());
                roots.add(certificate.clone()).with_context(unreadable)?;
                named.extend(Named::of(&certificate));
            }
        }
        Ok(Arc::new(Self {
            roots: roots.into(),
            named,
            algorithms: super::provider().signature_verification_algorithms,
        }))
    }

    /// The verdict on a certificate that is named exactly. `None` for any other.
    pub(super) fn judge_named(&self, leaf: &CertificateDer<'_>, time: UnixTime) -> Option<Result<(), Error>> {
        let &Named { not_before, not_after, .. } = self.find(leaf)?;
        Some(if time < not_before {
            Err(CertificateError::NotValidYetContext { time, not_before }.into())
        } else if time > not_after {
            Err(CertificateError::ExpiredContext { time, not_after }.into())
        } else {
            Ok(())
        })
    }

    pub(super) fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(Named { key, .. }) = self.find(leaf) else {
            return crypto::verify_tls12_signature(message, leaf, signed, &self.algorithms);
        };
        let key = webpki::RawPublicKeyEntity::try_from(key).map_err(|_| CertificateError::BadEncoding)?;
        let of_scheme = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        if algorithms.any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok()) {
            return Ok(HandshakeSignatureValid::assertion());
        }
        Err(CertificateError::BadSignature.into())
    }

    pub(super) fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.find(leaf) {
            Some(Named { key, .. }) => {
                crypto::verify_tls13_signature_with_raw_key(message, key, signed, &self.algorithms)
            }
            None => crypto::verify_tls13_signature(message, leaf, signed, &self.algorithms),
        }
    }

    fn find(&self, leaf: &CertificateDer<'_>) -> Option<&Named> {
        self.named.iter().find(|named| named.certificate == *leaf)
    }
}

impl Named {
    fn of(certificate: &CertificateDer<'static>) -> Option<Self> {
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
        let time = |time: x509_parser::time::ASN1Time| Time::from_secs(time.timestamp()).into();
        Some(Self {
            certificate: certificate.clone(),
            key: parsed.public_key().raw.to_vec().into(),
            not_before: time(parsed.validity().not_before),
            not_after: time(parsed.validity().not_after),
        })
    }
}
