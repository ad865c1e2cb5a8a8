//! Attempts at requests on routes that spool, live or from the queue.

use std::sync::Arc;
use std::time::Duration;

use http::Response;
use http::header::{ACCEPT_ENCODING, HeaderMap, HeaderValue};
use http_body_util::BodyExt;
use tokio::sync::mpsc::UnboundedReceiver;

use super::Delivery;
use super::outcome::Outcome;
use super::request::QueuedRequest;
use crate::gateway::upstream::dial::Purpose;
use crate::gateway::upstream::exchange::{self, Download, Outbound};
use crate::gateway::upstream::failure::Failure;
use crate::gateway::upstream::pool::{Pool, Pools};
use crate::gateway::upstream::upload::Upload;
use crate::gateway::upstream::{Upstream, headers};

const MAX_KEPT: usize = 256 * 1024;

pub type Sent = Result<Response<Download>, Failure>;

pub async fn attempt(pool: Arc<Pool>, request: Arc<QueuedRequest>) -> Sent {
    let upstream = pool.upstream.clone();
    let write_headers = |out: &mut HeaderMap| {
        // Only `Host` can be there already, and it goes first.
        match out.is_empty() {
            true => *out = request.headers.clone(),
            false => request.headers.iter().for_each(|(name, value)| _ = out.append(name, value.clone())),
        }
        if !request.is_public && !request.forwards_credential {
            headers::replace_credential(out, &upstream.config);
        }
    };
    let outbound =
        Outbound { method: &request.method, target: &request.target, write_headers: &write_headers };
    exchange::send(pool, &outbound, Upload::from_memory(request.body.clone())).await
}

pub fn purpose(request: &QueuedRequest) -> Purpose {
    Purpose { anonymous: request.is_public, upgrade: false }
}

/// Why this counts as an outage, if it does.
pub fn outage(sent: &Sent, queue_statuses: &[u16]) -> Option<String> {
    match sent {
        Ok(answer) => queue_statuses
            .contains(&answer.status().as_u16())
            .then(|| format!("it answered {}", answer.status())),
        Err(failure) => Some(failure.cause()),
    }
}

/// Tells the upstream's breaker how an attempt went.
pub fn note(upstream: &Upstream, outage: Option<&str>, could_not_connect: bool) {
    match outage {
        None if upstream.link.succeeded() => {
            tracing::info!("the link to {} is up again", upstream.config.url)
        }
        Some(cause) if upstream.link.failed(cause, could_not_connect) => {
            tracing::warn!("the link to {} is down: {cause}", upstream.config.url)
        }
        _ => {}
    }
}

/// What an attempt at an acknowledged request comes to. Its bad answers do not count against the
/// link, or requests that always fail could take it down for everyone.
pub async fn outcome(upstream: &Upstream, sent: Sent, queue_statuses: &[u16]) -> Outcome {
    let outage = outage(&sent, queue_statuses);
    let could_not_connect = matches!(sent, Err(Failure::Unreachable(_)));
    if outage.is_none() || could_not_connect {
        note(upstream, outage.as_deref(), could_not_connect);
    }
    let (head, mut body) = match sent {
        Ok(answer) => answer.into_parts(),
        Err(_) if could_not_connect => return Outcome::NotTried,
        Err(failure) => return Outcome::outage(failure.cause()),
    };
    let mut kept = Vec::new();
    let read = async {
        while let Some(frame) = body.frame().await.filter(|_| kept.len() < MAX_KEPT) {
            kept.extend(frame.ok()?.into_data().unwrap_or_default());
        }
        Some(())
    };
    if !matches!(tokio::time::timeout(upstream.config.timeout, read).await, Ok(Some(())))
        && head.status == 207
    {
        return Outcome::outage("the cloud's answer was cut off".into());
    }
    let is_whole = kept.len() < MAX_KEPT;
    Outcome::of_answer(
        head.status,
        &head.headers,
        (kept, is_whole),
        outage.is_some(),
        upstream.config.dialer.clock.now(),
    )
}

/// Delivers what the spool hands out, on connections of its own, so that live requests never wait behind the backlog.
pub async fn deliver(mut deliveries: UnboundedReceiver<Delivery>) {
    let mut pools = Pools::default();
    let mut sweep = tokio::time::interval(Duration::from_secs(5));
    loop {
        let Delivery { upstream, mut request, lease, is_probe, queue_statuses } = tokio::select! {
            Some(delivery) = deliveries.recv() => delivery,
            _ = sweep.tick() => {
                pools.sweep();
                continue;
            }
        };
        if is_probe {
            pools = Pools::default();
        }
        // The answer is now the gateway's to read.
        if let Some(codings) = request.headers.get_mut(ACCEPT_ENCODING) {
            *codings = HeaderValue::from_static("identity");
        }
        let pool = pools.get(&upstream, purpose(&request));
        tokio::spawn(async move {
            let sent = attempt(pool, request.into()).await;
            lease.settle(outcome(&upstream, sent, &queue_statuses).await);
        });
    }
}
