//! gRPC calls on a route that spools.

use bytes::Bytes;
use http::{HeaderMap, Response};

use crate::support::*;

const GRPC: [&str; 4] = [KEY, "Content-Type: application/grpc", "TE: trailers", "grpc-timeout: 5S"];
const MESSAGE: &[u8] = b"\0\0\0\0\x02hi";
const EMPTY: &[u8] = b"\0\0\0\0\0";

fn with_status(code: u8) -> Response<Bytes> {
    let mut answer = reply_with(200, "Content-Type: application/grpc", if code == 0 { EMPTY } else { b"" });
    let trailers = HeaderMap::from_iter([("grpc-status".parse().unwrap(), u16::from(code).into())]);
    answer.extensions_mut().insert::<HeaderMap>(trailers);
    answer
}

fn call(gateway: &Gateway, messages: impl Into<Bytes>) -> Answer {
    Http2::open(gateway.port).ask(INGEST, &GRPC, messages)
}

#[test]
fn a_call_that_meets_unavailable_is_acknowledged_in_grpc_and_kept_until_it_succeeds() {
    let gateway = Site::new("").spooling().start();
    gateway.cloud.answer_with(|_| with_status(14));
    let answer = call(&gateway, MESSAGE);
    assert_eq!((answer.status, answer.header("grpc-status"), &answer.body[..]), (200, Some("0"), EMPTY));
    eventually("it has been tried again", || gateway.cloud.count() > 1);
    assert_eq!(gateway.spooled()[0]["state"], "queued");

    gateway.cloud.answer_with(|_| with_status(0));
    gateway.wait_until_drained();
    let seen = gateway.cloud.last();
    assert_eq!(
        (&seen.body[..], seen.header("te"), seen.header("grpc-timeout")),
        (MESSAGE, Some("trailers"), None)
    );
}

#[test]
fn a_calls_own_fault_reaches_a_live_agent_and_makes_a_queued_call_a_dead_letter() {
    let gateway = Site::new("").start_cut_off();
    call(&gateway, MESSAGE);
    gateway.cloud.answer_with(|_| with_status(3));
    gateway.cloud.up();
    assert_holds(&gateway.wait_until_settled()[0].to_string(), &["INVALID_ARGUMENT"]);
    assert_eq!(call(&gateway, MESSAGE).header("grpc-status"), Some("3"));
}

#[test]
fn a_call_that_streams_is_passed_on_and_never_queued() {
    let gateway = Site::new("").spooling().start();
    gateway.cloud.answer_with(|_| with_status(14));
    assert_eq!(call(&gateway, MESSAGE.repeat(2)).header("grpc-status"), Some("14"));
    assert_eq!(gateway.cloud.last().body, MESSAGE.repeat(2));
    assert!(gateway.spooled().is_empty());
}

#[test]
fn refusals_come_as_grpc_statuses_that_are_retryable_where_http_statuses_are() {
    let site = Site::new("limits.one = { per = 'credential', rate = '1/h' }");
    site.set("/routes/0", json!({ "limits": ["one"] }));
    site.cloud.down();
    let gateway = site.start();
    for (line, key, status, code, names_a_delay) in [
        (INGEST, "X-API-Key: wrong", "16", "invalid_key", false),
        ("POST /no.Such/Method", KEY, "12", "no_route", false),
        (INGEST, KEY, "14", "upstream_unreachable", false),
        (INGEST, KEY, "8", "rate_limited", true),
    ] {
        let answer = Http2::open(gateway.port).ask(line, &[key, GRPC[1]], MESSAGE);
        assert_eq!((answer.status, answer.header("grpc-status")), (200, Some(status)));
        assert_holds(answer.header("grpc-message").unwrap(), &[code]);
        assert_eq!(answer.header("grpc-retry-pushback-ms").is_some(), names_a_delay, "{code}");
    }
}
