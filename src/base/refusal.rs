//! Every way in which the gateway says no.

use std::borrow::Cow;
use std::net::IpAddr;
use std::time::Duration;

use http::StatusCode;

use crate::base::clock::Time;
use crate::base::name::{Name, Scope};
use crate::base::settings::units::Size;

/// In the order in which the checks run.
#[derive(Clone, Debug, PartialEq)]
pub enum Refusal {
    BadRequest(&'static str),
    BadPath {
        why: &'static str,
        working: Option<String>,
    },
    AmbiguousCredential,
    NoRoute,
    MethodNotAllowed {
        allow: String,
    },
    AuthUnavailable(&'static str),
    MissingCredential {
        places: String,
        takes_basic: bool,
    },
    InvalidKey,
    ExpiredKey(Time),
    RevokedKey,
    InvalidToken(&'static str),
    /// Unlike an invalid one, it is no guess: it is genuine, or there is no key here to check it with.
    UnfitToken(&'static str),
    ExpiredToken,
    RevokedToken,
    MfaPending,
    AddressNotAllowed(IpAddr),
    CredentialNotAllowed(&'static str),
    MissingScope(Scope),
    /// The cloud answered 403 when it was asked about the key.
    MayNotBeVerified,
    MissingRole(String),
    MissingClaim(String),
    WrongTenant(&'static str),
    TenantSuspended,
    PaymentRequired {
        status: Name,
    },
    RateLimited {
        limit: Name,
        count: u32,
        wait: Duration,
    },
    LockedOut {
        wait: Duration,
    },
    BodyTimeout,
    BodyTooLarge(Size),
    UpstreamUnreachable,
    UpstreamTimeout,
    SpoolFull(&'static str),
    Overloaded(&'static str),
}

impl Refusal {
    pub const TARGET_TOO_LONG: Self = Self::BadRequest("The request's path and query are too long.");

    pub fn code(&self) -> &'static str {
        self.kind().1
    }

    /// Whether the credential was checked, and turned out to be nobody's.
    pub fn is_wrong_credential(&self) -> bool {
        matches!(self, Self::InvalidKey | Self::InvalidToken(_) | Self::MayNotBeVerified)
    }

    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.kind().0).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    fn kind(&self) -> (u16, &'static str) {
        match self {
            Self::BadRequest(_) => (400, "bad_request"),
            Self::BadPath { .. } => (400, "bad_path"),
            Self::AmbiguousCredential => (400, "ambiguous_credential"),
            Self::NoRoute => (404, "no_route"),
            Self::MethodNotAllowed { .. } => (405, "method_not_allowed"),
            Self::AuthUnavailable(_) => (503, "auth_unavailable"),
            Self::MissingCredential { .. } => (401, "missing_credential"),
            Self::InvalidKey => (401, "invalid_key"),
            Self::ExpiredKey(_) => (401, "expired_key"),
            Self::RevokedKey => (401, "revoked_key"),
            Self::InvalidToken(_) | Self::UnfitToken(_) => (401, "invalid_token"),
            Self::ExpiredToken => (401, "expired_token"),
            Self::RevokedToken => (401, "revoked_token"),
            Self::MfaPending => (401, "mfa_pending"),
            Self::AddressNotAllowed(_) => (403, "address_not_allowed"),
            Self::CredentialNotAllowed(_) => (403, "credential_not_allowed"),
            Self::MissingScope(_) | Self::MayNotBeVerified => (403, "missing_scope"),
            Self::MissingRole(_) => (403, "missing_role"),
            Self::MissingClaim(_) => (403, "missing_claim"),
            Self::WrongTenant(_) => (403, "wrong_tenant"),
            Self::TenantSuspended => (403, "tenant_suspended"),
            Self::PaymentRequired { .. } => (402, "payment_required"),
            Self::RateLimited { .. } => (429, "rate_limited"),
            Self::LockedOut { .. } => (429, "locked_out"),
            Self::BodyTimeout => (408, "body_timeout"),
            Self::BodyTooLarge(_) => (413, "body_too_large"),
            Self::UpstreamUnreachable => (502, "upstream_unreachable"),
            Self::UpstreamTimeout => (504, "upstream_timeout"),
            Self::SpoolFull(_) => (503, "spool_full"),
            Self::Overloaded(_) => (503, "overloaded"),
        }
    }

    /// A sentence for whoever sent the request. It holds nothing internal.
    pub fn detail(&self) -> Cow<'static, str> {
        let wait = self.retry_after().unwrap_or_default();
        match self {
            Self::BadRequest(why)
            | Self::AuthUnavailable(why)
            | Self::InvalidToken(why)
            | Self::UnfitToken(why)
            | Self::CredentialNotAllowed(why)
            | Self::WrongTenant(why)
            | Self::SpoolFull(why)
            | Self::Overloaded(why) => (*why).into(),
            Self::BadPath { why, working: None } => format!("The path {why}.").into(),
            Self::BadPath { why, working: Some(path) } => {
                format!("The path {why}; use {path} instead.").into()
            }
            Self::AmbiguousCredential => "The request carries two different credentials; send one.".into(),
            Self::NoRoute => "This gateway has no route for that path.".into(),
            Self::MethodNotAllowed { allow } => format!("This path takes only {allow}.").into(),
            Self::MissingCredential { places, .. } => format!("Send a credential as {places}.").into(),
            Self::InvalidKey => "This API key is not known here.".into(),
            Self::ExpiredKey(end) => format!("This API key expired at {end}.").into(),
            Self::RevokedKey => "This API key has been revoked.".into(),
            Self::AddressNotAllowed(address) => {
                format!("This credential may not be used from {address}.").into()
            }
            Self::MissingScope(scope) => format!("This route needs the scope '{}'.", &**scope).into(),
Self::MayNotBeVerified => "The cloud does not let this key call the path that checks keys. If the key is good, register it with `tollgate keys add`.".into(),
            Self::ExpiredToken => "This token has expired.".into(),
            Self::RevokedToken => "This token has been revoked.".into(),
            Self::MfaPending => "This token still awaits its second factor.".into(),
            Self::MissingRole(roles) => format!("This route needs the role {roles}.").into(),
            Self::MissingClaim(claim) => {
                format!("This route needs another value of the claim '{claim}'.").into()
            }
            Self::TenantSuspended => "This account is suspended.".into(),
            Self::PaymentRequired { status } => format!("This account's subscription is {status}.").into(),
            Self::RateLimited { limit, .. } => {
                format!("The rate limit '{limit}' is used up; retry in {wait} s.").into()
            }
            Self::LockedOut { .. } => {
                format!("Too many failed attempts from this address; retry in {wait} s.").into()
            }
            Self::BodyTimeout => "The request's body stopped arriving.".into(),
            Self::BodyTooLarge(most) => format!("The request's body is larger than {most}.").into(),
            Self::UpstreamUnreachable => "The gateway could not get an answer from the cloud.".into(),
            Self::UpstreamTimeout => "The cloud did not answer in time.".into(),
        }
    }

    /// Whole seconds, rounded up, so that whoever waits that long gets past a 429.
    pub fn retry_after(&self) -> Option<u64> {
        match self {
            Self::RateLimited { wait, .. } | Self::LockedOut { wait } => {
                Some((wait.as_secs() + u64::from(wait.subsec_nanos() > 0)).max(1))
            }
            Self::AuthUnavailable(_) => Some(5),
            Self::SpoolFull(_) => Some(30),
            Self::Overloaded(_) => Some(1),
            _ => None,
        }
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.detail())
    }
}

impl std::error::Error for Refusal {}
