//! Each preset's flows, against a stand-in for its cloud.

use bytes::Bytes;
use http::Response;

use crate::support::*;

const SECRET: &str = "a-shared-secret-of-a-decent-length";

/// A stand-in's usual answer: the status asked for, with a cookie, a redirect and a body of its own.
fn usual(seen: &Seen) -> Response<Bytes> {
    let answer = Response::builder().status(seen.header("x-want-status").unwrap_or("200"));
    let answer = answer
        .header("set-cookie", "refresh_token=r1; HttpOnly")
        .header("location", "https://idp.test/go?state=s");
    answer.header("retry-after", "1800").body("from the cloud".into()).unwrap()
}

/// The preset as `init` writes it, with the lines that start with `enable` uncommented.
fn start(
    preset: &str,
    enable: &[&str],
    cloud: impl Fn(&Seen) -> Response<Bytes> + Send + Sync + 'static,
) -> Gateway {
    let site = Site::new("");
    site.cloud.answer_with(cloud);
    site.ok(&format!(
        "init made --preset {preset} --upstream {} --listen 127.0.0.1:0 --admin 127.0.0.1:0",
        site.cloud.url()
    ));
    let config = enable.iter().fold(site.read("made/tollgate.toml"), |config, start| {
        config.replacen(&format!("\n# {start}"), &format!("\n{start}"), 1)
    });
    site.write(
        "tollgate.toml",
        config.replace("certs/server", "server").replace("records.toml", "records.json"),
    );
    site.write("system-roots.pem", Ca::usual().pem());
    site.write(&format!("{preset}.secret"), SECRET);
    let tenants = json!([{ "id": "lapsed", "status": "canceled" }, { "id": "banned", "status": "active", "suspended": true }]);
    site.records(json!({ "tenants": tenants, "keys": [key("pat", json!({ "role": "member" })), key("late", json!({ "tenant": "lapsed" }))] }));
    site.start()
}

/// Shows that the request and the cloud's answer both pass untouched.
#[track_caller]
fn passes(gateway: &Gateway, line: &str, status: u16, headers: &[&str]) {
    let answer = gateway
        .ask(line, &[headers, &[&format!("X-Want-Status: {status}"), "Cookie: refresh_token=r0"]].concat());
    assert_eq!(
        (answer.verdict(), answer.header("Set-Cookie")),
        (status.to_string(), Some("refresh_token=r1; HttpOnly")),
        "{line}"
    );
    assert_eq!(
        (answer.header("Location"), answer.header("Retry-After")),
        (Some("https://idp.test/go?state=s"), Some("1800"))
    );
    let seen = gateway.cloud.last();
    assert_eq!(
        (format!("{} {}", seen.method, seen.target), seen.header("cookie")),
        (line.into(), Some("refresh_token=r0"))
    );
    let pairs = headers.iter().map(|header| header.split_once(": ").unwrap());
    pairs.for_each(|(name, value)| assert_eq!(seen.header(name), Some(value)));
}

fn haltless() -> (Gateway, impl Fn(Value) -> String) {
    let gateway = start(
        "haltless",
        &["[issuers.haltless]", "secret_file", "require_claims", "tier_claim", "origins"],
        usual,
    );
    let signer = Signer::with_secret(SECRET, "");
    let token = move |mut changes: Value| {
        (changes["iss"], changes["aud"], changes["iat"]) = (Value::Null, Value::Null, Value::Null);
        bearer(&signer.sign(json!({ "kid": null }), &claims(changes)))
    };
    (gateway, token)
}

