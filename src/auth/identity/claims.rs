//! What an issuer's claims must say, and how they map to a caller.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::zitadel;
use crate::auth::policy::caller::{Caller, Grant};
use crate::auth::policy::token::{Token, claim, is_granted};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;

/// In Entra's issuer for applications with many directories, this stands for the token's `tid`.
pub const ANY_TENANT: &str = "{tenantid}";
/// What names the user where `subject_claim` does not.
const USER_CLAIMS: [&str; 3] = ["sub", "username", "user_name"];

#[derive(Clone, PartialEq)]
pub struct ClaimRules {
    /// The issuer's name in the config.
    pub name: Name,
    pub issuer: Option<String>,
    pub audience: Vec<String>,
    pub may_lack_iss: bool,
    pub may_lack_aud: bool,
    pub required: Vec<String>,
    /// Whom it may speak for; anyone, if absent.
    pub tenants: Option<Arc<[Name]>>,
    pub subject_claim: String,
    pub tenant_claim: String,
    pub role_claim: String,
    pub scope_claim: Option<String>,
    pub tier_claim: Option<String>,
    /// A claim and the value of it that marks a super admin.
    pub super_admin: Option<(String, Value)>,
    pub leeway: Duration,
}

/// Claims that a signature or the issuer itself has vouched for.
pub struct VerifiedClaims {
    pub claims: Value,
    pub hashes: TokenHashes,
    pub awaits_mfa: bool,
    pub is_jwt: bool,
}

struct Subject {
    name: Option<Name>,
    /// Keeps the budgets of equal names from different claims apart.
    kind: &'static str,
    client: Option<Name>,
}

/// A JWT can be spelled in several ways that all verify.
pub struct TokenHashes {
    /// The same for every spelling.
    pub identity: Digest,
    pub spellings: Vec<Digest>,
}

impl TokenHashes {
    pub fn of_opaque(hash: Digest) -> Self {
        Self { identity: hash, spellings: vec![hash] }
    }
}

impl ClaimRules {
    /// Absence may be excused. A claim that is present must match.
    pub fn admits_iss(&self, claims: &Value) -> bool {
        match (&self.issuer, &claims["iss"]) {
            (None, _) => true,
            (Some(_), Value::Null) => self.may_lack_iss,
            (Some(ours), theirs) if ours.contains(ANY_TENANT) => {
                claims["tid"].as_str().is_some_and(|tenant| *theirs == ours.replace(ANY_TENANT, tenant))
            }
            (Some(ours), theirs) => theirs == ours,
        }
    }

    fn admits_aud(&self, claims: &Value) -> bool {
        match &claims["aud"] {
            _ if self.audience.is_empty() => true,
            // Cognito's access tokens name their client in place of an audience.
            Value::Null => {
                self.may_lack_aud
                    || claims["token_use"] == "access"
                        && self.audience.iter().any(|ours| claims["client_id"] == *ours)
            }
            theirs => members(theirs).iter().any(|one| self.audience.iter().any(|ours| one == ours)),
        }
    }

