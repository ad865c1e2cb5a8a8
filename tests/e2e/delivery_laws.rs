//! The laws of delivery, through the real program. `gateway/spool/schedule/laws.rs` tries many more arrangements.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::*;

fn ordered(extra: &str) -> Gateway {
    let site = Site::new(extra);
    site.set("/routes/0", json!({ "spool": { "ordered": true } }));
    site.start_cut_off()
}

/// Unlike `stored`, in the order of arrival.
fn arrivals(cloud: &Cloud) -> Vec<String> {
    let taken = cloud.seen().into_iter().filter(|seen| seen.method == "POST" && seen.answered == 207);
    taken.map(|seen| String::from_utf8_lossy(&seen.body).into()).collect()
}

#[test]
fn an_answer_that_breaks_off_proves_nothing() {
    let posts = Arc::new(AtomicUsize::new(0));
    let counted = posts.clone();
    let cloud = scripted(move |cloud| {
        cloud.head();
        cloud.send(match counted.fetch_add(1, SeqCst) {
            0 => "HTTP/1.1 503 Busy\r\nContent-Length: 0\r\nConnection: close\r\n\r\n",
            _ => "HTTP/1.1 200 OK\r\nContent-Length: 90\r\n\r\n{\"took\":3,",
        });
    });
    let gateway = Site::before(&cloud, "").spooling().start();
    gateway.queues(&[KEY], "");
    eventually("it is sent again after such an answer", || posts.load(SeqCst) > 2);
    assert_eq!(gateway.spooled().len(), 1);
}

#[test]
fn remote_write_2_is_delivered_only_once_the_receiver_says_what_it_wrote() {
    let gateway = Site::new("").start_cut_off();
    gateway.queues(&[KEY, "Content-Type: application/x-protobuf;proto=io.prometheus.write.v2.Request"], "x");
    gateway.cloud.answer_with(|_| reply(204, ""));
    gateway.cloud.up();
    eventually("the cause is shown", || gateway.ok("spool list").contains("no sample"));
    gateway.cloud.answer_with(|_| reply_with(204, "X-Prometheus-Remote-Write-Samples-Written: 5", ""));
    gateway.wait_until_drained();
}

