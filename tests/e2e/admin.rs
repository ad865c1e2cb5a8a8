//! The status, its page and the metrics.

use std::process::Command;

use crate::support::*;

const TOKEN: &str = "the-admins-own-token";
const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// A gateway with a backlog, a refusal, a dry run and a silent agent.
fn busy(extra: &str) -> Gateway {
    let site = Site::new(
        "admin.silent_after = '1ms'\nlimits.trial = { per = 'credential', rate = '2/d', dry_run = true }\nroutes = [{ path = '/beat', keys = {} }]",
    );
    site.set("/routes/0", json!({ "spool": true, "limits": ["trial"] }));
    site.configure(extra);
    site.write("admin.token", TOKEN);
    site.records(json!({ "keys": [key("odd", json!({ "name": MARKUP, "scopes": [] }))] }));
    let gateway = site.start();
    assert_eq!(
        [gateway.ask("GET /beat", &[KEY]).verdict(), gateway.post("X-API-Key: odd-secret")],
        ["207", "403 missing_scope"]
    );
    gateway.cloud.down();
    (0..5).for_each(|_| drop(gateway.queues(&[KEY], "{}")));
    gateway
}

#[test]
fn the_status_shows_agents_limits_and_the_backlog() {
    let gateway = busy("");
    eventually("the backlog has an age", || {
        gateway.admin("/status").json()["spool"]["oldest_age_seconds"].is_number()
    });
    let status = gateway.admin("/status").json();
    let agent =
        |id: &str| status["agents"].as_array().unwrap().iter().find(|agent| agent["id"] == id).unwrap();
    assert!(agent("press")["last_reading"].is_string() && agent("press")["last_heartbeat"].is_string());
    assert_eq!(
        (&agent("odd")["refusal_code"], &agent("lathe")["silent"]),
        (&json!("missing_scope"), &json!(true))
    );
    assert_eq!(
        status["limits"][0]["closest"],
        json!([{ "who": "press", "peak_percent": 100, "exceeded": 3 }])
    );
    assert!(status["spool"]["queued"] == 5 && status["spool"]["seconds_until_full"].is_number());
    assert_holds(
        &gateway.fails("status", 1),
        &["is DOWN", "5 queued", "full in about", "Connection refused", "tollgate doctor", "Silent agents"],
    );

    let metrics = gateway.admin("/metrics").text();
    let expected = [
        "forwarded_total{class=\"2xx\"} 1\n",
        "queued_total 5\n",
        "{code=\"missing_scope\"} 1\n",
        "duration_seconds_count 7\n",
        "{upstream=\"cloud\"} 0\n",
    ];
    assert_holds(&metrics, &expected);
    assert!(!format!("{metrics}{status}").contains("-secret"));
    gateway.cloud.up();
    eventually("all is well again", || gateway.run("status").code == 0);
}

#[test]
fn the_admin_listener_checks_its_token_and_host() {
    let gateway = busy("admin = { token_file = 'admin.token', hosts = ['box.plant.test'] }");
    let status = |path: &str, host: &str, header: &str| {
        Client::plain(gateway.admin)
            .ask(format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n{header}\r\n\r\n"))
            .status
    };
    for path in ["/", "/status", "/metrics"] {
        let tries = [
            ("box.plant.test:9443", bearer(TOKEN)),
            ("[::1]", bearer(TOKEN)),
            ("localhost", bearer("wrong")),
            ("evil.test", bearer(TOKEN)),
        ];
        assert_eq!(tries.map(|(host, header)| status(path, host, &header)), [200, 200, 401, 403]);
    }
    assert_eq!(status("/readyz", "localhost", "Accept: */*"), 200);
}

#[test]
fn a_lockout_is_shown_and_can_be_lifted() {
    let gateway = Site::new("lockout.failures = 2").start();
    assert_eq!(["a", "b", "c"].map(|guess| gateway.ask(INGEST, &[&bearer(guess)]).status), [401, 401, 429]);
    assert_holds(&gateway.ok("status"), &["tollgate unlock 127.0.0.1"]);
    gateway.ok("unlock 127.0.0.1");
    assert_eq!(gateway.post(&bearer("d")), "401 invalid_key");
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_rules() {
    let (gateway, rules) = (busy(""), concat!(env!("CARGO_MANIFEST_DIR"), "/config/alerts.yml"));
    gateway.write("metrics", gateway.admin("/metrics").body);
    let metrics = std::fs::File::open(gateway.path("metrics")).unwrap();
    assert!(Command::new("promtool").args(["check", "metrics"]).stdin(metrics).status().unwrap().success());
    assert!(Command::new("promtool").args(["check", "rules", rules]).status().unwrap().success());
    let rules = std::fs::read_to_string(rules).unwrap();
    let of_a_box = rules.split("# For a fleet").next().unwrap();
    let names = of_a_box
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("tollgate_"));
    names.for_each(|name| assert_holds(&gateway.read("metrics"), &[&format!("# TYPE {name} ")]));
}

#[test]
#[ignore = "needs Node and Chromium"]
fn the_page_works_in_a_browser_and_markup_in_a_name_stays_text() {
    let gateway = busy("admin.token_file = 'admin.token'");
    let mut browser = node(include_str!("support/page.mjs"));
    let mut browser = Process::spawn(
        browser.env("PAGE", format!("http://127.0.0.1:{}/", gateway.admin)).env("TOKEN", TOKEN),
    );
    let seen: Value = serde_json::from_str(&browser.wait_for("seen ")).unwrap();
    assert!(browser.wait().success());
    assert_holds(
        seen["text"].as_str().unwrap(),
        &[
            MARKUP,
            "1 fault",
            "5 queued",
            "Silent",
            "3 would have been refused",
            "2/d per credential",
            "lacks the scope",
        ],
    );
    assert!(seen["tallestAgent"].as_u64() < Some(60), "an agent takes over two lines on a phone");
    assert_eq!(
        [&seen["images"], &seen["charts"], &seen["overflows"], &seen["problems"]],
        [&json!(0), &json!(3), &json!([false, false]), &json!([])]
    );
}
