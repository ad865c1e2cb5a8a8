//! The little of gRPC that a gateway needs: telling its calls, their messages and their status.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName};
use prost::Message;

pub const STATUS: HeaderName = HeaderName::from_static("grpc-status");
pub const TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");
/// A message with no fields, which is valid for every type.
pub const EMPTY_MESSAGE: &[u8] = &[0; PREFIX];
/// A flag for compression, and four bytes of length.
const PREFIX: usize = 5;

/// gRPC-Web is another protocol, with its status in the body.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    let rest = headers.get(CONTENT_TYPE).and_then(|kind| kind.as_bytes().strip_prefix(b"application/grpc"));
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

pub struct Framed<'a> {
    pub is_compressed: bool,
    pub message: &'a [u8],
    pub rest: &'a [u8],
}

/// The first message of a body, if all of it is there.
pub fn first_message(body: &[u8]) -> Option<Framed<'_>> {
    let (&[flag, length @ ..], body) = body.split_first_chunk::<PREFIX>()?;
    let (message, rest) = body.split_at_checked(u32::from_be_bytes(length) as usize)?;
    Some(Framed { is_compressed: flag != 0, message, rest })
}

/// The names of the status codes, by number.
const CODES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];

/// How a call ended.
pub struct Status {
    /// Such as `UNAVAILABLE`.
    pub code: &'static str,
    pub message: String,
    /// Present where the server says that the call may be tried again.
    pub retry_delay: Option<Duration>,
}

impl Status {
    /// From an answer's trailers, or from the headers of one that has nothing else.
    pub fn find(fields: &HeaderMap) -> Option<Self> {
        let number = fields.get(STATUS)?.to_str().ok().and_then(|number| number.parse::<usize>().ok());
        let message =
            fields.get("grpc-message").map(|text| percent_encoding::percent_decode(text.as_bytes()));
        Some(Self {
            code: number.and_then(|number| CODES.get(number)).unwrap_or(&"UNKNOWN"),
            message: message.map(|text| text.decode_utf8_lossy().into()).unwrap_or_default(),
            retry_delay: retry_delay(fields),
        })
    }
}

fn retry_delay(fields: &HeaderMap) -> Option<Duration> {
    let encoded = fields.get("grpc-status-details-bin")?.to_str().ok()?.trim_end_matches('=');
    let status = RpcStatus::decode(&*STANDARD_NO_PAD.decode(encoded).ok()?).ok()?;
    let detail = status.details.iter().find(|detail| detail.type_url.ends_with("/google.rpc.RetryInfo"))?;
    let delay = RetryInfo::decode(&*detail.value).ok()?.retry_delay.unwrap_or_default();
    Some(Duration::from_secs(delay.seconds).saturating_add(Duration::from_nanos(delay.nanos.into())))
}

#[derive(Message)]
struct RpcStatus {
    #[prost(message, repeated, tag = "3")]
    details: Vec<Any>,
}

#[derive(Message)]
struct Any {
    #[prost(string, tag = "1")]
    type_url: String,
    #[prost(bytes = "vec", tag = "2")]
    value: Vec<u8>,
}

#[derive(Message)]
struct RetryInfo {
    #[prost(message, optional, tag = "1")]
    retry_delay: Option<Delay>,
}

#[derive(Message)]
struct Delay {
    #[prost(uint64, tag = "1")]
    seconds: u64,
    #[prost(uint32, tag = "2")]
    nanos: u32,
}
