//! The places in a request where a credential may be: finding it there, and taking it out.

use std::borrow::Cow;
use std::sync::{Arc, LazyLock};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use http::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use http::uri::PathAndQuery;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::refusal::Refusal;
use crate::base::secret::Digest;

pub struct Credential<'a> {
    pub text: Cow<'a, [u8]>,
    pub hash: Digest,
    /// Only a Bearer can be a token. What comes in any other way is never shown to an issuer.
    pub is_bearer: bool,
}

impl<'a> Credential<'a> {
    pub fn new(text: impl Into<Cow<'a, [u8]>>, is_bearer: bool) -> Self {
        let text = text.into();
        Self { hash: Digest::of(&text), text, is_bearer }
    }

    /// The part that some vendors hash in place of the whole.
    pub fn after(&self, mark: &str) -> Option<&str> {
        Some(str::from_utf8(&self.text).ok()?.split_once(mark)?.1).filter(|rest| !rest.is_empty())
    }

    pub fn into_owned(self) -> Credential<'static> {
        Credential { text: self.text.into_owned().into(), hash: self.hash, is_bearer: self.is_bearer }
    }
}

/// `[credentials]`: where a key may arrive.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Places {
    /// Headers whose whole value is a key.
    pub headers: Vec<String>,
    /// Schemes of `Authorization`. For `Basic`, the key is the password, or the user name if that is empty.
    pub schemes: Vec<String>,
    /// Query parameters whose value is a key.
    pub query: Vec<String>,
    /// For keys whose hash is of only what follows the first such mark, as with Laravel Sanctum's `|`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hash_after: Option<String>,
}

impl Default for Places {
    fn default() -> Self {
        Self {
            headers: vec!["X-API-Key".into()],
            schemes: vec!["Bearer".into()],
            query: Vec::new(),
            hash_after: None,
        }
    }
}

/// A credential as one place has it.
struct Occurrence<'a> {
    /// Before any decoding.
    spelling: &'a [u8],
    text: Cow<'a, [u8]>,
    is_bearer: bool,
}

