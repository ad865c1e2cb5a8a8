//! WebSockets, which stay open only as long as their credential stays valid.

use std::sync::Arc;
use std::time::Duration;

use http::header::{CONNECTION, UPGRADE};
use http::request::Parts;
use http::{Method, Version};
use hyper::body::Body;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncWriteExt, copy_bidirectional};

use super::context::RequestContext;
use super::recheck::Recheck;
use crate::net::headers::lists;
use crate::net::server::{Peer, RequestBody};

const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(500);

/// No other protocol passes: a tunnel of HTTP would get around every route.
fn is_requested(head: &Parts, body: &RequestBody) -> bool {
    head.method == Method::GET
        && head.version == Version::HTTP_11
        && body.is_end_stream()
        && lists(&head.headers, UPGRADE, "websocket")
        && lists(&head.headers, CONNECTION, "upgrade")
}

pub struct Tunnel {
    client: Option<OnUpgrade>,
    peer: Arc<Peer>,
    recheck: Recheck,
}

impl Tunnel {
    pub(super) fn if_requested(
        context: &RequestContext<'_>,
        head: &mut Parts,
        body: &RequestBody,
    ) -> Option<Box<Self>> {
        if !is_requested(head, body) {
            return None;
        }
        Some(Box::new(Self {
            client: head.extensions.remove(),
            peer: context.peer.clone(),
            recheck: Recheck::new(context, head),
        }))
    }

    pub fn open(self, cloud: OnUpgrade) {
        let Self { client: Some(client), peer, recheck } = self else { return };
        tokio::spawn(async move {
            let Ok((client, cloud)) = tokio::try_join!(client, cloud) else { return };
            let mut client = TokioIo::new(client);
            let mut cloud = TokioIo::new(cloud);
            tokio::select! {
                _ = copy_bidirectional(&mut client, &mut cloud) => {}
                () = peer.closing() => {}
                _ = recheck.until_refused("a WebSocket") => {}
            }
            let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, async {
                tokio::join!(client.shutdown(), cloud.shutdown())
            })
            .await;
        });
    }
}
