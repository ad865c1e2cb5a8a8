//! `merge = "otlp"`: OpenTelemetry's protobuf. Each signal's request is one list, so messages join end to end.

use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use prost::Message;

use super::Items;

const PROTOBUF: [&str; 4] =
    ["application/x-protobuf", "application/protobuf", "application/grpc", "application/grpc+proto"];

#[derive(Message)]
struct Export {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    resources: Vec<Bytes>,
}

pub(super) fn items(body: Bytes, headers: &HeaderMap) -> Option<Items> {
    let kind = headers.get(CONTENT_TYPE)?.to_str().ok()?.split(';').next()?.trim();
    PROTOBUF.iter().find(|known| known.eq_ignore_ascii_case(kind))?;
    // Any other field, such as the dictionary of profiles, would belong to one member alone.
    let export = Export::decode(body.clone()).ok().filter(|export| export.encoded_len() == body.len())?;
    Items::whole(body, export.resources.len())
}
