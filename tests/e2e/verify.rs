//! Keys that only the cloud knows.

use crate::support::*;

const HEARTBEAT: &str = "/api/v1/agent/heartbeat";
const DAY: i64 = 86_400;

fn good(number: u32) -> String {
    format!("X-API-Key: good-{number}-ends-in-a-secret")
}

/// Good keys get `status`, and all others 401.
fn judge_keys(cloud: &Cloud, status: u16) {
    cloud.answer_with(move |seen| {
        let is_good =
            seen.header("x-api-key").is_some_and(|key| key.ends_with("-a-secret") || key == "press-secret");
        reply(if is_good { status } else { 401 }, "{}")
    });
}

fn site(extra: &str) -> Site {
    let site = Site::new(&example("docs/key-sources.md", "Asking the cloud"));
    site.configure(extra);
    judge_keys(&site.cloud, 207);
    site
}

fn lookups(gateway: &Gateway) -> Vec<Seen> {
    gateway.cloud.seen().into_iter().filter(|seen| seen.target.starts_with(HEARTBEAT)).collect()
}

#[test]
fn a_new_key_works_at_once_and_offline_after_a_restart_until_it_is_too_old() {
    let gateway = site("").spooling().start();
    std::thread::scope(|scope| {
        for _ in 0..10 {
            scope.spawn(|| assert_eq!([gateway.post(&good(1)), gateway.post(KEY)], ["207"; 2]));
        }
    });
    let [real, made_up] = &lookups(&gateway)[..] else { panic!("not two lookups") };
    assert_eq!([real.answered, made_up.answered], [207, 401]);
    assert_eq!(made_up.header("x-api-key").map(str::len), real.header("x-api-key").map(str::len));
    assert_eq!(made_up.header("cache-control"), Some("no-cache"));
    assert!(!gateway.read("state/verified.json").contains("a-secret"));

    gateway.cloud.down();
    let gateway = gateway.kill().start_shifted(29 * DAY);
    assert_eq!([gateway.post(&good(1)), gateway.post(&good(2))], ["202", "503 auth_unavailable"]);
    gateway.shift_clock(31 * DAY);
    assert_eq!(gateway.post(&good(1)), "503 auth_unavailable");
}

#[test]
fn the_clouds_revocation_and_cancellation_bite_and_last() {
    let mut gateway = site("").start();
    for (number, status, verdict) in [(1, 401, "401 invalid_key"), (2, 402, "402 payment_required")] {
        judge_keys(&gateway.cloud, 207);
        assert_eq!(gateway.post(&good(number)), "207");
        judge_keys(&gateway.cloud, status);
        gateway.comes_to(&good(number), verdict);
        eventually("it is forgotten on disk", || !gateway.read("state/verified.json").contains("sha256"));
        gateway = gateway.kill().start();
    }
}

#[test]
fn a_key_in_use_is_asked_about_again_and_an_outage_forgets_nothing() {
    let gateway = site("").start_shifted(0);
    assert_eq!(gateway.post(&good(1)), "207");
    gateway.cloud.answer_with(|seen| {
        if seen.target == HEARTBEAT { reply(401, "<html>Log in</html>") } else { reply(207, "") }
    });
    gateway.shift_clock(400);
    assert_eq!(gateway.post(&good(1)), "207");
    eventually("it is asked about", || lookups(&gateway).len() == 3);

    let gateway = gateway.stop().start_shifted(400);
    gateway.cloud.answer_with(|seen| reply(if seen.target == HEARTBEAT { 401 } else { 207 }, ""));
    assert_eq!(gateway.post(&good(1)), "207");
    gateway.comes_to(&good(1), "401 invalid_key");
}

#[test]
fn only_a_clear_answer_teaches_anything() {
    let gateway = site("").start();
    let cases = [
        (200, "<html>Hello</html>"),
        (403, "<!DOCTYPE html>"),
        (302, ""),
        (404, ""),
        (429, ""),
        (500, ""),
        (200, "{}"),
    ];
    for (number, (status, body)) in (1..).zip(cases) {
        gateway.cloud.answer_with(move |_| reply(status, body));
        assert_eq!(gateway.post(&good(number)), "503 auth_unavailable", "{status} {body}");
    }
    assert_holds(&gateway.fails("status", 1), &["accepts a made-up key too"]);
    assert_holds(&gateway.fails("doctor", 1), &["fails is verify"]);
    judge_keys(&gateway.cloud, 403);
    assert_holds(&gateway.ask(INGEST, &[&good(9)]).text(), &["missing_scope", "keys add"]);
    assert!(gateway.cloud.seen().iter().all(|seen| seen.method != "POST"));
}

