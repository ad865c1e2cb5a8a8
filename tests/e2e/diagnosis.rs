//! Broken set-ups, and how `doctor`, `status` and `explain` name the cause.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

fn private(site: Site) -> Site {
    for name in ["server.key", "gateway.token"] {
        let _ = std::fs::set_permissions(site.path(name), std::fs::Permissions::from_mode(0o600));
    }
    site
}

#[track_caller]
fn doctor_names(site: Site, step: &str, cause: &str) {
    assert_holds(
        &private(site).fails("doctor", 1),
        &[&format!("the first step that fails is {step},"), cause],
    );
}

#[test]
fn doctor_passes_a_sound_set_up() {
    let (store, issuer) = (Store::start(""), Cloud::start());
    issuer.answer_with(|_| reply(200, jwks(&[&Signer::new("ES256", "k")])));
    let site = store.site(&["acme"]);
    site.configure(&format!("issuers.sso = {{ jwks_url = '{}', ca_file = 'ca.pem' }}", issuer.url()));
    assert_holds(
        &private(site).ok("doctor"),
        &[
            "DNS",
            "TCP",
            "TLS",
            "token",
            "feed",
            "signing keys: 1",
            "servers that agree: 2",
            "disk",
            "permissions",
        ],
    );
}

#[test]
fn doctor_names_what_is_wrong_on_the_way_to_the_cloud() {
    // A label this long fails in the resolver itself, so no query leaves the machine.
    doctor_names(
        Site::new(&format!("upstreams.cloud.url = 'https://{}.invalid'", "x".repeat(64))),
        "DNS",
        "cannot look up",
    );
    let site = Site::new("");
    site.cloud.down();
    doctor_names(site, "TCP", "Connection refused");
    let site = Site::new("");
    site.cloud.up_with(&Ca::new("portal").leaf());
    doctor_names(site, "TLS", "UnknownIssuer");
    let proxy = scripted(|proxy| {
        proxy.head();
        proxy.send("HTTP/1.1 407 Proxy Authentication Required\r\n\r\n");
    });
    doctor_names(Site::new(&format!("proxy.url = '{proxy}'")), "proxy", "authorization required");
}

#[test]
fn doctor_names_what_is_wrong_with_the_store_or_an_issuer() {
    let (store, portal) = (Store::start(""), Cloud::start());
    let site = store.site(&["acme"]);
    site.write("gateway.token", "an-old-token");
    doctor_names(site, "token", "refuses this box's token");
    portal.answer_with(|_| reply(200, "<html>Please log in</html>"));
    doctor_names(Site::new("").following(&portal.url()), "feed", "captive portal");
    doctor_names(
        Site::new(&format!("issuers.sso = {{ jwks_url = '{}', ca_file = 'ca.pem' }}", portal.url())),
        "JWKS",
        "not JSON",
    );
}

#[test]
fn doctor_names_what_is_wrong_on_the_box() {
    let site = Site::new("");
    site.cloud.answer_with(|_| {
        http::Response::builder().header("date", "Fri, 01 Jan 2021 00:00:00 GMT").body("".into()).unwrap()
    });
    doctor_names(site, "clock", "days ahead of");
    doctor_names(Site::new("spool.max_size = '900TiB'").spooling(), "disk", "is free for");
    assert_holds(&Site::new("").fails("doctor", 1), &["fails is permissions", "server.key holds a secret"]);
    assert_holds(&Site::new("wokers = 1").fails("doctor", 2), &["fails is config", "did you mean `workers`"]);
}

#[test]
fn status_names_what_is_wrong_with_a_running_gateway() {
    let store = Store::start("");
    let site = store.site(&["acme"]);
    assert_holds(&site.fails("status", 1), &["no gateway is running"]);
    let leaf = Ca::usual().leaf_with(|params| {
        params.not_after = time::OffsetDateTime::from_unix_timestamp(epoch() + 5 * 86_400).unwrap()
    });
    site.write("server.pem", leaf.cert);
    site.write("server.key", leaf.key);
    let gateway = site.start_shifted(7500);
    gateway.process.wait_for("in sync with");
    gateway.write("server.key", "");
    gateway.process.wait_for("cannot be used");
    drop(store);
    gateway.process.wait_for("cannot sync");
    let causes = [
        "expires in 4 days",
        "certs renew",
        "2 h ahead",
        "holds no whole private key",
        "auth store cannot be used",
        "serves for 29 days more",
    ];
    eventually("status has heard of it all", || {
        causes.iter().all(|cause| gateway.run("status").stdout.contains(cause))
    });
}

#[test]
fn explain_gives_the_proxys_own_verdict_running_or_stopped() {
    let site = Site::new(
        "limits.one = { per = 'credential', rate = '1/d' }\nroutes = [{ path = '/limited', keys = {}, limits = ['one'] }]",
    );
    let keys = [
        key("late", json!({ "tenant": "lapsed" })),
        key("idle", json!({ "scopes": [] })),
        key("old", json!({ "revoked": true })),
    ];
    site.records(json!({ "tenants": [{ "id": "lapsed", "status": "canceled" }], "keys": keys }));
    let gateway = site.start();
    let explain = |site: &Site, line: &str, key: &str| {
        let outcome = site.run_with(&format!("explain {line} --json"), key);
        let refusal = serde_json::from_str::<Value>(&outcome.stdout).unwrap()["refusal"].clone();
        assert_eq!(outcome.code == 0, refusal.is_null());
        refusal["code"].as_str().map_or("207".into(), |code| format!("{} {code}", refusal["status"]))
    };
    let lines = [INGEST, "GET /api/v1/ingest", "POST //api/v1/ingest", "GET /open/x"];
    let cases: Vec<_> = lines
        .into_iter()
        .flat_map(|line| {
            ["press-secret", "late-secret", "idle-secret", "old-secret", "wrong", ""].map(|key| (line, key))
        })
        .collect();
    let verdicts: Vec<_> =
        cases.iter().map(|(line, key)| gateway.ask(line, &[&bearer(key)]).verdict()).collect();
    assert!(cases.iter().map(|(line, key)| explain(&gateway, line, key)).eq(verdicts.clone()));
    assert_eq!(
        [explain(&gateway, "GET /limited", "press-secret"), gateway.ask("GET /limited", &[KEY]).verdict()],
        ["207"; 2]
    );
    assert_eq!(explain(&gateway, "GET /limited", "press-secret"), "429 rate_limited");
    assert_holds(
        &gateway.run_with(&format!("explain {INGEST}"), "late-secret").stdout,
        &["key late; tenant lapsed", "ok    permission", "FAIL  subscription"],
    );
    let site = gateway.stop();
    assert!(cases.iter().map(|(line, key)| explain(&site, line, key)).eq(verdicts));
}
