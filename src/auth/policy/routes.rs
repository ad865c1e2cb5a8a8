//! Routes, and which one a path and method select.

use std::str::FromStr;
use std::sync::Arc;

use http::Method;
use schemars::JsonSchema;
use serde::Deserialize;

use super::limits::Limit;
use super::token::TokenRule;
use crate::base::name::Scope;
use crate::base::refusal::Refusal;
use crate::base::settings::from_text;
use crate::base::settings::units::Size;

#[derive(Clone, Debug)]
pub struct Route {
    pub pattern: Pattern,
    /// Empty for every method.
    pub methods: Vec<Method>,
    pub access: Access,
    /// Narrowest first.
    pub limits: Vec<Arc<Limit>>,
    pub max_body: Size,
    /// A position among the config's upstreams.
    pub upstream: usize,
    /// On a login route, the statuses that count as a failed attempt.
    pub login_failures: Option<Vec<u16>>,
    pub is_logout: bool,
    pub spools: bool,
    /// Whether the caller's credential goes on even to an upstream that strips credentials.
    pub forwards_credential: bool,
    /// The route for browsers' preflights to this one.
    pub preflight: Option<Box<Route>>,
}

#[derive(Clone, Debug)]
pub enum Access {
    Public,
    Guarded {
        keys: Option<KeyRule>,
        tokens: Option<Box<TokenRule>>,
        /// A query parameter in which a request can name a tenant.
        tenant_parameter: Option<String>,
    },
}

impl Access {
    pub fn keys(&self) -> Option<&KeyRule> {
        if let Self::Guarded { keys, .. } = self { keys.as_ref() } else { None }
    }

