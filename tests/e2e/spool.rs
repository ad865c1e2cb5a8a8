//! What is queued, and how it is delivered.

use std::collections::HashMap;
use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

use crate::support::*;

#[test]
fn every_kind_of_outage_leads_to_the_spool_and_the_request_arrives_unchanged() {
    let reset_in_mid_body = scripted(|cloud| {
        cloud.head();
        let _ = cloud.0.read_exact(&mut [0; 1000]);
    });
    let portal = Cloud::start();
    portal.up_with(&Ca::new("portal").leaf());
    let black_hole = scripted(|cloud| cloud.wait_for_close());
    // A label this long fails in the resolver itself, so no query leaves the machine.
    let no_such_name = format!("https://{}.invalid", "x".repeat(64));
    let refused = format!("http://127.0.0.1:{}", free_port());
    for url in [
        refused,
        black_hole.replace("http:", "https:"),
        black_hole,
        reset_in_mid_body,
        no_such_name,
        portal.url(),
    ] {
        let site = Site::before(&url, "spool.after = '300ms'\nupstreams.cloud.timeout = '1s'").spooling();
        site.write("system-roots.pem", Ca::usual().pem());
        let (gateway, body) = (site.start(), noise(300_000));
        let id = gateway.queues(&[KEY, "X-Unit: °C"], &body);
        gateway.refuses(request(INGEST, &["X-API-Key: wrong"], "{}"), "401 invalid_key");

        gateway.set("/upstreams/cloud", json!({ "url": gateway.cloud.url() }));
        gateway.ok("reload");
        gateway.wait_until_drained();
        let seen = gateway.cloud.last();
        assert!(seen.body == body && seen.headers["x-unit"] == "°C".as_bytes(), "{url}");
        assert_eq!(
            ["idempotency-key", "x-api-key", "x-tollgate-subject"].map(|name| seen.header(name).unwrap()),
            [&*id, "press-secret", "press"]
        );
    }
    assert_eq!(portal.count(), 0);
}

#[test]
fn only_answers_that_mean_an_outage_are_queued() {
    let gateway = Site::new("spool = { queue_statuses = [530], status = 200 }").spooling().start();
    for (status, is_queued) in [
        (207, false),
        (429, false),
        (502, true),
        (400, false),
        (503, true),
        (504, true),
        (500, false),
        (530, true),
    ] {
        let answer = gateway
            .ask(INGEST, &[KEY, &format!("X-Want-Status: {status}"), "Idempotency-Key: the-agents-own"]);
        assert_eq!(
            (answer.status, answer.header("X-Tollgate-Queued").is_some()),
            (if is_queued { 200 } else { status }, is_queued)
        );
    }
    assert!(gateway.cloud.seen().iter().all(|seen| seen.header("idempotency-key") == Some("the-agents-own")));
    gateway.cloud.down();
    assert_eq!(gateway.ask("GET /open/heartbeat", &[]).verdict(), "502 upstream_unreachable");
}

#[test]
fn a_slow_attempt_goes_on_after_the_acknowledgement_and_its_answer_counts() {
    let gateway = Site::new("spool.after = '200ms'").spooling().start();
    gateway.queues(&[KEY, "X-Want-Delay: 1500"], "slow");
    gateway.wait_until_drained();
    gateway.queues(&[KEY, "X-Want-Delay: 1500", "X-Want-Status: 422"], "refused");
    eventually("it is a dead letter", || gateway.spooled()[0]["state"] == "dead");
    assert_eq!(gateway.cloud.bodies(), ["slow", "refused"]);
}

#[test]
fn a_link_that_is_known_to_be_down_is_not_waited_for() {
    let gateway = Site::before(
        &scripted(|cloud| cloud.wait_for_close()),
        "spool.after = '100ms'\nupstreams.cloud.timeout = '1h'",
    )
    .spooling()
    .start();
    (0..3).for_each(|_| drop(gateway.queues(&[KEY], "{}")));
    gateway.configure("spool.after = '1h'");
    gateway.ok("reload");
    gateway.queues(&[KEY], "{}");
}

