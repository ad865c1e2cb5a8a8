//! Judging a caller again whenever its verdict may have changed, for as long as its WebSocket or stream stays open.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{Method, Uri};
use tokio::time::Instant;

use super::context::RequestContext;
use crate::auth::identity::credential::Credential;
use crate::auth::policy::verdict::{self, Facts};
use crate::base::refusal::Refusal;
use crate::gateway::state::Gateway;

/// However often the records change, a stream is judged no more often than this.
const SHORTEST_GAP: Duration = Duration::from_millis(500);
/// For what nothing announces, such as a jump of the clock.
const LONGEST_GAP: Duration = Duration::from_secs(5);

pub struct Recheck {
    gateway: Arc<Gateway>,
    address: IpAddr,
    method: Method,
    uri: Uri,
    credential: Option<Credential<'static>>,
}

impl Recheck {
    pub(super) fn new(context: &RequestContext<'_>, head: &Parts) -> Self {
        let credential = context.config.credentials.find(&head.headers, head.uri.query(), usize::MAX);
        Self {
            gateway: context.gateway.clone(),
            address: context.address,
            method: head.method.clone(),
            uri: head.uri.clone(),
            credential: credential.ok().flatten().map(Credential::into_owned),
        }
    }

    /// Resolves once the request would be refused. `what` is what the log calls it.
    pub async fn until_refused(self, what: &'static str) -> Refusal {
        let mut changes = self.gateway.signals.verdicts.subscribe();
        // Something may have changed since the request was let in.
        let mut due = Instant::now();
        loop {
            tokio::time::sleep(SHORTEST_GAP).await;
            let _ = tokio::time::timeout_at(due, changes.changed()).await;
            match Box::pin(self.judge()).await {
                Ok(holds_for) => due = Instant::now() + holds_for,
                Err(refusal) => {
                    tracing::info!(code = refusal.code(), address = %self.address, "closed {what}");
                    return refusal;
                }
            }
        }
    }

    /// Under the config and the records of the moment. Returns how long the verdict holds if neither changes.
    async fn judge(&self) -> Result<Duration, Refusal> {
        let snapshot = self.gateway.snapshot.load_full();
        let now = self.gateway.clock.moment();
        let route = snapshot.config.routes.select(self.uri.path(), self.uri.query(), &self.method)?;
        if route.is_public() {
            return Ok(LONGEST_GAP);
        }
        let credential = self.credential.as_ref().ok_or_else(|| snapshot.config.credentials.missing())?;
        let identifier = self.gateway.identifier(&snapshot, self.address, now);
        let known = identifier.identify(credential, route, None).await?;
        verdict::judge(&Facts {
            access: &route.access,
            known: &known,
            query: self.uri.query(),
            address: self.address,
            now: now.time,
        })?;
        let until_deadlines = known.deadlines().filter(|end| now.time < *end).map(|end| end.since(now.time));
        // An issuer's answer lapses some time within `cache_for`.
        let until_asked = snapshot.issuers.cache_for(&known.caller).map(|length| length / 4);
        Ok(until_deadlines.chain(until_asked).fold(LONGEST_GAP, Duration::min))
    }
}
