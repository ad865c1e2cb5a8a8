use std::sync::LazyLock;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as sig, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use aws_lc_rs::{hmac, rsa};
use base64::Engine;

use super::site::merge;
use super::{Value, epoch, json};

pub const ISSUER: &str = "https://sso.test";

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes)
}

pub fn bearer(token: &str) -> String {
    format!("Authorization: Bearer {token}")
}

/// The claims of a good token, with `changes` merged in.
pub fn claims(changes: Value) -> Value {
    let mut claims = json!({
        "iss": ISSUER, "aud": "ingest", "sub": "ann", "tenant_id": "acme", "role": "operator",
        "iat": epoch() - 60, "exp": epoch() + 3600, "jti": fastrand::u64(..).to_string(),
    });
    merge(&mut claims, changes);
    claims
}

pub fn jwks(signers: &[&Signer]) -> String {
    json!({ "keys": signers.iter().map(|signer| signer.jwk()).collect::<Vec<_>>() }).to_string()
}

/// Signs JWTs without the library that the gateway verifies them with.
pub struct Signer {
    algorithm: &'static str,
    kid: String,
    key: Key,
}

enum Key {
    Rsa(&'static RsaKeyPair),
    Ec(EcdsaKeyPair),
    Ed(Ed25519KeyPair),
    Secret(Vec<u8>),
}

impl Signer {
    /// RSA keys are slow to make, so all RSA signers share one.
    pub fn new(algorithm: &'static str, kid: &str) -> Self {
        static RSA: LazyLock<RsaKeyPair> =
            LazyLock::new(|| RsaKeyPair::generate(rsa::KeySize::Rsa2048).unwrap());
        let key = match algorithm {
            "ES256" => Key::Ec(EcdsaKeyPair::generate(&sig::ECDSA_P256_SHA256_FIXED_SIGNING).unwrap()),
            "ES384" => Key::Ec(EcdsaKeyPair::generate(&sig::ECDSA_P384_SHA384_FIXED_SIGNING).unwrap()),
            "ES512" => Key::Ec(EcdsaKeyPair::generate(&sig::ECDSA_P521_SHA512_FIXED_SIGNING).unwrap()),
            "EdDSA" => Key::Ed(Ed25519KeyPair::generate().unwrap()),
            _ => Key::Rsa(&RSA),
        };
        Self { algorithm, kid: kid.into(), key }
    }

    pub fn with_secret(secret: impl AsRef<[u8]>, kid: &str) -> Self {
        Self { algorithm: "HS256", kid: kid.into(), key: Key::Secret(secret.as_ref().into()) }
    }

    /// With no `alg`, as many issuers publish it.
    pub fn jwk(&self) -> Value {
        let mut jwk = match &self.key {
            Key::Rsa(pair) => {
                json!({ "kty": "RSA", "n": base64(pair.public_key().modulus().big_endian_without_leading_zero()), "e": "AQAB" })
            }
            Key::Ec(pair) => {
                let point = &pair.public_key().as_ref()[1..];
                let (x, y) = point.split_at(point.len() / 2);
                json!({ "kty": "EC", "crv": self.algorithm.replace("ES512", "P-521").replace("ES", "P-"), "x": base64(x), "y": base64(y) })
            }
            Key::Ed(pair) => json!({ "kty": "OKP", "crv": "Ed25519", "x": base64(pair.public_key()) }),
            Key::Secret(secret) => json!({ "kty": "oct", "k": base64(secret) }),
        };
        jwk["kid"] = json!(self.kid);
        jwk
    }

    /// An RSA key as a certificate alone, with no `n` and `e`.
    pub fn jwk_as_certificate(&self) -> Value {
        let Key::Rsa(pair) = &self.key else { panic!("not an RSA key") };
        let key = rcgen::KeyPair::try_from(pair.as_der().unwrap().as_ref()).unwrap();
        let certificate = rcgen::CertificateParams::default().self_signed(&key).unwrap();
        let der = base64::engine::general_purpose::STANDARD.encode(certificate.der());
        json!({ "kty": "RSA", "kid": self.kid, "x5c": [der] })
    }

    /// The header line for a good token with `changes` to its claims.
    pub fn header(&self, changes: Value) -> String {
        bearer(&self.sign(json!({}), &claims(changes)))
    }

    pub fn sign(&self, header_changes: Value, claims: &Value) -> String {
        let mut header = json!({ "alg": self.algorithm, "kid": self.kid });
        merge(&mut header, header_changes);
        let signed = format!("{}.{}", base64(format!("{header:#}")), base64(claims.to_string()));
        let (message, random) = (signed.as_bytes(), SystemRandom::new());
        let signature = match &self.key {
            Key::Rsa(pair) => {
                let padding: &'static dyn sig::RsaEncoding = match self.algorithm {
                    "RS256" => &sig::RSA_PKCS1_SHA256,
                    "RS512" => &sig::RSA_PKCS1_SHA512,
                    _ => &sig::RSA_PSS_SHA256,
                };
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(padding, &random, message, &mut signature).unwrap();
                base64(signature)
            }
            Key::Ec(pair) => base64(pair.sign(&random, message).unwrap()),
            Key::Ed(pair) => base64(pair.sign(message)),
            Key::Secret(secret) => base64(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), message)),
        };
        format!("{signed}.{signature}")
    }
}
