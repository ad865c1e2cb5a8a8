//! The forms in which ingest APIs report rejects inside an answer of success.

use std::{fmt, io};

use http::HeaderMap;
use http::header::CONTENT_TYPE;
use prost::Message;
use serde::de::{DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use crate::gateway::spool::request::QueuedRequest;
use crate::net::client::without_bom;

/// Fields that count or list failures. Names are compared in lower case, without `_` and `-`.
const FAILURES: [&str; 30] = [
    "error",
    "errors",
    "errorcount",
    "errorcode",
    "haserrors",
    "inserterrors",
    "failed",
    "failures",
    "failedcount",
    "failedrecords",
    "failedrecordcount",
    "failedputcount",
    "failedentrycount",
    "numfailed",
    "rejected",
    "rejects",
    "rejectedcount",
    "numrejected",
    "rejectedrecords",
    "rejectedlogeventsinfo",
    "rejecteddatapoints",
    "rejectedspans",
    "rejectedlogrecords",
    "rejectedprofiles",
    "invalidcount",
    "linesinvalid",
    "quarantinedrows",
    "unprocesseditems",
    "errorentries",
    "droppedcount",
];
/// Fields that hold the result itself, or one result for each item.
const WRAPPERS: [&str; 9] =
    ["data", "result", "results", "summary", "items", "offsets", "responses", "partialsuccess", "stats"];

pub fn are_reported(body: &[u8], headers: &HeaderMap, request: &QueuedRequest) -> bool {
    if headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/x-protobuf")) {
        return in_otlp(body, request);
    }
    let mut signs = Vec::new();
    find_signs(&read_as_far_as_it_goes(body), &mut signs);
    if signs.is_empty() {
        return false;
    }
    // Many APIs answer with what they stored, and a reading may well say `"errors": 3`.
    let mut echoes = Vec::new();
    collect_fields(&serde_json::from_slice(&request.body).unwrap_or_default(), &signs, &mut echoes);
    signs.iter().any(|sign| !echoes.contains(sign))
}

/// As Elasticsearch answers a bulk request under back pressure: 200, and 429 for each item. Of a long answer, only the start is at hand.
pub fn are_all_for_load(body: &[u8]) -> bool {
    let answer = read_as_far_as_it_goes(body);
    let items = answer["items"].as_array().into_iter().flatten().filter_map(Value::as_object);
    let mut statuses = items.flat_map(Map::values).map(|item| item["status"].as_u64()).peekable();
    statuses.peek().is_some() && statuses.all(|status| matches!(status, Some(429 | 503)))
}

/// Looks through a bulk answer of any length, piece by piece, for an item that was stored.
#[derive(Default)]
pub struct StoredItems {
    matched: usize,
    pub are_there: bool,
}

