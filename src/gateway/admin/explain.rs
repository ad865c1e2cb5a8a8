//! The verdict on one request, check by check, from the functions that the proxy itself calls.

use std::net::IpAddr;

use http::{Method, Uri};
use serde::{Deserialize, Serialize};

use crate::auth::identity::credential::Credential;
use crate::auth::policy::limit_check::LimitCheck;
use crate::auth::policy::verdict::{CHECKS, Facts, Identity};
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::base::settings::units::roughly;
use crate::gateway::state::identify::Identifier;

#[derive(Serialize, Deserialize)]
pub struct Question {
    pub method: String,
    pub target: String,
    pub credential: Option<String>,
    /// A key's id, in place of the key.
    pub id: Option<String>,
    pub address: IpAddr,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Explanation {
    /// The checks that passed, each with what it found.
    pub passed: Vec<(String, String)>,
    pub refusal: Option<Refused>,
    /// What else bears on the verdict.
    #[serde(default)]
    pub notes: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Refused {
    pub check: String,
    pub status: u16,
    pub code: String,
    pub detail: String,
}

impl Explanation {
    fn step<T>(
        &mut self,
        check: &str,
        outcome: Result<T, Refusal>,
        describe: impl FnOnce(&T) -> String,
    ) -> Option<T> {
        match &outcome {
            Ok(found) => self.passed.push((check.into(), describe(found))),
            Err(refusal) => {
                let status = refusal.status().as_u16();
                let code = refusal.code().into();
                let detail = refusal.to_string();
                self.refusal = Some(Refused { check: check.into(), status, code, detail });
            }
        }
        outcome.ok()
    }
}

/// It spends from no rate limit, and counts toward no lockout.
pub async fn explain(question: &Question, identifier: Identifier<'_>) -> anyhow::Result<Explanation> {
    let method: Method = question.method.to_uppercase().parse()?;
    let uri: Uri = question.target.parse()?;
    let mut explanation = Explanation::default();
    let address = question.address;
    let now = identifier.now;
    let walk = async {
        let route = explanation.step(
            "route",
            identifier.snapshot.config.routes.select(uri.path(), uri.query(), &method),
            |route| route.pattern.text.to_string(),
        )?;
        let mut known = None;
        if route.is_public() {
            explanation.step("credential", Ok(()), |()| "none is needed: the route is public".into());
        } else {
            let identified = match &question.credential {
                Some(text) => identifier.identify(&Credential::new(text.as_bytes(), true), route, None).await,
                None if let Some(id) = &question.id => identifier.by_id(id, route),
                None => Err(identifier.snapshot.config.credentials.missing()),
            };
            let known = &*known.insert(explanation.step("credential", identified, who)?);
            let facts = Facts { access: &route.access, known, query: uri.query(), address, now: now.time };
            CHECKS.iter().try_for_each(|(name, check)| {
                explanation.step(name, check(&facts), |()| finding(name, &facts))
            })?;
        }
        let limiters = &identifier.snapshot.limiters;
        let check =
            LimitCheck { limiters, limits: &route.limits, known: known.as_ref(), address, now: now.uptime };
        let names: Vec<_> = check.limiters().map(|limiter| &*limiter.limit.name).collect();
        explanation.step("limits", check.peek(), |()| names.join(", "))
    };
    walk.await;
    let snapshot = identifier.snapshot;
    if let Some(fault) = snapshot.records.mirror_fault() {
        explanation
            .notes
            .push(format!("The records may be out of date, since the store's mirror has a fault: {fault}."));
    }
    if let Some((verifier, text)) = snapshot.verifier.as_ref().zip(question.credential.as_ref())
        && let Some(at) = verifier.confirmed_at(&Digest::of(text))
    {
        explanation
            .notes
            .push(format!("The cloud last vouched for this key {} ago.", roughly(now.time.since(at))));
    }
    Ok(explanation)
}

fn who(Identity { caller, .. }: &Identity) -> String {
    let kind = if caller.is_api_key() { "key" } else { "token of" };
    let label = caller.label().map_or("nobody", |label| label);
    let tenant = caller.grant.tenant.as_deref().unwrap_or("none");
    format!(
        "{kind} {label}; tenant {tenant}; scopes [{}]; roles [{}]",
        caller.grant.scopes.join(" "),
        caller.grant.roles.join(" ")
    )
}

fn finding(check: &str, Facts { known, address, .. }: &Facts<'_>) -> String {
    match check {
        "validity" => {
            known.caller.expires_at.map_or("it does not expire".into(), |end| format!("until {end}"))
        }
        "address" => format!("from {address}"),
        "subscription" => known.tenant.as_ref().map(|tenant| tenant.status.to_string()).unwrap_or_default(),
        _ => String::new(),
    }
}
