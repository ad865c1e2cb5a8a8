//! Exchanges in which one side stops, or answers before its time.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use crate::support::frames::{self, END_STREAM, HEADERS, PREFACE, RESET, SETTINGS};
use crate::support::*;

const UPGRADE: [&str; 3] = [KEY, "Connection: upgrade", "Upgrade: websocket"];
const SWITCHING: &str =
    "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";

#[test]
fn a_refusal_that_comes_before_the_end_of_the_body_reaches_the_agent() {
    let cloud = scripted(|cloud| {
        cloud.head();
        cloud.send("HTTP/1.1 413 Too Large\r\nConnection: close\r\nContent-Length: 4\r\n\r\nless");
    });
    let gateway = Site::before(&cloud, "").start();
    let upload = request(INGEST, &[KEY], noise(3_000_000));
    for _ in 0..20 {
        let answer = gateway.connect().ask(&upload);
        assert_eq!((&*answer.verdict(), &*answer.text()), ("413", "less"));
    }
}

#[test]
fn a_stop_waits_for_an_upload_that_was_answered_early() {
    let (report, received) = mpsc::channel();
    let cloud = scripted(move |cloud| {
        cloud.head();
        cloud.send("HTTP/1.1 204 No Content\r\n\r\n");
        std::thread::sleep(Duration::from_secs(2));
        report.send(std::io::copy(&mut cloud.0.by_ref().take(9_000_000), &mut std::io::sink()).ok()).unwrap();
    });
    let gateway = Site::before(&cloud, "").start();
    let mut client = gateway.connect();
    assert_eq!(client.ask(request(INGEST, &[KEY], noise(9_000_000))).status, 204);
    gateway.stop();
    assert_eq!(received.recv_timeout(PATIENCE).unwrap(), Some(9_000_000));
}

#[test]
fn an_early_success_that_the_cloud_does_not_keep_is_sent_again() {
    const BROKEN_OFF: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
    for (first_answer, holds_on, size) in [
        ("HTTP/1.1 204 No Content\r\n\r\n", PATIENCE, 9_000_000),
        (BROKEN_OFF, Duration::ZERO, 9_000_000),
        // All of this fits the kernel's buffer on our side, and not on the cloud's.
        ("HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n", PATIENCE, 200_000),
    ] {
        let (report, received) = mpsc::channel();
        let tries = AtomicUsize::new(0);
        let cloud = scripted(move |cloud| {
            if !cloud.head().starts_with("POST") {
                cloud.send("HTTP/1.1 204 No Content\r\n\r\n");
                return;
            }
            // The live try, and the first from the queue.
            if tries.fetch_add(1, Relaxed) < 2 {
                std::thread::sleep(Duration::from_millis(100));
                cloud.send(first_answer);
                return std::thread::sleep(holds_on);
            }
            let count = std::io::copy(&mut cloud.0.by_ref().take(size), &mut std::io::sink());
            report.send(count.ok()).unwrap();
            cloud.send("HTTP/1.1 204 No Content\r\n\r\n");
        });
        let gateway = Site::before(&cloud, "upstreams.cloud.timeout = '1s'").spooling().start();
        gateway.queues(&[KEY], noise(size as usize));
        assert_eq!(received.recv_timeout(PATIENCE).unwrap(), Some(size));
        gateway.wait_until_drained();
    }
}

#[test]
fn an_http2_connection_that_is_reset_in_mid_upload_fails_at_once_whatever_it_answered() {
    const PING: u8 = 6;
    let cloud = scripted(|cloud| {
        cloud.0.read_exact(&mut [0; PREFACE.len() - 9]).unwrap();
        let most = 0x7000_0000_u32.to_be_bytes();
        let wide_open =
            [frames::frame(SETTINGS, 0, 0, &[&[0, 4][..], &most].concat()), frames::frame(8, 0, 0, &most)];
        cloud.send(wide_open.concat());
        frames::next(HEADERS, &mut cloud.0);
        cloud.send(frames::headers(END_STREAM, 1, &[":status: 202"]));
        std::thread::sleep(Duration::from_millis(300));
        cloud.send(frames::frame(PING, 0, 0, &[0; 8]));
        std::thread::sleep(Duration::from_millis(100));
    });
    let settings =
        "spool.after = '1h'\nupstreams.cloud = { protocol = 'http2', timeout = '1h', ping_interval = '1h' }";
    Site::before(&cloud, settings).spooling().start().queues(&[KEY], noise(9_000_000));
}

