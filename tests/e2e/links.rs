//! Connections to the cloud, and the ways they fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::support::*;

#[test]
fn a_connection_closed_as_it_is_reused_is_retried_only_where_that_is_safe() {
    let posts = Arc::new(AtomicUsize::new(0));
    let counted = posts.clone();
    let cloud = scripted(move |cloud| {
        cloud.head();
        cloud.send("HTTP/1.1 204 No Content\r\n\r\n");
        counted.fetch_add(usize::from(cloud.head().starts_with("POST")), SeqCst);
    });
    let gateway = Site::before(&cloud, "").start();
    let mut client = gateway.connect();
    (0..5).for_each(|_| assert_eq!(client.ask(request("GET /open/x", &[], "")).status, 204));
    assert_eq!(client.ask(request("POST /open/x", &[], "")).verdict(), "502 upstream_unreachable");
    assert_eq!(posts.load(SeqCst), 1);
}

#[test]
fn connections_are_reused_until_their_maximum_age() {
    for protocol in ["http1", "http2"] {
        let gateway = Site::new(&format!("upstreams.cloud.protocol = '{protocol}'")).start();
        let mut client = gateway.connect();
        let mut connection_used = || {
            assert_eq!(client.ask(request(INGEST, &[KEY], "{}")).status, 207);
            gateway.cloud.last().connection
        };
        assert_eq!([(); 5].map(|()| connection_used()), [0; 5]);
        gateway.configure(r#"upstreams.cloud.max_connection_age = "200ms""#);
        gateway.ok("reload");
        eventually("busy connections have been replaced twice", || connection_used() >= 3);
    }
}

#[test]
fn pings_notice_an_http2_connection_that_nat_forgot() {
    let site = Site::new("");
    let (port, is_first, forget, noticed) = (
        site.cloud.port,
        AtomicBool::new(true),
        Arc::new(AtomicBool::new(false)),
        Arc::new(AtomicBool::new(false)),
    );
    let (forgotten, closed) = (forget.clone(), noticed.clone());
    let nat = scripted(move |inside| {
        use std::io::{Read, Write};
        let (is_first, mut outside) =
            (is_first.swap(false, SeqCst), std::net::TcpStream::connect(("127.0.0.1", port)).unwrap());
        let (mut from, mut to) = (outside.try_clone().unwrap(), inside.0.get_ref().try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
        let mut bytes = [0; 4096];
        while let Ok(count @ 1..) = inside.0.read(&mut bytes) {
            if !(is_first && forgotten.load(SeqCst)) {
                outside.write_all(&bytes[..count]).unwrap();
            }
        }
        closed.store(true, SeqCst);
    });
    site.set("/upstreams/cloud", json!({ "url": nat.replace("http:", "https:"), "ping_interval": "1s" }));
    let gateway = site.start();
    let mut client = gateway.connect();
    assert_eq!(client.ask(request(INGEST, &[KEY], "{}")).status, 207);
    forget.store(true, SeqCst);
    eventually("the gateway gives the connection up", || noticed.load(SeqCst));
    assert_eq!(client.ask(request(INGEST, &[KEY], "{}")).status, 207);
}

#[test]
fn a_cut_off_answer_never_looks_complete() {
    for (framing, stalls) in [
        ("Content-Length: 100", false),
        ("Transfer-Encoding: chunked", false),
        ("Transfer-Encoding: chunked", true),
    ] {
        let cloud = scripted(move |cloud| {
            cloud.head();
            cloud.send(format!("HTTP/1.1 200 OK\r\n{framing}\r\n\r\n5\r\nhello\r\n"));
            if stalls {
                cloud.wait_for_close();
            }
        });
        let site = Site::before(&cloud, r#"upstreams.cloud.timeout = "500ms""#);
        site.set("/listeners/0", json!({ "plaintext": true, "cert_file": null, "key_file": null }));
        let gateway = site.start();
        for version in ["1.0", "1.1"] {
            let answer =
                Client::plain(gateway.port).try_ask(format!("GET /open/x HTTP/{version}\r\nHost: x\r\n\r\n"));
            assert!(answer.is_err(), "{framing} to HTTP/{version}: {answer:?}");
        }
    }
}

#[test]
fn answers_that_cannot_be_passed_on_are_502() {
    let answers = [
        "not HTTP at all\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked,\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n",
    ];
    for answer in answers {
        let cloud = scripted(move |cloud| {
            cloud.head();
            cloud.send(answer);
        });
        Site::before(&cloud, "").start().refuses(request("GET /open/x", &[], ""), "502 upstream_unreachable");
    }
}
