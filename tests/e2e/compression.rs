//! `compress = "gzip"`.

use std::io::Read;

use crate::support::*;

const GZIP: &str = "upstreams.cloud.compress = 'gzip'";

fn readings(count: usize) -> String {
    r#"{"machine":"press-1","value":21.5},"#.repeat(count)
}

fn gunzip(seen: &Seen) -> String {
    assert_eq!(seen.header("content-encoding"), Some("gzip"));
    let mut plain = String::new();
    flate2::read::GzDecoder::new(&seen.body[..]).read_to_string(&mut plain).unwrap();
    plain
}

#[test]
fn live_and_queued_bodies_are_compressed() {
    let gateway = Site::new(GZIP).start_cut_off();
    gateway.queues(&[KEY], readings(100));
    gateway.cloud.up();
    gateway.wait_until_drained();
    assert_eq!(gunzip(&gateway.cloud.last()), readings(100));
    for (line, count) in [(INGEST, 100), ("POST /open/x", 100), ("POST /open/x", 10_000)] {
        assert_eq!(gateway.connect().ask(request(line, &[KEY], readings(count))).status, 207);
        assert_eq!(gunzip(&gateway.cloud.last()), readings(count));
    }
}

#[test]
fn bodies_that_are_small_dense_encoded_or_signed_go_as_they_are() {
    let gateway = Site::new(GZIP).start();
    let text = readings(100).into_bytes();
    for (header, body) in [
        ("X-Any: 1", b"{}".to_vec()),
        ("X-Any: 1", noise(5000)),
        ("Content-Encoding: snappy", text.clone()),
        ("Content-Digest: sha-256=:abc=:", text),
    ] {
        gateway.connect().ask(request(INGEST, &[KEY, header], &body));
        assert!(gateway.cloud.last().body == body, "{header}");
    }
}

#[test]
fn a_cloud_that_does_not_take_gzip_costs_no_request() {
    for (status, is_queued) in [(415, false), (400, true), (500, true)] {
        let gateway = Site::new(GZIP).spooling().start();
        gateway
            .cloud
            .answer_with(move |seen| reply(if seen.body.starts_with(b"{") { 207 } else { status }, ""));
        if is_queued {
            gateway.cloud.down();
            gateway.queues(&[KEY], readings(100));
            gateway.cloud.up();
            gateway.wait_until_drained();
        }
        for _ in usize::from(is_queued)..3 {
            assert_eq!(gateway.connect().ask(request(INGEST, &[KEY], readings(100))).status, 207);
        }
        assert_eq!((gateway.cloud.stored(), gateway.cloud.count()), (vec![readings(100); 3], 4));
        assert_holds(&gateway.run("status").stdout, &["Remove `compress`"]);
    }
}

#[test]
fn a_request_that_is_bad_either_way_leaves_compression_on() {
    let gateway = Site::new(GZIP).start();
    assert_eq!(
        gateway.connect().ask(request(INGEST, &[KEY, "X-Want-Status: 400"], readings(100))).status,
        400
    );
    gateway.connect().ask(request(INGEST, &[KEY], readings(100)));
    assert_eq!(gunzip(&gateway.cloud.last()), readings(100));
}
