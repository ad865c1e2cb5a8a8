//! What the answer to an acknowledged request leads to, whoever gave it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::*;

const PAGE: &str = "<!DOCTYPE html><html><body>Thanks for your patience.</body></html>";

fn page() -> http::Response<bytes::Bytes> {
    reply_with(200, "Content-Type: text/html", PAGE)
}

/// A gateway whose backlog has met `status` until its queue is held.
fn held_by(status: u16, count: usize) -> (Gateway, Vec<String>) {
    let gateway = Site::new("").start_cut_off();
    let bodies = gateway.queues_numbered(count);
    gateway.cloud.answer_with(move |_| reply(status, "not now"));
    gateway.cloud.up();
    eventually("the queue is held", || gateway.status()["spool"]["held"][0].is_object());
    (gateway, bodies)
}

#[test]
fn a_backlog_outlasts_a_run_of_any_answer_and_the_fault_names_it() {
    for (status, state) in
        [(302, "paused"), (401, "paused"), (404, "paused"), (402, "backed_off"), (500, "backed_off")]
    {
        let (gateway, bodies) = held_by(status, 100);
        assert_holds(
            &gateway.fails("status", 1),
            &["The queue of press on /api/v1/ingest", &format!("answered {status}")],
        );
        assert_holds(
            &gateway.admin("/metrics").text(),
            &[&format!("spool_held_queues{{state=\"{state}\"}} 1")],
        );
        assert!(gateway.cloud.count() < 20);

        gateway.cloud.answer_with(|_| reply(207, ""));
        gateway.wait_until_drained();
        assert_eq!(gateway.cloud.stored(), bodies);
        eventually("the fault is over", || gateway.run("status").code == 0);
    }
}

#[test]
fn a_paused_queue_has_no_dead_letters_and_is_delivered_after_a_power_cut() {
    let (gateway, bodies) = held_by(404, 20);
    eventually("none is dead", || gateway.json("spool list --dead") == json!([]));
    let site = gateway.kill();
    site.cloud.answer_with(|_| reply(207, ""));
    let gateway = site.start();
    gateway.wait_until_drained();
    assert_eq!(gateway.cloud.stored(), bodies);
}

#[test]
fn the_commands_for_dead_letters_take_in_paused_requests() {
    let (gateway, bodies) = held_by(401, 50);
    assert_eq!(gateway.ok("spool export --dead").lines().count(), 50);
    gateway
        .cloud
        .answer_with(|seen| reply(if seen.header("x-api-key") == Some("renewed") { 207 } else { 401 }, ""));
    assert_eq!(gateway.run_with("spool retry --dead --credential-file -", "renewed\n").code, 0);
    gateway.wait_until_drained();
    assert_eq!(gateway.cloud.stored(), bodies);
}

#[test]
fn another_credentials_success_ends_no_pause_and_is_not_held_up_by_it() {
    let (gateway, _) = held_by(403, 50);
    gateway.cloud.answer_with(|seen| {
        reply(if seen.header("x-tollgate-subject") == Some("press") { 403 } else { 207 }, "")
    });
    assert_eq!(gateway.post(OTHER_KEY), "207");
    gateway.cloud.down();
    gateway.queues(&[OTHER_KEY], "other");
    gateway.cloud.up();
    eventually("the other's request is stored", || gateway.cloud.stored().contains(&"other".into()));
    assert_eq!(gateway.status()["spool"]["paused_queues"], 1);
}

#[test]
fn a_maintenance_page_is_no_delivery() {
    let gateway = Site::new("").start_cut_off();
    let bodies = gateway.queues_numbered(50);
    gateway.cloud.answer_with(|_| page());
    gateway.cloud.up();
    eventually("the warning names the setting", || gateway.run("status").stdout.contains("accept_html"));
    gateway.cloud.answer_with(|_| reply(207, ""));
    gateway.wait_until_drained();
    assert_eq!(gateway.cloud.stored(), bodies);
}

#[test]
fn a_live_request_that_meets_a_page_is_queued_where_successes_have_not_been_pages() {
    let gateway = Site::new("").spooling().start();
    gateway.cloud.answer_with(|_| page());
    assert_eq!(gateway.ask(INGEST, &[KEY]).text(), PAGE);
    gateway.cloud.answer_with(|_| reply(207, ""));
    assert_eq!(gateway.post(KEY), "207");

    let gateway = gateway.stop().start();
    gateway.cloud.answer_with(|_| page());
    gateway.queues(&[KEY], "reading");
    assert_eq!(gateway.spooled().len(), 1);
}

