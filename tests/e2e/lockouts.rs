//! Only a guess is a guess, and only a successful login clears failed ones.

use crate::support::*;

#[test]
fn credentials_that_once_worked_lock_nobody_out_even_after_a_restart() {
    let issuer = Cloud::start();
    issuer.answer_with(|_| reply(200, r#"{"active": true, "sub": "ann", "tenant_id": "acme"}"#));
    let site = Site::new(&format!(
        "lockout.failures = 2
         issuers.sso = {{ introspection_url = '{}', ca_file = 'ca.pem', cache_for = '0s' }}",
        issuer.url()
    ));
    site.set("/routes/0", json!({ "tokens": {} }));
    let gateway = site.start();
    let line = |gateway: &Gateway| [1, 2, 3, 4].map(|n| gateway.post(&bearer(&format!("agent-{n}"))));
    assert_eq!(line(&gateway), ["207"; 4]);
    assert_eq!([KEY, OTHER_KEY].map(|key| gateway.post(key)), ["207"; 2]);
    issuer.answer_with(|_| reply(200, r#"{"active": false}"#));
    assert_eq!(line(&gateway), ["401 invalid_token"; 4]);

    let site = gateway.stop();
    site.records(json!({ "keys": [] }));
    let gateway = site.start();
    assert_eq!([KEY, OTHER_KEY].map(|key| gateway.post(key)), ["401 invalid_key"; 2]);
    let guesses = [1, 2, 3].map(|n| gateway.post(&format!("X-API-Key: guess-{n}")));
    assert_eq!(guesses, ["401 invalid_key", "401 invalid_key", "429 locked_out"]);
    assert_eq!(line(&gateway), ["401 invalid_token"; 4], "so that they fetch new tokens");
}

#[test]
fn of_tokens_that_fail_only_forgeries_are_guesses() {
    let [signer, retired, forger] = ["a", "old", "a"].map(|kid| Signer::new("ES256", kid));
    let site = Site::new(&format!(
        "lockout.failures = 2\nissuers.sso = {{ jwks_file = 'jwks.json', issuer = '{ISSUER}', audience = 'ingest' }}"
    ));
    site.write("jwks.json", jwks(&[&signer]));
    site.set("/routes/0", json!({ "tokens": {} }));
    let gateway = site.start();
    for _ in 0..3 {
        let tokens = [
            signer.header(json!({ "aud": "other" })),
            signer.header(json!({ "iss": "https://other.test" })),
            retired.header(json!({})),
        ];
        assert_eq!(tokens.map(|token| gateway.post(&token)), ["401 invalid_token"; 3]);
    }
    let forgeries = [(); 3].map(|()| gateway.post(&forger.header(json!({}))));
    assert_eq!(forgeries, ["401 invalid_token", "401 invalid_token", "429 locked_out"]);
}

#[test]
fn a_kid_gets_401_only_after_a_fetch_that_looked_for_it() {
    let (issuer, [first, retired, next]) =
        (Cloud::start(), ["a", "old", "b"].map(|kid| Signer::new("ES256", kid)));
    let publish = |set: String| issuer.answer_with(move |_| reply(200, set.clone()));
    publish(jwks(&[&first]));
    let site = Site::new(&format!("issuers.sso = {{ jwks_url = '{}', ca_file = 'ca.pem' }}", issuer.url()));
    site.set("/routes/0", json!({ "tokens": {} }));
    let gateway = site.start();
    let post = |signer: &Signer| gateway.post(&signer.header(json!({})));
    assert_eq!([post(&first), post(&retired)], ["207", "401 invalid_token"]);
    publish(jwks(&[&first, &next]));
    eventually("the new key works", || {
        let verdict = post(&next);
        assert!(matches!(&*verdict, "207" | "503 auth_unavailable"), "{verdict}");
        assert_eq!(post(&retired), "401 invalid_token");
        verdict == "207"
    });
}

#[test]
fn issuers_that_differ_only_in_audience_both_take_up_a_new_key() {
    let (issuer, [first, next]) = (Cloud::start(), ["a", "b"].map(|kid| Signer::new("ES256", kid)));
    let publish = |set: String| issuer.answer_with(move |_| reply(200, set.clone()));
    publish(jwks(&[&first]));
    let site = Site::new("");
    for audience in ["app", "web"] {
        let table = json!({ "jwks_url": issuer.url(), "ca_file": "ca.pem", "issuer": ISSUER, "audience": audience, "tenants": ["*"] });
        site.set("", json!({ "issuers": { audience: table } }));
    }
    site.set("/routes/0", json!({ "tokens": {} }));
    let gateway = site.start();
    let post = |signer: &Signer| {
        ["app", "web"].map(|audience| gateway.post(&signer.header(json!({ "aud": audience }))))
    };
    assert_eq!(post(&first), ["207"; 2]);
    publish(jwks(&[&first, &next]));
    assert_eq!(post(&next), ["207"; 2]);
}

#[test]
fn a_token_under_a_key_that_cannot_be_fetched_is_no_guess() {
    let (issuer, [first, replacement]) = (Cloud::start(), ["a", "a"].map(|kid| Signer::new("ES256", kid)));
    let set = jwks(&[&first]);
    issuer.answer_with(move |_| reply(200, set.clone()));
    let site = Site::new(&format!(
        "lockout.failures = 2\nissuers.sso = {{ jwks_url = '{}', ca_file = 'ca.pem' }}",
        issuer.url()
    ));
    site.set("/routes/0", json!({ "tokens": {} }));
    let gateway = site.start();
    assert_eq!(gateway.post(&first.header(json!({}))), "207");
    issuer.answer_with(|_| reply(503, ""));
    assert_eq!([(); 4].map(|()| gateway.post(&replacement.header(json!({})))), ["401 invalid_token"; 4]);
}

#[test]
fn only_a_successful_login_at_the_same_place_clears_failed_ones() {
    let gateway =
        Site::new("lockout.failures = 3\nroutes = [{ path = '/auth/{step}', public = true, login = true }]")
            .start();
    gateway.cloud.answer_with(|seen| match &*seen.body {
        b"wrong" => reply(401, ""),
        b"wrong, politely" => reply(200, r#"{"success": false, "error": "WRONG_PASSWORD"}"#),
        b"wrong, from Windows" => reply(200, "\u{feff}{\"success\": false}"),
        b"wrong, at length" => {
            reply(200, format!(r#"{{"success": false, "user": "{}"}}"#, "x".repeat(200_000)))
        }
        b"form again" => reply(200, "<!DOCTYPE html><form>"),
        b"wrong, packed" if seen.header("accept-encoding") == Some("br") => {
            reply_with(200, "Content-Encoding: br", "?")
        }
        b"wrong, packed" => reply(200, r#"{"success": false}"#),
        _ => reply(200, r#"{"token": "t"}"#),
    });
    let cases = [
        ("wrong", "GET /auth/login", "", true),
        ("wrong", "POST /auth/login", "form again", true),
        ("wrong", "POST /auth/forgot", "", true),
        ("wrong", "POST /auth/login?forgot", "", true),
        ("wrong, politely", "GET /auth/login", "", true),
        ("wrong, from Windows", "GET /auth/login", "", true),
        ("wrong, at length", "GET /auth/login", "", true),
        ("wrong, packed", "GET /auth/login", "", true),
        ("wrong", "POST /auth/login", "right", false),
    ];
    for (address, (guess, between, body, locks)) in (2..).zip(cases) {
        let mut client = gateway.connect_from(address);
        let is_locked_out = (0..5).any(|_| {
            client.ask(request(between, &[], body));
            client.ask(request("POST /auth/login", &["Accept-Encoding: br"], guess)).status == 429
        });
        assert_eq!(is_locked_out, locks, "{guess}, with {between} {body}");
    }
}
