//! Sending bodies gzipped, and plain again where the cloud turns out not to take that.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::Upstream;
use super::download::Download;
use super::exchange::{self, Outbound, Sent};
use super::gzip::Standing;
use super::pool::Pool;
use super::progress::Progress;
use super::upload::{Payload, SMALL};
use crate::gateway::config::upstream::Compress;
use crate::net::grpc;

/// Below this, gzip's own header and the one that announces it eat the gain.
const MIN_SIZE: u64 = 256;

/// What parsers say of gzip's first bytes, and what InfluxDB says once it has read the body.
const ABOUT_CODING: [&str; 8] =
    ["gzip", "compress", "encoding", "utf-8", "0x8b", r"\x1f", r"\u001f", "code 31"];
const PARTLY_STORED: &str = "partial write";

/// Headers that describe or sign the body as it is.
const TIED_TO_THE_BODY: [&str; 9] = [
    "content-encoding",
    "content-range",
    "content-md5",
    "content-digest",
    "repr-digest",
    "digest",
    "signature",
    "x-amz-content-sha256",
    "x-ms-content-sha256",
];

/// Whether a body of this size, under these headers, is to be compressed.
pub fn applies(upstream: &Upstream, headers: &HeaderMap, size: u64) -> bool {
    upstream.config.compress == Compress::Gzip
        && size >= MIN_SIZE
        && upstream.gzip.refusal().is_none()
        && !grpc::is_grpc(headers)
        && !TIED_TO_THE_BODY.iter().any(|name| headers.contains_key(*name))
}

/// What decides whether a failure may be due to the compression.
#[derive(Clone, Copy)]
pub struct Trial {
    pub route: u64,
    pub has_failed_before: bool,
}

pub async fn send(
    pool: Arc<Pool>,
    head: &Outbound<'_>,
    body: Bytes,
    progress: &Progress,
    trial: Trial,
) -> Sent {
    let upstream = pool.upstream.clone();
    if upstream.gzip.standing(trial.route) == Standing::InDoubt {
        let plain = exchange::send(pool, head, Payload::Whole(body), progress).await?;
        if plain.status().is_success() {
            upstream.gzip.set_standing(trial.route, Standing::Untried);
        }
        return Ok(plain);
    }
    let Some(packed) = gzip(body.clone()).await else {
        return exchange::send(pool, head, Payload::Whole(body), progress).await;
    };
    let length = packed.len();
    let write_headers = |out: &mut HeaderMap| {
        (head.write_headers)(out);
        out.insert(CONTENT_ENCODING, const { HeaderValue::from_static("gzip") });
        out.insert(CONTENT_LENGTH, length.into());
    };
    let packed_head = Outbound { write_headers: &write_headers, ..*head };
    let mut answer = exchange::send(pool.clone(), &packed_head, Payload::Whole(packed), progress).await?;
    let status = answer.status();
    if status.is_success() {
        upstream.gzip.set_standing(trial.route, Standing::Proven);
    }
    let is_proven = upstream.gzip.standing(trial.route) != Standing::Untried;
    if !may_be_about_gzip(status, is_proven && !trial.has_failed_before) {
        return Ok(answer);
    }
    // A cloud may store the good part of a batch and then answer so. That part must not be sent again.
    if matches!(status.as_u16(), 400 | 422) {
        let text = start_of(&mut answer).await;
        if text.contains(PARTLY_STORED) {
            return Ok(answer);
        } else if is_proven && !ABOUT_CODING.iter().any(|word| text.contains(word)) {
            upstream.gzip.set_standing(trial.route, Standing::InDoubt);
            return Ok(answer);
        }
    }
    drop(answer);
    if status == StatusCode::BAD_GATEWAY {
        progress.note_doubt();
    }
    let plain = exchange::send(pool, head, Payload::Whole(body), progress).await?;
    // Where gzip has worked, a 500 that passes on the next try proves nothing against it.
    let is_refusal = plain.status().is_success() && !(is_proven && status.is_server_error());
    if is_refusal && upstream.gzip.note_refusal(status) {
        tracing::warn!(
            "{} answered {status} to a compressed request and accepted it plain, so compression is off until the next reload; remove `compress` under [upstreams.{}]",
            upstream.config.url,
            upstream.config.name
        );
    }
    Ok(plain)
}

/// In lower case. It is still passed on whole.
async fn start_of(answer: &mut Response<Download>) -> String {
    let _ = tokio::time::timeout(Duration::from_secs(1), answer.body_mut().read_ahead(4096)).await;
    answer.body().ahead().map(|ahead| String::from_utf8_lossy(&ahead.data).to_lowercase()).unwrap_or_default()
}

/// Few servers answer 415 as they should. Most try to parse the bytes, and a firewall may block them.
fn may_be_about_gzip(status: StatusCode, is_trusted: bool) -> bool {
    match status.as_u16() {
        400 | 415 | 422 => true,
        403 | 406 | 411 | 412 | 500..=502 => !is_trusted,
        _ => false,
    }
}

/// `None` if it would save less than a tenth.
async fn gzip(body: Bytes) -> Option<Bytes> {
    let is_small = body.len() as u64 <= SMALL;
    let pack = move || {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(&body).ok()?;
        let packed = encoder.finish().ok()?;
        (packed.len() <= body.len() / 10 * 9).then(|| packed.into())
    };
    if is_small { pack() } else { tokio::task::spawn_blocking(pack).await.ok()? }
}
