//! WebSockets, which stay open only as long as their credential stays valid.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, poll_immediate, select};
use http::header::{CONNECTION, UPGRADE};
use http::request::Parts;
use http::{Method, Version};
use hyper::body::Body;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::context::RequestContext;
use super::recheck::Recheck;
use crate::net::headers::lists;
use crate::net::meter::Meter;
use crate::net::server::{Peer, RequestBody};

const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(500);
const BUFFER: usize = 8 * 1024;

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

    pub fn open(self, cloud: OnUpgrade, meter: Arc<Meter>, timeout: Duration) {
        let Self { client: Some(client), peer, recheck } = self else { return };
        tokio::spawn(async move {
            let Ok((client, cloud)) = tokio::try_join!(client, cloud) else { return };
            let mut client = TokioIo::new(client);
            let mut cloud = TokioIo::new(cloud);
            tokio::select! {
                _ = Patience { meter: &meter, timeout }.relay(&mut client, &mut cloud) => {}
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

/// A WebSocket may be quiet for ever. But once a side has closed or stopped reading, something must keep moving.
#[derive(Clone, Copy)]
struct Patience<'a> {
    /// Of the cloud's connection, through which both directions pass.
    meter: &'a Meter,
    timeout: Duration,
}

impl Patience<'_> {
    async fn relay(
        self,
        client: impl AsyncRead + AsyncWrite,
        cloud: impl AsyncRead + AsyncWrite,
    ) -> Option<()> {
        let (from_client, to_client) = tokio::io::split(client);
        let (from_cloud, to_cloud) = tokio::io::split(cloud);
        let up = pin!(self.copy(from_client, to_cloud));
        let down = pin!(self.copy(from_cloud, to_client));
        match select(up, down).await {
            Either::Left((closed, down)) => self.wait(closed.map(|()| down)?).await?,
            Either::Right((closed, up)) => self.wait(closed.map(|()| up)?).await?,
        }
    }

    /// `None` unless it ends with a clean close.
    async fn copy(self, mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> Option<()> {
        let mut buffer = vec![0; BUFFER];
        loop {
            let count = from.read(&mut buffer).await.ok()?;
            if count == 0 {
                return self.wait(to.shutdown()).await?.ok();
            }
            self.wait(to.write_all(&buffer[..count])).await?.ok()?;
            self.wait(to.flush()).await?.ok()?;
        }
    }

    /// `None` if a whole timeout passes in which nothing moves.
    async fn wait<T>(self, step: impl Future<Output = T>) -> Option<T> {
        let mut step = pin!(step);
        if let Some(outcome) = poll_immediate(step.as_mut()).await {
            return Some(outcome);
        }
        let moved = || self.meter.delivered() + self.meter.received();
        loop {
            let before = moved();
            match tokio::time::timeout(self.timeout, step.as_mut()).await {
                Ok(outcome) => return Some(outcome),
                Err(_) if moved() == before => return None,
                Err(_) => {}
            }
        }
    }
}