#[test]
fn a_stop_waits_for_the_bytes_that_a_thin_link_has_yet_to_carry() {
    let (port, received) = early_http2_cloud();
    let url = thin_link(port, 100_000).replace("https", "http");
    let gateway = Site::before(&url, "upstreams.cloud.protocol = 'http2'").start();
    let upload = request(INGEST, &[KEY, "X-Want-Status: 202", "X-Want-End: now"], noise(60_000));
    assert_eq!(gateway.connect().ask(upload).status, 202);
    gateway.stop();
    assert_eq!(received.recv_timeout(PATIENCE).unwrap(), Some(60_000));
}

#[test]
fn a_large_request_that_a_stuck_cloud_holds_is_a_fault_and_is_delivered_later() {
    let is_well = Arc::new(AtomicBool::new(false));
    let told = is_well.clone();
    let listener = RUNTIME.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    // Its HTTP/2 layer answers pings throughout.
    let service = hyper::service::service_fn(move |request: http::Request<hyper::body::Incoming>| {
        let is_well = told.load(Relaxed);
        async move {
            if !is_well {
                std::future::pending::<()>().await;
            }
            http_body_util::BodyExt::collect(request).await.map(|_| http::Response::new(String::new()))
        }
    });
    RUNTIME.spawn(async move {
        let mut builder = hyper::server::conn::http2::Builder::new(hyper_util::rt::TokioExecutor::new());
        builder.initial_stream_window_size(65_535);
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(builder.serve_connection(hyper_util::rt::TokioIo::new(socket), service.clone()));
        }
    });
    let settings = "spool.after = '300ms'\nupstreams.cloud = { protocol = 'http2', timeout = '2s', ping_interval = '500ms' }";
    let gateway = Site::before(&url, settings).spooling().start();
    gateway.queues(&[KEY], noise(200_000));
    eventually("status has a fault", || gateway.run("status").code == 1);
    is_well.store(true, Relaxed);
    gateway.wait_until_drained();
}

#[test]
fn a_stream_that_its_agent_stops_reading_ends_while_the_connection_goes_on() {
    let site = Site::new("input.stall_timeout = '1s'");
    site.set("/listeners/0", json!({ "cert_file": null, "key_file": null, "plaintext": true }));
    site.cloud.answer_with(|seen| reply(200, noise(if seen.target == "/open/large" { 1 << 20 } else { 1 })));
    let gateway = site.start();
    let get = |stream, path| {
        let lines = [":method: GET", ":scheme: http", ":authority: box", &format!(":path: {path}")];
        frames::headers(END_STREAM, stream, &lines)
    };
    let mut agent = Client::plain(gateway.port).tcp;
    // The connection's window is wide open, and no stream's ever grows.
    let window_update = frames::frame(8, 0, 0, &(1u32 << 30).to_be_bytes());
    agent
        .write_all(
            &[PREFACE, &frames::frame(SETTINGS, 1, 0, &[]), &window_update, &get(1, "/open/large")].concat(),
        )
        .unwrap();
    let (mut stream, mut is_reset) = (1, false);
    let mut ask_again = || {
        stream += 2;
        agent.write_all(&get(stream, "/open/small")).unwrap();
        loop {
            let (head, _) = frames::read(&mut agent).unwrap();
            is_reset |= head[3] == RESET && head[5..] == 1u32.to_be_bytes();
            if head[3] == HEADERS && head[5..] == stream.to_be_bytes() {
                return is_reset;
            }
        }
    };
    eventually("the unread stream is reset", &mut ask_again);
    ask_again();
}

