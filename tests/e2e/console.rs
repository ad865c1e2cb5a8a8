//! The store's console, and its metrics.

use std::process::Command;

use crate::support::*;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// A store with a sound box, a faulty one and one never seen. The last value is the port of a plain listener.
fn fleet() -> (Store, u16) {
    let mut store = Store::start("");
    let port = free_port();
    let listeners = format!("listeners = [{{ address = '127.0.0.1:{port}', plaintext = true }}, ");
    store.write("tollgate.toml", store.read("tollgate.toml").replace("listeners = [", &listeners));
    store.restart();
    store.enrol_as("unseen", &["acme"]);
    let limits = json!({ "unused": [MARKUP] });
    for (name, report) in
        [("alpha", json!({})), ("broken", json!({ "version": MARKUP, "faults": [MARKUP], "limits": limits }))]
    {
        let token = store.enrol_as(name, &["acme"]);
        assert_eq!(store.call_as(&token, "POST /feed/report", report).status, 204);
    }
    store.call("POST /settings/api-keys", json!({ "id": "odd", "name": MARKUP, "tenant_id": "acme" }), 201);
    (store, port)
}

#[test]
#[ignore = "needs Node and Chromium"]
fn an_operator_runs_the_fleet_from_a_browser_and_markup_stays_text() {
    let (store, port) = fleet();
    let mut browser = node(include_str!("support/console.mjs"));
    browser.env("PAGE", format!("http://127.0.0.1:{port}/")).env("TOKEN", OPERATOR).env("MARKUP", MARKUP);
    let mut browser = Process::spawn(&mut browser);
    let new_key = browser.wait_for("the new key is ");
    assert!(browser.wait().success());

    let gateway = store.site(&["acme"]).start();
    gateway.comes_to(&format!("X-API-Key: {new_key}"), "207");
    let actions: Vec<_> =
        store.items("/audit").iter().skip(1).take(5).map(|entry| entry["action"].clone()).collect();
    assert_eq!(actions, ["limits.rollback", "limits.push", "key.revoke", "key.rotate", "key.create"]);
}

#[test]
fn no_other_site_can_frame_the_console_or_act_through_it() {
    let (_store, port) = fleet();
    let ask = |line, headers: &[&str]| Client::plain(port).ask(request(line, headers, ""));
    let page = ask("GET /", &[]);
    assert_holds(
        page.header("Content-Security-Policy").unwrap(),
        &["default-src 'self'", "frame-ancestors 'none'"],
    );
    let signed_in = ask("GET /api/v1/gateways", &[&bearer(OPERATOR), "Origin: https://elsewhere.example"]);
    assert_eq!(
        [signed_in.header("Set-Cookie"), signed_in.header("Access-Control-Allow-Origin")],
        [None, None]
    );
    for line in ["GET /metrics", "GET /api/v1/gateways", "POST /api/v1/limits/rollback"] {
        let refusal = ask(line, &[]);
        assert_eq!(refusal.status, 401);
        assert!(refusal.header("WWW-Authenticate").is_some_and(|challenge| !challenge.contains("Basic")));
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_stores_metrics() {
    let (store, _) = fleet();
    store.write("metrics", store.metrics());
    assert_holds(&store.read("metrics"), &["tollgate_box_faults{box=\"broken\"", "tollgate_box_online{"]);
    let metrics = std::fs::File::open(store.path("metrics")).unwrap();
    assert!(Command::new("promtool").args(["check", "metrics"]).stdin(metrics).status().unwrap().success());
}
