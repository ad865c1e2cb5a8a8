//! TLS settings for both sides, from PEM files.

pub mod client;
pub mod server;
pub mod site_ca;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustls::RootCertStore;
use rustls::crypto::{CryptoProvider, aws_lc_rs, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::base::files::{self, Contents};

/// A certificate chain and its private key.
#[derive(Clone, Debug)]
pub struct CertFiles {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

impl CertFiles {
    pub fn paths(&self) -> [PathBuf; 2] {
        [self.cert_file.clone(), self.key_file.clone()]
    }

    pub fn load(&self, files: &mut Contents) -> Result<Arc<SingleCertAndKey>> {
        let cert = self.cert_file.display();
        let key = self.key_file.display();
        match CertifiedKey::from_der(
            certificates(files, &self.cert_file)?,
            private_key(files, &self.key_file)?,
            &provider(),
        ) {
            Ok(pair) => Ok(Arc::new(pair.into())),
            Err(rustls::Error::InconsistentKeys(_)) => {
                bail!("{key} is not the key of the first certificate in {cert}")
            }
            Err(error) => Err(anyhow!(error).context(format!("cannot use {cert} with {key}"))),
        }
    }
}

/// AES-128 comes first for its SHA-256: most processors have instructions for that, and few for SHA-384.
/// TLS 1.3's ciphers are ring's, which uses vector AES even where there is no AVX-512.
fn provider() -> CryptoProvider {
    let mut provider = aws_lc_rs::default_provider();
    provider.cipher_suites.retain(|suite| suite.tls13().is_none());
    let newer = [
        ring::cipher_suite::TLS13_AES_128_GCM_SHA256,
        ring::cipher_suite::TLS13_AES_256_GCM_SHA384,
        ring::cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
    ];
    provider.cipher_suites.splice(..0, newer);
    provider
}

pub fn certificates(files: &mut Contents, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = pem_text(files, path)?;
    let found: Vec<_> = CertificateDer::pem_slice_iter(text.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|_| anyhow!("{} is damaged or cut off", path.display()))?;
    ensure!(!found.is_empty(), "{} holds no certificate (no BEGIN CERTIFICATE line)", path.display());
    Ok(found)
}

fn private_key(files: &mut Contents, path: &Path) -> Result<PrivateKeyDer<'static>> {
    let text = pem_text(files, path)?;
    let name = path.display();
    ensure!(
        !text.contains("ENCRYPTED"),
        "{name} has a passphrase; remove it with `openssl pkey -in OLD -out NEW`"
    );
    PrivateKeyDer::from_pem_slice(text.as_bytes())
        .map_err(|_| anyhow!("{name} holds no whole private key in PEM form"))
}

/// The file's lines without the padding that editors and e-mail add.
fn pem_text(files: &mut Contents, path: &Path) -> Result<String> {
    let bytes = files.bytes(path)?;
    let is_binary = matches!(bytes[..], [0x30, 0x81..=0x83, ..]);
    ensure!(!is_binary, "{} is binary (DER or PKCS#12); convert it to PEM with openssl", path.display());
    // Text around the blocks may be in any code page.
    let text = files::decode(bytes.clone()).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
    let trimmed = text
        .split(['\r', '\n'])
        .map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'));
    Ok(trimmed.filter(|line| !line.is_empty()).flat_map(|line| [line, "\n"]).collect())
}

fn add_roots(roots: &mut RootCertStore, files: &mut Contents, path: &Path) -> Result<()> {
    for certificate in certificates(files, path)? {
        roots
            .add(certificate)
            .with_context(|| format!("{} holds a certificate that cannot be read", path.display()))?;
    }
    Ok(())
}