#[test]
fn a_websocket_may_be_quiet_but_not_half_closed_or_unread() {
    let cloud = scripted(|cloud| {
        let is_deaf = cloud.head().contains("/deaf");
        cloud.send(SWITCHING);
        let mut byte = [0];
        while !is_deaf && cloud.0.read_exact(&mut byte).is_ok() {
            cloud.send(byte);
        }
        std::thread::sleep(2 * PATIENCE);
    });
    let gateway =
        Site::before(&cloud, "routes = [{ path = '/ws/{kind}', keys = {}, timeout = '300ms' }]").start();
    let open = |line| {
        let mut client = gateway.connect();
        assert_eq!(client.ask(request(line, &UPGRADE, "")).status, 101);
        client
    };
    let mut quiet = open("GET /ws/echo");
    assert!(open("GET /ws/echo").stop_sending().is_closed());
    let mut unread = open("GET /ws/deaf");
    unread.tcp.set_write_timeout(Some(PATIENCE)).unwrap();
    let piece = noise(1 << 16);
    let error = std::iter::repeat_with(|| unread.try_send(&piece)).find_map(Result::err).unwrap();
    assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock);
    assert_eq!(quiet.send("x").bytes(1).unwrap(), b"x");
}

/// It answers at once, and reports the size of each body, or `None` for one that was cancelled.
fn early_http2_cloud() -> (u16, mpsc::Receiver<Option<usize>>) {
    let (report, received) = mpsc::channel();
    let listener = RUNTIME.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let port = listener.local_addr().unwrap().port();
    RUNTIME.spawn(async move {
        let mut connection = h2::server::handshake(listener.accept().await.unwrap().0).await.unwrap();
        while let Some(Ok((request, mut respond))) = connection.accept().await {
            let report = report.clone();
            tokio::spawn(async move {
                let status = request.headers()["x-want-status"].to_str().unwrap();
                let head = http::Response::builder().status(status).header("content-length", "0");
                let ends_now = request.headers().contains_key("x-want-end");
                let mut answer = respond.send_response(head.body(()).unwrap(), ends_now).unwrap();
                let (mut body, mut count) = (request.into_body(), 0);
                while let Some(piece) = body.data().await {
                    let Ok(piece) = piece else { return report.send(None).unwrap() };
                    count += piece.len();
                    body.flow_control().release_capacity(piece.len()).unwrap();
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
                let has_ended = ends_now || answer.send_data(bytes::Bytes::new(), true).is_ok();
                report.send(has_ended.then_some(count)).unwrap();
            });
        }
    });
    (port, received)
}

#[test]
fn an_http2_answer_with_no_body_cuts_no_upload_though_its_stream_stays_open() {
    let (port, received) = early_http2_cloud();
    let gateway =
        Site::before(&format!("http://127.0.0.1:{port}"), "upstreams.cloud.protocol = 'http2'").start();
    for status in [204, 202] {
        let mut client = gateway.connect();
        let answer =
            client.ask(request(INGEST, &[KEY, &format!("X-Want-Status: {status}")], noise(1_000_000)));
        assert_eq!((answer.status, received.recv_timeout(PATIENCE).unwrap()), (status, Some(1_000_000)));
    }
}

#[test]
fn an_upload_that_was_answered_early_ends_with_its_key() {
    let (report, closed) = mpsc::channel();
    let cloud = scripted(move |cloud| {
        cloud.head();
        cloud.send("HTTP/1.1 204 No Content\r\n\r\n");
        cloud.wait_for_close();
        report.send(()).unwrap();
    });
    let gateway = Site::before(&cloud, "input.stall_timeout = '1h'").start();
    let mut client = gateway.connect();
    client.send(request(INGEST, &[KEY, "Transfer-Encoding: chunked"], "")).send("1\r\nx\r\n");
    assert_eq!(client.head().unwrap().status, 204);
    gateway.ok("keys revoke press");
    closed.recv_timeout(PATIENCE).unwrap();
}