    pub fn tokens(&self) -> Option<&TokenRule> {
        if let Self::Guarded { tokens, .. } = self { tokens.as_deref() } else { None }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct KeyRule {
    /// The scope that a key must have.
    pub scope: Option<Scope>,
    /// False skips the payment check, and nothing else.
    pub subscription: bool,
    /// Admits keys whose tenant this box does not know.
    pub any_tenant: bool,
}

impl Default for KeyRule {
    fn default() -> Self {
        Self { scope: None, subscription: true, any_tenant: false }
    }
}

impl Route {
    pub fn is_public(&self) -> bool {
        matches!(self.access, Access::Public)
    }

    fn takes(&self, method: &Method) -> bool {
        self.methods.is_empty() || self.methods.contains(method)
    }

    /// Why the two cannot both be in a config, if that is so.
    pub fn conflict(&self, other: &Route) -> Option<String> {
        let (ours, theirs) = (&self.pattern, &other.pattern);
        if !ours.is_loosely(theirs) {
            return None;
        }
        if !ours.is(theirs) {
            return Some(format!(
                "`{}` differs from `{}` only in case or a trailing slash",
                ours.text, theirs.text
            ));
        }
        let shared = self
            .methods
            .iter()
            .chain(&other.methods)
            .find(|method| self.takes(method) && other.takes(method));
        match shared {
            Some(method) => Some(format!("another route already claims {method} {}", theirs.text)),
            None => self.methods.is_empty().then(|| format!("another route already claims {}", theirs.text)),
        }
    }
}

/// All routes, grouped by path, with the most specific path first.
#[derive(Debug)]
pub struct Routes(Vec<Resource>);

/// The routes that share one path.
#[derive(Debug)]
pub struct Resource {
    pub pattern: Pattern,
    routes: Vec<Arc<Route>>,
}

impl Routes {
    pub fn new(routes: Vec<Route>) -> Self {
        let mut resources: Vec<Resource> = Vec::new();
        for route in routes {
            match resources.iter_mut().find(|resource| resource.pattern.is(&route.pattern)) {
                Some(resource) => resource.routes.push(route.into()),
                None => {
                    resources.push(Resource { pattern: route.pattern.clone(), routes: vec![route.into()] })
                }
            }
        }
        resources.sort_by_cached_key(|resource| {
            resource.pattern.segments.iter().map(Segment::breadth).collect::<Vec<_>>()
        });
        Self(resources)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Route>> {
        self.0.iter().flat_map(|resource| &resource.routes)
    }

    pub fn select(&self, path: &str, method: &Method) -> Result<&Arc<Route>, Refusal> {
        let resource = super::path::resolve(self, path)?.ok_or(Refusal::NoRoute)?;
        resource.routes.iter().find(|route| route.takes(method)).ok_or_else(|| {
            let methods: Vec<_> =
                resource.routes.iter().flat_map(|route| &route.methods).map(Method::as_str).collect();
            Refusal::MethodNotAllowed { allow: methods.join(", ") }
        })
    }

    pub(super) fn find(&self, path: &[u8], reading: Reading) -> Option<&Resource> {
        self.0.iter().find(|resource| resource.pattern.matches(path, reading))
    }
}

/// How loosely a server might compare a path with its routes.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    pub any_case: bool,
    pub any_trailing_slash: bool,
}

/// A path such as `/machines/{id}` or `/sensor-data/{*rest}`.
#[derive(Clone, Debug)]
pub struct Pattern {
    pub text: Arc<str>,
    segments: Vec<Segment>,
    trailing_slash: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Segment {
    Literal(String),
    One,
    Rest,
}

impl Segment {
    fn breadth(&self) -> u8 {
        match self {
            Self::Literal(_) => 0,
            Self::One => 1,
            Self::Rest => 2,
        }
    }
}

impl Pattern {
    fn is(&self, other: &Self) -> bool {
        self.segments == other.segments && self.trailing_slash == other.trailing_slash
    }

    fn is_loosely(&self, other: &Self) -> bool {
        let alike = |pair: (&Segment, &Segment)| match pair {
            (Segment::Literal(ours), Segment::Literal(theirs)) => ours.eq_ignore_ascii_case(theirs),
            (ours, theirs) => ours == theirs,
        };
        self.segments.len() == other.segments.len() && self.segments.iter().zip(&other.segments).all(alike)
    }

    fn matches(&self, path: &[u8], reading: Reading) -> bool {
        let mut rest = path;
        for (position, segment) in self.segments.iter().enumerate() {
            let Some(tail) = rest.strip_prefix(b"/") else { return false };
            let length = match segment {
                // `/{*rest}` is everything, the root included.
                Segment::Rest => return !tail.is_empty() || position == 0,
                Segment::One => tail.iter().position(|&byte| byte == b'/').unwrap_or(tail.len()),
                Segment::Literal(text) => match tail.get(..text.len()) {
                    Some(start) if start == text.as_bytes() => text.len(),
                    Some(start) if reading.any_case && start.eq_ignore_ascii_case(text.as_bytes()) => {
                        text.len()
                    }
                    _ => return false,
                },
            };
            if length == 0 {
                return false;
            }
            rest = &tail[length..];
        }
        match rest {
            b"" => !self.trailing_slash || reading.any_trailing_slash,
            b"/" => self.trailing_slash,
            _ => false,
        }
    }

    /// Spells a path that loosely matches this pattern as the pattern does.
    pub(super) fn spell(&self, path: &[u8]) -> Vec<u8> {
        let mut parts = path.split(|&byte| byte == b'/').skip(1);
        let mut spelled = Vec::new();
        for segment in &self.segments {
            let part = parts.next().unwrap_or_default();
            spelled.push(b'/');
            spelled.extend(if let Segment::Literal(text) = segment { text.as_bytes() } else { part });
            if *segment == Segment::Rest {
                spelled.extend(parts.by_ref().flat_map(|part| b"/".iter().chain(part)));
            }
        }
        spelled.extend(self.trailing_slash.then_some(b'/'));
        spelled
    }
}

impl FromStr for Pattern {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let inner = text.strip_prefix('/').ok_or(format!("a path starts with a slash: `/{text}`"))?;
        let mut parts: Vec<_> = inner.split('/').collect();
        let trailing_slash = parts.pop_if(|last| last.is_empty()).is_some();
        let segments = parts.into_iter().map(parse_segment).collect::<Result<Vec<_>, _>>()?;
        if segments.iter().rev().skip(usize::from(!trailing_slash)).any(|segment| *segment == Segment::Rest) {
            return Err("nothing can follow `{*rest}`".into());
        }
        Ok(Self { text: text.into(), segments, trailing_slash })
    }
}

from_text!(Pattern);

fn parse_segment(part: &str) -> Result<Segment, String> {
    let is_name =
        |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._~!$&'()+,=:@".contains(c);
    match part.strip_prefix('{').and_then(|part| part.strip_suffix('}')) {
        Some(name) if is_name(name) => Ok(Segment::One),
        Some(name) if name.strip_prefix('*').is_some_and(is_name) => Ok(Segment::Rest),
        _ if matches!(part, "" | "." | "..") => Err("a path cannot hold `//`, `/./` or `/../`".into()),
        _ if part.chars().all(is_plain) && !part.starts_with(':') => Ok(Segment::Literal(part.into())),
        _ => Err(format!(
            "`{part}` cannot be part of a path: write plain text, `{{id}}` for one segment, or `{{*rest}}` for the rest"
        )),
    }
}
