//! JWTs and personal access tokens: what verifies, the rules, and revocation.

use base64::Engine;

use crate::support::*;

const SECRET: &str = "a-shared-secret-of-a-decent-length";

/// A site whose ingest route also takes tokens, from the keys of these signers.
fn site(signers: &[&Signer], extra: &str) -> Site {
    let site = Site::new(&format!(
        "issuers.sso = {{ issuer = '{ISSUER}', audience = ['ingest'], jwks_file = 'jwks.json' }}"
    ));
    site.set("/routes/0", json!({ "tokens": {} }));
    site.configure(extra);
    site.configure("lockout.failures = 1000");
    site.write("jwks.json", jwks(signers));
    site
}

#[test]
fn every_algorithm_verifies_with_or_without_a_kid() {
    let signers = ["RS256", "RS512", "PS256", "ES256", "ES384", "ES512", "EdDSA"]
        .map(|algorithm| Signer::new(algorithm, algorithm));
    let site = site(
        &[],
        "issuers.sso.tenants = '*'\nissuers.shared = { secret_file = 'secret', tenants = ['acme'] }",
    );
    site.write("secret", format!("{SECRET}\r\n"));
    let mut encryption = Signer::new("RS256", "RS256").jwk();
    encryption["alg"] = json!("RSA-OAEP");
    let unusable = [
        encryption,
        json!({ "kty": "RSA", "n": 7 }),
        json!({ "kty": "EC", "crv": "P-521" }),
        json!("nonsense"),
    ];
    site.write(
        "jwks.json",
        json!({ "keys": unusable.into_iter().chain(signers.iter().map(Signer::jwk)).collect::<Vec<_>>() })
            .to_string(),
    );
    let gateway = site.start();
    for signer in signers.iter().chain([&Signer::with_secret(SECRET, "any")]) {
        for header in [json!({}), json!({ "kid": null, "typ": "at+jwt", "x-private": [1] })] {
            assert_eq!(
                gateway.post(&bearer(&signer.sign(header, &claims(json!({}))))),
                "207",
                "{}",
                signer.jwk()["kid"]
            );
        }
    }
    let seen = gateway.cloud.last();
    assert_eq!(
        ["tenant", "subject", "role"].map(|name| seen.header(&format!("x-tollgate-{name}")).unwrap()),
        ["acme", "ann", "operator"]
    );
}

#[test]
fn claims_are_taken_in_every_allowed_form_and_refused_in_every_other() {
    let signer = Signer::new("ES256", "k");
    let gateway = site(&[&signer], "").start();
    let now = epoch();
    let cases = [
        (json!({ "aud": ["other", "ingest"] }), "207"),
        (json!({ "iat": now + 1, "nbf": now + 1 }), "207"),
        (json!({ "exp": now as f64 + 99.5, "iat": null, "jti": null, "sub": 42 }), "207"),
        (json!({ "exp": now - 5 }), "207"),
        (json!({ "mfa_required": true, "mfa_verified": true }), "207"),
        (json!({ "exp": now - 31 }), "401 expired_token"),
        (json!({ "exp": null }), "401 invalid_token"),
        (json!({ "exp": "never" }), "401 invalid_token"),
        (json!({ "nbf": now + 600 }), "401 invalid_token"),
        (json!({ "iss": null }), "401 invalid_token"),
        (json!({ "iss": "https://sso.test/" }), "401 invalid_token"),
        (json!({ "aud": null }), "401 invalid_token"),
        (json!({ "aud": ["other"] }), "401 invalid_token"),
        (json!({ "sub": "ann\r\nX-Evil: 1" }), "401 invalid_token"),
        (json!({ "token_use": "refresh" }), "401 invalid_token"),
        (json!({ "token_use": "id" }), "401 invalid_token"),
        (json!({ "typ": "Offline" }), "401 invalid_token"),
        (json!({ "mfa_required": true }), "401 mfa_pending"),
        (json!({ "token_use": "mfa_preauth" }), "401 mfa_pending"),
        (json!({ "tenant_id": null }), "403 wrong_tenant"),
        (json!({ "tenant_id": "unheard-of" }), "403 wrong_tenant"),
    ];
    for (changes, verdict) in cases {
        match verdict {
            "207" => assert_eq!(gateway.post(&signer.header(changes.clone())), "207", "{changes}"),
            _ => drop(gateway.refuses(request(INGEST, &[&signer.header(changes)], ""), verdict)),
        }
    }
    gateway.configure("issuers.sso.allow_missing = ['iss', 'aud']");
    gateway.ok("reload");
    let statuses = [json!({ "iss": null, "aud": null }), json!({ "iss": "x" }), json!({ "aud": "x" })]
        .map(|changes| gateway.ask(INGEST, &[&signer.header(changes)]).status);
    assert_eq!(statuses, [207, 401, 401]);
}

