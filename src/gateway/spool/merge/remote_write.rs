//! `merge = "remote_write"`: Prometheus's remote write 1. Version 2 has a table of symbols in each request, and never joins.

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use prost::Message;

use super::{Items, MAX_MEMBER};
use crate::gateway::spool::request::QueuedRequest;

#[derive(Message)]
struct WriteRequest {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    series: Vec<Bytes>,
    #[prost(bytes = "bytes", repeated, tag = "3")]
    metadata: Vec<Bytes>,
}

pub(super) fn decode(QueuedRequest { headers, body, .. }: &QueuedRequest) -> Option<Bytes> {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let is_version_1 = !text(CONTENT_TYPE.as_str()).is_some_and(|kind| kind.contains("write.v2"))
        && !text("x-prometheus-remote-write-version").is_some_and(|version| version.starts_with('2'));
    let is_snappy =
        text(CONTENT_ENCODING.as_str()).is_none_or(|coding| coding.eq_ignore_ascii_case("snappy"));
    if !is_version_1 || !is_snappy || snap::raw::decompress_len(body).ok()? > MAX_MEMBER {
        return None;
    }
    snap::raw::Decoder::new().decompress_vec(body).ok().map(Bytes::from)
}

pub(super) fn encode(body: &[u8]) -> Option<Vec<u8>> {
    snap::raw::Encoder::new().compress_vec(body).ok()
}

pub(super) fn items(body: Bytes) -> Option<Items> {
    let write = WriteRequest::decode(body.clone()).ok().filter(|write| write.encoded_len() == body.len())?;
    Items::whole(body, write.series.len() + write.metadata.len())
}
