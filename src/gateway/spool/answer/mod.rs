//! What an answer to an acknowledged request means. No I/O.
//!
//! The agent never sees this answer, and any balancer or firewall on the way may have written it.

mod rejects;

use std::borrow::Cow;
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, DATE, RETRY_AFTER, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, StatusCode};

pub use self::rejects::{StoredItems, are_all_for_load};
use super::request::QueuedRequest;
use crate::base::clock::Time;
use crate::net::{grpc, web_page};

/// How much of an answer is read.
pub const MAX_READ: usize = 256 * 1024;
const OWN_CREDENTIAL: &str = " to the box's own credential (see `credential_file`)";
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
    /// Such as 500, which may be due to the request.
    ServerError,
    /// No answer, or a proxy's word that it got none, such as 502. The request may have crashed or hung its handler.
    Unanswered,
    Throttled,
    /// The cloud says that it is down, or refuses the box's own credential.
    Outage,
    /// Any other failure that blames no request, such as 402.
    Deferred,
    Unreachable,
    /// It cannot be read back from the disk.
    Damaged,
    #[default]
    NotTried,
}

/// All that the schedule needs to know of a verdict.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// The cloud has stored it, or a part of it.
    Stored,
    /// The cloud's plain word that the request is bad.
    Bad,
    /// It blames no request.
    Down,
    /// It may be due to this request, or be the answer to all.
    Doubtful,
    NotSent,
}

impl Verdict {
    pub fn kind(self) -> Kind {
        match self {
            Self::Delivered | Self::Rejects => Kind::Stored,
            Self::Refused | Self::Damaged => Kind::Bad,
            Self::Throttled | Self::Outage | Self::Deferred => Kind::Down,
            Self::Ambiguous | Self::Page | Self::Unreadable | Self::ServerError | Self::Unanswered => {
                Kind::Doubtful
            }
            Self::Unreachable | Self::NotTried => Kind::NotSent,
        }
    }

    pub fn is_delivery(self) -> bool {
        self == Self::Delivered
    }

    /// Somebody has turned the request away, which waiting seldom mends.
    pub fn is_refusal(self) -> bool {
        matches!(self, Self::Ambiguous | Self::Page)
    }

    pub fn is_outage(self) -> bool {
        matches!(self, Self::Outage | Self::Unanswered)
    }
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
    pub ignores_rejects: bool,
    /// The request went with the box's credential in place of the agent's.
    pub lends_credential: bool,
    pub queue_statuses: &'a [u16],
}

#[derive(Clone, Debug, Default)]
pub struct Meaning {
    pub verdict: Verdict,
    pub why: String,
    pub retry_after: Option<Duration>,
    pub blames_credential: bool,
    /// 401 or 403, which seldom pass by themselves.
    pub denies_access: bool,
    /// 413, or gRPC's word for a message that is too large.
    pub is_about_size: bool,
    /// The answer is to a repeat, and the try before it may have been stored.
    pub follows_a_doubt: bool,
    /// The start of the answer, for a dead letter.
    pub answer: String,
}

impl Meaning {
    /// Nobody can tell whether the cloud has stored the request. An attempt that was given up may have got there too.
    pub fn may_be_stored(&self) -> bool {
        use Verdict::{NotTried, Rejects, Unanswered, Unreadable};
        self.follows_a_doubt || matches!(self.verdict, Unanswered | Unreadable | Rejects | NotTried)
    }

    /// For keeping in memory with many requests.
    pub fn brief(self: &Arc<Self>) -> Arc<Self> {
        if self.answer.is_empty() {
            return self.clone();
        }
        Arc::new(Self { why: self.why.clone(), answer: String::new(), ..**self })
    }
}