#[test]
fn the_haltless_role_table_holds_cell_by_cell() {
    let (gateway, token) = haltless();
    let scopes = ["ingest", "agent", "read:machines", "read:sensors"];
    gateway.records(json!({ "keys": scopes.map(|scope| key(scope, json!({ "scopes": [scope] }))) }));
    gateway.ok("reload");
    let (any, staff) = ("admin operator viewer", "admin operator");
    let table = [
        ("POST /ingest", "ingest", ""),
        ("GET /agent/heartbeat", "agent", ""),
        ("GET /machines, GET /machines/7", "read:machines", any),
        ("GET /sensor-data/7/latest", "read:sensors", any),
        (
            "GET /alerts, GET /readings, GET /audit-logs, GET /auth/me, POST /auth/mfa/setup, POST /auth/mfa/verify-setup, POST /auth/mfa/disable",
            "",
            any,
        ),
        (
            "POST /machines, PUT /machines/7, PATCH /machines/7, POST /maintenance, PATCH /work-orders/7",
            "",
            staff,
        ),
        (
            "DELETE /machines/7, POST /alert-rules, DELETE /alert-rules/7, GET /users, POST /users/7, PUT /settings/site, PUT /auth/sso/config",
            "",
            "admin",
        ),
        ("GET /settings/api-keys, POST /settings/api-keys, DELETE /settings/api-keys/7", "", ""),
    ];
    for (lines, scope, roles) in table {
        for line in lines.split(", ").map(|line| line.replace(' ', " /api/v1")) {
            let keys = scopes.map(|own| (format!("X-API-Key: {own}-secret"), own == scope));
            let tokens = any.split(' ').map(|role| (token(json!({ "role": role })), roles.contains(role)));
            for (credential, is_allowed) in keys.into_iter().chain(tokens) {
                assert_eq!(
                    gateway.ask(&line, &[&credential]).status,
                    if is_allowed { 200 } else { 403 },
                    "{line} with {credential}"
                );
            }
        }
    }
}

#[test]
fn haltless_users_sign_in_and_out() {
    assert_eq!(
        start("haltless", &[], usual).ask("GET /api/v1/machines", &[&haltless().1(json!({}))]).status,
        401,
        "off until there is a secret"
    );
    let (gateway, token) = haltless();
    for path in ["register", "login", "mfa/verify", "refresh", "sso/exchange"] {
        passes(&gateway, &format!("POST /api/v1/auth/{path}"), 200, &[]);
    }
    passes(&gateway, "GET /api/v1/auth/sso/check?email=a@b.test", 200, &[]);
    passes(&gateway, "GET /api/v1/auth/sso/callback?code=c", 302, &[]);
    passes(&gateway, "GET /ws/dashboard", 426, &[]);
    let page = "Origin: https://dashboard.example.com";
    passes(&gateway, "OPTIONS /api/v1/machines/7", 204, &[page, "Access-Control-Request-Method: DELETE"]);
    assert_eq!(gateway.ask("OPTIONS /api/v1/users", &[]).status, 401, "only a preflight passes");
    let readable_by = |origin| {
        gateway.ask("GET /api/v1/auth/me", &[origin]).header("Access-Control-Allow-Origin").is_some()
    };
    assert!(readable_by(page) && !readable_by("Origin: https://other.test"));

    let user = token(json!({ "tenant_id": "lapsed" }));
    passes(&gateway, "GET /api/v1/auth/me", 200, &[&user]);
    assert_eq!(
        gateway.post("X-API-Key: late-secret"),
        "402 payment_required",
        "subscriptions bind keys, not users"
    );
    assert_eq!(
        gateway.ask("GET /api/v1/auth/me", &[&token(json!({ "role": null }))]).verdict(),
        "401 invalid_token"
    );
    passes(&gateway, "POST /api/v1/auth/logout", 200, &[&user]);
    assert!(
        gateway.ask("GET /api/v1/auth/me", &[&user]).json()["detail"].as_str().unwrap().contains("revoked")
    );
    (0..10).for_each(|_| passes(&gateway, "POST /api/v1/auth/mfa/verify", 401, &[]));
    assert_eq!(gateway.ask("POST /api/v1/auth/login", &[]).verdict(), "429 locked_out");
}

fn authos(signer: &Signer) -> Gateway {
    let keys = jwks(&[signer]);
    start("authos", &["issuer =", "audience ="], move |seen| {
        if seen.target.ends_with("jwks.json") { reply(200, keys.clone()) } else { usual(seen) }
    })
}

