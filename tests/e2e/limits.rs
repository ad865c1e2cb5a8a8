//! Rate limits and lockouts.

use std::time::Duration;

use crate::support::*;

fn limited(limits: &str, names: &[&str]) -> Site {
    let site = Site::new(limits);
    site.set("/routes/0", json!({ "limits": names }));
    site
}

fn passes(gateway: &Gateway, credential: &str, tries: usize) -> usize {
    let mut client = gateway.connect();
    (0..tries).filter(|_| client.ask(request(INGEST, &[credential], "{}")).status == 207).count()
}

#[test]
fn the_headers_count_down_and_retry_after_is_true() {
    let gateway = limited(r#"limits.a = { per = "credential", rate = "20/min", burst = 2 }"#, &["a"]).start();
    for remaining in ["1", "0"] {
        let answer = gateway.ask(INGEST, &[KEY]);
        assert_eq!(
            (answer.header("X-RateLimit-Limit"), answer.header("X-RateLimit-Remaining")),
            (Some("20"), Some(remaining))
        );
    }
    let answer = gateway.refuses(request(INGEST, &[KEY], "{}"), "429 rate_limited");
    let number = |name| answer.header(name).unwrap().parse::<i64>().unwrap();
    assert_eq!(number("X-RateLimit-Remaining"), 0);
    assert!((number("X-RateLimit-Reset") - epoch() - number("Retry-After")).abs() <= 2);
    assert_eq!(gateway.post(OTHER_KEY), "207");
    std::thread::sleep(Duration::from_secs(number("Retry-After") as u64));
    assert_eq!(gateway.post(KEY), "207");
}

#[test]
fn limits_are_exact_across_workers() {
    for per in ["credential", "tenant", "address", "gateway"] {
        let gateway =
            limited(&format!("workers = 4\nlimits.a = {{ per = '{per}', rate = '100/d' }}"), &["a"]).start();
        std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(|| passes(&gateway, KEY, 40)))));
        assert_eq!(gateway.cloud.count(), 100, "per {per}");
        assert_eq!(gateway.post(OTHER_KEY) == "207", per == "credential");
        let from_elsewhere = gateway.connect_from(2).ask(request(INGEST, &[KEY], ""));
        assert_eq!(from_elsewhere.status == 207, per == "address");
    }
}

#[test]
fn overrides_beat_tiers_which_beat_the_rate() {
    let site = limited(
        r#"[limits.a]
           per = "credential"
           rate = "5/d"
           tiers = { free = "2/d" }
           overrides = { camera = "7/d", friend = { rate = "100/d", burst = 3 } }"#,
        &["a"],
    );
    let tenants = ["small", "friend"].map(|id| json!({ "id": id, "status": "active", "tier": "free" }));
    let keys = [("plain", "small"), ("camera", "friend"), ("pal", "friend")]
        .map(|(id, tenant)| key(id, json!({ "tenant": tenant })));
    site.records(json!({ "tenants": tenants, "keys": keys }));
    let gateway = site.start();
    assert_eq!(
        ["press", "plain", "camera", "pal"].map(|id| passes(&gateway, &format!("X-API-Key: {id}-secret"), 9)),
        [5, 2, 7, 3]
    );
}

#[test]
fn refused_requests_spend_nothing_that_good_ones_share() {
    let limits =
        r#"limits = { own = { per = "credential", rate = "3/d" }, all = { per = "tenant", rate = "5/d" } }"#;
    let gateway = limited(limits, &["all", "own"]).start();
    for _ in 0..6 {
        gateway.refuses(request(INGEST, &[KEY, "Content-Length: 99999999"], ""), "413 body_too_large");
        gateway.refuses(request(INGEST, &["X-API-Key: wrong"], ""), "401 invalid_key");
    }
    assert_eq!([passes(&gateway, KEY, 20), passes(&gateway, OTHER_KEY, 20)], [3, 2]);
}

#[test]
fn a_dry_run_refuses_nothing_and_a_reload_keeps_what_was_spent() {
    let gateway =
        limited(r#"limits.a = { per = "credential", rate = "3/d", dry_run = true }"#, &["a"]).start();
    assert_eq!(passes(&gateway, KEY, 6), 6);
    gateway.process.wait_for("dry run: would have been rate_limited");
    gateway.configure(r#"limits.a = { rate = "5/d", dry_run = false }"#);
    gateway.ok("reload");
    assert_eq!(passes(&gateway, KEY, 6), 2);
}

#[test]
fn guessing_keys_locks_out_guesses_but_no_valid_key() {
    let site = Site::new("");
    site.records(json!({ "keys": [key("old", json!({ "revoked": true }))] }));
    let gateway = site.start();
    for _ in 0..15 {
        assert_eq!(
            [gateway.post("X-API-Key: stuck"), gateway.post("X-API-Key: old-secret")],
            ["401 invalid_key", "401 revoked_key"]
        );
    }
    (0..9).for_each(|n| assert_eq!(gateway.post(&format!("X-API-Key: guess-{n}")), "401 invalid_key"));
    gateway.ok("reload");
    let answer = gateway.refuses(request(INGEST, &["X-API-Key: one-more"], ""), "429 locked_out");
    assert!((870..=900).contains(&answer.header("Retry-After").unwrap().parse().unwrap()));
    assert_eq!([gateway.post(KEY), gateway.post("X-API-Key: old-secret")], ["207", "401 revoked_key"]);
    assert_eq!(gateway.connect_from(2).ask(request(INGEST, &["X-API-Key: one-more"], "")).status, 401);
}

const LOGINS: &str = r#"
    lockout.failures = 4
    routes = [{ path = "/login", public = true, login = true }, { path = "/mfa", public = true, login = true, login_failures = [400] }]"#;

#[test]
fn a_known_password_buys_no_extra_guesses_at_the_second_factor() {
    let gateway = Site::new(LOGINS).start();
    let attempt = |path, status: u16| {
        assert_eq!(
            gateway.ask(&format!("POST {path}"), &[&format!("X-Want-Status: {status}")]).status,
            status
        )
    };
    for _ in 0..3 {
        [401, 401, 401, 500, 200].into_iter().for_each(|status| attempt("/login", status));
        attempt("/mfa", 401);
    }
    for _ in 0..4 {
        attempt("/login", 200);
        attempt("/mfa", 400);
    }
    gateway.refuses(request("POST /login", &[], ""), "429 locked_out");
    assert_eq!([gateway.post(KEY), gateway.post("X-API-Key: wrong")], ["207", "401 invalid_key"]);
}

#[test]
fn logins_sent_all_at_once_get_no_more_guesses() {
    let gateway = Site::new(LOGINS).start();
    let together = |status: u16| {
        let guess = request("POST /login", &[&format!("X-Want-Status: {status}"), "X-Want-Delay: 100"], "");
        let mut clients: Vec<_> = (0..12).map(|_| gateway.connect()).collect();
        clients.iter_mut().for_each(|client| client.try_send(&guess).unwrap());
        clients.iter_mut().map(Client::answer).filter(|answer| answer.status == status).count()
    };
    assert_eq!([together(200), together(401)], [12, 4]);
    assert_eq!(gateway.cloud.count(), 16);
}
