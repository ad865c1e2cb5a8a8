//! Each ordinary reason for a missing sensor, and how `status` names it.

use crate::support::*;

/// A gateway that has taken one reading from `press`, at 127.0.0.1.
fn after_a_reading() -> Gateway {
    let gateway = Site::new("").start();
    assert_eq!(gateway.post(KEY), "207");
    gateway
}

#[track_caller]
fn status_names(gateway: &Gateway, parts: &[&str]) {
    eventually(&format!("status says {}", parts[0]), || gateway.run("status").stdout.contains(parts[0]));
    assert_holds(&gateway.run("status").stdout, parts);
}

#[test]
fn an_agent_that_does_not_trust_the_ca() {
    let gateway = after_a_reading();
    let distrustful = Client::open(gateway.port, 1, Some(Ca::new("another").client(None)));
    assert!(distrustful.and_then(|mut client| client.try_ask(request(INGEST, &[KEY], "{}"))).is_err());
    status_names(&gateway, &["The agent press cannot connect", "127.0.0.1", "trust", "ca.pem"]);
}

#[test]
fn an_agent_that_dials_plain_http() {
    let gateway = after_a_reading();
    let _ = Client::plain(gateway.port).try_ask(request(INGEST, &[KEY], "{}"));
    status_names(&gateway, &["The agent press cannot connect", "https://"]);
}

#[test]
fn failed_connections_from_elsewhere_are_not_blamed_on_an_agent() {
    let gateway = after_a_reading();
    let _ = Client::open(gateway.port, 9, None).unwrap().try_ask(request(INGEST, &[], "{}"));
    status_names(&gateway, &["TLS handshakes with 127.0.0.9"]);
    assert!(!gateway.ok("status").contains("cannot connect"));
}

#[test]
fn a_valid_key_on_a_wrong_path_or_method() {
    let gateway = Site::new("").start();
    gateway.ask("POST /api/v1/injest", &[KEY]);
    gateway.ask("GET /api/v1/ingest", &[OTHER_KEY]);
    status_names(
        &gateway,
        &["The agent press is refused (no_route)", "POST /api/v1/injest", "Correct the agent's URL"],
    );
    status_names(
        &gateway,
        &[
            "The agent lathe is refused (method_not_allowed)",
            "GET /api/v1/ingest",
            "Correct the agent's method",
        ],
    );
}

#[test]
fn a_key_that_was_cut_short_or_mistyped() {
    let gateway = Site::new("").start();
    let [short, mistyped] =
        ["short", "mistyped"].map(|id| gateway.ok(&format!("keys create --id {id} --tenant acme")));
    gateway.ok("reload");
    assert_eq!(gateway.post(&format!("X-API-Key: {}", &short[..20])), "401 invalid_key");
    assert_eq!(gateway.post(&format!("X-API-Key: {mistyped}x")), "401 invalid_key");
    status_names(
        &gateway,
        &[
            "The agent short is refused",
            "The agent mistyped is refused",
            "cut short or mistyped",
            "whole key",
        ],
    );
    assert!(!gateway.status().to_string().contains(&short[..16]));
}

#[test]
fn an_agent_that_has_lost_its_key() {
    let gateway = after_a_reading();
    gateway.ask(INGEST, &[]);
    status_names(&gateway, &["The agent press is refused (missing_credential)", "Give the agent its key"]);
}

/// `keys set` replaces a key's lists, so naming only what is missing would cost the agent its other rights.
#[test]
fn the_cure_for_a_missing_scope_or_network_keeps_the_others() {
    let site = Site::new("");
    let keys =
        [key("reader", json!({ "scopes": ["read"] })), key("far", json!({ "networks": ["10.0.0.0/8"] }))];
    site.records(json!({ "keys": keys }));
    let gateway = site.start();
    assert_eq!(gateway.post("X-API-Key: reader-secret"), "403 missing_scope");
    assert_eq!(gateway.post("X-API-Key: far-secret"), "403 address_not_allowed");
    status_names(
        &gateway,
        &["that scope, and all that the key has now", "this network, and all that the key has now"],
    );
}

#[test]
fn the_cloud_itself_refuses() {
    let gateway = Site::new("").start();
    gateway.cloud.answer_with(|_| reply(422, "no such machine"));
    assert_eq!(gateway.post(KEY), "422");
    status_names(&gateway, &["The agent press is refused", "The cloud itself answered 422"]);
}

#[test]
fn explain_needs_only_a_keys_id() {
    let site = Site::new("");
    site.records(json!({ "keys": [key("reader", json!({ "scopes": ["read"] }))] }));
    assert_holds(&site.run("explain --id reader").stdout, &["needs the scope"]);
    let gateway = site.start();
    gateway.ok("explain --id press");
    assert_holds(&gateway.fails("explain --id press GET /api/v1/ingest", 1), &["method_not_allowed"]);
    assert_holds(&gateway.fails("explain --id nobody", 1), &["not known here"]);
}

#[test]
fn agents_are_listed_with_trouble_first_and_numbers_in_order() {
    let site = Site::new("");
    let keys = ["oven-10", "oven-2", "zone"].map(|id| key(id, json!({})));
    site.records(json!({ "keys": keys }));
    let gateway = site.start();
    gateway.ask("GET /nowhere", &["X-API-Key: zone-secret"]);
    let list = gateway.ok("agents");
    let ids: Vec<_> = list.lines().skip(1).filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(ids, ["zone", "lathe", "oven-2", "oven-10", "press"]);
}

#[test]
fn last_seen_times_survive_a_restart_and_downtime_is_nobodys_silence() {
    let gateway = after_a_reading();
    let before = gateway.json("agents")[0].clone();
    assert!(before["last_reading"].is_string());
    assert_eq!(gateway.stop().start_shifted(86_400).json("agents")[0], before);
}

#[test]
fn a_box_does_not_call_another_boxs_agents_silent() {
    let store = Store::start("");
    let [here, _] = ["here", "elsewhere"].map(|id| store.key(id, "acme"));
    let site = store.site(&["acme"]);
    site.configure("admin.silent_after = '1ms'");
    let gateway = site.start();
    gateway.comes_to(&here, "207");
    status_names(&gateway, &["Silent agents: here."]);
    assert_eq!(gateway.json("agents")[1]["state"], "not_seen");
}

#[test]
fn status_shows_a_dry_run_and_an_edit_that_awaits_a_reload() {
    let gateway = Site::new("").start();
    gateway.configure("limits.trial = { per = 'credential', rate = '1/d', dry_run = true }");
    gateway.set("/routes/0", json!({ "limits": ["trial"] }));
    status_names(&gateway, &["has been edited", "tollgate reload"]);

    gateway.ok("reload");
    assert_eq!([0; 3].map(|_| gateway.post(KEY)), ["207"; 3]);
    status_names(&gateway, &["trial at 1/d would have refused 2", "press (2)"]);
    assert!(!gateway.ok("status").contains("has been edited"));
}
