//! Finding the credential in a request.

use http::header::{AUTHORIZATION, HeaderMap, HeaderName};

use crate::policy::refusal::Refusal;

pub const X_API_KEY: HeaderName = HeaderName::from_static("x-api-key");

/// The one credential that the headers carry, however many times they repeat it.
pub fn find(headers: &HeaderMap, longest: usize) -> Result<Option<&[u8]>, Refusal> {
    let keys = headers.get_all(X_API_KEY).into_iter().map(|value| value.as_bytes().trim_ascii());
    let bearers = headers.get_all(AUTHORIZATION).into_iter().filter_map(|value| bearer(value.as_bytes()));
    let mut found = None;
    for credential in keys.chain(bearers).filter(|credential| !credential.is_empty()) {
        if credential.len() > longest {
            return Err(Refusal::BadRequest("The credential is too long."));
        }
        if found.replace(credential).is_some_and(|other| other != credential) {
            return Err(Refusal::AmbiguousCredential);
        }
    }
    Ok(found)
}

pub fn bearer(authorization: &[u8]) -> Option<&[u8]> {
    let (scheme, rest) = authorization.trim_ascii().split_at_checked("Bearer".len())?;
    (scheme.eq_ignore_ascii_case(b"Bearer") && rest.first()?.is_ascii_whitespace()).then(|| rest.trim_ascii())
}
