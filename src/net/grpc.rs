//! The little of gRPC that a gateway needs: telling its calls, their messages and their status.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{CONTROLS, utf8_percent_encode};
use prost::Message;

use crate::base::refusal::Refusal;

pub const CONTENT: HeaderValue = HeaderValue::from_static("application/grpc");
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

/// How long the caller waits, if it says so.
pub fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let (unit, count) = headers.get(TIMEOUT)?.as_bytes().split_last()?;
    let unit = match unit {
        b'H' => Duration::from_secs(3600),
        b'M' => Duration::from_secs(60),
        b'S' => Duration::from_secs(1),
        b'm' => Duration::from_millis(1),
        b'u' => Duration::from_micros(1),
        b'n' => Duration::from_nanos(1),
        _ => return None,
    };
    Some(unit * str::from_utf8(count).ok()?.parse::<u32>().ok()?)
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

/// A body of this one message.
pub fn frame(message: &[u8], is_compressed: bool) -> Option<Vec<u8>> {
    Some([&[is_compressed.into()], &u32::try_from(message.len()).ok()?.to_be_bytes()[..], message].concat())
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

/// The code is one that clients retry exactly where they would retry the refusal's HTTP status.
pub fn write_refusal(fields: &mut HeaderMap, refusal: &Refusal) {
    let name = match refusal.status().as_u16() {
        401 => "UNAUTHENTICATED",
        402 => "FAILED_PRECONDITION",
        403 => "PERMISSION_DENIED",
        404 | 405 => "UNIMPLEMENTED",
        429 => "RESOURCE_EXHAUSTED",
        408 | 500.. => "UNAVAILABLE",
        _ => "INVALID_ARGUMENT",
    };
    let code = CODES.iter().position(|own| *own == name).unwrap_or(2);
    let message = format!("{}: {refusal}", refusal.code());
    let mut set = |name: &'static str, value: String| {
        fields.extend(value.try_into().ok().map(|value| (HeaderName::from_static(name), value)))
    };
    set("grpc-status", code.to_string());
    set("grpc-message", utf8_percent_encode(&message, &const { CONTROLS.add(b'%') }).to_string());
    if let Some(seconds) = refusal.retry_after() {
        // Each of these three is the only one that some clients read.
        let info = RetryInfo { retry_delay: Some(Delay { seconds, nanos: 0 }) }.encode_to_vec();
        set("grpc-retry-pushback-ms", (seconds * 1000).to_string());
        set("google.rpc.retryinfo-bin", STANDARD_NO_PAD.encode(&info));
        let details = vec![Any { type_url: "type.googleapis.com/google.rpc.RetryInfo".into(), value: info }];
        let status = RpcStatus { code: code as i32, message, details };
        set("grpc-status-details-bin", STANDARD_NO_PAD.encode(status.encode_to_vec()));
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
    #[prost(int32, tag = "1")]
    code: i32,
    #[prost(string, tag = "2")]
    message: String,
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
