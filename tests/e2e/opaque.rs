//! Opaque tokens, by RFC 7662.

use std::time::Duration;

use crate::support::*;

fn start(issuer: &Cloud, extra: &str) -> Gateway {
    issuer.answer_with(|seen| {
        assert_eq!(seen.header("authorization"), Some("Basic Ym94OnMlM0FjcmV0"), "box:s%3Acret");
        let form = String::from_utf8_lossy(&seen.body).into_owned();
        let word = match form.split(['=', '&', '-']).nth(1).unwrap() {
            "good" => json!({ "active": true, "client_id": "robot", "tenant_id": "acme", "scope": "read" }),
            "brief" => json!({ "active": true, "sub": "ann", "tenant_id": "acme", "exp": epoch() + 100 }),
            _ => json!({ "active": false }),
        };
        let mut answer = reply(200, word.to_string());
        answer.extensions_mut().insert(Duration::from_millis(100));
        answer
    });
    let site = Site::new(&format!(
        "issuers.sso = {{ introspection_url = '{}/ask', ca_file = 'ca.pem', client_id = 'box', client_secret_file = 'secret' }}
         routes = [{{ path = '/agents', keys = {{}} }}]",
        issuer.url()
    ));
    site.write("secret", "s:cret");
    site.set("/routes/0", json!({ "tokens": {} }));
    site.configure(extra);
    site.start_shifted(0)
}

#[test]
fn lookups_are_shared_and_cached_but_never_past_expiry() {
    let issuer = Cloud::start();
    let gateway = start(&issuer, "");
    std::thread::scope(|scope| {
        (0..10).for_each(|_| drop(scope.spawn(|| assert_eq!(gateway.post(&bearer("good")), "207"))))
    });
    assert_eq!((issuer.count(), gateway.cloud.last().header("x-tollgate-subject")), (1, Some("robot")));
    assert_eq!(gateway.post(&bearer("brief")), "207");
    gateway.shift_clock(110);
    assert_eq!(gateway.post(&bearer("brief")), "401 expired_token");
    gateway.refuses(request(INGEST, &[&bearer("bad")], ""), "401 invalid_token");
}

#[test]
fn what_may_be_an_api_key_is_never_shown_to_an_issuer() {
    let issuer = Cloud::start();
    let gateway = start(&issuer, "");
    assert_eq!(
        [gateway.post("X-API-Key: good"), gateway.ask("GET /agents", &[&bearer("good")]).verdict()],
        ["401 invalid_key"; 2]
    );
    assert_eq!((gateway.post(&bearer("press-secret")), issuer.count()), ("207".into(), 0));
}

#[test]
fn an_issuer_that_is_down_or_asked_too_often_means_503() {
    let issuer = Cloud::start();
    let gateway = start(&issuer, "issuers.sso = { lookup_rate = '4/d', cache_for = '0s' }");
    issuer.down();
    gateway.refuses(request(INGEST, &[&bearer("good")], ""), "503 auth_unavailable");
    issuer.up();
    assert_eq!(["good-1", "good-2"].map(|token| gateway.post(&bearer(token))), ["207"; 2]);
    issuer.answer_with(|_| reply(401, r#"{"error": "invalid_client"}"#));
    assert_eq!(["good-3", "good-4"].map(|token| gateway.post(&bearer(token))), ["503 auth_unavailable"; 2]);
    assert_eq!(issuer.count(), 3);
}

#[test]
fn a_reload_keeps_the_issuers_answers() {
    let issuer = Cloud::start();
    let gateway = start(&issuer, "");
    assert_eq!(gateway.post(&bearer("good")), "207");
    gateway.ok("reload");
    assert_eq!((gateway.post(&bearer("good")), issuer.count()), ("207".into(), 1));
}

#[test]
fn a_token_that_passed_before_is_renewed_from_an_address_that_is_locked_out() {
    let issuer = Cloud::start();
    let gateway = start(&issuer, "issuers.sso.cache_for = '0s'\nlockout.failures = 2");
    assert_eq!(gateway.post(&bearer("good")), "207");
    assert!((0..5).any(|n| gateway.post(&bearer(&format!("bad-{n}"))) == "429 locked_out"));
    std::thread::scope(|scope| {
        for _ in 0..12 {
            scope.spawn(|| assert_eq!(gateway.post(&bearer("good")), "207"));
        }
    });
}

#[test]
fn waiting_for_a_lookup_spends_nothing_from_a_limit() {
    let issuer = Cloud::start();
    let gateway = start(&issuer, "limits.all = { per = 'gateway', rate = '1000/s', burst = 20 }");
    gateway.set("/routes/0", json!({ "limits": ["all"] }));
    gateway.ok("reload");
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| gateway.post(&bearer("good")));
        while !slow.is_finished() {
            assert_eq!(gateway.post(KEY), "207");
        }
        assert_eq!(slow.join().unwrap(), "207");
    });
}
