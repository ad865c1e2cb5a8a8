//! Asking an issuer about an opaque token.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http::StatusCode;
use http::header::ACCEPT;
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use crate::auth::policy::bucket::{Allowance, Bucket};
use crate::base::clock::uptime;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::base::settings::units::Size;
use crate::base::watched::Watched;
use crate::net::bytes::Purpose;
use crate::net::client;
use crate::net::client::url::Url;

pub const UNAVAILABLE: Refusal =
    Refusal::AuthUnavailable("The token's issuer cannot be asked about it just now.");
const INACTIVE: Refusal = Refusal::InvalidToken("The token's issuer says that it is not valid.");
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub enum Style {
    /// RFC 7662, with a client id and its secret.
    Standard(Option<(String, Arc<Watched<String>>)>),
    /// A GET with the token itself as the Bearer, as Rual has it.
    Details,
}

/// The issuer's word on a token.
#[derive(Clone)]
pub struct Introspection {
    pub claims: Value,
    pub awaits_mfa: bool,
    pub is_one_time: bool,
}

type Lookup = Shared<BoxFuture<'static, Result<Introspection, Refusal>>>;

#[derive(Clone)]
pub struct IntrospectionConfig {
    /// Absent where discovery supplies it.
    pub url: Option<Url>,
    pub style: Style,
    pub http: Arc<Watched<reqwest::Client>>,
    pub cache_for: Duration,
    pub rate: Allowance,
}

impl IntrospectionConfig {
    /// Whether an answer that was got under `other` is as good as one got under this.
    pub fn asks_like(&self, other: &Self) -> bool {
        let same_client = match (&self.style, &other.style) {
            (Style::Standard(ours), Style::Standard(theirs)) => {
                ours.as_ref().map(|(id, _)| id) == theirs.as_ref().map(|(id, _)| id)
            }
            (Style::Details, Style::Details) => true,
            _ => false,
        };
        same_client && self.url == other.url
    }
}

pub struct Introspector {
    pub config: IntrospectionConfig,
    pub state: Arc<State>,
}

#[derive(Default)]
pub struct State {
    budget: Bucket,
    /// Apart, so that a flood of unknown tokens costs those in use nothing.
    renewals: Bucket,
    under_way: Mutex<HashMap<Digest, Lookup>>,
    pub problem: Mutex<Option<String>>,
}

pub struct Question<'a> {
    pub url: &'a Url,
    /// Everyone who asks about the same key meanwhile shares one lookup.
    pub key: Digest,
    pub token: &'a str,
    pub address: IpAddr,
    /// Whether the issuer has vouched for this token before.
    pub is_renewal: bool,
}

impl Introspector {
    pub async fn ask(self: &Arc<Self>, question: &Question<'_>) -> Result<Introspection, Refusal> {
        loop {
            let (lookup, is_own) = self.join(question)?;
            let answer = lookup.await?;
            // A one-time token is good for the request that asked, and for no other.
            if is_own || !answer.is_one_time {
                return Ok(answer);
            }
        }
    }

    fn join(self: &Arc<Self>, question: &Question<'_>) -> Result<(Lookup, bool), Refusal> {
        let &Question { url, key, token, address, is_renewal } = question;
        let mut under_way = self.state.under_way.lock();
        if let Some(lookup) = under_way.get(&key) {
            return Ok((lookup.clone(), false));
        }
        let budget = if is_renewal { &self.state.renewals } else { &self.state.budget };
        budget
            .take(&self.config.rate, uptime())
            .map_err(|_| Refusal::AuthUnavailable("Too many new tokens are being looked up."))?;
        let this = self.clone();
        let request = self.request(url, token, address);
        let name = url.to_string();
        // Spawned, so that a client who hangs up cancels nobody else's lookup.
        let task = tokio::spawn(async move {
            let outcome = tokio::time::timeout(TIMEOUT, this.send(request, address))
                .await
                .context("no answer in time")
                .flatten();
            this.state.under_way.lock().remove(&key);
            let problem = outcome.as_ref().err().map(|error| format!("{error:#}"));
            let before = std::mem::replace(&mut *this.state.problem.lock(), problem.clone());
            if let Some(problem) = problem
                && before.is_none()
            {
                tracing::error!("cannot ask {name} about tokens: {problem}");
            }
            outcome.unwrap_or(Err(UNAVAILABLE))
        });
        let lookup = task.map(|joined| joined.unwrap_or(Err(UNAVAILABLE))).boxed().shared();
        under_way.insert(key, lookup.clone());
        Ok((lookup, true))
    }

