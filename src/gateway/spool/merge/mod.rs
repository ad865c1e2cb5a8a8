//! Joining the bodies of several requests into one. No I/O.
//!
//! A format only finds the items of one body. Codings, and the joining itself, are the same for all.

mod headers;
mod influx;
mod json;
mod lines;
mod otlp;
mod remote_write;

use std::io::{Read, Write};
use std::ops::Range;

use bytes::Bytes;
use flate2::Compression;
use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, HeaderValue};

pub use self::influx::Arrival;
use super::request::{IDEMPOTENCY_KEY, QueuedRequest};
use crate::gateway::config::spool::{Format, Joining};
use crate::net::grpc;

/// A body that is larger than this, before or after it is inflated, goes alone.
pub const MAX_MEMBER: usize = 1 << 20;
const GRPC_ENCODING: HeaderName = HeaderName::from_static("grpc-encoding");

/// A body without its coding, and where its items lie.
struct Items {
    body: Bytes,
    /// What is outside this must be equal in all that are joined.
    span: Range<usize>,
    count: usize,
}

/// A request that can be joined with others.
pub struct Member {
    request: QueuedRequest,
    items: Items,
    was_gzipped: bool,
    /// The format has added to its body, so it must be joined even if it is the only one.
    is_changed: bool,
}

impl Items {
    fn whole(body: Bytes, count: usize) -> Option<Self> {
        (count > 0).then(|| Self { span: 0..body.len(), body, count })
    }

    fn envelope(&self) -> (&[u8], &[u8]) {
        (&self.body[..self.span.start], &self.body[self.span.end..])
    }
}

impl Member {
    /// `None` if it must go alone.
    pub fn of(request: &QueuedRequest, arrival: Arrival<'_>, joining: &Joining) -> Option<Self> {
        if headers::pin_the_body(&request.headers, arrival.id) || request.body.len() > MAX_MEMBER {
            return None;
        }
        let (body, was_gzipped) = match joining.format {
            Format::RemoteWrite => (remote_write::decode(request)?, false),
            Format::Otlp if grpc::is_grpc(&request.headers) => unframe(request)?,
            _ if grpc::is_grpc(&request.headers) => return None,
            _ => decode(request.body.clone(), request.headers.get(CONTENT_ENCODING))?,
        };
        let length = body.len();
        let items = match joining.format {
            Format::Lines => lines::items(body),
            Format::Influx => influx::items(body, request.target.query(), arrival),
            Format::Json => json::items(body, &joining.at),
            Format::Otlp => otlp::items(body, &request.headers),
            Format::RemoteWrite => remote_write::items(body),
        }?;
        Some(Self { request: request.clone(), is_changed: items.body.len() != length, items, was_gzipped })
    }

    /// Only the first member's head is sent, and a group has thousands.
    pub fn without_its_head(mut self) -> Self {
        self.request.headers = HeaderMap::new();
        self
    }

    /// Its lines or elements.
    pub fn count(&self) -> usize {
        self.items.count
    }

    /// The most that it adds to a merged body, before compression, if it is the first or a later one.
    pub fn size(&self, is_first: bool) -> usize {
        if is_first { self.items.body.len() } else { self.items.span.len() + 1 }
    }

    pub fn is_like(&self, other: &Self) -> bool {
        let (own, others) = (&self.request, &other.request);
        (&own.method, &own.target, own.is_anonymous, own.forwards_credential, &own.places)
            == (
                &others.method,
                &others.target,
                others.is_anonymous,
                others.forwards_credential,
                &others.places,
            )
            && self.items.envelope() == other.items.envelope()
            && headers::agree(&own.headers, &others.headers)
    }
}

/// The members are alike. The same members always give the same bytes.
pub fn join(members: &[Member], format: Format, idempotency_key: &str) -> Option<QueuedRequest> {
    let first = members.first()?;
    let mut request = first.request.clone();
    if members.len() == 1 && !first.is_changed {
        return Some(request);
    }
    let (before, after) = first.items.envelope();
    let mut body = before.to_vec();
    for Items { body: own, span, .. } in members.iter().map(|member| &member.items) {
        match format {
            _ if body.len() == before.len() || span.is_empty() => {}
            Format::Lines | Format::Influx if !body.ends_with(b"\n") => body.push(b'\n'),
            Format::Json => body.push(b','),
            _ => {}
        }
        body.extend_from_slice(&own[span.clone()]);
    }
    body.extend_from_slice(after);
    let headers = &mut request.headers;
    let is_gzipped = members.iter().any(|member| member.was_gzipped);
    if is_gzipped {
        body = gzip(&body)?;
        let coding = if grpc::is_grpc(headers) { GRPC_ENCODING } else { CONTENT_ENCODING };
        headers.insert(coding, HeaderValue::from_static("gzip"));
    }
    if format == Format::RemoteWrite {
        body = remote_write::encode(&body)?;
    } else if grpc::is_grpc(headers) {
        body = grpc::frame(&body, is_gzipped)?;
    }
    if headers.contains_key(CONTENT_LENGTH) {
        headers.insert(CONTENT_LENGTH, body.len().into());
    }
    headers.insert(IDEMPOTENCY_KEY, idempotency_key.try_into().ok()?);
    Some(QueuedRequest { body: body.into(), ..request })
}

/// The body, and whether it was gzipped.
fn decode(body: Bytes, coding: Option<&HeaderValue>) -> Option<(Bytes, bool)> {
    match coding.map(|coding| coding.as_bytes().to_ascii_lowercase()).as_deref() {
        None | Some(b"identity") => Some((body, false)),
        Some(b"gzip" | b"x-gzip") => {
            let mut inflated = Vec::new();
            MultiGzDecoder::new(&*body).take(MAX_MEMBER as u64 + 1).read_to_end(&mut inflated).ok()?;
            (inflated.len() <= MAX_MEMBER).then(|| (inflated.into(), true))
        }
        Some(_) => None,
    }
}

fn unframe(request: &QueuedRequest) -> Option<(Bytes, bool)> {
    let only = grpc::first_message(&request.body).filter(|first| first.rest.is_empty())?;
    let coding = if only.is_compressed { Some(request.headers.get(GRPC_ENCODING)?) } else { None };
    decode(request.body.slice_ref(only.message), coding)
}

fn gzip(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).ok()?;
    encoder.finish().ok()
}

#[cfg(test)]
mod tests;
