//! Keys that verify signatures, and reading them from a JWKS.

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey};
use serde_json::Value;

use crate::base::secret::Digest;

/// How many keys a token without a `kid` is tried against.
const MAX_TRIES: usize = 8;

pub struct VerifyKey {
    kid: Option<String>,
    /// The key decides these. A token only chooses among them.
    algorithms: Vec<Algorithm>,
    key: DecodingKey,
    /// The same for the same key in a later set.
    pub fingerprint: u64,
}

impl VerifyKey {
    pub fn verifies(&self, signed: &str, signature: &str, algorithm: Algorithm) -> bool {
        self.algorithms.contains(&algorithm)
            && jsonwebtoken::crypto::verify(signature, signed.as_bytes(), &self.key, algorithm)
                .unwrap_or(false)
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
    pub fn from_secret(secret: &str) -> Result<Self> {
        let sizes = [(Algorithm::HS256, 32), (Algorithm::HS384, 48), (Algorithm::HS512, 64)];
        let algorithms =
            sizes.iter().filter(|(_, size)| secret.len() >= *size).map(|(name, _)| *name).collect();
        let key = DecodingKey::from_secret(secret.as_bytes())?;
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

pub fn parse_algorithm(name: &str) -> Option<Algorithm> {
    if name == "Ed25519" { Some(Algorithm::EdDSA) } else { name.parse().ok() }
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
    let point = |size| {
        Some(DecodingKey::from_ec_der(&[vec![4], coordinate("x", size)?, coordinate("y", size)?].concat()))
    };
    let (key, mut algorithms): (_, Vec<_>) = match (jwk["kty"].as_str()?, jwk["crv"].as_str()) {
        ("RSA", _) => {
            let modulus = number("n").filter(|modulus| (256..=1024).contains(&modulus.len()))?;
            (
                DecodingKey::from_rsa_raw_components(&modulus, &number("e")?),
                AlgorithmFamily::Rsa.algorithms().into(),
            )
        }
        ("EC", Some("P-256")) => (point(32)?, vec![Algorithm::ES256]),
        ("EC", Some("P-384")) => (point(48)?, vec![Algorithm::ES384]),
        ("OKP", Some("Ed25519")) => (DecodingKey::from_ed_der(&part("x")?), vec![Algorithm::EdDSA]),
        _ => return None,
    };
    if !jwk["alg"].is_null() {
        let named = parse_algorithm(jwk["alg"].as_str()?)?;
        algorithms.retain(|algorithm| *algorithm == named);
    }
    let fields = ["kid", "alg", "n", "e", "x", "y"].map(|field| jwk[field].as_str().unwrap_or_default());
    let kid = jwk["kid"].as_str().map(Into::into);
    (!algorithms.is_empty()).then(|| VerifyKey { kid, algorithms, key, fingerprint: Digest::number(&fields) })
}
