//! Keys that verify signatures, and reading them from a JWKS.

use anyhow::{Context, Result};
use aws_lc_rs::signature::{ECDSA_P521_SHA512_FIXED, UnparsedPublicKey};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use jsonwebtoken::Algorithm::{ES256, ES384, EdDSA, HS256, HS384, HS512};
use jsonwebtoken::{AlgorithmFamily, DecodingKey};
use serde_json::Value;
use x509_parser::public_key::PublicKey;

use crate::base::secret::Digest;

/// How many keys a token without a `kid` is tried against.
const MAX_TRIES: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum Algorithm {
    Usual(jsonwebtoken::Algorithm),
    /// jsonwebtoken lacks this one.
    Es512,
}

impl Algorithm {
    pub fn parse(name: &str) -> Option<Self> {
        match name {
            "ES512" => Some(Self::Es512),
            "Ed25519" => Some(Self::Usual(EdDSA)),
            _ => name.parse().ok().map(Self::Usual),
        }
    }

    pub fn is_hmac(self) -> bool {
        matches!(self, Self::Usual(HS256 | HS384 | HS512))
    }
}

enum Material {
    Usual(DecodingKey),
    P521(Vec<u8>),
}

pub struct VerifyKey {
    kid: Option<String>,
    /// The key decides these. A token only chooses among them.
    algorithms: Vec<Algorithm>,
    key: Material,
    /// The same for the same key in a later set.
    pub fingerprint: u64,
}

impl VerifyKey {
    pub fn verifies(&self, signed: &str, signature: &str, algorithm: Algorithm) -> bool {
        match (&self.key, algorithm) {
            _ if !self.algorithms.contains(&algorithm) => false,
            (Material::Usual(key), Algorithm::Usual(algorithm)) => {
                jsonwebtoken::crypto::verify(signature, signed.as_bytes(), key, algorithm).unwrap_or(false)
            }
            (Material::P521(point), Algorithm::Es512) => {
                URL_SAFE_NO_PAD.decode(signature).is_ok_and(|signature| {
                    UnparsedPublicKey::new(&ECDSA_P521_SHA512_FIXED, point)
                        .verify(signed.as_bytes(), &signature)
                        .is_ok()
                })
            }
            _ => false,
        }
    }
}

#[derive(Default)]
pub struct KeySet(pub Vec<VerifyKey>);

impl KeySet {
    /// Keys are read one by one, and unusable ones are skipped.
    pub fn parse(text: &str) -> Result<Self> {
        let document: Value = serde_json::from_str(text).context("it is not JSON")?;
        Ok(Self(
            document["keys"]
                .as_array()
                .context("it has no list of `keys`")?
                .iter()
                .filter_map(read_key)
                .collect(),
        ))
    }

    /// RFC 7518, 3.2: a secret is at least as long as the hash.
    pub fn from_secret(secret: &[u8]) -> Result<Self> {
        let sizes = [(HS256, 32), (HS384, 48), (HS512, 64)];
        let algorithms = sizes
            .iter()
            .filter(|(_, size)| secret.len() >= *size)
            .map(|(name, _)| Algorithm::Usual(*name))
            .collect();
        let key = Material::Usual(DecodingKey::from_secret(secret)?);
        Ok(Self(vec![VerifyKey { kid: None, algorithms, key, fingerprint: Digest::of(secret).short() }]))
    }

    pub fn holds(&self, fingerprint: u64) -> bool {
        self.0.iter().any(|key| key.fingerprint == fingerprint)
    }

    pub fn has_kid(&self, kid: Option<&str>) -> bool {
        kid.is_some() && self.0.iter().any(|key| key.kid.as_deref() == kid)
    }

    pub fn candidates(&self, kid: Option<&str>, algorithm: Algorithm) -> impl Iterator<Item = &VerifyKey> {
        let is_named = self.has_kid(kid);
        let fits = move |key: &&VerifyKey| {
            if is_named { key.kid.as_deref() == kid } else { kid.is_none() || key.kid.is_none() }
        };
        self.0.iter().filter(move |key| key.algorithms.contains(&algorithm)).filter(fits).take(MAX_TRIES)
    }
}

/// A symmetric key is never taken from a JWKS: whoever can read the set could sign with it.
fn read_key(jwk: &Value) -> Option<VerifyKey> {
    let verifies = jwk["key_ops"].as_array().is_none_or(|operations| operations.contains(&"verify".into()));
    if !verifies || !(jwk["use"].is_null() || jwk["use"] == "sig") {
        return None;
    }
    let part = |name: &str| {
        URL_SAFE_NO_PAD
            .decode(jwk[name].as_str()?.trim_end_matches('=').replace('+', "-").replace('/', "_"))
            .ok()
    };
    // Some encoders add leading zeros to a number, and some drop them.
    let number =
        |name| part(name).map(|bytes| bytes.into_iter().skip_while(|byte| *byte == 0).collect::<Vec<_>>());
    let coordinate = |name, size: usize| {
        number(name).and_then(|bytes| Some([vec![0; size.checked_sub(bytes.len())?], bytes].concat()))
    };
    let point = |size| Some([vec![4], coordinate("x", size)?, coordinate("y", size)?].concat());
    let usual = |key, algorithms: &[_]| {
        (Material::Usual(key), algorithms.iter().copied().map(Algorithm::Usual).collect())
    };
    let (key, mut algorithms): (_, Vec<_>) = match (jwk["kty"].as_str()?, jwk["crv"].as_str()) {
        ("RSA", _) => {
            let (modulus, exponent) = number("n").zip(number("e")).or_else(|| rsa_in_certificate(jwk))?;
            if !(256..=1024).contains(&modulus.len()) {
                return None;
            }
            usual(
                DecodingKey::from_rsa_raw_components(&modulus, &exponent),
                AlgorithmFamily::Rsa.algorithms(),
            )
        }
        ("EC", Some("P-256")) => usual(DecodingKey::from_ec_der(&point(32)?), &[ES256]),
        ("EC", Some("P-384")) => usual(DecodingKey::from_ec_der(&point(48)?), &[ES384]),
        ("EC", Some("P-521")) => (Material::P521(point(66)?), vec![Algorithm::Es512]),
        ("OKP", Some("Ed25519")) => usual(DecodingKey::from_ed_der(&part("x")?), &[EdDSA]),
        _ => return None,
    };
    if !jwk["alg"].is_null() {
        let named = Algorithm::parse(jwk["alg"].as_str()?)?;
        algorithms.retain(|algorithm| *algorithm == named);
    }
    let fields = ["/kid", "/alg", "/n", "/e", "/x", "/y", "/x5c/0"]
        .map(|field| jwk.pointer(field).and_then(Value::as_str).unwrap_or_default());
    let kid = jwk["kid"].as_str().map(Into::into);
    (!algorithms.is_empty()).then(|| VerifyKey { kid, algorithms, key, fingerprint: Digest::number(&fields) })
}

/// The modulus and the exponent, for a provider that publishes only a certificate.
fn rsa_in_certificate(jwk: &Value) -> Option<(Vec<u8>, Vec<u8>)> {
    let der = STANDARD.decode(jwk["x5c"][0].as_str()?).ok()?;
    let (_, certificate) = x509_parser::parse_x509_certificate(&der).ok()?;
    let PublicKey::RSA(key) = certificate.public_key().parsed().ok()? else { return None };
    Some((key.modulus.strip_prefix(&[0]).unwrap_or(key.modulus).into(), key.exponent.into()))
}
