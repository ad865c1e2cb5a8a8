//! Finding the credential in a request.

use http::header::{AUTHORIZATION, HeaderMap, HeaderName};

use crate::base::refusal::Refusal;
use crate::base::secret::Digest;

pub const X_API_KEY: HeaderName = HeaderName::from_static("x-api-key");

pub struct Credential<'a> {
    pub text: &'a [u8],
    pub hash: Digest,
    /// Only a Bearer can be a token. What comes as `X-API-Key` is never shown to an issuer.
    pub is_bearer: bool,
}

impl<'a> Credential<'a> {
    pub fn new(text: &'a [u8], is_bearer: bool) -> Self {
        Self { text, hash: Digest::of(text), is_bearer }
    }
}

/// The one credential that the headers carry, however many times they repeat it.
pub fn find(headers: &HeaderMap, longest: usize) -> Result<Option<Credential<'_>>, Refusal> {
    let keys = headers.get_all(X_API_KEY).into_iter().map(|value| (value.as_bytes().trim_ascii(), false));
    let bearers = headers
        .get_all(AUTHORIZATION)
        .into_iter()
        .filter_map(|value| Some((bearer(value.as_bytes())?, true)));
    let mut found = None;
    for (text, is_bearer) in keys.chain(bearers).filter(|(text, _)| !text.is_empty()) {
        if text.len() > longest {
            return Err(Refusal::BadRequest("The credential is too long."));
        }
        if found.replace((text, is_bearer)).is_some_and(|(other, _)| other != text) {
            return Err(Refusal::AmbiguousCredential);
        }
    }
    Ok(found.map(|(text, is_bearer)| Credential::new(text, is_bearer)))
}

pub fn bearer(authorization: &[u8]) -> Option<&[u8]> {
    let (scheme, rest) = authorization.trim_ascii().split_at_checked("Bearer".len())?;
    (scheme.eq_ignore_ascii_case(b"Bearer") && rest.first()?.is_ascii_whitespace()).then(|| rest.trim_ascii())
}