    /// Times are only noted here. The verdict reads them against the clock on every request.
    pub fn caller(
        &self,
        VerifiedClaims { mut claims, hashes, awaits_mfa, is_jwt }: VerifiedClaims,
    ) -> Result<Caller, Refusal> {
        let unfit = |why| Err(Refusal::UnfitToken(why));
        let mfa_pending = awaits_mfa
            || is_true(&claims["mfa_required"]) && !is_true(&claims["mfa_verified"])
            || claims["token_use"] == "mfa_preauth";
        let names_another_kind = |name: &&str| {
            let kind = claims[*name].as_str().unwrap_or_default().to_ascii_lowercase();
            kind.starts_with("refresh") || matches!(&*kind, "id" | "offline" | "logout")
        };
        let expiry = time(&claims["exp"])?;
        let issued_at = time(&claims["iat"])?;
        let not_before = time(&claims["nbf"])?;
        if !self.admits_iss(&claims) {
            return unfit("The token's issuer is missing, or not the expected one.");
        } else if !self.admits_aud(&claims) {
            return unfit("The token's audience is missing, or does not include this gateway.");
        } else if is_jwt && expiry.is_none() {
            return unfit("The token has no expiry.");
        } else if ["token_use", "token_type", "typ", "type"].iter().any(names_another_kind) {
            return unfit("This is not an access token.");
        } else if !mfa_pending
            && self.required.iter().any(|name| claim(&claims, name).is_none_or(Value::is_null))
        {
            return unfit("The token lacks a claim that every access token has.");
        }

        let tenant = tenant(claim(&claims, &self.tenant_claim))?;
        zitadel::narrow_roles(&mut claims, &self.tenant_claim, tenant.as_deref());
        let Subject { name: subject, kind, client } = self.subject(&claims)?;
        let jti = name(claims.get("jti"))?;
        let scopes = match &self.scope_claim {
            Some(path) => claim(&claims, path),
            None => ["scope", "scp", "scopes"]
                .iter()
                .find_map(|usual| claims.get(usual).filter(|scopes| !scopes.is_null())),
        };
        let scopes = texts(scopes)
            .iter()
            .flat_map(|text| text.split_whitespace())
            .filter_map(|scope| scope.parse().ok())
            .collect();
        let roles =
            texts(claim(&claims, &self.role_claim)).iter().filter_map(|role| role.parse().ok()).collect();
        let holder = match &subject {
            Some(subject) => {
                Digest::number(&[kind, &self.name, tenant.as_deref().unwrap_or_default(), subject])
            }
            None => hashes.identity.short(),
        };
        let leeway = if is_jwt { self.leeway } else { Duration::ZERO };
        let token = Token {
            issuer: self.name.clone(),
            iss: claims["iss"].as_str().or(self.issuer.as_deref()).map(Into::into),
            speaks_for: self.tenants.clone(),
            tier: self.tier_claim.as_ref().and_then(|path| claim(&claims, path)?.as_str()?.parse().ok()),
            is_super_admin: self
                .super_admin
                .as_ref()
                .is_some_and(|(path, mark)| claim(&claims, path) == Some(mark)),
            starts_at: if is_jwt { issued_at.max(not_before) } else { None },
            hashes: hashes.spellings.iter().map(Digest::to_string).collect(),
            identity: hashes.identity,
            jti,
            client,
            issued_at,
            leeway,
            mfa_pending,
            claims,
        };
        let grant =
            Arc::new(Grant { tenant, scopes, roles, subject, token: Some(token.into()), ..Grant::default() });
        Ok(Caller {
            holder,
            key_id: None,
            name: None,
            prefix: None,
            grant,
            expires_at: expiry.map(|end| end + leeway),
            revoked: false,
            marks: Default::default(),
            noted: 0.into(),
            acted: Default::default(),
        })
    }

    /// RFC 7662 makes `sub` optional. Only a token that names no user at all is its client's own.
    fn subject(&self, claims: &Value) -> Result<Subject, Refusal> {
        if let name @ Some(_) = name(claim(claims, &self.subject_claim))? {
            return Ok(Subject { name, kind: "token", client: None });
        }
        let client = name(claims.get("client_id"))?;
        // A user may choose a name that is another's value of a claim such as `email`.
        let trusted = if self.subject_claim == USER_CLAIMS[0] { &USER_CLAIMS[..] } else { &USER_CLAIMS[..1] };
        let user = trusted.iter().find_map(|&kind| Some((kind, name(claims.get(kind)).ok()??)));
        Ok(match user {
            Some((kind, user)) => Subject { name: Some(user), kind, client },
            None => Subject { name: client, kind: "token", client: None },
        })
    }
}

fn members(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// One name, a list of them, or the keys of an object, as Zitadel gives roles and Keycloak organisations.
fn texts(value: Option<&Value>) -> Vec<String> {
    let mut texts = Vec::new();
    for member in value.into_iter().flat_map(members) {
        match member {
            Value::String(text) => texts.push(text.clone()),
            Value::Number(number) => texts.push(number.to_string()),
            Value::Object(fields) if value.is_some_and(Value::is_object) => {
                let granted = fields.iter().filter(|(_, grant)| is_granted(grant));
                texts.extend(granted.map(|(name, _)| name.clone()));
            }
            _ => {}
        }
    }
    texts
}

/// A list or an object will do if it names exactly one.
fn tenant(value: Option<&Value>) -> Result<Option<Name>, Refusal> {
    match value {
        Some(Value::Array(members)) if members.len() <= 1 => name(members.first()),
        Some(Value::Object(_)) if let [only] = &texts(value)[..] => name(Some(&only.as_str().into())),
        _ => name(value),
    }
}

fn is_true(value: &Value) -> bool {
    *value == true || *value == "true" || *value == 1
}

fn name(value: Option<&Value>) -> Result<Option<Name>, Refusal> {
    let text = match value {
        None | Some(Value::Null) => return Ok(None),
        Some(Value::String(text)) if text.is_empty() => return Ok(None),
        Some(Value::String(text)) => text.parse().ok(),
        Some(Value::Number(number)) => number.to_string().parse().ok(),
        Some(_) => None,
    };
    text.map(Some).ok_or(Refusal::UnfitToken("The token's subject, tenant or id is not a plain name."))
}

/// RFC 7519 lets a time have a fraction.
fn time(value: &Value) -> Result<Option<Time>, Refusal> {
    match value.as_f64() {
        Some(seconds) => Ok(Some(Time::from_millis((seconds * 1000.0) as i64))),
        None if value.is_null() => Ok(None),
        None => Err(Refusal::UnfitToken("One of the token's times is not a number.")),
    }
}
