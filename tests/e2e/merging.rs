//! Queued requests that leave as one. `gateway/spool/writer/simulation.rs` tries many more arrangements.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use crate::support::*;

/// With the cloud down.
fn merging(spool: Value) -> Gateway {
    let site = Site::new("");
    site.set("/routes/0", json!({ "spool": spool }));
    site.start_cut_off()
}

fn lines(seen: &Seen) -> Vec<String> {
    String::from_utf8_lossy(&seen.body).lines().map(String::from).collect()
}

fn posts(cloud: &Cloud) -> Vec<Seen> {
    cloud.seen().into_iter().filter(|seen| seen.method == "POST").collect()
}

/// In the order of arrival.
fn stored_lines(cloud: &Cloud) -> Vec<String> {
    posts(cloud).iter().filter(|seen| seen.answered == 207).flat_map(lines).collect()
}

#[test]
fn a_backlog_leaves_in_few_requests_within_the_routes_limits() {
    for (limit, requests) in [(json!({ "max_items": 250 }), 5), (json!({ "max_merged": "2000B" }), 3)] {
        let gateway = merging(json!({ "merge": "lines", "ordered": true }));
        let bodies = gateway.queues_numbered(1200);
        gateway.set("/routes/0/spool", limit);
        let site = gateway.stop();
        site.cloud.up();
        let gateway = site.start();
        gateway.wait_until_drained();
        assert_eq!((stored_lines(&gateway.cloud), gateway.cloud.count()), (bodies, requests));
        assert_eq!(gateway.status()["spool"]["delivered"], 1200);
    }
}

