//! Reading a body into memory, for a route that spools.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body;

use crate::base::refusal::Refusal;
use crate::net::grpc;
use crate::net::server::RequestBody;
use crate::net::server::memory::{Bounds, Reservation};

/// A unary call sends its one message at once, and ends with it.
const UNARY_PAUSE: Duration = Duration::from_millis(500);

pub enum Intake {
    Whole(Bytes),
    /// A gRPC call that streams: what has been read of it, and the rest.
    Streaming(Vec<u8>, RequestBody),
}

pub async fn read_whole(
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
pub async fn read_call(
    mut body: RequestBody,
    reservation: &mut Reservation,
    bounds: Bounds,
) -> Result<Intake, Refusal> {
    let mut read = Vec::new();
    loop {
        let first = grpc::first_message(&read);
        let is_in_mid_message = first.is_none() && !read.is_empty();
        let next = if first.is_some_and(|first| !first.rest.is_empty()) {
            return Ok(Intake::Streaming(read, body));
        } else if is_in_mid_message {
            body.frame().await
        } else {
            let Ok(next) = tokio::time::timeout(UNARY_PAUSE, body.frame()).await else {
                return Ok(Intake::Streaming(read, body));
            };
            next
        };
        let Some(frame) = next.transpose()? else {
            return Ok(if is_in_mid_message || read.is_empty() {
                Intake::Streaming(read, body)
            } else {
                Intake::Whole(read.into())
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
