//! Judging a caller again and again, for as long as its WebSocket or stream stays open.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{Method, Uri};

use super::context::RequestContext;
use crate::auth::identity::credential::Credential;
use crate::auth::policy::verdict::{self, Facts};
use crate::base::refusal::Refusal;
use crate::gateway::state::Gateway;

const INTERVAL: Duration = Duration::from_millis(500);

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
        loop {
            tokio::time::sleep(INTERVAL).await;
            if let Err(refusal) = Box::pin(self.judge()).await {
                tracing::info!(code = refusal.code(), address = %self.address, "closed {what}");
                return refusal;
            }
        }
    }

    /// Under the config and the records of the moment.
    async fn judge(&self) -> Result<(), Refusal> {
        let snapshot = self.gateway.snapshot.load_full();
        let now = self.gateway.clock.moment();
        let route = snapshot.config.routes.select(self.uri.path(), &self.method)?;
        if route.is_public() {
            return Ok(());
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
        })
    }
}