impl<'a> Answer<'a> {
    pub fn meaning(&self, request: &QueuedRequest, rules: Rules<'_>, now: Time) -> Meaning {
        if let Some(status) = self.grpc_status() {
            return self.of_grpc(request, &status, rules);
        }
        let (verdict, remark) = match self.status.as_u16() {
            200..300 => self.of_success(request, rules),
            401 if rules.lends_credential => (Verdict::Outage, OWN_CREDENTIAL),
            status if matches!(status, 503 | 511) || rules.queue_statuses.contains(&status) => {
                (Verdict::Outage, "")
            }
            _ if is_outage(self.status, self.headers, &[]) => (Verdict::Unanswered, ""),
            429 => (Verdict::Throttled, ""),
            402 | 507 => (Verdict::Deferred, ""),
            408 | 425 | 500.. => (Verdict::ServerError, ""),
            413 => (Verdict::Refused, ""),
            _ if !rules.accept_html && self.decoded().is_some_and(|body| web_page::is_page(&body)) => {
                (Verdict::Ambiguous, " with a web page")
            }
            400 | 406 | 409 | 411..=417 | 422..=424 | 428 | 431 => {
                match self.is_whole || self.body.len() >= MAX_READ {
                    true => (Verdict::Refused, ""),
                    false => (Verdict::Ambiguous, ", but the answer broke off"),
                }
            }
            _ => (Verdict::Ambiguous, ""),
        };
        Meaning {
            verdict,
            why: format!("the cloud answered {}{remark}", status_text(self.status)),
            retry_after: retry_after(self.headers, now),
            blames_credential: self.status == StatusCode::UNAUTHORIZED,
            denies_access: matches!(self.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN),
            is_about_size: self.status == StatusCode::PAYLOAD_TOO_LARGE,
            ..Meaning::default()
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
        if wrote_nothing_remotely(request, self.headers) {
            return (Verdict::Ambiguous, ", but says of no sample that it was written");
        }
        let Some(body) = self.decoded() else {
            return if is_multi_status || !self.is_whole { UNREADABLE } else { (Verdict::Delivered, "") };
        };
        // Such an answer ends where its connection closes, and can be cut off with no other sign.
        let has_no_end =
            ![CONTENT_LENGTH, TRANSFER_ENCODING].iter().any(|name| self.headers.contains_key(name));
        if !self.is_whole {
            UNREADABLE
        } else if are_all_for_load(&body) {
            (Verdict::Throttled, ", but turned every item away for load")
        } else if !rules.ignores_rejects && rejects::are_reported(&body, self.headers, request) {
            (Verdict::Rejects, ", with rejects")
        } else if web_page::is_page(&body) && !rules.accept_html {
            (
                Verdict::Page,
                " with a web page, which is no proof of delivery (if this cloud always answers so, set `accept_html = true` under [spool])",
            )
        } else if body.len() >= MAX_READ {
            let may_report_rejects = is_multi_status && !rules.ignores_rejects;
            if may_report_rejects {
                (Verdict::Rejects, ", at such length that it may report rejects")
            } else {
                (Verdict::Delivered, "")
            }
        } else if (is_multi_status || has_no_end) && rejects::is_broken_json(&body) {
            UNREADABLE
        } else {
            (Verdict::Delivered, "")
        }
    }

    fn of_grpc(&self, request: &QueuedRequest, status: &grpc::Status, rules: Rules<'_>) -> Meaning {
        let verdict = match status.code {
            "OK" if !rules.ignores_rejects
                && self.grpc_message().is_some_and(|message| rejects::in_otlp(&message, request)) =>
            {
                Verdict::Rejects
            }
            "OK" => Verdict::Delivered,
            "UNAVAILABLE" => Verdict::Outage,
            "UNAUTHENTICATED" if rules.lends_credential => Verdict::Outage,
            "DEADLINE_EXCEEDED" => Verdict::Unanswered,
            "RESOURCE_EXHAUSTED" if status.retry_delay.is_some() => Verdict::Throttled,
            "INVALID_ARGUMENT" | "ALREADY_EXISTS" | "FAILED_PRECONDITION" => Verdict::Refused,
            "UNIMPLEMENTED" | "UNAUTHENTICATED" | "PERMISSION_DENIED" | "NOT_FOUND"
            | "RESOURCE_EXHAUSTED" => Verdict::Ambiguous,
            _ => Verdict::ServerError,
        };
        let remark = match (verdict, status.code) {
            (Verdict::Rejects, _) => ", with rejects",
            (Verdict::Outage, "UNAUTHENTICATED") => OWN_CREDENTIAL,
            _ => "",
        };
        let why = format!("the cloud answered gRPC {}{remark}", status.code);
        Meaning {
            verdict,
            why,
            retry_after: status.retry_delay.map(|delay| delay.min(MAX_RETRY_AFTER)),
            blames_credential: status.code == "UNAUTHENTICATED",
            denies_access: matches!(status.code, "UNAUTHENTICATED" | "PERMISSION_DENIED"),
            is_about_size: status.code == "RESOURCE_EXHAUSTED" && status.retry_delay.is_none(),
            ..Meaning::default()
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

/// Remote write 2 says in headers what it wrote. A receiver that knows only version 1 says nothing, and stores nothing.
fn wrote_nothing_remotely(request: &QueuedRequest, headers: &HeaderMap) -> bool {
    let kind = request.headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
    let is_written = |what: &&str| {
        let count = headers.get(format!("x-prometheus-remote-write-{what}-written"));
        count.and_then(|count| count.to_str().ok()?.trim().parse::<u64>().ok()) > Some(0)
    };
    kind.is_some_and(|kind| kind.contains("io.prometheus.write.v2"))
        && !["samples", "histograms", "exemplars"].iter().any(is_written)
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