#[test]
fn forgeries_are_refused() {
    let (signer, other, stranger) =
        (Signer::new("RS256", "k"), Signer::new("ES256", "o"), Signer::new("ES256", "k"));
    let symmetric = Signer::with_secret(SECRET, "oct");
    let site = site(
        &[&signer, &symmetric],
        "issuers.sso.tenants = '*'\nissuers.other = { issuer = 'other', jwks_file = 'other.json', tenants = ['rival'] }",
    );
    site.write("other.json", jwks(&[&other]));
    let (gateway, good, key_server) = (site.start(), claims(json!({})), Cloud::start());
    let genuine = signer.sign(json!({}), &good);
    let modulus = signer.jwk()["n"].as_str().unwrap().to_owned();
    let forgeries = [
        format!("{}.{}.", base64(r#"{"alg":"none"}"#), base64(good.to_string())),
        signer.sign(json!({ "alg": "None" }), &good),
        Signer::with_secret(base64::engine::general_purpose::URL_SAFE_NO_PAD.decode(&modulus).unwrap(), "k")
            .sign(json!({}), &good),
        Signer::with_secret(signer.jwk().to_string(), "k").sign(json!({}), &good),
        symmetric.sign(json!({}), &good),
        other.sign(json!({}), &good),
        stranger
            .sign(json!({ "jwk": stranger.jwk(), "jku": key_server.url(), "x5u": key_server.url() }), &good),
        genuine.replace(&base64(good.to_string()), &base64(claims(json!({ "role": "admin" })).to_string())),
        signer.sign(json!({ "crit": ["exp"] }), &good),
        signer.sign(json!({ "typ": "logout+jwt" }), &good),
        format!("{genuine}="),
    ];
    forgeries
        .iter()
        .for_each(|token| drop(gateway.refuses(request(INGEST, &[&bearer(token)], ""), "401 invalid_token")));
    gateway.refuses(request(INGEST, &[&other.header(json!({ "iss": "other" }))], ""), "403 wrong_tenant");
    assert_eq!((gateway.post(&bearer(&genuine)), key_server.count()), ("207".into(), 0));
    assert!(!gateway.process.output().contains(&genuine[genuine.len() - 20..]));
}

#[test]
fn rules_ask_for_roles_scopes_claims_and_issuers() {
    let signer = Signer::new("EdDSA", "k");
    let site = site(
        &[&signer],
        r#"issuers.sso = { role_claim = "realm.roles", tenant_claim = "https://acme.test/org.id", tier_claim = "plan" }
           limits.user = { per = "credential", rate = "99/d", tiers = { free = "1/d" } }
           routes = [
               { path = "/role", tokens = { roles = ["admin", "operator"] } },
               { path = "/scope", tokens = { scope = "read" } },
               { path = "/claim", tokens = { claims = { plan = ["pro", "max"], features = "export" } } },
               { path = "/issuer", tokens = { issuers = ["sso"] }, limits = ["user"] },
               { path = "/agents", keys = {} },
           ]"#,
    );
    site.records(json!({ "keys": [key("pat", json!({ "role": "admin", "subject": "bob", "scopes": [] }))] }));
    let gateway = site.start();
    let token = |mut changes: Value| {
        changes["https://acme.test/org"] = json!({ "id": "acme" });
        signer.header(changes)
    };
    let able = token(
        json!({ "realm": { "roles": ["viewer", "admin"] }, "scope": "read write", "plan": "pro", "features": ["export"] }),
    );
    let (unable, pat) =
        (token(json!({ "sub": "cy", "scp": ["reader"], "plan": "free" })), bearer("pat-secret"));
    let verdicts = |credential: &str| {
        ["role", "scope", "claim", "issuer", "agents"]
            .map(|path| gateway.ask(&format!("GET /{path}"), &[credential]).verdict())
    };
    let wrong_kind = "403 credential_not_allowed";
    assert_eq!(verdicts(&able), ["207", "207", "207", "207", wrong_kind]);
    assert_eq!(
        verdicts(&unable),
        ["403 missing_role", "403 missing_scope", "403 missing_claim", "207", wrong_kind]
    );
    assert_eq!(verdicts(&pat), ["207", "403 missing_scope", "403 missing_claim", wrong_kind, wrong_kind]);
    assert_eq!(gateway.cloud.last().header("x-tollgate-subject"), Some("bob"));
    assert_eq!(verdicts(KEY), [wrong_kind, wrong_kind, wrong_kind, wrong_kind, "207"]);
    let second_token = token(json!({ "sub": "cy", "plan": "free" }));
    assert_eq!(
        [&second_token, &able].map(|token| gateway.ask("GET /issuer", &[token]).status),
        [429, 207],
        "limits go by subject and tier"
    );
}

/// The other signature that ECDSA accepts for the same message: (r, n - s).
fn twin(token: &str) -> String {
    let (signed, signature) = token.rsplit_once('.').unwrap();
    let bytes = base64::engine::general_purpose::URL_SAFE_NO_PAD.decode(signature).unwrap();
    let half = |at: usize| u128::from_be_bytes(bytes[at..at + 16].try_into().unwrap());
    let (low, borrow) = 0xbce6faad_a7179e84_f3b9cac2_fc632551_u128.overflowing_sub(half(48));
    let high = 0xffffffff_00000000_ffffffff_ffffffff - half(32) - u128::from(borrow);
    format!("{signed}.{}", base64([&bytes[..32], &high.to_be_bytes(), &low.to_be_bytes()].concat()))
}

#[test]
fn revocations_from_the_file_or_the_store_bite_on_cached_tokens_in_any_spelling() {
    let (signer, store) = (Signer::new("ES256", "k"), Store::start(""));
    for flags in [String::new(), store.flags()] {
        let mut site = site(&[&signer], "");
        if !flags.is_empty() {
            site = site.following(&store.url());
            site.write("token", store.enrol(&["acme"]));
            site.configure("auth_store.token_file = 'token'");
        }
        let gateway = site.start();
        let whole = signer.sign(json!({}), &claims(json!({})));
        let revoked = [
            bearer(&twin(&whole)),
            signer.header(json!({ "jti": "j1" })),
            signer.header(json!({ "sub": "bob" })),
            signer.header(json!({ "sub": "bob", "iat": null })),
        ];
        let spared = [
            signer.header(json!({ "jti": "j2" })),
            signer.header(json!({ "sub": "bob", "iat": epoch() + 20 })),
            signer.header(json!({ "sub": "j1" })),
        ];
        revoked.iter().chain(&spared).for_each(|token| gateway.comes_to(token, "207"));

        gateway.ok(&format!("tokens revoke --jti j2 --issuer someone-else {flags}"));
        gateway.ok(&format!("tokens revoke --jti j1 --issuer {ISSUER} --expires {} {flags}", in_seconds(-1)));
        assert_eq!(gateway.run_with(&format!("tokens revoke {flags}"), format!("{whole}\n")).code, 0);
        gateway.ok(&format!("tokens revoke --subject bob --tenant acme {flags}"));
        revoked.iter().for_each(|token| gateway.comes_to(token, "401 revoked_token"));
        gateway.refuses(request(INGEST, &[&bearer(&whole)], ""), "401 revoked_token");
        spared.iter().for_each(|token| assert_eq!(gateway.post(token), "207"));
    }
}

#[test]
fn expiry_a_withdrawn_key_and_a_changed_config_bite_on_cached_tokens() {
    let (old, new) = (Signer::new("ES256", "k"), Signer::new("ES256", "k"));
    let gateway = site(&[&old, &new], "").start_shifted(0);
    let [first, second] = [&old, &new].map(|signer| signer.header(json!({})));
    assert_eq!([gateway.post(&first), gateway.post(&second)], ["207"; 2]);
    gateway.shift_clock(4000);
    assert_eq!(gateway.post(&first), "401 expired_token");
    gateway.shift_clock(0);
    gateway.write("jwks.json", jwks(&[&new]));
    gateway.process.wait_for("picked up a change");
    assert_eq!([gateway.post(&first), gateway.post(&second)], ["401 invalid_token", "207"]);
    gateway.configure("issuers.sso.audience = 'other'");
    gateway.ok("reload");
    assert_eq!(gateway.post(&second), "401 invalid_token");
}

#[test]
fn a_logout_that_the_cloud_accepts_outlasts_a_power_cut() {
    let signer = Signer::new("ES256", "k");
    let gateway = site(&[&signer], "routes = [{ path = '/logout', tokens = {}, logout = true }]").start();
    let token = signer.sign(json!({}), &claims(json!({})));
    assert_eq!(gateway.ask("POST /logout", &[&bearer(&token), "X-Want-Status: 500"]).status, 500);
    assert_eq!(gateway.ask("POST /logout", &[&bearer(&token), "X-Want-Status: 204"]).status, 204);
    assert_eq!(gateway.post(&bearer(&token)), "401 revoked_token");
    let site = gateway.kill();
    let other_program = rusqlite::Connection::open(site.path("state/logouts.db")).unwrap();
    other_program.execute_batch("BEGIN EXCLUSIVE").unwrap();
    assert_holds(&site.fails("run", 1), &["logouts.db", "locked"]);
    drop(other_program);
    let gateway = site.start();
    assert_eq!(
        [gateway.post(&bearer(&twin(&token))), gateway.post(&signer.header(json!({})))],
        ["401 revoked_token", "207"]
    );
}

#[test]
fn a_flood_of_forgeries_starves_no_key_no_known_token_and_no_other_address() {
    let (signer, forger) = (Signer::new("ES256", "k"), Signer::new("ES256", "k"));
    let site = site(&[&signer], "");
    site.configure("lockout.failures = 10");
    let (gateway, known) = (site.start(), [(); 40].map(|()| signer.header(json!({}))));
    let known_pass = || known.iter().all(|token| gateway.post(token) == "207");
    assert!(known_pass());
    let forgeries: Vec<_> = (0..400).map(|_| request(INGEST, &[&forger.header(json!({}))], "")).collect();
    let mut flood = gateway.connect();
    let verdicts: std::collections::BTreeSet<_> =
        forgeries.iter().map(|forgery| flood.ask(forgery).verdict()).collect();
    assert_eq!(Vec::from_iter(verdicts), ["401 invalid_token", "429 locked_out", "503 auth_unavailable"]);
    assert!(known_pass() && gateway.post(KEY) == "207");
    gateway.ok("reload");
    assert!(known_pass(), "a reload forgot which tokens were verified");
    assert_eq!(gateway.connect_from(2).ask(request(INGEST, &[&signer.header(json!({}))], "")).status, 207);
}

#[test]
fn an_unreadable_revocation_stops_tokens_but_not_keys() {
    let (signer, feed) = (Signer::new("ES256", "k"), Cloud::start());
    let serve = |revoked: Value| {
        let (tenants, keys) =
            (json!([{ "id": "acme", "status": "active" }]), [key("press", json!({ "scopes": ["ingest"] }))]);
        feed.answer_with(move |_| reply(200, json!({ "version": 1, "full": true, "tenants": tenants, "keys": keys, "revoked_tokens": revoked }).to_string()));
    };
    serve(json!([{ "sha256": "not a hash" }]));
    let (gateway, token) = (site(&[&signer], "").following(&feed.url()).start(), signer.header(json!({})));
    gateway.comes_to(KEY, "207");
    assert_eq!(gateway.post(&token), "503 auth_unavailable");
    serve(json!([]));
    gateway.comes_to(&token, "207");
}

#[test]
fn a_tenants_admin_manages_that_tenants_keys_in_the_store_and_nothing_else() {
    let (signer, folder) = (Signer::new("ES256", "k"), Folder::new());
    folder.write("jwks.json", jwks(&[&signer]));
    let store = Store::start(&format!(
        "issuers.sso = {{ issuer = '{ISSUER}', jwks_file = {:?} }}",
        folder.path("jwks.json")
    ));
    store.tenant("rival", json!({ "status": "active" }));
    store.key("theirs", "rival");
    let admin = signer.sign(json!({}), &claims(json!({ "role": "admin", "jti": "j" })));
    let made = store.call_as(&admin, "POST /settings/api-keys", json!({ "name": "mine" })).json();
    assert_eq!(
        (&made["tenant_id"], &store.items("/audit")[0]["actor"]),
        (&json!("acme"), &json!("admin ann"))
    );
    assert_eq!(
        store.call_as(&admin, "GET /settings/api-keys", Value::Null).json()["items"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    let calls = [
        ("POST /settings/api-keys", json!({ "tenant_id": "rival" }), 403),
        ("POST /settings/api-keys", json!({ "role": "admin" }), 403),
        ("GET /settings/api-keys?tenant_id=rival", Value::Null, 403),
        ("DELETE /settings/api-keys/theirs", Value::Null, 404),
        ("POST /settings/api-keys/theirs/rotate", Value::Null, 404),
        ("POST /settings/api-keys/import", json!({}), 403),
        ("PUT /tenants/acme", json!({ "status": "active" }), 403),
        ("GET /audit", Value::Null, 403),
        ("GET /feed", Value::Null, 401),
        (&format!("DELETE /settings/api-keys/{}", made["id"].as_str().unwrap()), Value::Null, 204),
    ];
    calls.into_iter().for_each(|(line, body, status)| {
        assert_eq!(store.call_as(&admin, line, body).status, status, "{line}")
    });
    let list = |token: &str| store.call_as(token, "GET /settings/api-keys", Value::Null).verdict();
    assert_eq!(list(&signer.sign(json!({}), &claims(json!({})))), "403 missing_role");
    assert_eq!(
        list(&signer.sign(json!({}), &claims(json!({ "role": "admin", "tenant_id": null })))),
        "403 wrong_tenant"
    );
    store.call("POST /revoked-tokens", json!({ "jti": "j" }), 201);
    assert_eq!(list(&admin), "401 revoked_token");
}

#[test]
fn a_box_that_does_not_know_the_time_cannot_call_a_token_early() {
    let signer = Signer::new("ES256", "k");
    let gateway = site(&[&signer], "").start_shifted(100 - epoch());
    assert_eq!(gateway.post(&signer.header(json!({ "iat": epoch() + 3000 }))), "503 auth_unavailable");
}

#[test]
fn an_introspected_jwt_is_revoked_in_any_spelling() {
    let (issuer, token) = (Cloud::start(), Signer::new("ES256", "k").sign(json!({}), &claims(json!({}))));
    issuer.answer_with(|_| reply(200, r#"{"active": true, "tenant_id": "acme"}"#));
    let site =
        Site::new(&format!("issuers.sso = {{ introspection_url = '{}', ca_file = 'ca.pem' }}", issuer.url()));
    site.set("/routes/0", json!({ "tokens": {} }));
    site.records(json!({ "revoked_tokens": [{ "sha256": sha256(&token) }] }));
    assert_eq!(site.start().post(&bearer(&twin(&token))), "401 revoked_token");
}

#[test]
fn an_hmac_secret_must_be_as_long_as_its_hash() {
    let site = Site::new("issuers.sso.secret_file = 'secret'");
    site.write("secret", &SECRET[..31]);
    assert_holds(&site.fails("check", 2), &["32 characters"]);
}

#[test]
fn a_tenants_limit_holds_when_keys_and_tokens_with_a_tier_mix() {
    let signer = Signer::new("ES256", "k");
    let limit = "limits.all = { per = 'tenant', rate = '5/d', tiers = { pro = '20/d' } }";
    let site = site(&[&signer], &format!("issuers.sso.tier_claim = 'plan'\n{limit}"));
    site.set("/routes/0", json!({ "limits": ["all"] }));
    let gateway = site.start();
    let token = signer.header(json!({ "plan": "pro" }));
    let mut client = gateway.connect();
    let posts = (0..100).map(|n| request(INGEST, &[if n % 10 == 9 { KEY } else { &token }], ""));
    let passed = posts.filter(|post| client.ask(post).status == 207).count();
    assert!((20..=25).contains(&passed), "{passed}");
}
