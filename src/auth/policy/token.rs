//! What is known of a verified token, and the rules that routes set for tokens.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::base::clock::Time;
use crate::base::name::{Name, Scope};
use crate::base::secret::Digest;

#[derive(Debug)]
pub struct Token {
    /// The issuer's name in the config, and its `iss`.
    pub issuer: Name,
    pub iss: Option<Box<str>>,
    /// The tenants that its issuer may speak for; any, if absent.
    pub speaks_for: Option<Arc<[Name]>>,
    /// The same for every spelling of the token, and the hash of each spelling.
    pub identity: Digest,
    pub hashes: Vec<String>,
    pub jti: Option<Name>,
    /// Its OAuth client, if it lacks `subject_claim`. Revoking that client as a subject ends it.
    pub client: Option<Name>,
    pub issued_at: Option<Time>,
    pub starts_at: Option<Time>,
    pub leeway: Duration,
    pub tier: Option<Name>,
    pub mfa_pending: bool,
    pub is_super_admin: bool,
    pub claims: Value,
}

impl Token {
    pub fn is_early(&self, now: Time) -> bool {
        self.starts_at > Some(now + self.leeway)
    }

    pub fn may_speak_for(&self, tenant: &str) -> bool {
        self.speaks_for.as_ref().is_none_or(|tenants| tenants.iter().any(|own| **own == *tenant))
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TokenRule {
    /// The token must have one of these roles.
    pub roles: Option<Vec<Name>>,
    /// The scope that it must have.
    pub scope: Option<Scope>,
    /// Each claim must equal or contain this value, or one in this list.
    pub claims: BTreeMap<String, Value>,
    /// Names from `[issuers]`; it must come from one of them.
    pub issuers: Option<Vec<Name>>,
    /// False skips the payment check, and nothing else.
    pub subscription: bool,
    /// Admits callers with no tenant, or one that this box does not know.
    pub any_tenant: bool,
    /// Admits tokens that still await their second factor.
    pub allow_mfa_pending: bool,
}

impl Default for TokenRule {
    fn default() -> Self {
        Self {
            roles: None,
            scope: None,
            claims: BTreeMap::new(),
            issuers: None,
            subscription: true,
            any_tenant: false,
            allow_mfa_pending: false,
        }
    }
}

impl TokenRule {
    /// A personal access token has no issuer.
    pub fn admits_issuer(&self, issuer: Option<&str>) -> bool {
        self.issuers.as_ref().is_none_or(|issuers| issuers.iter().any(|own| Some(&**own) == issuer))
    }

    pub fn unmet_claim(&self, token: Option<&Token>) -> Option<&str> {
        let is_met = |path: &str, wanted| {
            token.and_then(|token| claim(&token.claims, path)).is_some_and(|found| satisfies(found, wanted))
        };
        self.claims.iter().find(|(path, wanted)| !is_met(path, wanted)).map(|(path, _)| &**path)
    }
}

fn satisfies(found: &Value, wanted: &Value) -> bool {
    match (found, wanted) {
        (_, Value::Array(choices)) => choices.iter().any(|choice| satisfies(found, choice)),
        (Value::Array(members), _) => members.contains(wanted),
        (_, Value::Object(inner)) => inner
            .iter()
            .all(|(path, wanted)| claim(found, path).is_some_and(|found| satisfies(found, wanted))),
        (Value::Object(fields), Value::String(name)) => fields.get(name).is_some_and(is_granted),
        // Cognito writes its flags as text.
        (Value::String(text), Value::Bool(flag)) => text.parse() == Ok(*flag),
        _ => found == wanted,
    }
}

/// Whether a key with this value, in an object that lists names, counts as listed.
pub fn is_granted(value: &Value) -> bool {
    value.is_object() || *value == true
}

/// Dots lead into nested objects, unless a claim has them in its own name, as URLs do.
pub fn claim<'a>(claims: &'a Value, path: &str) -> Option<&'a Value> {
    let nested =
        || path.match_indices('.').find_map(|(at, _)| claim(claims.get(&path[..at])?, &path[at + 1..]));
    claims.get(path).or_else(nested)
}