#[test]
fn an_ordinary_success_is_delivered_once_however_it_is_labelled() {
    for (settings, body) in
        [("", "OK"), ("", r#"{"errors":false,"failed":0}"#), ("spool.accept_html = true", PAGE)]
    {
        let gateway = Site::new(settings).start_cut_off();
        gateway.queues_numbered(10);
        gateway.cloud.answer_with(move |_| reply_with(200, "Content-Type: text/html", body));
        gateway.cloud.up();
        gateway.wait_until_drained();
        assert_eq!((gateway.ask(INGEST, &[KEY]).text(), gateway.cloud.count()), (body.into(), 11));
    }
}

#[test]
fn rejects_inside_a_200_are_dead_letters_with_the_answer_and_are_sent_once() {
    let gateway = Site::new("").start_cut_off();
    gateway.queues_numbered(10);
    gateway.cloud.answer_with(|_| reply(200, r#"{"errors":true,"items":[{"error":"no such index"}]}"#));
    gateway.cloud.up();
    assert_eq!((gateway.wait_until_settled().len(), gateway.cloud.count()), (10, 10));
    assert_holds(&gateway.ok("spool export --dead"), &["with rejects", "no such index"]);
}

#[test]
fn an_answer_that_cannot_be_parsed_holds_the_queue_and_kills_nothing() {
    let posts = Arc::new(AtomicUsize::new(0));
    let counted = posts.clone();
    let cloud = scripted(move |cloud| {
        counted.fetch_add(usize::from(cloud.head().starts_with("POST")), SeqCst);
        cloud.send("HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab");
        cloud.wait_for_close();
    });
    let gateway = Site::before(&cloud, "").spooling().start();
    gateway.queues(&[KEY], "{}");
    eventually("the fault names it", || gateway.run("status").stdout.contains("answer cannot be read"));
    assert!(posts.load(SeqCst) < 10 && gateway.spooled()[0]["state"] == "queued");
}

#[test]
fn a_live_429_is_queued_only_while_its_credential_has_a_backlog() {
    let (gateway, _) = held_by(429, 10);
    gateway.queues(&[KEY], "live");
    assert_eq!(gateway.post(OTHER_KEY), "429");
}

#[test]
fn an_intermediarys_word_that_the_origin_is_down_queues_a_live_request() {
    for (status, header) in
        [(522, "Server: cdn"), (511, "Server: portal"), (500, "Proxy-Status: cdn; error=dns_error")]
    {
        let gateway = Site::new("").spooling().start();
        gateway.cloud.answer_with(move |_| reply_with(status, header, ""));
        gateway.queues(&[KEY], "{}");
    }
}

#[test]
fn an_outage_is_probed_without_a_large_body() {
    let gateway = Site::new("").start_cut_off();
    for _ in 0..5 {
        gateway.queues(&[KEY], noise(200_000));
    }
    gateway.cloud.answer_with(|_| reply(503, ""));
    gateway.cloud.up();
    eventually("a HEAD serves as the probe", || {
        gateway.cloud.seen().iter().any(|seen| seen.method == "HEAD")
    });
    gateway.cloud.answer_with(|seen| reply(if seen.method == "HEAD" { 405 } else { 207 }, ""));
    gateway.wait_until_drained();
    assert_eq!(gateway.cloud.stored().len(), 5);
}

#[test]
fn kept_answers_count_against_the_spools_size_and_are_cut_short() {
    let gateway =
        Site::new("spool = { max_size = '200KiB', max_size_per_credential = '200KiB' }").start_cut_off();
    gateway.queues_numbered(60);
    gateway.cloud.answer_with(|_| reply(422, vec![b'x'; 100_000]));
    gateway.cloud.up();
    assert_eq!(gateway.wait_until_settled().len(), 60);
    let gateway = gateway.stop().start();
    assert!((80 << 10..=200 << 10).contains(&gateway.status()["spool"]["bytes"].as_u64().unwrap()));
    assert!(std::fs::metadata(gateway.path("state/spool.db")).unwrap().len() < 250 << 10);
}

#[test]
fn a_routes_spool_settings_beat_the_general_ones_and_absent_ones_follow_them() {
    let site = Site::new("spool = { status = 200, accept_html = true }");
    site.set("/routes/0", json!({ "spool": { "status": 204, "ordered": true } }));
    site.set("/routes/1", json!({ "spool": { "accept_html": false } }));
    let gateway = site.start_cut_off();
    let mut client = gateway.connect();
    let bodies: Vec<_> = (0..30).map(|n| n.to_string()).collect();
    for body in &bodies {
        assert_eq!(client.ask(request(INGEST, &[KEY], body)).status, 204);
    }
    assert_eq!(client.ask(request("POST /open/x", &[], "open")).status, 200);
    gateway.cloud.answer_with(|_| page());
    gateway.cloud.up();
    assert_eq!(gateway.wait_until_settled().len(), 1);
    assert!(gateway.cloud.bodies().into_iter().filter(|body| body != "open").eq(bodies));
}

#[test]
fn status_gives_the_time_left_to_drain() {
    let gateway = Site::new("spool.drain_rate = '2/s'").start_cut_off();
    gateway.queues_numbered(200);
    gateway.cloud.up();
    eventually("there is an estimate", || gateway.run("status").stdout.contains("drained in about"));
    assert_holds(&gateway.admin("/metrics").text(), &["\ntollgate_spool_drain_seconds "]);
}
