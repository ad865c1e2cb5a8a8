//! What an attempt at an acknowledged request comes to. No I/O.

use std::time::Duration;

use http::header::{CONTENT_ENCODING, RETRY_AFTER};
use http::{HeaderMap, StatusCode};
use serde_json::Value;

use crate::base::clock::Time;

const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Done,
    /// Nothing was sent.
    NotTried,
    Again(Retry),
    Dead {
        why: String,
        answer: Vec<u8>,
    },
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Retry {
    pub why: String,
    /// Whether the link or the cloud is to blame, and not this request.
    pub is_outage: bool,
    pub retry_after: Option<Duration>,
    /// Whether the cloud wants less from this credential altogether.
    pub slows_credential: bool,
}

impl Outcome {
    pub fn outage(why: String) -> Self {
        Self::Again(Retry { why, is_outage: true, ..Retry::default() })
    }

    /// `body` is as much of the answer as was kept, and `is_whole` says whether that is all.
    pub fn of_answer(
        status: StatusCode,
        headers: &HeaderMap,
        (body, is_whole): (Vec<u8>, bool),
        is_outage: bool,
        now: Time,
    ) -> Self {
        let why = format!("the cloud answered {status}");
        let is_encoded = headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "identity");
        match status.as_u16() {
            207 if !is_whole || is_encoded || is_broken_json(&body) => Self::Dead {
                why: format!("{why}, which cannot be read and may report rejects"),
                answer: body,
            },
            207 if reports_rejects(&body) => Self::Dead { why: format!("{why}, with rejects"), answer: body },
            200..300 => Self::Done,
            code if is_outage || matches!(code, 402 | 408 | 429 | 500..) => Self::Again(Retry {
                why,
                is_outage,
                retry_after: retry_after(headers, now),
                slows_credential: code == 429,
            }),
            _ => Self::Dead { why, answer: body },
        }
    }
}

/// An answer that ends where its connection closes can be cut off with no other sign.
fn is_broken_json(body: &[u8]) -> bool {
    body.trim_ascii_start().starts_with(b"{") && serde_json::from_slice::<Value>(body).is_err()
}

fn reports_rejects(body: &[u8]) -> bool {
    let answer: Value = serde_json::from_slice(body).unwrap_or_default();
    let is_some = |field: &&str| {
        answer[*field].as_f64().is_some_and(|count| count > 0.0)
            || answer[*field].as_array().is_some_and(|list| !list.is_empty())
    };
    ["rejected_count", "rejected", "errors"].iter().any(is_some)
}

fn retry_after(headers: &HeaderMap, now: Time) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until_date =
        || jiff::fmt::rfc2822::parse(text).ok().map(|date| Time::from(date.timestamp()).since(now));
    Some(text.parse().ok().map(Duration::from_secs).or_else(until_date)?.min(MAX_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_is_capped() {
        let now = "2027-01-31T14:30:00Z".parse().unwrap();
        for (text, seconds) in [
            ("7", Some(7)),
            ("Sun, 31 Jan 2027 14:31:00 GMT", Some(60)),
            ("999999", Some(3600)),
            ("soon", None),
        ] {
            assert_eq!(
                retry_after(&HeaderMap::from_iter([(RETRY_AFTER, text.parse().unwrap())]), now),
                seconds.map(Duration::from_secs)
            );
        }
    }
}
