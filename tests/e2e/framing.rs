//! Where a message ends, when either side lies about it or breaks off.

use std::io::Read;
use std::sync::mpsc;
use std::time::Duration;

use crate::support::frames::{self, DATA, END_STREAM, HEADERS, PREFACE, RESET, SETTINGS, frame, headers};
use crate::support::*;

/// Long enough for the gateway to pass on what it has. A test that is too quick only proves less.
const PAUSE: Duration = Duration::from_millis(200);

fn in_plaintext(site: Site) -> Gateway {
    site.set("/listeners/0", json!({ "plaintext": true, "cert_file": null, "key_file": null }));
    site.start()
}

fn http2_request(port: u16, flags: u8, lines: &[&str]) -> Client {
    let mut client = Client::plain(port);
    client.send([PREFACE, &headers(flags, 1, &[&[":scheme: http"], lines].concat())].concat());
    client
}

/// A gateway whose cloud answers the first request in HTTP/2, with a pause between the two parts.
fn before_http2_cloud(first: Vec<u8>, then: Vec<u8>) -> Gateway {
    let cloud = scripted(move |cloud| {
        cloud.0.read_exact(&mut [0; 24]).unwrap();
        cloud.send(frame(SETTINGS, 0, 0, &[]));
        frames::next(HEADERS, &mut cloud.0);
        cloud.send(&first);
        std::thread::sleep(PAUSE);
        cloud.send(&then);
        cloud.wait_for_close();
    });
    in_plaintext(Site::before(&cloud, "upstreams.cloud.protocol = 'http2'"))
}

fn before_cloud_that_says(answer: &'static str) -> Gateway {
    let cloud = scripted(move |cloud| {
        cloud.head();
        cloud.send(answer);
        cloud.wait_for_close();
    });
    in_plaintext(Site::before(&cloud, ""))
}

#[test]
fn an_http2_answer_that_outruns_its_length_never_looks_complete() {
    let first = [headers(0, 1, &[":status: 200", "content-length: 5"]), frame(DATA, 0, 1, b"hello")].concat();
    let trailers = headers(END_STREAM, 1, &["x-sum: 1"]);
    for (then, is_whole) in
        [(frame(DATA, END_STREAM, 1, b"!"), false), (frame(DATA, END_STREAM, 1, b""), true), (trailers, true)]
    {
        let gateway = before_http2_cloud(first.clone(), then);
        let answer = Client::plain(gateway.port).try_ask(request("GET /open/x", &[], ""));
        assert_eq!(answer.ok().map(|answer| answer.text()), is_whole.then(|| "hello".into()));
    }
}

#[test]
fn an_http2_upload_that_outruns_its_length_never_looks_complete() {
    let (report, received) = mpsc::channel();
    let cloud = scripted(move |cloud| {
        cloud.head();
        report.send(cloud.0.read_exact(&mut [0; 70_000]).is_ok()).unwrap();
    });
    let gateway = in_plaintext(Site::before(&cloud, ""));
    let head = [":method: POST", ":authority: box", ":path: /open/x", "content-length: 70000"];
    let mut client = http2_request(gateway.port, 0, &head);
    for _ in 0..5 {
        client.send(frame(DATA, 0, 1, &[b'x'; 14_000]));
        std::thread::sleep(PAUSE);
    }
    client.send(frame(DATA, END_STREAM, 1, b"more"));
    assert!(!received.recv_timeout(PATIENCE).unwrap());
}

#[test]
fn a_clouds_reset_reaches_an_http2_client_as_an_error_whatever_its_code() {
    let first = [headers(0, 1, &[":status: 200"]), frame(DATA, 0, 1, b"hel")].concat();
    let gateway = before_http2_cloud(first, frame(RESET, 0, 1, &[0; 4]));
    let mut client =
        http2_request(gateway.port, END_STREAM, &[":method: GET", ":authority: box", ":path: /open/x"]);
    assert_eq!(frames::next(RESET, &mut client.tcp), [0, 0, 0, 2], "INTERNAL_ERROR");
}

#[test]
fn a_cut_off_upload_reaches_neither_the_cloud_nor_the_spool() {
    let gateway = in_plaintext(Site::new("").spooling());
    for is_down in [false, true] {
        if is_down {
            gateway.cloud.down();
        }
        for (framing, body) in
            [("Content-Length: 9", "half"), ("Transfer-Encoding: chunked", "4\r\nhalf\r\n")]
        {
            let half = [request(INGEST, &[KEY, framing], ""), body.into()].concat();
            assert_eq!(
                Client::plain(gateway.port).send(half).stop_sending().answer().verdict(),
                "400 bad_request"
            );
        }
        let head = [":method: POST", ":authority: box", ":path: /api/v1/ingest", KEY];
        let mut client = http2_request(gateway.port, 0, &head);
        client.send(frame(DATA, 0, 1, b"half"));
        std::thread::sleep(PAUSE);
        client.send(frame(RESET, 0, 1, &[0; 4]));
        std::thread::sleep(PAUSE);
    }
    assert_eq!((gateway.cloud.count(), gateway.spooled().len()), (0, 0));
}

