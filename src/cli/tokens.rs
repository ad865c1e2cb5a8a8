use anyhow::Result;
use clap::{Args, Subcommand};

use super::config_path::ConfigPath;
use super::output::{self, say};
use super::registry::Registry;
use super::secret_input::read_secret;
use super::store_flags::StoreFlags;
use super::when::When;
use crate::auth::identity::credential::Credential;
use crate::auth::records::RevokedToken;
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::secret::Digest;

#[derive(Args)]
pub struct Tokens {
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    store: StoreFlags,
}

#[derive(Subcommand)]
enum Action {
    /// Revoke the token on standard input, or those that --jti, --sha256 or --subject names
    Revoke {
        /// The token's `jti` claim
        #[arg(long, group = "which")]
        jti: Option<Name>,
        /// The hash of the whole token
        #[arg(long, group = "which", value_name = "HEX")]
        sha256: Option<Digest>,
        /// Every token of this subject that was issued before --issued-before
        #[arg(long, group = "which")]
        subject: Option<Name>,
        /// [default: now]
        #[arg(long, requires = "subject", value_name = "TIME")]
        issued_before: Option<Time>,
        /// Only this issuer's: its `iss`, or its name in the config
        #[arg(long)]
        issuer: Option<Name>,
        /// Only this tenant's
        #[arg(long, value_name = "ID")]
        tenant: Option<Name>,
        /// When the revocation stops mattering: a time, or a length such as 24h
        #[arg(long, alias = "expires-at", value_name = "WHEN")]
        expires: Option<When>,
    },
}

impl Tokens {
    pub async fn run(self, config: &ConfigPath) -> Result<()> {
        let registry = Registry::find(&self.store, config)?;
        let Action::Revoke { jti, mut sha256, subject, issued_before, issuer, tenant, expires } = self.action;
        let mut of_any_spelling = None;
        if jti.is_none() && sha256.is_none() && subject.is_none() {
            let token = read_secret(None, "token")?;
            let token = Credential::new(token.strip_prefix("Bearer ").unwrap_or(&token).as_bytes(), true);
            sha256 = Some(token.hash);
            of_any_spelling = registry.hash_after().and_then(|mark| token.after(&mark).map(Digest::of));
        }
        let issued_before = subject.as_ref().map(|_| issued_before.unwrap_or(registry.now()));
        let expires_at = expires.and_then(|when| when.time(registry.now()));
        if expires_at.is_some_and(|end| end <= registry.now()) {
            output::note("Warning: --expires is in the past, so this revocation ends at once.");
        }
        let token = RevokedToken { jti, sha256, subject, issued_before, issuer, tenant, expires_at };
        if of_any_spelling.is_some() {
            registry.revoke_token(RevokedToken { sha256: of_any_spelling, ..token.clone() }).await?;
        }
        let revoked = registry.revoke_token(token).await?;
        if self.json { output::json(&revoked) } else { say("Revoked.") }
    }
}
