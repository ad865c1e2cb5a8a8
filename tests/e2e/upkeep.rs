//! Revocations hold, and the store stays small, whatever happens around it.

use std::net::TcpStream;
use std::time::Duration;

use crate::support::*;

const DAY: i64 = 86_400;

mod any_database {
    use super::*;

    const SETTINGS: &str = "audit_retention = '2s'";
    on_both_databases!(old_revocations_and_audit_entries_go, a_store_with_a_stale_clock_sets_no_box_back);

    fn old_revocations_and_audit_entries_go(mut store: Store) {
        for (jti, days) in [("old", -400), ("over", -2), ("lately", 0), ("live", 2)] {
            store.call(
                "POST /revoked-tokens",
                json!({ "jti": jti, "expires_at": in_seconds(days * DAY) }),
                201,
            );
        }
        let token = store.enrol(&["acme"]);
        let sent = store.call_as(&token, "GET /feed", Value::Null).json();
        let sent: Vec<_> =
            sent["revoked_tokens"].as_array().unwrap().iter().map(|token| &token["jti"]).collect();
        assert_eq!(sent, ["lately", "live"]);
        store.restart();
        eventually("the oldest is deleted", || !store.ok("keys export").contains("\"old\""));
        assert_holds(&store.ok("keys export"), &["\"over\""]);
        eventually("the audit log is empty", || store.items("/audit").is_empty());
    }