    fn request(&self, url: &Url, token: &str, address: IpAddr) -> reqwest::RequestBuilder {
        // RFC 6749, 2.3.1: the id and the secret are form-encoded before they are joined.
        const FORM: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'*');
        let http = self.config.http.get();
        let url = url.0.clone();
        let request = match &self.config.style {
            Style::Details => http.get(url).bearer_auth(token).header("X-Forwarded-For", address.to_string()),
            Style::Standard(client) => {
                let request = http.post(url).form(&[("token", token), ("token_type_hint", "access_token")]);
                match client {
                    Some((id, secret)) => request.basic_auth(
                        utf8_percent_encode(id, FORM),
                        Some(utf8_percent_encode(&secret.get(), FORM)),
                    ),
                    None => request,
                }
            }
        };
        request.header(ACCEPT, "application/json")
    }

    /// The outer error is the issuer's failure to answer, and the inner one is its answer.
    async fn send(
        &self,
        request: reqwest::RequestBuilder,
        address: IpAddr,
    ) -> Result<Result<Introspection, Refusal>> {
        let answer = client::send_for(Purpose::Issuers, request, TIMEOUT).await?;
        let status = answer.status();
        let body = serde_json::from_slice(client::without_bom(&client::read(answer, Size::kib(64)).await?))
            .unwrap_or_default();
        match self.config.style {
            Style::Standard(_) => read_standard(status, body),
            Style::Details => read_details(status, body, address),
        }
    }
}

fn read_standard(status: StatusCode, claims: Value) -> Result<Result<Introspection, Refusal>> {
    match (status.as_u16(), claims["active"].as_bool()) {
        (200, Some(true)) => Ok(Ok(Introspection { claims, awaits_mfa: false, is_one_time: false })),
        (200, Some(false)) => Ok(Err(INACTIVE)),
        (401 | 403, _) => {
            bail!("it refuses this gateway ({status}); check `client_id` and `client_secret_file`")
        }
        _ => bail!("it answered {status}, without `active`"),
    }
}

/// The status of a failure is not documented, so the body is judged as well.
fn read_details(
    status: StatusCode,
    mut claims: Value,
    address: IpAddr,
) -> Result<Result<Introspection, Refusal>> {
    let has_failed = claims["success"] == false || claims["error"].is_string();
    match claims["error"].as_str().unwrap_or_default() {
        "INVALID_IP" => return Ok(Err(Refusal::AddressNotAllowed(address))),
        "INSUFFICIENT_PERMISSIONS" => {
            return Ok(Err(Refusal::CredentialNotAllowed(
                "The token's issuer says that it lacks permission.",
            )));
        }
        key if key.contains("TOKEN") || status == 401 || has_failed && status == 403 => {
            return Ok(Err(INACTIVE));
        }
        _ if has_failed || !status.is_success() => {
            bail!("it answered {status}, with no verdict on the token")
        }
        _ => {}
    }
    let first = |pointers: [&str; 2]| {
        pointers.iter().find_map(|pointer| claims.pointer(pointer).filter(|value| !value.is_null())).cloned()
    };
    let expiry = first(["/expire", "/expiry"])
        .and_then(|expiry| expiry.as_f64().or_else(|| expiry.as_str()?.parse().ok()));
    let subject = first(["/user/_meta/guid", "/user/username"]);
    let guid = first(["/_meta/guid", "/guid"]);
    let (Some(expiry), Some(subject)) = (expiry, subject) else {
        bail!("its answer lacks `expire` or `user`")
    };
    claims["exp"] = json!(expiry);
    claims["sub"] = subject;
    claims["jti"] = json!(guid);
    Ok(Ok(Introspection {
        awaits_mfa: claims["verified"] == false,
        is_one_time: claims["onetime"] == true,
        claims,
    }))
}
