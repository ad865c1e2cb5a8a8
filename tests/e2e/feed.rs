//! A gateway and a feed that someone else serves.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::support::*;

/// A web server with one file.
fn static_feed() -> (Cloud, Arc<Mutex<(u16, String)>>) {
    let (server, file) = (Cloud::start(), Arc::new(Mutex::new((200, whole(json!([key_record("press")]))))));
    let served = file.clone();
    server.answer_with(move |seen| {
        let (status, body) = served.lock().clone();
        let etag = format!("\"{}\"", sha256(&body));
        let mut answer =
            if seen.header("if-none-match") == Some(&etag) { reply(304, "") } else { reply(status, body) };
        answer.headers_mut().insert("etag", etag.parse().unwrap());
        answer
    });
    (server, file)
}

fn key_record(id: &str) -> Value {
    key(id, json!({ "scopes": ["ingest"], "colour": "unknown fields are ignored", "name": Value::Null }))
}

fn whole(keys: Value) -> String {
    json!({ "version": 1, "cursor": "c", "full": true, "tenants": [{ "id": "acme", "status": "active" }], "keys": keys }).to_string()
}

#[test]
fn a_static_file_is_polled_calmly_and_followed() {
    let (server, file) = static_feed();
    let gateway = Site::new("").following(&server.url()).start();
    gateway.comes_to(KEY, "207");
    eventually("it asks conditionally", || server.last().header("if-none-match").is_some());
    assert!(server.last().target.starts_with("/api/v1/feed?cursor=c&wait=90"));
    file.lock().1 = whole(json!([key_record("lathe")]));
    gateway.comes_to(OTHER_KEY, "207");
    assert_eq!(gateway.post(KEY), "401 invalid_key");

    gateway.configure("auth_store.poll_interval = '1h'");
    gateway.ok("reload");
    let before = server.count();
    (0..50).for_each(|_| assert_eq!(gateway.post(OTHER_KEY), "207"));
    assert!(server.count() <= before + 2);
}

#[test]
fn a_broken_answer_changes_nothing() {
    let (server, file) = static_feed();
    let gateway =
        Site::new("auth_store = { max_page = '4KiB', max_keys = 2 }").following(&server.url()).start();
    let at_both_limits = padded(whole(json!(["press", "lathe"].map(key_record))), 4096);
    let (good, empty) = ((200, at_both_limits), whole(json!([])));
    let broken = [
        (500, empty.clone(), "500"),
        (302, empty.clone(), "302"),
        (200, "<html>Please log in</html>".into(), "captive portal"),
        (200, empty[..empty.len() - 1].into(), "not a whole feed"),
        (200, r#"{"ok": true}"#.into(), "missing field `version`"),
        (200, empty.replace("\"version\":1", "\"version\":2"), "version 2"),
        (200, whole(json!("none")), "not a valid feed"),
        (200, padded(empty.clone(), 4097), "larger than"),
        (200, whole(json!(["a", "b", "c"].map(key_record))), "max_keys"),
    ];
    for (status, body, complaint) in broken {
        gateway.comes_to("X-API-Key: unknown", "401 invalid_key");
        *file.lock() = (status, body);
        eventually(complaint, || {
            gateway
                .process
                .output()
                .lines()
                .any(|line| line.contains("cannot sync") && line.contains(complaint))
        });
        assert_eq!([gateway.post(KEY), gateway.post("X-API-Key: unknown")], ["207", "503 auth_unavailable"]);
        *file.lock() = good.clone();
    }
}

#[test]
fn one_bad_record_costs_only_what_it_names_until_it_is_mended() {
    let (server, file) = static_feed();
    let mut gateway = Site::new("").following(&server.url()).start();
    let change = |fields: Value| {
        let mut page = json!({ "version": 1, "cursor": sha256(&fields.to_string()) });
        page.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        file.lock().1 = page.to_string();
    };
    gateway.comes_to(KEY, "207");
    change(json!({ "keys": [key("press", json!({})), key_record("lathe")] }));
    gateway.comes_to(OTHER_KEY, "207");
    assert_holds(&gateway.process.wait_for("skipped a bad record"), &["press", "scopes"]);
    server.down();
    gateway = gateway.kill().start();
    assert_eq!([gateway.post(KEY), gateway.post(OTHER_KEY)], ["503 auth_unavailable", "207"]);
    server.up();

    change(json!({ "keys": [key_record("press")] }));
    gateway.comes_to(KEY, "207");
    change(json!({ "tenants": [{ "id": "acme", "status": "active", "suspended": "perhaps" }] }));
    gateway.comes_to(KEY, "503 auth_unavailable");
    change(json!({ "removed": { "tenants": ["acme"], "keys": ["lathe ", 123] } }));
    gateway.comes_to(KEY, "403 wrong_tenant");
    gateway.comes_to(OTHER_KEY, "401 invalid_key");
}

#[test]
fn a_paged_answer_takes_effect_as_a_whole_whether_or_not_each_page_says_full() {
    for later_pages_say_full in [false, true] {
        let (server, _) = static_feed();
        let gateway = Site::new("").following(&server.url()).start();
        gateway.comes_to(KEY, "207");
        let last_page_works = Arc::new(Mutex::new(false));
        let works = last_page_works.clone();
        server.answer_with(move |seen| match seen.target.contains("cursor=half") {
            false => reply(200, whole(json!([key_record("lathe")])).replace("\"cursor\":\"c\"", "\"cursor\":\"half\",\"more\":true")),
            true if !*works.lock() => reply(503, ""),
            true => reply(200, json!({ "version": 1, "cursor": "c", "full": later_pages_say_full, "keys": [key_record("oven")] }).to_string()),
        });
        gateway.process.wait_for("it answered 503");
        assert_eq!([gateway.post(KEY), gateway.post(OTHER_KEY)], ["207", "503 auth_unavailable"]);
        *last_page_works.lock() = true;
        gateway.comes_to("X-API-Key: oven-secret", "207");
        gateway.comes_to(KEY, "401 invalid_key");
        assert_eq!(gateway.post(OTHER_KEY), "207");
    }
}

#[test]
fn revocations_still_arrive_once_the_feed_has_outgrown_max_keys() {
    let (server, file) = static_feed();
    let gateway = Site::new("auth_store.max_keys = 1").following(&server.url()).start();
    gateway.comes_to(KEY, "207");
    file.lock().1 = json!({ "version": 1, "cursor": "d", "keys": [key_record("lathe")] }).to_string();
    gateway.comes_to(OTHER_KEY, "503 auth_unavailable");
    file.lock().1 = json!({ "version": 1, "cursor": "e", "keys": [key("press", json!({ "scopes": [], "revoked": true }))] }).to_string();
    gateway.comes_to(KEY, "401 revoked_key");
    assert!(server.seen().iter().skip(1).all(|seen| seen.method != "GET" || seen.target.contains("cursor=")));
}