impl io::Write for StoredItems {
    fn write(&mut self, piece: &[u8]) -> io::Result<usize> {
        const SIGN: &[u8] = br#"status":2"#;
        for byte in piece.iter().filter(|byte| !byte.is_ascii_whitespace()) {
            self.matched = if SIGN.get(self.matched) == Some(byte) { self.matched + 1 } else { 0 };
            self.are_there |= self.matched == SIGN.len();
        }
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Another protocol's first field would mean something else, so this goes by the path.
pub fn in_otlp(message: &[u8], request: &QueuedRequest) -> bool {
    let path = request.target.path();
    let is_otlp = path.contains("/opentelemetry.proto.collector.")
        || ["/v1/metrics", "/v1/traces", "/v1/logs"].iter().any(|end| path.ends_with(end));
    let rejected = || ExportResponse::decode(message).ok()?.partial_success.map(|partial| partial.rejected);
    is_otlp && rejected() > Some(0)
}

pub fn is_broken_json(body: &[u8]) -> bool {
    let body = without_bom(body);
    let error = serde_json::from_slice::<serde::de::IgnoredAny>(body).err();
    match body.trim_ascii_start().first() {
        Some(b'{') => error.is_some(),
        // Plain text may start so too.
        Some(b'[') => error.is_some_and(|error| error.is_eof()),
        _ => false,
    }
}

#[derive(Message)]
struct ExportResponse {
    #[prost(message, optional, tag = "1")]
    partial_success: Option<PartialSuccess>,
}

#[derive(Message)]
struct PartialSuccess {
    #[prost(int64, tag = "1")]
    rejected: i64,
}

type Field = (String, Value);

fn find_signs(answer: &Value, signs: &mut Vec<Field>) {
    match answer {
        Value::Array(items) => items.iter().for_each(|item| find_signs(item, signs)),
        Value::Object(fields) => {
            for (name, value) in fields {
                let plain = name.replace(['_', '-'], "").to_ascii_lowercase();
                if WRAPPERS.contains(&&*plain) && (value.is_object() || value.is_array()) {
                    find_signs(value, signs);
                } else if is_sign(&plain, value) && signs.len() < 64 {
                    signs.push((name.clone(), value.clone()));
                }
            }
        }
        _ => {}
    }
}

fn is_sign(name: &str, value: &Value) -> bool {
    match (name, value) {
        ("success" | "ok", Value::Bool(succeeded)) => !succeeded,
        ("status" | "result", Value::String(word)) => {
            ["error", "fail", "failed", "failure", "rejected", "partial", "partial_success"]
                .iter()
                .any(|bad| word.eq_ignore_ascii_case(bad))
        }
        ("status", Value::Number(status)) => {
            status.as_u64().is_some_and(|status| (400..600).contains(&status))
        }
        _ => FAILURES.contains(&name) && is_something(value),
    }
}

/// APIs say "no errors" in many ways.
fn is_something(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::Bool(flag) => *flag,
        Value::Number(count) => count.as_f64() != Some(0.0),
        Value::String(text) => {
            !["", "0", "none", "null", "false", "no", "ok", "success"].contains(&&*text.trim().to_lowercase())
        }
        Value::Array(items) => items.iter().any(|item| item.is_number() || is_something(item)),
        Value::Object(fields) => fields.values().any(is_something),
    }
}

/// Those of `wanted` that stand anywhere in `value`.
fn collect_fields(value: &Value, wanted: &[Field], found: &mut Vec<Field>) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| collect_fields(item, wanted, found)),
        Value::Object(fields) => {
            for field in wanted {
                if fields.get(&field.0) == Some(&field.1) && !found.contains(field) {
                    found.push(field.clone());
                }
            }
            fields.values().for_each(|inner| collect_fields(inner, wanted, found));
        }
        _ => {}
    }
}

/// A long answer is cut off, and what came before the cut still counts.
fn read_as_far_as_it_goes(body: &[u8]) -> Value {
    let mut read = Value::Null;
    let _ = serde_json::Deserializer::from_slice(without_bom(body)).deserialize_any(Partial(&mut read));
    read
}

struct Partial<'a>(&'a mut Value);

impl<'de> DeserializeSeed<'de> for Partial<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Partial<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or a list")
    }

    fn visit_u64<E>(self, _: u64) -> Result<(), E> {
        Ok(())
    }

    fn visit_str<E>(self, _: &str) -> Result<(), E> {
        Ok(())
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        let mut fields = Map::new();
        while let Ok(Some(name)) = entries.next_key::<String>() {
            let mut items = Value::Null;
            let read = if name == "items" {
                entries.next_value_seed(Partial(&mut items)).map(|()| items.take())
            } else {
                entries.next_value()
            };
            let Ok(value) = read else {
                // A list of errors that runs past the cut is not an empty one.
                fields.insert(name, if items.is_null() { "cut off".into() } else { items });
                break;
            };
            fields.insert(name, value);
        }
        *self.0 = fields.into();
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        *self.0 = std::iter::from_fn(|| items.next_element::<Value>().ok().flatten()).collect();
        Ok(())
    }
}
