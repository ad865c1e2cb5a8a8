//! TLS settings for both sides, from PEM files.

mod anchors;
pub mod client;
pub mod server;
pub mod site_ca;
pub mod trouble;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};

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

    /// Only the key is checked. Whether the certificate is any good is for the other side to judge.
    pub fn load(&self, files: &mut Contents) -> Result<Arc<SingleCertAndKey>> {
        let cert_file = self.cert_file.display();
        let key_file = self.key_file.display();
        let chain = certificates(files, &self.cert_file)?;
        let unusable = format!(
            "{key_file} is not RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519; make a key with \
             `openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out NEW`, and a certificate for it"
        );
        let key = private_key(files, &self.key_file)?;
        let key = provider().key_provider.load_private_key(key).ok().context(unusable)?;
        let (_, leaf) = x509_parser::parse_x509_certificate(&chain[0])
            .with_context(|| format!("the first certificate in {cert_file} cannot be read"))?;
        ensure!(
            key.public_key().is_none_or(|own| *own == *leaf.public_key().raw),
            "{key_file} is not the key of the first certificate in {cert_file}"
        );
        Ok(Arc::new(CertifiedKey::new(chain, key).into()))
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
    for (label, command) in [
        ("TRUSTED CERTIFICATE", "x509"),
        ("PKCS7", "pkcs7 -print_certs"),
        ("CERTIFICATE REQUEST", "x509 -req -CA ca.pem -CAkey ca.key -extfile EXTENSIONS"),
    ] {
        ensure!(
            !found.is_empty() || !text.contains(label),
            "{} holds a {label}; make a plain certificate of it with `openssl {command} -in OLD -out NEW`",
            path.display()
        );
    }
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
    let is_binary = bytes.starts_with(&[0x30]) && bytes.iter().take(16).any(|byte| (1..=6).contains(byte));
    ensure!(
        !is_binary,
        "{} is binary; convert it to PEM with `openssl x509 -inform der -in OLD -out NEW` for a DER certificate, `openssl pkey -inform der -in OLD -out NEW` for a DER key, or `openssl pkcs12 -nodes -in OLD -out NEW` for a .pfx or .p12",
        path.display()
    );
    // Text around the blocks may be in any code page.
    let text = files::decode(bytes.clone()).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
    let trimmed = text
        .split(['\r', '\n'])
        .map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'));
    Ok(trimmed.filter(|line| !line.is_empty()).flat_map(|line| [line, "\n"]).collect())
}