#[test]
fn an_http_1_0_answer_ends_in_a_reset_unless_it_is_whole() {
    let ask = "GET /open/x HTTP/1.0\r\n\r\n";
    let gateway = before_cloud_that_says(
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nX-Sum: 1\r\n\r\n",
    );
    assert_eq!(Client::plain(gateway.port).ask(ask).text(), "ok");

    let gateway = before_cloud_that_says("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n");
    let mut client = Client::plain(gateway.port);
    client.send(ask).head().unwrap();
    gateway.kill();
    assert_eq!(client.bytes(3).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}

#[test]
fn an_answers_head_is_tidied_where_the_next_hop_could_trip_on_it() {
    let ask = |answer| {
        let gateway = before_cloud_that_says(answer);
        Client::plain(gateway.port).ask(request("GET /open/x", &[], ""))
    };
    assert_eq!(ask("HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\n\r\nok").header("Content-Length"), Some("2"));
    let demand =
        ask("HTTP/1.1 426 No\r\nConnection: upgrade\r\nUpgrade: websocket\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(demand.header("Upgrade"), Some("websocket"));
}

#[test]
fn http2_requests_are_tidied_or_refused_and_head_gets_no_body() {
    let gateway = in_plaintext(Site::new("upstreams.cloud.protocol = 'http1'"));
    let mut nameless = http2_request(gateway.port, END_STREAM, &[":method: GET", ":path: /open/x"]);
    assert_holds(&String::from_utf8(frames::next(DATA, &mut nameless.tcp)).unwrap(), &[":authority"]);
    let head = [":method: POST", ":authority: box", ":path: /open/x", "x-unit:  celsius "];
    frames::next(HEADERS, &mut http2_request(gateway.port, END_STREAM, &head).tcp);
    assert_eq!(gateway.cloud.last().header("content-length"), Some("0"));

    let gateway = Site::new("routes = [{ path = '/', public = true }]").start();
    let mut client = Http2::open(gateway.port);
    assert_eq!(client.ask("HEAD /nowhere", &[], "").verdict(), "404 no_route");
    client.ask("GET /open/x", &["x-unit:  celsius "], "");
    assert_eq!(gateway.cloud.last().header("x-unit"), Some("celsius"));
    assert_eq!(gateway.ask("GET http://box?x=1", &[]).status, 207);
    assert_eq!(gateway.cloud.last().target, "/?x=1");
}

#[test]
fn the_rest_of_a_body_is_no_request_after_an_early_answer() {
    let heads = std::sync::Arc::new(parking_lot::Mutex::new(Vec::new()));
    let seen = heads.clone();
    let cloud = scripted(move |peer| {
        let head = peer.head();
        seen.lock().push(head);
        peer.send("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n");
        peer.wait_for_close();
    });
    let gateway = Site::before(&cloud, "").start();
    let hidden = "GET /open/hidden HTTP/1.1\r\nHost: box\r\n\r\n";
    let whole = request("POST /open/upload", &[], "x".repeat(100_000) + hidden);
    let mut client = gateway.connect();
    assert_eq!(client.ask(&whole[..whole.len() - hidden.len()]).status, 200);
    let _ = client.try_send(hidden);
    let _ = client.try_ask(request("GET /open/next", &[], ""));
    assert!(!heads.lock().concat().contains("/open/hidden"));
}

#[test]
fn a_request_that_begins_before_the_last_is_answered_arrives_whole() {
    let gateway = Site::new("").start();
    let one = request(INGEST, &[KEY], "{}");
    let mut client = gateway.connect();
    for cut in [1, 20, one.len() - 3, one.len() - 1] {
        assert_eq!(client.ask([&one[..], &one[..cut]].concat()).status, 207);
        assert_eq!(client.ask(&one[cut..]).status, 207);
    }
    assert_eq!(gateway.cloud.bodies(), ["{}"; 8]);
}

#[test]
fn no_byte_is_lost_when_a_busy_client_falls_quiet() {
    let gateway = Site::new("").start();
    let mut client = gateway.connect();
    let reading = request(INGEST, &[KEY], "{}");
    for cut in [0, 10, reading.len() - 1] {
        let (start, rest) = reading.split_at(cut);
        assert_eq!([(); 2].map(|()| client.ask(&reading).status), [207; 2]);
        assert_eq!(client.ask([&reading, start].concat()).status, 207);
        // Long enough for the connection to give its buffers back.
        std::thread::sleep(2 * PAUSE);
        assert_eq!(client.send(rest).answer().status, 207);
    }
    assert_eq!(gateway.cloud.count(), 12);
}
