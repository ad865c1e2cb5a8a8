//! Finding a credential in a request, and verifying tokens.

pub mod claims;
pub mod config;
pub mod credential;
pub mod introspection;
pub mod issuer;
pub mod issuers;
pub mod jwk;
pub mod jwks;
pub mod jwt;
pub mod logouts;
mod signature;
mod token_cache;
mod zitadel;