#[test]
fn all_three_generations_of_authos_tokens_pass_only_after_mfa() {
    let signer = Signer::new("RS256", "k1");
    let gateway = authos(&signer);
    let first = json!({ "sub": "u1", "email": "u@acme.test", "org": "acme", "service": null, "plan": "pro", "features": [], "exp": epoch() + 99, "kid": "k1" });
    let with = |claims: &Value, more: Value| {
        Value::Object(
            claims
                .as_object()
                .unwrap()
                .clone()
                .into_iter()
                .chain(more.as_object().unwrap().clone())
                .collect(),
        )
    };
    let second =
        with(&first, json!({ "iss": gateway.cloud.url(), "aud": "your-audience", "jti": "j", "plan": null }));
    let third = with(&second, json!({ "token_use": "access", "scope": "openid" }));
    let code = |token: &str| {
        let answer = gateway.ask("GET /api/user", &[&bearer(token)]);
        if answer.status == 200 {
            "200".into()
        } else {
            format!("{} {}", answer.verdict(), answer.json()["error_code"].as_str().unwrap())
        }
    };
    for (claims, kind) in [
        (&first, Value::Null),
        (&second, json!("JWT")),
        (&third, json!("authos-management+jwt")),
        (&third, json!("at+jwt")),
    ] {
        let token = |more| signer.sign(json!({ "typ": kind }), &with(claims, more));
        for full in [
            json!({}),
            json!({ "mfa_required": true, "mfa_verified": true }),
            json!({ "mfa_required": null }),
            json!({ "org": null, "is_platform_owner": true }),
        ] {
            assert_eq!(code(&token(full)), "200");
        }
        let pending = [
            json!({ "mfa_required": true }),
            json!({ "mfa_required": true, "mfa_verified": false }),
            json!({ "token_use": "mfa_preauth" }),
        ];
        for token in pending.map(token).into_iter().chain([format!("preauth_token_{}", token(json!({})))]) {
            assert_eq!(code(&token), "401 mfa_pending UNAUTHORIZED");
        }
        assert_eq!(code(&token(json!({ "org": "banned" }))), "403 tenant_suspended ORGANIZATION_NOT_ACTIVE");
        assert_eq!(code(&token(json!({ "org": null }))), "403 wrong_tenant FORBIDDEN");
        assert_eq!(code(&token(json!({ "exp": 1 }))), "401 expired_token TOKEN_EXPIRED");
        assert_eq!(code(&token(json!({ "aud": "another-service" }))), "401 invalid_token JWT_ERROR");
    }
}

#[test]
fn authos_flows_pass_and_a_polling_device_is_no_failed_login() {
    let signer = Signer::new("RS256", "k1");
    let gateway = authos(&signer);
    passes(&gateway, "POST /auth/device/code", 200, &[]);
    (0..17).for_each(|_| passes(&gateway, "POST /auth/token", 401, &[]));
    passes(&gateway, "POST /auth/device/verify", 200, &[]);
    passes(&gateway, "POST /auth/token", 200, &[]);
    assert_eq!(gateway.ask("POST /auth/token", &[]).json()["error_code"], "RATE_LIMIT_EXCEEDED");

    for path in [
        "register",
        "login",
        "mfa/verify",
        "forgot-password",
        "reset-password",
        "magic-link/request",
        "refresh",
    ] {
        passes(&gateway, &format!("POST /api/auth/{path}"), 200, &[]);
    }
    for path in [
        "/auth/github",
        "/auth/github/callback",
        "/auth/admin/google",
        "/auth/admin/google/callback",
        "/auth/verify-email",
        "/api/auth/magic-link/verify",
    ] {
        passes(&gateway, &format!("GET {path}?token=magic-secret"), 302, &[]);
    }
    let user = signer.header(json!({ "iss": null, "aud": null, "org": "acme" }));
    for step in ["start", "finish"] {
        passes(&gateway, &format!("POST /auth/passkeys/authenticate/{step}"), 200, &[]);
        passes(&gateway, &format!("POST /auth/passkeys/register/{step}"), 200, &[&user]);
        assert_eq!(gateway.ask(&format!("POST /auth/passkeys/register/{step}"), &[]).status, 401);
    }
    assert_eq!(gateway.ask("POST /api/organizations/acme/services/s/api-keys", &[&user]).status, 403);
    passes(&gateway, "POST /api/auth/logout", 204, &[&user]);
    assert_eq!(gateway.ask("GET /api/user", &[&user]).verdict(), "401 revoked_token");
    (0..10).for_each(|_| passes(&gateway, "POST /api/auth/mfa/verify", 400, &[]));
    assert_eq!(
        gateway.ask("GET /api/auth/magic-link/verify?token=magic-secret", &[]).verdict(),
        "429 locked_out"
    );
    gateway.process.wait_for("code=\"locked_out\"");
    assert!(!gateway.process.output().contains("magic-secret"));
}