#[test]
fn only_neighbours_that_agree_are_merged() {
    let gateway = merging(json!({ "merge": "json", "merge_at": "/readings", "ordered": true }));
    let body = |reading: &str| format!(r#"{{"line":7,"readings":[{reading}]}}"#);
    for (header, body) in [
        ("X-Zone: a", body("1.0")),
        ("X-Zone: a", body("2")),
        ("X-Zone: b", body("3")),
        ("X-Zone: b", "no JSON".into()),
        ("Idempotency-Key: own", body("4")),
        ("Idempotency-Key: own", body("5")),
    ] {
        gateway.queues(&[KEY, header], body);
    }
    gateway.queues(&[OTHER_KEY, "X-Zone: a"], body("6"));
    gateway.cloud.up();
    gateway.wait_until_drained();
    let wanted = ["no JSON".into(), body("1.0,2"), body("3"), body("4"), body("5"), body("6")];
    assert_eq!(gateway.cloud.stored(), wanted);
}

#[test]
fn a_group_is_split_until_the_bad_reading_stands_alone() {
    for (status, is_ordered) in [(400, false), (400, true), (401, false), (500, false)] {
        let gateway = merging(json!({ "merge": "lines", "ordered": is_ordered }));
        let mut bodies = gateway.queues_numbered(100);
        gateway.cloud.answer_with(move |seen| {
            reply(if lines(seen).contains(&"0042".into()) { status } else { 207 }, "")
        });
        gateway.cloud.up();
        eventually("one is left", || gateway.spooled().len() == 1);
        bodies.remove(42);
        let mut stored = stored_lines(&gateway.cloud);
        assert!(!is_ordered || stored.is_sorted());
        stored.sort();
        assert!(stored == bodies && gateway.cloud.count() < 30, "{} requests", gateway.cloud.count());
    }
}

#[test]
fn a_cloud_that_takes_only_small_requests_gets_smaller_groups_from_then_on() {
    for status in [413, 429] {
        let gateway = merging(json!({ "merge": "lines", "ordered": true, "max_items": 100 }));
        let bodies = gateway.queues_numbered(500);
        gateway.cloud.answer_with(move |seen| reply(if lines(seen).len() > 60 { status } else { 207 }, ""));
        gateway.cloud.up();
        gateway.wait_until_drained();
        assert_eq!(stored_lines(&gateway.cloud), bodies);
        assert!(posts(&gateway.cloud).iter().filter(|seen| seen.answered == status).count() <= 6);
    }
}

#[test]
fn what_may_have_been_stored_goes_again_in_the_same_form_and_is_dropped_only_whole() {
    let site = Site::new("");
    site.set("/routes/0", json!({ "spool": { "merge": "lines", "ordered": true } }));
    site.cloud.answer_with(|_| reply(502, ""));
    let gateway = site.start();
    gateway.queues(&[KEY], "live");
    let ids = ["a", "b", "c"].map(|body| gateway.queues(&[KEY], body));
    gateway.cloud.answer_with(|seen| reply(if seen.body == "live" { 207 } else { 502 }, ""));
    eventually("the group has been sent", || gateway.cloud.bodies().contains(&"a\nb\nc".into()));
    gateway.queues(&[KEY], "d");
    for command in ["drop --yes", "retry --upstream cloud"] {
        assert_holds(&gateway.fails(&format!("spool {command} {}", ids[1]), 1), &["was merged with others"]);
    }

    let site = gateway.kill();
    site.set("/routes/0/spool", json!({ "merge": null }));
    site.cloud.answer_with(|_| reply(207, ""));
    let gateway = site.start();
    gateway.wait_until_drained();
    assert_eq!(gateway.cloud.stored(), ["a\nb\nc", "d", "live"]);
    let forms = posts(&gateway.cloud)
        .into_iter()
        .map(|seen| (seen.header("idempotency-key").map(String::from), seen.body));
    assert_eq!(BTreeSet::from_iter(forms).len(), 3);
}

#[test]
fn a_doubt_outlasts_the_plain_repeat_of_a_compressed_group() {
    let gateway = merging(json!({ "merge": "lines", "ordered": true }));
    gateway.set("/upstreams/cloud", json!({ "compress": "gzip" }));
    let bodies = gateway.queues_numbered(500);
    let site = gateway.stop();
    site.cloud
        .answer_with(|seen| reply(if seen.header("content-encoding").is_some() { 502 } else { 503 }, ""));
    site.cloud.up();
    let gateway = site.start();
    eventually("the group has been repeated", || posts(&gateway.cloud).len() > 1);
    gateway.queues(&[KEY], "later");
    gateway.cloud.answer_with(|_| reply(207, ""));
    gateway.wait_until_drained();
    let sent = posts(&gateway.cloud);
    let first_key = sent[0].header("idempotency-key");
    assert!(lines(&sent[1]) == bodies && sent[sent.len() - 2].header("idempotency-key") == first_key);
    assert_eq!(sent[sent.len() - 1].body, "later");
}

#[test]
fn an_adopted_group_that_may_have_been_stored_keeps_its_form() {
    let old = merging(json!({ "merge": "lines", "ordered": true }));
    (0..45).for_each(|_| drop(old.queues(&[KEY], "x".repeat(10_000))));
    let site = old.stop();
    site.cloud.answer_with(|_| reply(504, ""));
    site.cloud.up();
    let old = site.start();
    eventually("the group has been sent", || old.cloud.count() > 0);
    let (old, gateway) = (old.kill(), Site::new("").spooling().start());
    gateway.ok(&format!("spool adopt {}", old.path("state").display()));
    gateway.wait_until_drained();
    let form = |seen: &Seen| (seen.header("idempotency-key").map(String::from), lines(seen).len());
    assert_eq!(Vec::from_iter(posts(&gateway.cloud).iter().map(form)), [form(&posts(&old.cloud)[0])]);
}

#[test]
fn a_held_request_that_is_retried_overtakes_nothing() {
    let site = Site::new("");
    site.set("/routes/0", json!({ "spool": { "merge": "lines", "hold": "1h", "ordered": true } }));
    let gateway = site.start();
    let ids = ["a", "b", "c"].map(|body| gateway.queues(&[KEY], body));
    gateway.ok(&format!("spool retry {}", ids[1]));
    gateway.wait_until_drained();
    assert_eq!(stored_lines(&gateway.cloud), ["a", "b", "c"]);
}

#[test]
fn a_group_that_is_partly_stored_becomes_dead_letters_whole() {
    let gateway = merging(json!({ "merge": "lines", "ordered": true }));
    gateway.queues_numbered(10);
    gateway.cloud.answer_with(|_| reply(200, r#"{"errors":["no such machine"]}"#));
    gateway.cloud.up();
    let dead = gateway.wait_until_settled();
    assert_eq!((dead.len(), gateway.cloud.count()), (10, 1));
    let first = dead[0]["id"].as_str().unwrap();
    assert_holds(dead[9]["reason"].as_str().unwrap(), &["10 requests that were merged", first]);
    assert_holds(&gateway.ok(&format!("spool show {first}")), &["no such machine"]);
}

#[test]
fn held_requests_are_on_disk_and_leave_together_once_their_time_has_come() {
    let site = Site::new("");
    site.set("/routes/0", json!({ "spool": { "merge": "lines", "hold": "1h" } }));
    let gateway = site.start();
    let bodies = gateway.queues_numbered(20);
    assert_holds(&gateway.ok("spool list"), &["`hold`"]);
    assert_eq!((gateway.cloud.count(), gateway.run("status").code), (0, 0));
    gateway.set("/routes/0/spool", json!({ "hold": "1ms" }));
    gateway.ok("reload");
    gateway.wait_until_drained();
    assert_eq!(gateway.cloud.bodies(), [bodies.join("\n")]);
}

#[test]
fn a_setting_that_cannot_work_is_a_mistake_in_the_config() {
    for (route, spool, words) in [
        (0, json!({ "merge": "xml" }), "remote_write"),
        (0, json!({ "merge": "lines", "merge_at": "/a" }), "needs `merge = \"json\"`"),
        (0, json!({ "merge": "json", "merge_at": "readings" }), "JSON Pointer"),
        (0, json!({ "max_items": 5 }), "needs `merge`"),
        (1, json!({ "when_full": "drop_oldest" }), "public route"),
    ] {
        let site = Site::new("");
        site.set(&format!("/routes/{route}"), json!({ "spool": spool }));
        assert_holds(&site.fails("check", 2), &[words]);
    }
    let site = Site::new("");
    site.configure("routes = [{ path = '/a', methods = ['PUT'], keys = {}, spool = true }, { path = '/a', methods = ['POST'], keys = {}, spool = { when_full = 'drop_oldest' } }]");
    assert_holds(&site.fails("check", 2), &["the same `when_full`"]);
}

/// `TOLLGATE_KILLS=100` gives the long version.
#[test]
fn no_reading_is_lost_to_kills_during_packing_merging_and_splitting() {
    let kills = std::env::var("TOLLGATE_KILLS").map_or(12, |kills| kills.parse().unwrap());
    // A small spool has a small journal, which is packed many times a second.
    let (site, port) = (
        Site::new("spool = { max_size = '1MiB', max_size_per_credential = '1MiB', sync_wait = '5ms' }"),
        free_port(),
    );
    site.set("/listeners/0", json!({ "address": format!("127.0.0.1:{port}") }));
    site.set("/routes/0", json!({ "spool": { "merge": "lines", "hold": "100ms" } }));
    let done = tokio_util::sync::CancellationToken::new();
    let agent = |key: &str| {
        let (mut acknowledged, mut client) = (Vec::new(), None);
        for n in (0..200_000).take_while(|_| !done.is_cancelled()) {
            std::thread::sleep(Duration::from_millis(2));
            let body = format!("{} {n}{}", &key[11..16], if n % 200 == 7 { " bad" } else { "" });
            client = client.or_else(|| Client::open(port, 1, Some(Ca::usual().client(None))).ok());
            match client.as_mut().map(|client| client.try_ask(request(INGEST, &[key], &body))) {
                Some(Ok(answer)) if answer.status < 300 => acknowledged.push(body),
                _ => client = None,
            }
        }
        acknowledged
    };
    let judge = |seen: &Seen| if lines(seen).iter().any(|line| line.ends_with("bad")) { 400 } else { 207 };
    let mut rng = fastrand::Rng::with_seed(5);
    let (gateway, acknowledged) = std::thread::scope(|scope| {
        let stop = done.clone().drop_guard();
        let (agents, mut gateway) =
            ([KEY, OTHER_KEY].map(|key| scope.spawn(move || agent(key))), site.start());
        for _ in 0..kills {
            let (is_down, delay) = (rng.u8(..3) == 0, Duration::from_millis(rng.u64(..30)));
            gateway.cloud.answer_with(move |seen| {
                let mut answer = reply(if is_down { 503 } else { judge(seen) }, "");
                answer.extensions_mut().insert(delay);
                answer
            });
            std::thread::sleep(Duration::from_millis(rng.u64(50..500)));
            gateway = gateway.kill().start();
        }
        drop(stop);
        (gateway, agents.map(|agent| agent.join().unwrap()).concat())
    });
    gateway.cloud.answer_with(move |seen| reply(judge(seen), ""));
    gateway.wait_until_settled();

    let mut keys = HashMap::new();
    for seen in posts(&gateway.cloud).into_iter().filter(|seen| seen.answered == 207) {
        let key = seen.header("idempotency-key").unwrap().to_owned();
        for line in lines(&seen) {
            assert_eq!(*keys.entry(line).or_insert(key.clone()), key, "a reading was stored under two keys");
        }
    }
    let dead = gateway.ok("spool export --dead");
    let is_kept =
        |body: &String| if body.ends_with("bad") { dead.contains(body) } else { keys.contains_key(body) };
    assert!(acknowledged.len() > 100 && acknowledged.iter().all(is_kept), "an acknowledged reading was lost");
    println!(
        "{kills} kills: {} acknowledged, {} requests at the cloud",
        acknowledged.len(),
        gateway.cloud.count()
    );
}
