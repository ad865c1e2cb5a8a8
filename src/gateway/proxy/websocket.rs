//! WebSockets, which stay open only as long as their credential stays valid.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONNECTION, UPGRADE};
use http::request::Parts;
use http::{Method, Uri, Version};
use hyper::body::Body;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncWriteExt, copy_bidirectional};

use super::context::RequestContext;
use crate::auth::identity::credential::{self, Credential};
use crate::auth::policy::verdict::{self, Facts};
use crate::base::refusal::Refusal;
use crate::gateway::state::Gateway;
use crate::net::headers::lists;
use crate::net::server::{Peer, RequestBody};

const RECHECK: Duration = Duration::from_millis(500);

/// No other protocol passes: a tunnel of HTTP would get around every route.
pub fn requested(head: &Parts, body: &RequestBody) -> bool {
    head.method == Method::GET
        && head.version == Version::HTTP_11
        && body.is_end_stream()
        && lists(&head.headers, UPGRADE, "websocket")
        && lists(&head.headers, CONNECTION, "upgrade")
}

pub struct Tunnel {
    client: Option<OnUpgrade>,
    gateway: Arc<Gateway>,
    peer: Arc<Peer>,
    address: IpAddr,
    uri: Uri,
    /// Its text, and whether it came as a Bearer.
    credential: Option<(Vec<u8>, bool)>,
}

impl Tunnel {
    pub(super) fn new(context: &RequestContext<'_>, head: &mut Parts) -> Box<Self> {
        let credential = credential::find(&head.headers, usize::MAX)
            .ok()
            .flatten()
            .map(|found| (found.text.to_vec(), found.is_bearer));
        let gateway = context.gateway.clone();
        let peer = context.peer.clone();
        let uri = head.uri.clone();
        Box::new(Self {
            client: head.extensions.remove(),
            gateway,
            peer,
            address: context.address,
            uri,
            credential,
        })
    }

    pub fn open(mut self: Box<Self>, cloud: OnUpgrade) {
        let Some(client) = self.client.take() else { return };
        tokio::spawn(async move {
            let Ok((client, cloud)) = tokio::try_join!(client, cloud) else { return };
            let mut client = TokioIo::new(client);
            let mut cloud = TokioIo::new(cloud);
            tokio::select! {
                _ = copy_bidirectional(&mut client, &mut cloud) => {}
                () = self.peer.closing() => {}
                refusal = self.lapsed() => tracing::info!(code = refusal.code(), address = %self.address, "closed a WebSocket"),
            }
            let _ =
                tokio::time::timeout(RECHECK, async { tokio::join!(client.shutdown(), cloud.shutdown()) })
                    .await;
        });
    }

    async fn lapsed(&self) -> Refusal {
        loop {
            tokio::time::sleep(RECHECK).await;
            if let Err(refusal) = self.judge_again().await {
                return refusal;
            }
        }
    }

    /// Under the config and the records of the moment.
    async fn judge_again(&self) -> Result<(), Refusal> {
        let snapshot = self.gateway.snapshot.load_full();
        let now = self.gateway.clock.moment();
        let route = snapshot.config.routes.select(self.uri.path(), &Method::GET)?;
        if route.is_public() {
            return Ok(());
        }
        let (text, is_bearer) = self.credential.as_ref().ok_or(Refusal::MissingCredential)?;
        let known = self
            .gateway
            .identifier(&snapshot, self.address, now)
            .identify(&Credential::new(text, *is_bearer), &route.access)
            .await?;
        verdict::judge(&Facts {
            access: &route.access,
            known: &known,
            query: self.uri.query(),
            address: self.address,
            now: now.time,
        })
    }
}
