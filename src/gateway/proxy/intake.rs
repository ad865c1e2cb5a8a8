//! How much of a request's body is read into memory before it is sent.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::request::Parts;
use http::{Method, Version};
use http_body_util::BodyExt;
use hyper::body::Body;

use super::admit::Admitted;
use super::context::RequestContext;
use crate::base::refusal::Refusal;
use crate::gateway::upstream::upload::Payload;
use crate::gateway::upstream::{Upstream, compress};
use crate::net::grpc;
use crate::net::server::RequestBody;
use crate::net::server::memory::{Bounds, Reservation};

/// A unary call sends its one message at once, and ends with it.
const UNARY_PAUSE: Duration = Duration::from_millis(500);

pub enum Intake {
    /// Whole and in memory, on a route that spools.
    ForTheSpool(Bytes),
    Live(Payload),
}

enum Call {
    Unary(Bytes),
    /// What has been read of it, and the rest.
    Streaming(Vec<u8>, RequestBody),
}

impl RequestContext<'_> {
    /// Reads as much of a body as is needed before it can be sent.
    pub(super) async fn take_in(
        &self,
        admitted: &mut Admitted<'_>,
        body: RequestBody,
    ) -> Result<Intake, Refusal> {
        let Admitted { route, upstream, head, tunnel, reservation, .. } = admitted;
        let bounds = self.config.client_limits.memory();
        let places = &self.config.credentials;
        let spools = route.spools && tunnel.is_none();
        Ok(if spools && grpc::is_grpc(&head.headers) {
            match Box::pin(read_call(body, reservation, bounds)).await? {
                Call::Unary(message) => Intake::ForTheSpool(message),
                Call::Streaming(start, rest) => {
                    Intake::Live(Payload::streamed(start, rest, reservation, bounds, places))
                }
            }
        } else if spools {
            if may_hide_a_body(head) {
                return Err(Refusal::BadRequest("A request with a body needs a Content-Length, or chunks."));
            }
            Intake::ForTheSpool(read_whole(body, reservation, bounds).await?)
        } else if is_worth_holding(upstream, head, &body, reservation, bounds) {
            Intake::Live(Payload::Whole(body.whole(|_| Ok(())).await?))
        } else {
            Intake::Live(Payload::from_client(body, reservation, bounds, places).await?)
        })
    }
}

/// HTTP takes such a request to have no body, but a device that sends one anyway would be acknowledged for nothing.
fn may_hide_a_body(Parts { method, version, headers, .. }: &Parts) -> bool {
    matches!(*method, Method::POST | Method::PUT | Method::PATCH)
        && *version < Version::HTTP_2
        && !headers.contains_key(CONTENT_LENGTH)
        && !headers.contains_key(TRANSFER_ENCODING)
        && (*version == Version::HTTP_10 || headers.contains_key(CONTENT_TYPE))
}

/// A large body is read whole to be compressed, if there is memory to spare. It may have to be sent again plain.
fn is_worth_holding(
    upstream: &Upstream,
    head: &Parts,
    body: &RequestBody,
    reservation: &mut Reservation,
    bounds: Bounds,
) -> bool {
    let size = body.size_hint().exact().unwrap_or(0);
    compress::applies(upstream, &head.headers, size)
        && reservation.try_grow(size.saturating_sub(reservation.bytes()), bounds)
}

async fn read_whole(
    body: RequestBody,
    reservation: &mut Reservation,
    bounds: Bounds,
) -> Result<Bytes, Refusal> {
    cover(reservation, body.size_hint().lower(), bounds)?;
    let mut read = 0;
    body.whole(|bytes| {
        read += bytes;
        cover(reservation, read, bounds)
    })
    .await
}

/// Nothing in a gRPC request says whether it is unary, so this goes by how it behaves.
async fn read_call(
    mut body: RequestBody,
    reservation: &mut Reservation,
    bounds: Bounds,
) -> Result<Call, Refusal> {
    let mut read = Vec::new();
    loop {
        let first = grpc::first_message(&read);
        let is_in_mid_message = first.is_none() && !read.is_empty();
        let next = if first.is_some_and(|first| !first.rest.is_empty()) {
            return Ok(Call::Streaming(read, body));
        } else if is_in_mid_message {
            body.frame().await
        } else {
            let Ok(next) = tokio::time::timeout(UNARY_PAUSE, body.frame()).await else {
                return Ok(Call::Streaming(read, body));
            };
            next
        };
        let Some(frame) = next.transpose()? else {
            return Ok(if is_in_mid_message || read.is_empty() {
                Call::Streaming(read, body)
            } else {
                Call::Unary(read.into())
            });
        };
        if let Some(piece) = frame.data_ref() {
            cover(reservation, (read.len() + piece.len()) as u64, bounds)?;
            read.extend_from_slice(piece);
        }
    }
}

fn cover(reservation: &mut Reservation, bytes: u64, bounds: Bounds) -> Result<(), Refusal> {
    match bytes.saturating_sub(reservation.bytes()) {
        0 => Ok(()),
        more => reservation.grow(more, bounds),
    }
}