#[test]
fn neither_a_balancers_400_page_nor_back_pressure_kills_a_backlog() {
    let item = r#"{"create":{"status":429,"error":{"type":"rejected"}}}"#;
    let bulk = |count| format!(r#"{{"errors":true,"items":[{}]}}"#, vec![item; count].join(","));
    for (status, body) in [
        (400, "<html><head><title>400 The SSL certificate error</title></head><body></body></html>".into()),
        (200, "<script>top.location.href = '/portal'</script>".into()),
        (200, bulk(1)),
        (200, bulk(9000)),
    ] {
        let gateway = Site::new("").start_cut_off();
        let bodies = gateway.queues_numbered(50);
        gateway.cloud.answer_with(move |_| reply(status, body.clone()));
        gateway.cloud.up();
        eventually("the queue is held", || gateway.status()["spool"]["held"][0].is_object());
        gateway.cloud.answer_with(|_| reply(207, ""));
        gateway.wait_until_drained();
        let mut arrived = arrivals(&gateway.cloud);
        arrived.sort();
        assert_eq!(arrived, bodies);
    }
}

#[test]
fn a_long_bulk_answer_with_stored_items_at_its_end_is_not_sent_again() {
    let gateway = Site::new("").start_cut_off();
    gateway.queues(&[KEY], "{}");
    let item = |status| format!(r#"{{"create":{{"status":{status},"error":{{"type":"rejected"}}}}}}"#);
    let answer = format!(r#"{{"errors":true,"items":[{},{}]}}"#, vec![item(429); 9000].join(","), item(201));
    gateway.cloud.answer_with(move |_| reply(200, answer.clone()));
    gateway.cloud.up();
    assert_eq!((gateway.wait_until_settled().len(), gateway.cloud.count()), (1, 1));
}

#[test]
fn a_live_success_that_stored_nothing_ends_no_pause() {
    const VERSION_2: &str = "Content-Type: application/x-protobuf;proto=io.prometheus.write.v2.Request";
    let gateway = Site::new("").start_cut_off();
    (0..10).for_each(|_| drop(gateway.queues(&[KEY, VERSION_2], "queued")));
    gateway.cloud.answer_with(|_| reply(204, ""));
    gateway.cloud.up();
    eventually("the queue is paused", || gateway.status()["spool"]["paused_queues"] == 1);
    let tries = || gateway.cloud.bodies().iter().filter(|body| *body == "queued").count();
    let before = tries();
    assert_eq!(gateway.ask(INGEST, &[KEY, VERSION_2]).status, 204);
    eventually("it is probed", || tries() > before);
    assert!(tries() < before + 5 && gateway.json("spool list --dead") == json!([]));
}

#[test]
fn a_route_may_take_any_success_for_delivery() {
    let site = Site::new("");
    site.set("/routes/0", json!({ "spool": { "rejects": false } }));
    let gateway = site.start_cut_off();
    gateway.queues(&[KEY], "{}");
    gateway.cloud.answer_with(|_| reply(200, r#"{"errors":true}"#));
    gateway.cloud.up();
    gateway.wait_until_drained();
}

#[test]
fn bad_requests_at_either_end_hold_up_no_good_ones() {
    let gateway = Site::new("").start_cut_off();
    gateway.queues_numbered(90);
    gateway.cloud.answer_with(|seen| reply(if (b'3'..b'6').contains(&seen.body[2]) { 207 } else { 404 }, ""));
    gateway.cloud.up();
    eventually("the good ones are stored", || gateway.cloud.stored().len() == 30);
}

#[test]
fn one_502_does_not_stop_an_ordered_queue_and_only_what_was_overtaken_dies() {
    let gateway = ordered("");
    let bodies = gateway.queues_numbered(6);
    gateway.cloud.answer_with(|seen| reply(if seen.body == "0000" { 502 } else { 207 }, ""));
    gateway.cloud.up();
    assert_eq!(gateway.wait_until_settled().len(), 1);
    assert_eq!(arrivals(&gateway.cloud), bodies[1..]);
}

#[test]
fn a_backlog_keeps_its_order_through_an_edit_and_a_restart() {
    for edit in [json!({ "path": "/api/v1/{kind}" }), json!({ "spool": { "ordered": false } })] {
        let gateway = ordered("");
        let mut bodies = gateway.queues_numbered(40);
        gateway.set("/routes/0", edit);
        gateway.ok("reload");
        let gateway = gateway.kill().start();
        gateway.queues(&[KEY], "later");
        bodies.push("later".into());
        gateway.cloud.up();
        gateway.wait_until_drained();
        assert_eq!(arrivals(&gateway.cloud), bodies);
    }
}

#[test]
fn a_route_that_takes_over_some_paths_waits_for_their_backlog() {
    let site = Site::new("");
    site.set("/routes/0", json!({ "path": "/api/{*rest}", "spool": { "ordered": true } }));
    let gateway = site.start_cut_off();
    let mut bodies = gateway.queues_numbered(40);
    gateway.configure("routes = [{ path = '/api/v1/ingest', keys = {}, spool = { ordered = true } }]");
    gateway.ok("reload");
    gateway.queues(&[KEY], "later");
    bodies.push("later".into());
    gateway.cloud.up();
    gateway.wait_until_drained();
    assert_eq!(arrivals(&gateway.cloud), bodies);
}

#[test]
fn order_outlasts_an_edit_that_is_undone_and_covers_what_was_queued_before_it() {
    let (ordered, any) = (json!({ "spool": { "ordered": true } }), json!({ "spool": true }));
    let (widened, undone) = (json!({ "path": "/api/v1/{kind}" }), json!({ "path": "/api/v1/ingest" }));
    for edits in [[&ordered, &widened, &undone], [&any, &ordered, &widened]] {
        let site = Site::new("");
        site.set("/routes/0", edits[0].clone());
        let gateway = site.start_cut_off();
        let mut bodies = gateway.queues_numbered(40);
        for (number, edit) in edits[1..].iter().enumerate() {
            gateway.set("/routes/0", (*edit).clone());
            gateway.ok("reload");
            gateway.queues(&[KEY], bodies.push_mut(format!("later {number}")));
        }
        let gateway = gateway.kill().start();
        gateway.cloud.up();
        gateway.wait_until_drained();
        assert_eq!(arrivals(&gateway.cloud), bodies);
    }
}

#[test]
fn an_ordered_request_is_not_blamed_while_a_head_fails_too() {
    let gateway = ordered("");
    let bodies = gateway.queues_numbered(3);
    gateway.cloud.answer_with(|_| reply(502, ""));
    gateway.cloud.up();
    eventually("it has probed for a while", || gateway.cloud.count() > 9);
    gateway.cloud.answer_with(|_| reply(207, ""));
    gateway.wait_until_drained();
    assert!(
        gateway
            .cloud
            .seen()
            .iter()
            .all(|seen| seen.answered == 207 || seen.body.is_empty() || seen.body == "0000")
    );
    assert_eq!(arrivals(&gateway.cloud), bodies);
}

#[test]
fn the_boxs_own_credential_is_masked_where_the_cloud_echoes_it() {
    let site = Site::new("upstreams.cloud.credential_file = 'cloud.credential'");
    site.write("cloud.credential", "Bearer box-secret-123456789");
    let gateway = site.start_cut_off();
    gateway.queues(&[KEY], "{}");
    gateway.cloud.answer_with(|seen| reply(422, format!("no use: {:?}", seen.header("authorization"))));
    gateway.cloud.up();
    gateway.wait_until_settled();
    assert_holds(&gateway.ok("spool export --dead"), &["Bearer ********"]);
}

#[test]
fn requests_under_an_expired_token_are_set_aside_together_and_say_why() {
    let signer = Signer::new("ES256", "a");
    let site = Site::new("issuers.sso.jwks_file = 'jwks.json'");
    site.write("jwks.json", jwks(&[&signer]));
    site.set("/issuers/sso", json!({ "issuer": ISSUER }));
    site.set("/routes/0", json!({ "tokens": {}, "spool": { "ordered": true } }));
    let check = site.run("check");
    assert_holds(&(check.stdout + &check.stderr), &["spools, and forwards tokens"]);
    let gateway = site.start_cut_off();
    let [old, new] = [-1, 3600].map(|left| signer.header(json!({ "exp": epoch() + left })));
    (0..20).for_each(|_| drop(gateway.queues(&[&old], "old")));
    gateway.queues(&[&new], "new");
    gateway.cloud.answer_with(move |seen| {
        reply(
            if seen.header("authorization").is_some_and(|token| new.ends_with(token)) { 207 } else { 401 },
            "",
        )
    });
    gateway.cloud.up();
    assert_eq!((gateway.wait_until_settled().len(), gateway.cloud.stored()), (20, vec!["new".into()]));
    let tried =
        gateway.cloud.seen().into_iter().filter_map(|seen| seen.header("x-request-id").map(String::from));
    assert_eq!(std::collections::BTreeSet::from_iter(tried).len(), 2);
    assert_holds(&gateway.ok("spool list --dead"), &["expired"]);
}

#[test]
fn a_replay_says_when_it_was_received_and_a_live_request_does_not() {
    let gateway = Site::new("").start_cut_off();
    let before = jiff::Timestamp::now().as_second();
    gateway.queues(&[KEY, "X-Tollgate-Received-At: 2001-01-01T00:00:00Z"], "{}");
    let after = jiff::Timestamp::now().as_second();
    gateway.cloud.up();
    gateway.wait_until_drained();
    let time: jiff::Timestamp =
        gateway.cloud.last().header("x-tollgate-received-at").unwrap().parse().unwrap();
    assert!((before..=after).contains(&time.as_second()));
    gateway.comes_to(KEY, "207");
    assert_eq!(gateway.cloud.last().header("x-tollgate-received-at"), None);
}

#[test]
fn a_batch_that_was_partly_stored_is_not_sent_again_plain() {
    let gateway = Site::new("upstreams.cloud.compress = 'gzip'").spooling().start();
    let post = || gateway.connect().ask(request(INGEST, &[KEY], "reading\n".repeat(100))).status;
    assert_eq!(post(), 207);
    gateway.cloud.answer_with(|_| reply(400, r#"{"text":"Invalid data format","invalid-event-number":30}"#));
    assert_eq!((post(), gateway.cloud.count()), (400, 2));
}

#[test]
fn keep_dead_deletes_and_counts_dead_letters_and_spares_a_paused_queue() {
    let gateway = Site::new("spool.keep_dead = '1s'").start_cut_off();
    gateway.queues_numbered(10);
    gateway.queues(&[OTHER_KEY], "bad");
    gateway.cloud.answer_with(|seen| reply(if seen.body == "bad" { 422 } else { 404 }, ""));
    gateway.cloud.up();
    eventually("one is deleted", || gateway.admin("/metrics").text().contains("spool_expired_total 1\n"));
    assert_eq!(gateway.spooled().len(), 10);
}

#[test]
fn another_boxs_backlog_and_dead_letters_are_adopted_once_and_go_first() {
    let old = ordered("");
    old.queues(&[OTHER_KEY], "bad");
    old.cloud.answer_with(|_| reply(422, "no such sensor"));
    old.cloud.up();
    old.wait_until_settled();
    old.cloud.down();
    let mut bodies = old.queues_numbered(300);
    let adopt = format!("spool adopt {}", old.path("state").display());

    let gateway = ordered("");
    gateway.queues(&[KEY], "own");
    bodies.push("own".into());
    assert_holds(&gateway.fails(&adopt, 1), &["stop it first"]);
    let _old = old.kill();
    assert_holds(&gateway.ok(&adopt), &["301"]);
    gateway.ok(&adopt);
    gateway.cloud.up();
    assert_eq!(gateway.wait_until_settled().len(), 1);
    assert_holds(&gateway.ok("spool export --dead"), &["no such sensor"]);

    let site = gateway.stop();
    site.ok(&adopt);
    assert_eq!((site.spooled().len(), arrivals(&site.cloud)), (1, bodies));
}

#[test]
#[ignore = "needs older releases"]
fn older_spools_with_paused_queues_and_dead_letters_open_whole_and_are_delivered() {
    for (release, is_ordered) in [("0.1", false), ("0.1", true), ("0.2", false), ("0.2", true)] {
        let site = Site::new(&format!("spool.ordered = {is_ordered}"));
        site.use_release(release);
        let gateway = site.start_cut_off();
        gateway.queues(&[OTHER_KEY], "bad");
        let mut bodies = gateway.queues_numbered(30);
        gateway.cloud.answer_with(|seen| reply(if seen.body == "bad" { 422 } else { 404 }, ""));
        gateway.cloud.up();
        eventually("some have failed", || {
            gateway.cloud.count() > 3 && gateway.ok("spool list").contains("422")
        });
        let site = gateway.kill();
        site.upgrade();
        assert_eq!(site.spooled().len(), 31, "{release}");
        site.cloud.answer_with(|_| reply(207, ""));
        let gateway = site.start();
        gateway.wait_until_settled();
        gateway.ok("spool retry --dead");
        gateway.wait_until_drained();
        bodies.push("bad".into());
        assert_eq!(gateway.cloud.stored(), bodies, "{release}");
    }
}