impl Places {
    pub fn usual() -> &'static Arc<Self> {
        static USUAL: LazyLock<Arc<Places>> = LazyLock::new(Arc::default);
        &USUAL
    }

    /// The one credential that a request carries, however many times it repeats it.
    pub fn find<'a>(
        &self,
        headers: &'a HeaderMap,
        query: Option<&'a str>,
        longest: usize,
    ) -> Result<Option<Credential<'a>>, Refusal> {
        let mut found = None;
        let mut is_bearer = false;
        for occurrence in self.occurrences(headers, query) {
            if occurrence.text.len() > longest {
                return Err(Refusal::BadRequest("The credential is too long."));
            }
            if found.as_ref().is_some_and(|other| *other != occurrence.text) {
                return Err(Refusal::AmbiguousCredential);
            }
            is_bearer |= occurrence.is_bearer;
            found = Some(occurrence.text);
        }
        Ok(found.map(|text| Credential::new(text, is_bearer)))
    }

    /// Whatever stands in any of the places.
    pub fn all<'a>(
        &self,
        headers: &'a HeaderMap,
        query: Option<&'a str>,
    ) -> impl Iterator<Item = Credential<'a>> {
        self.occurrences(headers, query).map(|found| Credential::new(found.text, found.is_bearer))
    }

    /// Tells a request without a credential where to put one.
    pub fn missing(&self) -> Refusal {
        let schemes = self.schemes.iter().map(|scheme| format!("Authorization: {scheme}"));
        let parameters = self.query.iter().map(|name| format!("?{name}="));
        let all: Vec<_> = self.headers.iter().cloned().chain(schemes).chain(parameters).collect();
        Refusal::MissingCredential { places: all.join(" or as "), takes_basic: self.takes_scheme(b"Basic") }
    }

    pub fn takes_scheme(&self, scheme: &[u8]) -> bool {
        self.schemes.iter().any(|own| own.as_bytes().eq_ignore_ascii_case(scheme))
    }

    pub fn takes_header(&self, name: &str) -> bool {
        self.headers.iter().any(|own| own.eq_ignore_ascii_case(name))
    }

    /// Every text that would give the request's credential away.
    pub fn spellings(&self, headers: &HeaderMap, query: Option<&str>) -> Vec<String> {
        let both = |found: Occurrence<'_>| {
            [found.spelling, &found.text].map(|bytes| String::from_utf8_lossy(bytes).into_owned())
        };
        self.occurrences(headers, query).flat_map(both).collect()
    }

    /// The headers and the query parameters that carry a request's credential, and nothing else of it.
    pub fn carriers(&self, headers: &HeaderMap, query: Option<&str>) -> (HeaderMap, String) {
        let carries = |(name, value): &(&http::HeaderName, &HeaderValue)| {
            self.takes_header(name.as_str()) || *name == AUTHORIZATION && self.under_scheme(value).is_some()
        };
        let headers = headers.iter().filter(carries).map(|(name, value)| (name.clone(), value.clone()));
        let pairs = query.unwrap_or_default().split('&').filter(|pair| self.as_parameter(pair).is_some());
        (headers.collect(), pairs.collect::<Vec<_>>().join("&"))
    }

    pub fn strip_headers(&self, headers: &mut HeaderMap) {
        for name in &self.headers {
            headers.remove(name);
        }
        if headers.get_all(AUTHORIZATION).iter().any(|value| self.under_scheme(value).is_some()) {
            headers.remove(AUTHORIZATION);
        }
    }

    pub fn strip_query<'a>(&self, target: &'a PathAndQuery) -> Cow<'a, PathAndQuery> {
        self.edit_query(target, |_| None)
    }

    /// Puts `new` in each place that holds a credential, or in the first place if none does.
    pub fn replace(
        &self,
        headers: &mut HeaderMap,
        target: &mut PathAndQuery,
        new: &str,
    ) -> anyhow::Result<()> {
        if self.occurrences(headers, target.query()).next().is_none() {
            let name = self.headers.first().map_or("X-API-Key", |name| name);
            headers.insert(http::HeaderName::try_from(name)?, new.try_into()?);
            return Ok(());
        }
        for (name, value) in headers.iter_mut() {
            let under_scheme = if name == AUTHORIZATION { self.under_scheme(value) } else { None };
            *value = match under_scheme {
                Some((scheme, old)) if scheme.eq_ignore_ascii_case(b"Basic") => {
                    let (user, password) = basic_login(old).unwrap_or_default();
                    let login = if password.is_empty() {
                        [new.as_bytes(), b":"].concat()
                    } else {
                        [&user[..], b":", new.as_bytes()].concat()
                    };
                    format!("Basic {}", STANDARD.encode(login)).try_into()?
                }
                Some((scheme, _)) => [scheme, b" ", new.as_bytes()].concat().try_into()?,
                None if self.takes_header(name.as_str()) => new.try_into()?,
                None => continue,
            };
        }
        let encoded = utf8_percent_encode(new, NON_ALPHANUMERIC);
        *target = self.edit_query(target, |name| Some(format!("{name}={encoded}"))).into_owned();
        Ok(())
    }

    fn occurrences<'a>(
        &self,
        headers: &'a HeaderMap,
        query: Option<&'a str>,
    ) -> impl Iterator<Item = Occurrence<'a>> {
        let in_headers = headers.iter().filter_map(|(name, value)| {
            if name == AUTHORIZATION
                && let Some((scheme, spelling)) = self.under_scheme(value)
            {
                let text = if scheme.eq_ignore_ascii_case(b"Basic") {
                    let (user, password) = basic_login(spelling)?;
                    Cow::Owned(if password.is_empty() { user } else { password })
                } else {
                    spelling.into()
                };
                return Some(Occurrence {
                    spelling,
                    text,
                    is_bearer: scheme.eq_ignore_ascii_case(b"Bearer"),
                });
            }
            let spelling = self.takes_header(name.as_str()).then(|| value.as_bytes().trim_ascii())?;
            Some(Occurrence { spelling, text: spelling.into(), is_bearer: false })
        });
        // A `+` stays one: keys hold no spaces, and not every agent encodes its key.
        let in_query = query.into_iter().flat_map(|query| query.split('&')).filter_map(|pair| {
            let (_, value) = self.as_parameter(pair)?;
            Some(Occurrence {
                spelling: value.as_bytes(),
                text: percent_decode_str(value).into(),
                is_bearer: false,
            })
        });
        in_headers.chain(in_query).filter(|found| !found.text.is_empty())
    }

    fn under_scheme<'a>(&self, authorization: &'a HeaderValue) -> Option<(&'a [u8], &'a [u8])> {
        split_scheme(authorization.as_bytes()).filter(|(scheme, _)| self.takes_scheme(scheme))
    }

    fn as_parameter<'a>(&self, pair: &'a str) -> Option<(&'a str, &'a str)> {
        pair.split_once('=')
            .filter(|(name, _)| self.query.iter().any(|own| percent_decode_str(name).eq(own.bytes())))
    }

    /// `edit` is given the name of each parameter that holds a credential, and returns what stands in its place.
    fn edit_query<'a>(
        &self,
        target: &'a PathAndQuery,
        edit: impl Fn(&str) -> Option<String>,
    ) -> Cow<'a, PathAndQuery> {
        let query = match target.query() {
            Some(query) if !self.query.is_empty() => query,
            _ => return Cow::Borrowed(target),
        };
        let edited =
            |pair: &str| self.as_parameter(pair).map_or_else(|| Some(pair.into()), |(name, _)| edit(name));
        let pairs: Vec<String> = query.split('&').filter_map(edited).collect();
        let separator = if pairs.is_empty() { "" } else { "?" };
        let text = format!("{}{separator}{}", target.path(), pairs.join("&"));
        // Only a target of over 64 KiB fails.
        Cow::Owned(text.try_into().unwrap_or(PathAndQuery::from_static("/")))
    }
}

pub fn bearer(authorization: &[u8]) -> Option<&[u8]> {
    split_scheme(authorization)
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer"))
        .map(|(_, token)| token)
}

fn split_scheme(authorization: &[u8]) -> Option<(&[u8], &[u8])> {
    let value = authorization.trim_ascii();
    let (scheme, rest) = value.split_at(value.iter().position(u8::is_ascii_whitespace)?);
    Some((scheme, rest.trim_ascii()))
}

/// The user name and the password.
fn basic_login(encoded: &[u8]) -> Option<(Vec<u8>, Vec<u8>)> {
    let unpadded = encoded.split(|byte| *byte == b'=').next()?;
    let login = STANDARD_NO_PAD.decode(unpadded).ok()?;
    // `echo user:key | base64` leaves a line break in it.
    let mut parts = login.trim_ascii_end().splitn(2, |byte| *byte == b':').map(<[u8]>::to_vec);
    Some((parts.next()?, parts.next().unwrap_or_default()))
}
