//! What an answer to an acknowledged request means. No I/O.
//!
//! The agent never sees this answer, and any balancer or firewall on the way may have written it.

mod rejects;

use std::borrow::Cow;
use std::io::Read;
use std::time::Duration;

use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http::header::{CONTENT_ENCODING, DATE, RETRY_AFTER};
use http::{HeaderMap, HeaderName, StatusCode};

use super::request::QueuedRequest;
use crate::base::clock::Time;
use crate::net::{grpc, web_page};

/// How much of an answer is read.
pub const MAX_READ: usize = 256 * 1024;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Verdict {
    Delivered,
    /// The cloud took it, and says that it rejected some or all of what it holds.
    Rejects,
    /// The request's own fault, such as 400.
    Refused,
    /// It may be the cloud's word on this request, or anybody's on everything, such as 404.
    Ambiguous,
    /// A web page with a status of success, which proves nothing.
    Page,
    /// Probably stored, but there is no telling.
    Unreadable,
    /// 500, which may be due to the request.
    ServerError,
    Throttled,
    /// The cloud or the way to it is down, or it gave no answer.
    Outage,
    /// Any other failure that passes, such as 402.
    Deferred,
    Unreachable,
    /// It cannot be read back from the disk.
    Damaged,
    #[default]
    NotTried,
}

pub struct Answer<'a> {
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    pub trailers: Option<&'a HeaderMap>,
    /// As much as was read, and whether that is all.
    pub body: &'a [u8],
    pub is_whole: bool,
}

/// What the config says of this cloud's answers.
#[derive(Clone, Copy, Default)]
pub struct Rules<'a> {
    pub accept_html: bool,
    pub queue_statuses: &'a [u16],
}

#[derive(Debug, Default)]
pub struct Meaning {
    pub verdict: Verdict,
    pub why: String,
    pub retry_after: Option<Duration>,
    pub blames_credential: bool,
}

impl<'a> Answer<'a> {
    pub fn meaning(&self, request: &QueuedRequest, rules: Rules<'_>, now: Time) -> Meaning {
        if let Some(status) = self.grpc_status() {
            return self.of_grpc(request, &status);
        }
        let (verdict, remark) = match self.status.as_u16() {
            200..300 => self.of_success(request, rules),
            _ if is_outage(self.status, self.headers, rules.queue_statuses) => (Verdict::Outage, ""),
            429 => (Verdict::Throttled, ""),
            500 => (Verdict::ServerError, ""),
            402 | 408 | 425 | 501.. => (Verdict::Deferred, ""),
            400 | 406 | 409 | 411..=417 | 422..=424 | 428 | 431 => (Verdict::Refused, ""),
            _ => (Verdict::Ambiguous, ""),
        };
        let why = format!("the cloud answered {}{remark}", status_text(self.status));
        Meaning {
            verdict,
            why,
            retry_after: retry_after(self.headers, now),
            blames_credential: matches!(self.status.as_u16(), 401 | 403),
        }
    }

    /// An OK under an HTTP error proves nothing, so the HTTP status counts then.
    pub fn grpc_status(&self) -> Option<grpc::Status> {
        let status = self.trailers.and_then(grpc::Status::find).or_else(|| grpc::Status::find(self.headers));
        status.filter(|status| status.code != "OK" || self.status.is_success())
    }