#[test]
fn such_a_key_is_lent_nothing_and_reaches_only_the_cloud_that_vouched() {
    let other = Cloud::start();
    let site = site(&format!(
        "auth_store.verify.upstream = 'cloud'
         upstreams.cloud = {{ credential_file = 'own', client_cert_file = 'server.pem', client_key_file = 'server.key' }}
         upstreams.other = {{ url = '{}', ca_file = 'ca.pem' }}
         routes = [{{ path = '/stripped', keys = {{}}, upstream = 'cloud' }}, {{ path = '/other', keys = {{}}, upstream = 'other' }}]",
        other.url()
    ));
    site.write("own", "Bearer the-boxs-own");
    site.set("/routes/0", json!({ "upstream": "cloud", "spool": true }));
    site.set("/routes/1", json!({ "upstream": "cloud" }));
    assert_holds(&site.fails("check", 2), &["no route forwards agents' own keys"]);
    site.set("/routes/0", json!({ "forward_credential": true }));
    let gateway = site.start();
    gateway.refuses(request("GET /other", &[&good(1)], ""), "401 invalid_key");
    assert_eq!(gateway.post(&good(1)), "207");
    for path in ["/stripped", "/other"] {
        gateway.refuses(request(&format!("GET {path}"), &[&good(1)], ""), "403 credential_not_allowed");
    }
    gateway.cloud.down();
    gateway.queues(&[&good(1)], "queued");
    gateway.cloud.up();
    gateway.wait_until_drained();
    for seen in gateway.cloud.seen() {
        let is_lent = |name: &http::HeaderName| {
            name == "authorization"
                || name.as_str().starts_with("x-tollgate-") && name != "x-tollgate-received-at"
        };
        assert!(!seen.had_certificate && !seen.headers.keys().any(is_lent), "{seen:?}");
    }
    assert_eq!(other.count(), 0);
}

#[test]
fn such_keys_together_fill_only_half_of_the_spool() {
    let gateway = site("spool.max_size = '2MiB'").spooling().start();
    assert!((1..6).all(|number| gateway.post(&good(number)) == "207"));
    gateway.cloud.down();
    let fill = |gateway: &Gateway, key: &str| {
        (0..100)
            .take_while(|n| gateway.connect().ask(request(INGEST, &[key], noise(50_000 + n))).status == 202)
            .count()
    };
    let counts = [1, 2, 3].map(|number| fill(&gateway, &good(number)));
    assert!(counts[1] > 5 && counts.iter().sum::<usize>() <= 21, "{counts:?}");
    let gateway = gateway.stop().start();
    assert_eq!(fill(&gateway, &good(4)), 0);
    assert!(fill(&gateway, KEY) > 15);
}

#[test]
fn a_flood_of_made_up_keys_costs_few_lookups_and_no_known_agent_a_request() {
    let gateway = site("").start();
    assert_eq!(gateway.post(&good(1)), "207");
    let mut rogue = gateway.connect();
    for number in 0..500 {
        let status = rogue.ask(request(INGEST, &[&format!("X-API-Key: made-up-{number}")], "")).status;
        assert!([401, 429].contains(&status), "{status}");
        assert_eq!(rogue.ask(request(INGEST, &[&good(1)], "")).status, 207);
    }
    assert!(lookups(&gateway).len() < 25, "{}", lookups(&gateway).len());
    assert_eq!(gateway.connect_from(2).ask(request(INGEST, &[&good(2)], "")).status, 207);
}

#[test]
fn such_keys_are_listed_explained_barred_and_suspended() {
    let gateway = site("").start();
    assert_eq!(gateway.post(&good(1)), "207");
    let id = gateway.json("keys list")[2]["id"].as_str().unwrap().to_owned();
    let explained = gateway.run_with("explain POST /api/v1/ingest", &good(1)["X-API-Key: ".len()..]).stdout;
    assert_holds(&explained, &[&id, "last vouched", "Allowed"]);

    gateway.ok(&format!("keys revoke {id}"));
    assert_eq!(gateway.post(&good(1)), "401 revoked_key");
    let gateway = gateway.kill().start();
    assert_eq!(gateway.post(&good(1)), "401 revoked_key");
    let site = gateway.stop();
    site.ok(&format!("keys restore {id}"));
    site.ok("tenants set acme --status canceled");
    let gateway = site.start();
    assert_eq!(gateway.post(&good(1)), "207");
    gateway.ok("tenants set acme --suspended");
    gateway.comes_to(&good(1), "403 tenant_suspended");
}

#[test]
fn init_turns_it_on_for_haltless() {
    let site = Site::initialised("--verify", None);
    judge_keys(&site.cloud, 207);
    let gateway = site.start();
    let tls =
        Ca::client_for(&gateway.read("certs/ca.pem"), None, rustls::crypto::aws_lc_rs::default_provider());
    assert_eq!(
        Client::open(gateway.port, 1, Some(tls)).unwrap().ask(request(INGEST, &[&good(1)], "")).status,
        207
    );
    assert_holds(
        &Folder::new().fails("init . --preset generic --verify --upstream https://a.test", 2),
        &["[auth_store.verify]"],
    );
}