    fn a_store_with_a_stale_clock_sets_no_box_back(mut store: Store) {
        let made = json!({ "tenant_id": "acme", "expires_at": in_seconds(-DAY) });
        let expired = format!(
            "X-API-Key: {}",
            store.call("POST /settings/api-keys", made, 201)["key"].as_str().unwrap()
        );
        let gateway = store.site(&["acme"]).start();
        store.process.kill();
        store.process = Process::spawn(&mut store.shifted("store run", -200 * DAY));
        store.process.wait_for("earlier than it has been");
        gateway.comes_to(&store.key("new", "acme"), "207");
        assert_eq!(gateway.post(&expired), "401 expired_key");

        store.process.kill();
        store.process = Process::spawn(&mut store.shifted("store run --accept-clock", -200 * DAY));
        gateway.comes_to(&expired, "207");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_lagging_standby_is_never_read() {
    let mut primary = Postgres::start();
    let port = free_port();
    let store = Store::start(&format!(
        "database = 'postgres://tollgate@127.0.0.1:{},127.0.0.1:{port}/postgres'",
        primary.port
    ));
    let key = store.key("press", "acme");
    let gateway = store.site(&["acme"]).start();
    let _standby = primary.lagging_standby(port);
    store.revoke("press");
    gateway.comes_to(&key, "401 revoked_key");
    primary.crash();
    gateway.process.wait_for("cannot sync");
    assert_eq!(gateway.post(&key), "401 revoked_key");
    primary.up();
    eventually("the store is back", || store.call_as(OPERATOR, "GET /tenants", Value::Null).status == 200);
    gateway.comes_to(&store.key("new", "acme"), "207");
    assert_eq!(gateway.post(&key), "401 revoked_key");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_revoked_admin_is_found_under_any_collation() {
    let cluster = Postgres::start();
    let folder = Folder::new();
    let secret = "a-shared-secret-of-a-decent-length";
    folder.write("secret", secret);
    let store = Store::start_in(
        folder,
        &format!("database = '{}'\nissuers.own.secret_file = 'secret'", cluster.url()),
    );
    // Its hash ends in an "a", which Danish joins with an "a" that follows.
    let jti = (0..).map(|n| format!("j{n}")).find(|jti| sha256(jti).ends_with("0a")).unwrap();
    for day in 1..100 {
        let tenant = format!("t{day}");
        store.tenant(&tenant, json!({ "status": "active" }));
        store.call("POST /revoked-tokens", json!({ "jti": jti, "tenant": tenant }), 201);
        let claims = claims(json!({ "role": "admin", "jti": jti, "tenant_id": tenant }));
        let token = Signer::with_secret(secret, "k").sign(json!({}), &claims);
        assert_eq!(
            store.call_as(&token, "GET /settings/api-keys", Value::Null).json()["code"],
            "revoked_token"
        );
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn reports_of_use_take_no_write_lock() {
    let cluster = Postgres::start();
    let store = Store::start(&format!("database = '{}'", cluster.url()));
    store.key("press", "acme");
    let token = store.enrol(&["acme"]);
    std::thread::scope(|scope| {
        scope.spawn(|| cluster.try_sql("SELECT pg_advisory_lock(7011697); SELECT pg_sleep(60)"));
        let locks = "FROM pg_locks WHERE locktype = 'advisory'";
        eventually("the write lock is taken", || cluster.sql(&format!("SELECT count(*) {locks}")) == "1");
        let report = json!({ "last_used": { "press": in_seconds(0) } });
        assert_eq!(store.call_as(&token, "POST /feed/usage", report).status, 204);
        assert!(store.items("/settings/api-keys")[0]["last_used_at"].is_string());
        cluster.sql(&format!("SELECT pg_terminate_backend(pid) {locks}"));
    });
}

#[test]
fn a_balancer_that_cuts_long_polls_leaves_the_box_in_touch() {
    let store = Store::start("");
    let port = store.port;
    let balancer = scripted(move |client| {
        let mut server = TcpStream::connect(("127.0.0.1", port)).unwrap();
        server.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
        let mut from_client = client.0.get_ref().try_clone().unwrap();
        let mut to_server = server.try_clone().unwrap();
        std::thread::spawn(move || std::io::copy(&mut from_client, &mut to_server));
        let _ = std::io::copy(&mut server, client.0.get_mut());
        let _ = client.0.get_ref().shutdown(std::net::Shutdown::Both);
    });
    let gateway = store.site(&["acme"]).following(&balancer.replace("http:", "https:")).start();
    gateway.process.wait_for("so they now wait 1 s");
    assert_eq!(gateway.post("X-API-Key: unknown"), "401 invalid_key");
    gateway.comes_to(&store.key("press", "acme"), "207");
    assert!(!gateway.process.output().contains("cannot sync"));
}

#[test]
fn a_deleted_copy_is_written_again_while_the_store_is_away() {
    let mut store = Store::start("");
    let key = store.key("press", "acme");
    let gateway = store.site(&["acme"]).start();
    gateway.comes_to(&key, "207");
    store.process.kill();
    gateway.process.wait_for("cannot sync");
    std::fs::remove_file(gateway.path("state/replica.db")).unwrap();
    eventually("it is back", || gateway.path("state/replica.db").exists());
    assert_eq!(gateway.kill().start().post(&key), "207");
}

#[test]
fn a_read_only_disk_is_reported_with_what_follows_from_it() {
    let store = Store::start("");
    let key = store.key("press", "acme");
    let site = store.site(&["acme"]);
    let mut command = site.command("run");
    command.env("LD_PRELOAD", site.preload("read_only", include_str!("support/read_only.c")));
    let gateway = site.start_with(command);
    gateway.comes_to(&key, "207");
    gateway.write("read-only", "");
    store.revoke("press");
    gateway.comes_to(&key, "401 revoked_key");
    assert_holds(&gateway.fails("status", 1), &["keys revoked since then work again"]);
}

#[test]
fn a_records_file_that_could_not_be_read_once_is_read_again() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let gateway = Site::new("").start();
    let pid = Pid::from_raw(gateway.process.id() as i32);
    let usual = rustix::process::getrlimit(Resource::Nofile);
    let usual = prlimit(pid, Resource::Nofile, Rlimit { current: Some(3), ..usual }).unwrap();
    gateway.ok("keys revoke press");
    gateway.process.wait_for("Too many open files");
    prlimit(pid, Resource::Nofile, usual).unwrap();
    gateway.comes_to(KEY, "401 revoked_key");
}