#[test]
fn vesana_flows_pass_and_only_a_super_admin_names_another_tenant() {
    let gateway =
        start("vesana", &["[issuers.vesana]", "require_claims", "super_admin_if_null", "secret_file"], usual);
    let signer = Signer::with_secret(SECRET, "");
    let mut unscoped = claims(json!({}));
    unscoped["tenant_scope"] = Value::Null;
    let (user, admin, pat) = (
        signer.header(json!({ "tenant_scope": "acme" })),
        bearer(&signer.sign(json!({}), &unscoped)),
        bearer("pat-secret"),
    );
    passes(&gateway, "POST /api/v1/auth/login", 200, &[]);
    passes(&gateway, "POST /api/v1/auth/2fa/verify", 429, &[]);
    passes(&gateway, "POST /api/v1/auth/refresh", 200, &["Authorization: Bearer a-refresh-token"]);
    passes(&gateway, "DELETE /api/v1/hosts/7", 403, &[&pat]);
    for query in [
        "tenant_id=rival",
        "tenant_id=acme&tenant_id=rival",
        "a=1;tenant_id=rival",
        "tenant%5Fid=rival",
        "Tenant_ID[]=rival",
        "tenant_id=",
    ] {
        let line = format!("GET /api/v1/hosts?{query}");
        for other in [&user, &pat, &signer.header(json!({}))] {
            assert_eq!(gateway.ask(&line, &[other]).verdict(), "403 wrong_tenant", "{query}");
        }
        passes(&gateway, &line, 200, &[&admin]);
    }
    passes(&gateway, "GET /api/v1/hosts?tenant_id=%61cme", 200, &[&user]);
    assert_eq!(gateway.ask("POST /api/v1/auth/api-keys", &[&user]).status, 403);
    passes(&gateway, "POST /api/v1/auth/logout", 200, &[&user]);
    assert_eq!(
        gateway.ask("GET /api/v1/hosts", &[&user]).json(),
        json!({ "detail": "This token has been revoked." })
    );
    assert!((0..12).any(|_| gateway.ask("POST /api/v1/auth/login", &[]).verdict() == "429 rate_limited"));
}

#[test]
fn rual_tokens_are_judged_by_the_body_of_its_answer() {
    let gateway = start("rual", &[], |seen| {
        let mut word = json!({ "expire": epoch() + 99, "scopes": ["read"], "_meta": { "guid": "t-1" }, "user": { "username": "ann", "_meta": { "guid": "u-1" } } });
        match (&*seen.target, seen.header("authorization").unwrap_or_default().trim_start_matches("Bearer "))
        {
            ("/auth/token", "half") => word["verified"] = json!(false),
            ("/auth/token", "once") => word["onetime"] = json!(true),
            ("/auth/token", "old") => (word["expire"], word["expiry"]) = (Value::Null, json!(epoch() - 1)),
            ("/auth/token", "tied") if seen.header("x-forwarded-for") != Some("127.0.0.1") => {
                word = json!({ "success": false, "error": "INVALID_IP" })
            }
            ("/auth/token", "wrong") => word = json!({ "success": false, "error": "INVALID_TOKEN_DATA" }),
            ("/auth/token", "unlucky") => word = json!({ "success": false, "error": "DATABASE_DOWN" }),
            ("/auth/token", _) => {}
            _ => return usual(seen),
        }
        reply(200, word.to_string())
    });
    passes(&gateway, "POST /auth/login", 200, &[]);
    for step in ["mobile/request", "mobile/verify", "otp/verify", "totp/verify"] {
        passes(&gateway, &format!("POST /auth/{step}"), 200, &[]);
    }
    let ask = |token| gateway.ask("GET /things", &[&bearer(token)]);
    assert_eq!(
        ["half", "old", "wrong", "unlucky"].map(|token| ask(token).verdict()),
        ["401 mfa_pending", "401 expired_token", "401 invalid_token", "503 auth_unavailable"]
    );
    assert_eq!(
        (&ask("wrong").json()["success"], &ask("wrong").json()["error"]),
        (&json!(false), &json!("INVALID_TOKEN_DATA"))
    );
    let lookups = |token| {
        let before = gateway.cloud.count();
        (0..3).for_each(|_| passes(&gateway, "GET /things", 200, &[&bearer(token)]));
        gateway.cloud.count() - before - 3
    };
    assert_eq!(["good", "tied", "once"].map(lookups), [1, 1, 3]);
    assert_eq!(
        gateway.connect_from(2).ask(request("GET /things", &[&bearer("tied")], "")).json()["error"],
        "INVALID_IP"
    );
    passes(&gateway, "POST /auth/logout", 200, &[&bearer("good")]);
    assert_eq!(ask("good").verdict(), "401 revoked_token");
    gateway.ok("tokens revoke --jti t-1");
    eventually("its GUID is revoked", || ask("tied").verdict() == "401 revoked_token");
}
