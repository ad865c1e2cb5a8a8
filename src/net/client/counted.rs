//! Requests whose bytes are counted. reqwest does not show its sockets, so TCP and TLS are estimated.

use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::Result;
use http::HeaderMap;

use crate::net::bytes::Purpose;

/// For each exchange and direction: two TCP packets, a TLS record, and what the client adds to a head.
const PER_EXCHANGE: usize = 170;
const HANDSHAKE_SENT: usize = 900;
const HANDSHAKE_RECEIVED: usize = 1000;

tokio::task_local! {
    static PURPOSE: Purpose;
}

pub async fn send_for(
    purpose: Purpose,
    request: reqwest::RequestBuilder,
    timeout: Duration,
) -> Result<reqwest::Response> {
    let (client, request) = request.build_split();
    let request = request.map_err(reqwest::Error::without_url)?;
    let body = request.body().and_then(reqwest::Body::as_bytes).map_or(0, <[u8]>::len);
    let size = request.url().as_str().len() + size_of_head(request.headers()) + body;
    let sending = super::send(reqwest::RequestBuilder::from_parts(client, request), timeout);
    let mut answer = PURPOSE.scope(purpose, sending).await?;
    purpose.sent(size + PER_EXCHANGE);
    purpose.received(size_of_head(answer.headers()) + PER_EXCHANGE);
    // For whoever reads the body.
    answer.extensions_mut().insert(purpose);
    Ok(answer)
}

fn size_of_head(headers: &HeaderMap) -> usize {
    headers.iter().map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len()).sum()
}

/// Counts each connection that the connector inside opens.
#[derive(Clone)]
pub(super) struct CountConnections<S>(pub S);

impl<S: tower_service::Service<R>, R> tower_service::Service<R> for CountConnections<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, target: R) -> S::Future {
        let _ = PURPOSE.try_with(|purpose| {
            purpose.sent(HANDSHAKE_SENT);
            purpose.received(HANDSHAKE_RECEIVED);
        });
        self.0.call(target)
    }
}
