//! `merge = "influx"`: InfluxDB's line protocol.
//!
//! The receiver gives all points of one request that lack a timestamp the same one, so that they overwrite each other.

use bytes::Bytes;
use influxdb_line_protocol::{parse_lines, split_lines};

use super::Items;
use crate::auth::policy::query;
use crate::base::clock::Time;

/// When a request came, if the box knew the time, and the id that it was given.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub time: Option<Time>,
    pub id: &'a str,
}

pub(super) fn items(body: Bytes, query: Option<&str>, arrival: Arrival<'_>) -> Option<Items> {
    let text = str::from_utf8(&body).ok()?;
    // Either would swallow the start of the next body: a last backslash, or a quote that a comment leaves open.
    let closed = format!("{text}\n");
    split_lines(&closed).last().filter(|last| last.is_empty())?;
    let (mut stamped, mut count) = (Vec::with_capacity(body.len()), 0);
    for (number, line) in split_lines(text).enumerate() {
        // InfluxDB takes spaces at the end, and the parser does not.
        let line = line.trim_end_matches(' ');
        stamped.extend((number > 0).then_some(b'\n'));
        stamped.extend_from_slice(line.as_bytes());
        let Some(point) = parse_lines(line).next().transpose().ok()? else { continue };
        count += 1;
        if point.timestamp.is_none() {
            stamped.extend(format!(" {}", timestamp(query, arrival)?).bytes());
        }
    }
    Items::whole(stamped.into(), count)
}

/// In the request's precision, by the names of InfluxDB 1, 2 and 3.
fn timestamp(query: Option<&str>, Arrival { time, id }: Arrival<'_>) -> Option<i64> {
    let mut named = Vec::from_iter(query::values_of(query.unwrap_or_default(), "precision"));
    named.dedup();
    let millis = time?.millis();
    // The box keeps milliseconds. Ids count up, so they part the requests that came within one.
    let serial = id.get(id.len().saturating_sub(8)..).and_then(|end| i64::from_str_radix(end, 16).ok());
    let finer = |parts: i64| millis.checked_mul(parts)?.checked_add(serial.unwrap_or(0) % parts);
    match named.first().filter(|_| named.len() == 1).map(String::as_str) {
        None if !named.is_empty() => None,
        None | Some("" | "n" | "ns" | "nanosecond" | "auto") => finer(1_000_000),
        Some("u" | "us" | "microsecond") => finer(1000),
        Some("ms" | "millisecond") => Some(millis),
        Some("s" | "second") => Some(millis / 1000),
        Some("m") => Some(millis / 60_000),
        Some("h") => Some(millis / 3_600_000),
        Some(_) => None,
    }
}