    /// The body without its content coding, as far as it goes. `None` for a coding that is not known.
    pub fn decoded(&self) -> Option<Cow<'a, [u8]>> {
        decode(self.body, self.headers, CONTENT_ENCODING)
    }

    fn of_success(&self, request: &QueuedRequest, rules: Rules<'_>) -> (Verdict, &'static str) {
        const UNREADABLE: (Verdict, &str) = (Verdict::Unreadable, ", but the answer cannot be read");
        let is_multi_status = self.status == StatusCode::MULTI_STATUS;
        let Some(body) = self.decoded() else {
            return if is_multi_status { UNREADABLE } else { (Verdict::Delivered, "") };
        };
        if rejects::are_reported(&body, self.headers, request) {
            (Verdict::Rejects, ", with rejects")
        } else if web_page::is_page(&body) && !rules.accept_html {
            (
                Verdict::Page,
                " with a web page, which is no proof of delivery (if this cloud always answers so, set `accept_html = true` under [spool])",
            )
        } else if is_multi_status && body.len() >= MAX_READ {
            (Verdict::Rejects, ", at such length that it may report rejects")
        } else if !self.is_whole && (is_multi_status || grpc::is_grpc(self.headers))
            || is_multi_status && rejects::is_broken_json(&body)
        {
            UNREADABLE
        } else {
            (Verdict::Delivered, "")
        }
    }

    /// The codes that may be retried are OTLP's.
    fn of_grpc(&self, request: &QueuedRequest, status: &grpc::Status) -> Meaning {
        let verdict = match status.code {
            "OK" if self.grpc_message().is_some_and(|message| rejects::in_otlp(&message, request)) => {
                Verdict::Rejects
            }
            "OK" => Verdict::Delivered,
            "UNAVAILABLE" | "DEADLINE_EXCEEDED" => Verdict::Outage,
            "CANCELLED" | "ABORTED" | "OUT_OF_RANGE" | "DATA_LOSS" => Verdict::Deferred,
            "RESOURCE_EXHAUSTED" if status.retry_delay.is_some() => Verdict::Throttled,
            "UNIMPLEMENTED" | "UNAUTHENTICATED" | "PERMISSION_DENIED" => Verdict::Ambiguous,
            _ => Verdict::Refused,
        };
        let remark = if verdict == Verdict::Rejects { ", with rejects" } else { "" };
        let why = format!("the cloud answered gRPC {}{remark}", status.code);
        Meaning {
            verdict,
            why,
            retry_after: status.retry_delay.map(|delay| delay.min(MAX_RETRY_AFTER)),
            blames_credential: matches!(status.code, "UNAUTHENTICATED" | "PERMISSION_DENIED"),
        }
    }

    fn grpc_message(&self) -> Option<Cow<'_, [u8]>> {
        let first = grpc::first_message(self.body)?;
        if first.is_compressed {
            return decode(first.message, self.headers, HeaderName::from_static("grpc-encoding"));
        }
        Some(first.message.into())
    }
}

/// Whether an intermediary says that the origin is down. 520 to 530 are CDNs' words for that, 511 is
/// a captive portal's, and `Proxy-Status` is RFC 9209's.
pub fn is_outage(status: StatusCode, headers: &HeaderMap, queue_statuses: &[u16]) -> bool {
    let names_an_error = || {
        headers.get_all("proxy-status").iter().any(|hop| hop.to_str().is_ok_and(|hop| hop.contains("error=")))
    };
    matches!(status.as_u16(), 502..=504 | 511 | 520..=530 | 598 | 599)
        || queue_statuses.contains(&status.as_u16())
        || status.is_server_error() && names_an_error()
}

fn status_text(status: StatusCode) -> String {
    format!("{} {}", status.as_str(), status.canonical_reason().unwrap_or_default()).trim_end().into()
}

fn decode<'a>(bytes: &'a [u8], headers: &HeaderMap, coding: HeaderName) -> Option<Cow<'a, [u8]>> {
    let decoder: Box<dyn Read> =
        match headers.get(coding).map(|coding| coding.as_bytes().to_ascii_lowercase()).as_deref() {
            Some(b"gzip" | b"x-gzip") => Box::new(MultiGzDecoder::new(bytes)),
            Some(b"deflate") => Box::new(ZlibDecoder::new(bytes)),
            Some(b"br" | b"zstd" | b"compress") => return None,
            _ => return Some(bytes.into()),
        };
    let mut decoded = Vec::new();
    let outcome = decoder.take(MAX_READ as u64).read_to_end(&mut decoded);
    (outcome.is_ok() || !decoded.is_empty()).then(|| decoded.into())
}

/// A date is read against the answer's own, since this box's clock may be wrong.
fn retry_after(headers: &HeaderMap, now: Time) -> Option<Duration> {
    let date = |name| {
        Some(Time::from(jiff::fmt::rfc2822::parse(headers.get(name)?.to_str().ok()?).ok()?.timestamp()))
    };
    let wait = match headers.get(RETRY_AFTER)?.to_str().ok()?.trim().parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds.min(1e9)).ok()?,
        Err(_) => date(RETRY_AFTER)?.since(date(DATE).unwrap_or(now)),
    };
    Some(wait.min(MAX_RETRY_AFTER))
}

#[cfg(test)]
mod tests;
