//! A JWT taken apart. Nothing in it is believed until a key has verified it.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm::{ES256, ES384};
use serde_json::Value;

use super::claims::TokenHashes;
use super::jwk::{Algorithm, KeySet};
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;

/// AuthOS may put this before a token that still awaits its second factor.
const PREAUTH: &str = "preauth_token_";

pub struct Jwt<'a> {
    pub has_preauth_prefix: bool,
    /// The header and the claims, which is what the signature covers.
    signed: &'a str,
    signature: &'a str,
    pub algorithm: Algorithm,
    pub kid: Option<String>,
    pub claims: Value,
}

/// Whether it is meant as a JWT: three parts, the first of which is a JSON object.
pub fn is_jwt(credential: &[u8]) -> bool {
    let token = credential.strip_prefix(PREAUTH.as_bytes()).unwrap_or(credential);
    let mut parts = token.split(|&byte| byte == b'.');
    parts.clone().count() == 3 && parts.next().and_then(object).is_some()
}

fn object(part: &[u8]) -> Option<Value> {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(part).ok()?).ok().filter(Value::is_object)
}

impl<'a> Jwt<'a> {
    /// Keys and key URLs in the header are never looked at.
    pub fn parse(credential: &'a [u8]) -> Result<Self, Refusal> {
        const MALFORMED: Refusal = Refusal::InvalidToken("The token is malformed.");
        let whole = str::from_utf8(credential).map_err(|_| MALFORMED)?;
        let token = whole.strip_prefix(PREAUTH).unwrap_or(whole);
        let (signed, signature) = token.rsplit_once('.').ok_or(MALFORMED)?;
        let (header, claims) = signed.split_once('.').ok_or(MALFORMED)?;
        let (header, claims) = object(header.as_bytes()).zip(object(claims.as_bytes())).ok_or(MALFORMED)?;
        let algorithm = header["alg"].as_str().and_then(Algorithm::parse);
        let algorithm = algorithm
            .ok_or(Refusal::InvalidToken("The token is unsigned, or its algorithm is not supported."))?;
        if header.get("crit").is_some() {
            return Err(Refusal::InvalidToken("The token relies on an extension that is not supported."));
        }
        // RFC 8725, 3.11: an issuer signs other things than access tokens with the same key.
        let kind = header["typ"].as_str().unwrap_or_default().to_ascii_lowercase();
        if ["logout", "secevent", "dpop", "refresh", "introspection"].iter().any(|other| kind.contains(other))
        {
            return Err(Refusal::InvalidToken("This is not an access token."));
        }
        let kid = header["kid"].as_str().map(Into::into);
        Ok(Self { has_preauth_prefix: token.len() < whole.len(), signed, signature, algorithm, kid, claims })
    }

    /// The fingerprint of the key that signed it, if the set holds that key.
    pub fn signer(&self, keys: &KeySet) -> Option<u64> {
        let mut candidates = keys.candidates(self.kid.as_deref(), self.algorithm);
        candidates
            .find(|key| key.verifies(self.signed, self.signature, self.algorithm))
            .map(|key| key.fingerprint)
    }

    pub fn hashes(&self) -> TokenHashes {
        let mut spellings = Vec::new();
        for signature in [Some(self.signature.to_owned()), self.twin_signature()].into_iter().flatten() {
            for prefix in ["", PREAUTH] {
                spellings.push(Digest::of(format!("{prefix}{}.{signature}", self.signed)));
            }
        }
        TokenHashes { identity: Digest::of(self.signed), spellings }
    }

    /// Anyone can turn an ECDSA signature (r, s) into (r, n - s), where n is the curve's order.
    fn twin_signature(&self) -> Option<String> {
        let order = match self.algorithm {
            Algorithm::Usual(ES256) => "ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551",
            Algorithm::Usual(ES384) => {
                "ffffffffffffffffffffffffffffffffffffffffffffffffc7634d81f4372ddf581a0db248b0a77aecec196accc52973"
            }
            Algorithm::Es512 => concat!(
                "01ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff",
                "fffa51868783bf2f966b7fcc0148f709a5d03bb5c9b8899c47aebb6fb71e91386409"
            ),
            _ => return None,
        };
        let order = hex::decode(order).ok()?;
        let mut signature = URL_SAFE_NO_PAD.decode(self.signature).ok()?;
        let mut borrow = false;
        for (digit, of_order) in signature.iter_mut().rev().zip(order.iter().rev()) {
            (*digit, borrow) = of_order.borrowing_sub(*digit, borrow);
        }
        Some(URL_SAFE_NO_PAD.encode(signature))
    }
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::signature::{self as sig, EcdsaKeyPair, KeyPair, UnparsedPublicKey};

    use super::*;

    #[test]
    fn the_twin_of_an_es512_signature_verifies_too() {
        let key = EcdsaKeyPair::generate(&sig::ECDSA_P521_SHA512_FIXED_SIGNING).unwrap();
        let signed = format!("{}.e30", URL_SAFE_NO_PAD.encode(r#"{"alg":"ES512"}"#));
        let signature = key.sign(&aws_lc_rs::rand::SystemRandom::new(), signed.as_bytes()).unwrap();
        let token = format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature));
        let twin = Jwt::parse(token.as_bytes()).unwrap().twin_signature().unwrap();
        assert!(!token.ends_with(&twin));
        let public = UnparsedPublicKey::new(&sig::ECDSA_P521_SHA512_FIXED, key.public_key());
        public.verify(signed.as_bytes(), &URL_SAFE_NO_PAD.decode(twin).unwrap()).unwrap();
    }
}
