//! Answers that stay open.

use std::sync::mpsc;
use std::time::Duration;

use crate::support::*;

const EVENTS: &str =
    "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";

#[test]
fn an_event_stream_ends_with_its_key_even_while_it_is_silent() {
    let (report, closed) = mpsc::channel();
    let cloud = scripted(move |cloud| {
        cloud.head();
        cloud.send(EVENTS);
        cloud.wait_for_close();
        report.send(()).unwrap();
    });
    let gateway = Site::before(&cloud, "routes = [{ path = '/events', keys = {}, timeout = '1h' }]").start();
    let mut client = gateway.connect();
    assert_eq!(client.send(request("GET /events", &[KEY], "")).head().unwrap().status, 200);
    gateway.ok("keys revoke press");
    assert!(client.is_closed());
    closed.recv_timeout(PATIENCE).unwrap();
}

#[test]
fn a_grpc_stream_ends_with_its_key_and_says_why() {
    let site = Site::new("routes = [{ path = '/watch', keys = {}, timeout = '1h' }]");
    let (report, opened) = mpsc::channel();
    let cloud = scripted(move |cloud| {
        cloud.head();
        cloud.send(EVENTS.replace("text/event-stream", "application/grpc"));
        report.send(()).unwrap();
        cloud.wait_for_close();
    });
    site.set("/upstreams/cloud", json!({ "url": cloud, "ca_file": null, "protocol": "http1" }));
    let gateway = site.start();
    let mut client = Http2::open(gateway.port);
    let call =
        std::thread::spawn(move || client.ask("POST /watch", &[KEY, "content-type: application/grpc"], ""));
    opened.recv_timeout(PATIENCE).unwrap();
    gateway.ok("keys revoke press");
    let answer = call.join().unwrap();
    assert_eq!(answer.header("grpc-status"), Some("16"));
    assert_holds(answer.header("grpc-message").unwrap(), &["revoked_key"]);
}

#[test]
fn a_routes_timeout_lets_an_idle_stream_live() {
    let cloud = scripted(|cloud| {
        cloud.head();
        cloud.send(EVENTS);
        std::thread::sleep(Duration::from_millis(1500));
        cloud.send("4\r\nlate\r\n0\r\n\r\n");
    });
    let site = Site::before(&cloud, "routes = [{ path = '/events', keys = {}, timeout = '1h' }]");
    site.configure("upstreams.cloud.timeout = '300ms'");
    let gateway = site.start();
    assert_eq!(gateway.ask("GET /events", &[KEY]).text(), "late");
    assert!(gateway.connect().try_ask(request("GET /open/events", &[], "")).is_err());
}

/// Its memory holds 32 streams. GETs of `/events` stay open, and all else is answered in chunks.
fn with_little_memory(keys: &[Value]) -> Gateway {
    let cloud = scripted(|cloud| {
        while let head = cloud.head()
            && !head.is_empty()
        {
            cloud.send(EVENTS);
            if !head.starts_with("GET /events") {
                cloud.send("2\r\nok\r\n0\r\n\r\n");
            }
        }
    });
    let site = Site::before(&cloud, "routes = [{ path = '/{page}', keys = {} }]\ninput.body_memory = '4MiB'");
    site.records(json!({ "keys": keys }));
    site.start()
}

fn listen(gateway: &Gateway, credential: &str) -> (u16, Client) {
    let mut client = gateway.connect();
    let status = client.send(request("GET /events", &[credential], "")).head().unwrap().status;
    (status, client)
}

#[test]
fn open_answers_do_not_refuse_the_same_keys_readings() {
    let gateway = with_little_memory(&[key("mill", json!({}))]);
    let streams: Vec<_> = (0..17).map(|_| listen(&gateway, KEY)).collect();
    assert_eq!([streams[0].0, streams[16].0], [200, 503]);
    assert_eq!(gateway.connect().ask(request(INGEST, &[KEY], "")).status, 200);
}

#[test]
fn open_answers_of_many_keys_keep_out_no_reading_and_no_small_answer() {
    let gateway = with_little_memory(&Vec::from_iter((0..33).map(|n| key(&format!("k{n}"), json!({})))));
    let streams: Vec<_> = (0..33).map(|n| listen(&gateway, &format!("X-API-Key: k{n}-secret"))).collect();
    assert_eq!([streams[31].0, streams[32].0], [200, 503]);
    for credential in [KEY, "X-API-Key: k0-secret"] {
        assert_eq!(gateway.connect().ask(request(INGEST, &[credential], "")).text(), "ok");
        assert_eq!(gateway.ask("GET /config", &[credential]).text(), "ok");
    }
}
