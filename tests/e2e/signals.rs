//! What the cloud's side of a connection says, and what a thin link does to it.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;

use crate::support::frames::*;
use crate::support::*;

/// Answers each stream with the length of its body, but says `refusal` to the very first, once that has come whole.
fn http2_cloud_that_first_says(refusal: Vec<u8>) -> String {
    let is_first = AtomicBool::new(true);
    scripted(move |cloud| {
        if !cloud.head().starts_with("PRI") {
            cloud.send("HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nHTTP/1");
            return cloud.wait_for_close();
        }
        cloud.0.read_exact(&mut [0; 6]).unwrap();
        let wide_windows = [frame(SETTINGS, 0, 0, &[0, 4, 1, 0, 0, 0]), frame(8, 0, 0, &[1, 0, 0, 0])];
        cloud.send(wide_windows.concat());
        let mut length = 0;
        while let Some((head, payload)) = read(&mut cloud.0) {
            length += if head[3] == DATA { payload.len() } else { 0 };
            if head[3] > HEADERS || head[4] & END_STREAM == 0 {
                continue;
            }
            let stream = head[8].into();
            let body = std::mem::take(&mut length).to_string();
            let answer =
                [headers(0, stream, &[":status: 200"]), frame(DATA, END_STREAM, stream, body.as_bytes())];
            cloud.send(if is_first.swap(false, SeqCst) { refusal.clone() } else { answer.concat() });
        }
    })
}

fn before_http2(url: &str) -> Gateway {
    let site = Site::before(url, "");
    site.set("/upstreams/cloud", json!({ "protocol": "http2" }));
    site.start()
}

#[test]
fn a_post_that_the_cloud_says_it_never_took_up_is_sent_again_whole() {
    let goaway = |code| frame(GOAWAY, 0, 0, &[0, 0, 0, 0, 0, 0, 0, code]);
    for refusal in [goaway(0), goaway(11), frame(RESET, 0, 1, &[0, 0, 0, 7])] {
        for size in [10, 1_000_000] {
            let gateway = before_http2(&http2_cloud_that_first_says(refusal.clone()));
            assert_eq!(gateway.connect().ask(chunked(INGEST, &[KEY], noise(size))).text(), size.to_string());
        }
    }
}

#[test]
fn a_post_that_the_cloud_may_have_taken_up_is_not_sent_again() {
    let gateway = before_http2(&http2_cloud_that_first_says(frame(RESET, 0, 1, &[0, 0, 0, 2])));
    assert_eq!(gateway.post(KEY), "502 upstream_unreachable");
}

#[test]
fn a_cloud_that_requires_http1_gets_it() {
    let gateway = before_http2(&http2_cloud_that_first_says(frame(RESET, 0, 1, &[0, 0, 0, 13])));
    assert_eq!(gateway.ask(INGEST, &[KEY]).text(), "HTTP/1");
}

#[test]
fn a_misdirected_request_goes_again_on_a_new_connection() {
    for protocol in ["http1", "http2"] {
        let gateway = Site::new(&format!("upstreams.cloud.protocol = '{protocol}'")).start();
        let mut client = gateway.connect();
        client.ask(request(INGEST, &[KEY], "{}"));
        gateway.cloud.answer_with(|seen| reply(if seen.connection == 0 { 421 } else { 207 }, ""));
        assert_eq!(client.ask(request(INGEST, &[KEY], "{}")).status, 207);
    }
}

#[test]
fn a_connection_is_not_reused_at_the_end_of_the_time_that_keep_alive_gives() {
    let cloud = scripted(|cloud| {
        cloud.head();
        cloud.send("HTTP/1.1 204 No Content\r\nKeep-Alive: timeout=1\r\n\r\n");
        cloud.head();
    });
    let gateway = Site::before(&cloud, "").start();
    let mut client = gateway.connect();
    assert_eq!(client.ask(request("POST /open/x", &[], "")).status, 204);
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(client.ask(request("POST /open/x", &[], "")).status, 204);
}

#[test]
fn sloppy_answers_are_mended_and_passed_on() {
    for (head, value) in [
        ("HTTP/1.1 200 OK\r\nX-Note : a\r\n", "a"),
        ("HTTP/1.1 200 OK\r\nX-Note: a\r\n b\r\n", "a b"),
        ("HTTP/1.1 200\nX-Note: a\n", "a"),
    ] {
        let cloud = scripted(move |cloud| {
            cloud.head();
            cloud.send(format!("{head}Content-Length: 2\r\n\r\nok"));
        });
        let answer = Site::before(&cloud, "").start().ask("GET /open/x", &[]);
        assert_eq!((answer.header("X-Note"), &*answer.text()), (Some(value), "ok"));
    }
}

#[test]
fn an_upload_that_keeps_moving_outlasts_the_timeout_and_the_pings() {
    for protocol in ["http1", "http2"] {
        let site = Site::new("spool.after = '200ms'").spooling();
        let url = thin_link(site.cloud.port, 100_000);
        site.set(
            "/upstreams/cloud",
            json!({ "url": url, "protocol": protocol, "timeout": "2s", "ping_interval": "1s" }),
        );
        let gateway = site.start();
        gateway.queues(&[KEY], noise(500_000));
        gateway.wait_until_drained();
        assert_eq!((gateway.cloud.count(), gateway.cloud.last().connection), (1, 0));
    }
}

#[test]
fn the_window_for_a_large_answer_grows() {
    let widest = Arc::new(AtomicUsize::new(0));
    let seen = widest.clone();
    let listener = RUNTIME.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let gateway = before_http2(&format!("http://{}", listener.local_addr().unwrap()));
    RUNTIME.spawn(async move {
        let mut connection = h2::server::handshake(listener.accept().await.unwrap().0).await.unwrap();
        let (_, mut respond) = connection.accept().await.unwrap().unwrap();
        tokio::spawn(async move { connection.accept().await.map(drop) });
        let mut body = respond.send_response(http::Response::new(()), false).unwrap();
        let mut left = 4_000_000;
        while left > 0 {
            body.reserve_capacity(left);
            let room = std::future::poll_fn(|cx| body.poll_capacity(cx)).await.unwrap().unwrap().min(left);
            seen.fetch_max(room, SeqCst);
            left -= room;
            body.send_data(Bytes::from(vec![0; room]), left == 0).unwrap();
        }
    });
    assert_eq!(gateway.ask("GET /open/x", &[]).body.len(), 4_000_000);
    assert!(widest.load(SeqCst) > 256 * 1024);
}

#[test]
fn tiny_chunked_posts_are_charged_by_their_size() {
    let gateway = Site::new("input = { max_body = '256KiB', body_memory = '4MiB' }").start();
    let mut clients: Vec<_> = (0..30).map(|_| gateway.connect()).collect();
    for client in &mut clients {
        client.send(chunked(INGEST, &[KEY, "X-Want-Delay: 1000"], "{}"));
    }
    assert!(clients.iter_mut().all(|client| client.answer().status == 207));
}
