//! WebSockets, which stay open only as long as their credential stays valid.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONNECTION, UPGRADE};
use http::request::Parts;
use http::{Method, Version};
use hyper::body::Body;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncWriteExt, copy_bidirectional};

use super::{Shared, Visit, admit, headers};
use crate::net::{Peer, RequestBody};
use crate::policy::refusal::Refusal;
use crate::secret::Digest;

const RECHECK: Duration = Duration::from_millis(500);

/// No other protocol passes: a tunnel of HTTP would get around every route.
pub fn requested(head: &Parts, body: &RequestBody) -> bool {
    head.method == Method::GET
        && head.version == Version::HTTP_11
        && body.is_end_stream()
        && headers::lists(&head.headers, UPGRADE, "websocket")
        && headers::lists(&head.headers, CONNECTION, "upgrade")
}

pub struct Tunnel {
    client: Option<OnUpgrade>,
    shared: Arc<Shared>,
    peer: Arc<Peer>,
    address: IpAddr,
    path: String,
    credential: Option<Digest>,
}

impl Tunnel {
    pub(super) fn new(visit: &Visit<'_>, head: &mut Parts, credential: Option<Digest>) -> Box<Self> {
        let (shared, peer, path) = (visit.shared.clone(), visit.peer.clone(), head.uri.path().to_owned());
        Box::new(Self {
            client: head.extensions.remove(),
            shared,
            peer,
            address: visit.address,
            path,
            credential,
        })
    }

    pub fn open(mut self: Box<Self>, cloud: OnUpgrade) {
        let Some(client) = self.client.take() else { return };
        tokio::spawn(async move {
            let Ok((client, cloud)) = tokio::try_join!(client, cloud) else { return };
            let (mut client, mut cloud) = (TokioIo::new(client), TokioIo::new(cloud));
            tokio::select! {
                _ = copy_bidirectional(&mut client, &mut cloud) => {}
                () = self.peer.unwanted() => {}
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
            let (config, now) = (self.shared.config.load(), self.shared.clock.moment());
            if let Err(refusal) =
                admit::readmit(&config, &self.path, self.credential.as_ref(), self.address, now)
            {
                return refusal;
            }
        }
    }
}