#[test]
fn answers_to_queued_requests_are_done_retried_or_dead() {
    let gateway = Site::new("").start_cut_off();
    let answers = [
        "200",
        "207 fine",
        "207 rejects",
        "301",
        "400",
        "401",
        "402",
        "408",
        "429",
        "500",
        "503",
        "always 503",
        "207 cut off",
    ];
    let ids = answers.map(|answer| gateway.queues(&[KEY], answer));
    let tries = Mutex::new(HashMap::new());
    gateway.cloud.answer_with(move |seen| {
        let wish = String::from_utf8_lossy(&seen.body).into_owned();
        let is_first = tries.lock().insert(wish.clone(), ()).is_none();
        match &*wish {
            "207 fine" => reply(207, r#"{"accepted_count": 1, "rejected_count": 0, "errors": []}"#),
            "207 rejects" => reply(207, r#"{"rejected_count": 1, "errors": ["no such machine"]}"#),
            "207 cut off" => reply(207, r#"{"errors": ["no su"#),
            "always 503" => reply(503, ""),
            status => reply(if is_first { status.parse().unwrap_or(207) } else { 200 }, ""),
        }
    });
    gateway.cloud.up();
    eventually("only four are left", || gateway.spooled().len() == 4);
    let left = gateway.spooled();
    assert!(left.iter().map(|entry| &entry["id"]).eq([2, 4, 11, 12].map(|n| &ids[n])));
    assert!(left[..3].iter().map(|entry| &entry["state"]).eq(["dead", "dead", "queued"]));
    assert_holds(&gateway.ok(&format!("spool show {}", ids[2])), &["no such machine"]);
    assert_eq!(gateway.post(KEY), "207", "a request that always fails does not take the link down");
}

#[test]
fn live_requests_overtake_a_backlog_that_drains_oldest_first_under_its_cap() {
    let gateway = Site::new("spool = { drain_rate = '5/s', parallel = 1 }").start_cut_off();
    (0..15).for_each(|n| drop(gateway.queues(&[if n % 2 == 0 { KEY } else { OTHER_KEY }], n.to_string())));
    gateway.cloud.up();
    gateway.process.wait_for("is up again");
    assert_eq!(gateway.post(KEY), "207");
    gateway.wait_until_drained();
    let mut bodies = gateway.cloud.bodies();
    assert!(bodies.iter().position(|body| body == "{}").unwrap() < 15);
    bodies.retain(|body| body != "{}");
    assert_eq!(bodies, (0..15).map(|n| n.to_string()).collect::<Vec<_>>());
}

#[test]
fn ordered_keeps_each_credentials_order_through_failures() {
    let gateway = Site::new("spool.ordered = true").start_cut_off();
    let (is_stuck, accepted) = (Arc::new(AtomicBool::new(true)), Arc::new(Mutex::new(Vec::new())));
    let (stuck, log) = (is_stuck.clone(), accepted.clone());
    gateway.cloud.answer_with(move |seen| {
        if seen.body == "1" && stuck.load(SeqCst) {
            return reply(500, "");
        }
        log.lock().push(String::from_utf8_lossy(&seen.body).into_owned());
        reply(207, "")
    });
    (0..40).for_each(|n| drop(gateway.queues(&[KEY], n.to_string())));
    gateway.cloud.up();
    gateway.process.wait_for("is up again");
    gateway.set(
        "/upstreams",
        json!({ "cloud": null, "renamed": { "url": gateway.cloud.url(), "ca_file": "ca.pem" } }),
    );
    gateway.ok("reload");
    gateway.queues(&[KEY], "40");
    assert_eq!(gateway.post(OTHER_KEY), "207");
    is_stuck.store(false, SeqCst);
    gateway.wait_until_drained();
    assert!(accepted.lock().iter().filter(|body| *body != "{}").cloned().eq((0..=40).map(|n| n.to_string())));
}

#[test]
fn a_full_spool_refuses_and_drops_nothing_and_one_credential_fills_only_its_share() {
    let gateway =
        Site::new("spool = { max_size = '100KiB', max_size_per_credential = '70KiB' }").start_cut_off();
    let fill = |key| {
        (0..20)
            .take_while(|n| gateway.connect().ask(request(INGEST, &[key], noise(10_000 + n))).status == 202)
            .count()
    };
    let (first, second) = (fill(KEY), fill(OTHER_KEY));
    assert!(first == 6 && (2..=3).contains(&second), "{first} and {second}");
    gateway.refuses(request(INGEST, &[OTHER_KEY], noise(10_000)), "503 spool_full");
    gateway.cloud.up();
    gateway.wait_until_drained();
    assert_eq!(gateway.cloud.count(), first + second);
}

#[test]
fn queued_requests_outlive_renames_and_never_go_to_a_host_that_was_not_chosen() {
    let (gateway, other) = (Site::new("").start_cut_off(), Cloud::start());
    let upstream = |url: String| json!({ "url": url, "ca_file": "ca.pem" });
    let (first, _) = (gateway.queues(&[KEY], "first"), gateway.queues(&[KEY], "second"));
    gateway.set("/routes/0", json!({ "path": "/moved" }));
    gateway.set("/upstreams", json!({ "cloud": null, "other": upstream(other.url()) }));
    gateway.ok("reload");
    gateway.process.wait_for("an upstream that is gone");
    gateway.ok(&format!("spool retry {first} --upstream other"));
    eventually("the one that was redirected arrives", || gateway.spooled().len() == 1);

    gateway.set("/upstreams", json!({ "other": null, "renamed": upstream(gateway.cloud.url()) }));
    gateway.cloud.up();
    let gateway = gateway.stop().start();
    gateway.wait_until_drained();
    assert_eq!(
        (other.bodies(), gateway.cloud.bodies()),
        (vec!["first".to_owned()], vec!["second".to_owned()])
    );
}

#[test]
fn dead_letters_are_shown_masked_retried_and_dropped_with_the_gateway_running_or_stopped() {
    for stops in [false, true] {
        let gateway = Site::new("").start_cut_off();
        let ids = [
            gateway.queues(&[KEY, "Cookie: session=hush"], "reading-1"),
            gateway.queues(&[&bearer("lathe-secret")], [0xff]),
        ];
        gateway.queues(&[KEY], "reading-3");
        gateway.cloud.answer_with(|seen| {
            if seen.header("authorization") == Some("Bearer renewed") {
                reply(207, "")
            } else {
                reply(401, format!("{} expired", seen.header("x-api-key").unwrap_or("it")))
            }
        });
        gateway.cloud.up();
        eventually("all are dead", || gateway.json("spool list --dead").as_array().unwrap().len() == 3);
        let Gateway { mut process, site, .. } = gateway;
        if stops {
            process.kill();
        }

        let (exported, on_disk) = (
            site.ok("spool export --dead"),
            ["", "-wal"]
                .map(|end| std::fs::read(site.path(&format!("state/spool.db{end}"))).unwrap_or_default()),
        );
        assert_holds(&exported, &["reading-1", "\"body_base64\":\"/w==\"", "******** expired", "401"]);
        assert!(["-secret", "hush"].iter().all(|secret| !exported.contains(secret)));
        assert!(
            ["-secret", "reading-1"]
                .iter()
                .all(|plain| !String::from_utf8_lossy(&on_disk.concat()).contains(plain))
        );
        assert_holds(&site.fails(&format!("spool drop {}", ids[0]), 1), &["[y/N]", "nothing was dropped"]);
        assert_eq!(
            site.run_with("spool drop --dead --subject press", "y\n").stdout,
            "Requests dropped: 2.\n"
        );
        assert_eq!(
            site.run_with(&format!("spool retry {} --credential-file -", ids[1]), "renewed\n").code,
            0
        );
        let _restarted = stops
            .then(|| Process::spawn(&mut site.command("run")))
            .inspect(|process| drop(process.wait_for("listening on")));
        site.wait_until_drained();
        assert_eq!((site.cloud.count(), site.cloud.last().header("idempotency-key")), (4, Some(&*ids[1])));
    }
}

/// `TOLLGATE_KILLS=100` gives the long version.
#[test]
fn no_acknowledged_request_is_lost_to_kills_while_the_cloud_flaps() {
    let kills = std::env::var("TOLLGATE_KILLS").map_or(12, |kills| kills.parse().unwrap());
    let (site, port) = (Site::new("spool.after = '50ms'").spooling(), free_port());
    site.set("/listeners/0", json!({ "address": format!("127.0.0.1:{port}") }));
    let done = tokio_util::sync::CancellationToken::new();
    let mut chance = fastrand::Rng::with_seed(5);
    let agent = |name: usize| {
        let (mut acknowledged, mut client) = (Vec::new(), None);
        for n in (0..200_000).take_while(|_| !done.is_cancelled()) {
            std::thread::sleep(Duration::from_millis(4));
            let body = [format!("{name}-{n} ").into_bytes(), noise(n % 3000)].concat();
            client = client.or_else(|| Client::open(port, 1, Some(Ca::usual().client(None))).ok());
            match client.as_mut().map(|client| client.try_ask(request(INGEST, &[KEY], &body))) {
                Some(Ok(answer)) if answer.status < 300 => acknowledged.push((body, answer.status)),
                _ => client = None,
            }
        }
        acknowledged
    };
    let (gateway, acknowledged) = std::thread::scope(|scope| {
        let stop = done.clone().drop_guard();
        let (agents, mut gateway) = ([0, 1, 2, 3].map(|name| scope.spawn(move || agent(name))), site.start());
        for _ in 0..kills {
            for _ in 0..2 {
                let (status, delay) = *chance.choice(&[(207, 0), (207, 0), (207, 90), (503, 0)]).unwrap();
                gateway.cloud.answer_with(move |_| {
                    let mut answer = reply(status, "");
                    answer.extensions_mut().insert(Duration::from_millis(delay));
                    answer
                });
                if chance.u8(..3) == 0 {
                    gateway.cloud.down()
                } else {
                    gateway.cloud.up()
                }
                std::thread::sleep(Duration::from_millis(chance.u64(10..250)));
            }
            gateway = gateway.kill().start();
        }
        drop(stop);
        (gateway, agents.map(|agent| agent.join().unwrap()).concat())
    });
    gateway.cloud.answer_with(|_| reply(207, ""));
    gateway.cloud.up();
    gateway.wait_until_drained();

    let (mut keys, mut accepted) = (HashMap::new(), std::collections::HashSet::new());
    for seen in gateway.cloud.seen() {
        let key = seen.header("idempotency-key").unwrap().to_owned();
        assert_eq!(*keys.entry(seen.body.clone()).or_insert(key.clone()), key, "a duplicate has another key");
        accepted.extend((seen.answered == 207).then_some(seen.body));
    }
    assert!(
        acknowledged.iter().all(|(body, _)| accepted.contains(&body[..])),
        "an acknowledged request was lost"
    );
    assert!([202, 207].iter().all(|status| acknowledged.iter().any(|(_, own)| own == status)));
    println!(
        "{kills} kills: {} acknowledged, {} attempts at the cloud",
        acknowledged.len(),
        gateway.cloud.count()
    );
}

#[test]
fn a_web_page_can_read_that_its_request_was_queued() {
    let gateway = Site::new("cors.origins = ['https://app.example']").start_cut_off();
    let answer = gateway.ask(INGEST, &[KEY, "Origin: https://app.example"]);
    assert_eq!(
        (answer.status, answer.header("Access-Control-Allow-Origin")),
        (202, Some("https://app.example"))
    );
}
