//! Every code in the verdict table. `refuses` also shows that the cloud saw nothing.

use crate::support::*;

fn post(credential: &str) -> Vec<u8> {
    request(INGEST, &[credential], "{}")
}

#[test]
fn a_key_passes_in_either_header_however_it_was_pasted() {
    let gateway = Site::new("").start();
    for header in [
        KEY,
        "x-api-key:    press-secret \t",
        "Authorization: Bearer press-secret",
        "Authorization: bEARER   press-secret ",
    ] {
        assert_eq!(gateway.post(header), "207", "{header}");
    }
    assert_eq!(
        gateway.ask(INGEST, &[KEY, "Authorization: Bearer press-secret"]).status,
        207,
        "one key, twice"
    );
    assert_eq!(
        gateway.ask(INGEST, &[KEY, "Authorization: Basic YTpi"]).status,
        207,
        "Basic is no credential"
    );
    let pasted = "POST /api/v1/ingest HTTP/1.1\r\nHost: x\r\nX-API-Key: press-secret\r\n\r\n\r\n";
    assert_eq!(gateway.connect().ask(pasted).status, 207, "CRLF after the key");
}

#[test]
fn requests_that_fit_no_route_or_name_no_one_caller() {
    let gateway = Site::new("").start();
    gateway.refuses("POST /api/v1/ingest HTTP/1.1\r\n\r\n", "400 bad_request");
    gateway.refuses(request("POST /open/../api/v1/ingest", &[KEY], ""), "400 bad_path");
    gateway.refuses(request(INGEST, &[KEY, OTHER_KEY], ""), "400 ambiguous_credential");
    gateway.refuses(
        request("GET /nowhere", &[KEY, "Authorization: Bearer lathe-secret"], ""),
        "400 ambiguous_credential",
    );
    gateway.refuses(request("GET /nowhere", &[KEY], ""), "404 no_route");
    let answer = gateway.refuses(request("GET /api/v1/ingest", &[], ""), "405 method_not_allowed");
    assert_eq!(answer.header("Allow"), Some("POST"));
    for header in [
        "X-Other: 1",
        "X-API-Key:",
        "Authorization: Bearer",
        "Authorization: Basic YTpi",
        "Authorization: press-secret",
    ] {
        gateway.refuses(post(header), "401 missing_credential");
    }
    assert_eq!(
        gateway.ask("GET /open/x", &[KEY, "X-API-Key: wrong"]).status,
        207,
        "public routes look at no credential"
    );
}

#[test]
fn each_fault_of_a_key_has_its_code_and_the_first_in_the_table_wins() {
    let site = Site::new("");
    let faults = [
        ("401 expired_key", json!({ "expires_at": in_seconds(-1) })),
        ("401 revoked_key", json!({ "revoked": true })),
        ("403 address_not_allowed", json!({ "networks": ["10.0.0.0/8"] })),
        ("403 credential_not_allowed", json!({ "role": "admin" })),
        ("403 missing_scope", json!({ "scopes": [] })),
        ("403 wrong_tenant", json!({ "tenant": "unheard-of" })),
    ];
    // Key n has fault n and every later one.
    let with_faults_from =
        |n: usize| faults[n..].iter().flat_map(|(_, fields)| fields.as_object().unwrap().clone()).collect();
    let keys: Vec<_> =
        (0..faults.len()).map(|n| key(&format!("k{n}"), Value::Object(with_faults_from(n)))).collect();
    site.records(json!({ "keys": keys }));
    let gateway = site.start();

    gateway.refuses(post("X-API-Key: nobody-secret"), "401 invalid_key");
    for (n, (verdict, _)) in faults.iter().enumerate() {
        gateway.refuses(post(&format!("X-API-Key: k{n}-secret")), verdict);
        gateway.process.wait_for(&format!("subject=\"k{n}\""));
    }
    gateway.refuses(request("GET /press-secret-in-a-path?key=press-secret", &[], ""), "404 no_route");
    gateway.process.wait_for("no_route");
    assert!(!gateway.process.output().contains("-secret"), "a key reached the log");
}

#[test]
fn subscriptions_decide_by_status_and_grace() {
    let site = Site::new(
        r#"routes = [{ path = "/billing", keys = { subscription = false } }, { path = "/hello", keys = { any_tenant = true } }]"#,
    );
    let cases = [
        (json!({ "status": "trialing" }), "207"),
        (json!({ "status": "past_due", "grace_until": in_seconds(3600) }), "207"),
        (json!({ "status": "unpaid", "grace_until": "9999-12-31T23:59:59Z" }), "207"),
        (json!({ "status": "past_due", "grace_until": in_seconds(-1) }), "402 payment_required"),
        (json!({ "status": "unpaid" }), "402 payment_required"),
        (json!({ "status": "canceled", "grace_until": in_seconds(3600) }), "402 payment_required"),
        (json!({ "status": "paused" }), "402 payment_required"),
        (json!({ "status": "canceled", "suspended": true }), "403 tenant_suspended"),
    ];
    let (mut tenants, mut keys) = (Vec::new(), vec![key("stray", json!({ "tenant": "unheard-of" }))]);
    for (n, (tenant, _)) in cases.iter().enumerate() {
        tenants.push(tenant.clone());
        tenants[n]["id"] = json!(format!("t{n}"));
        keys.push(key(&format!("k{n}"), json!({ "tenant": format!("t{n}") })));
    }
    site.records(json!({ "tenants": tenants, "keys": keys }));
    let gateway = site.start();

    for (n, (tenant, verdict)) in cases.iter().enumerate() {
        let header = format!("X-API-Key: k{n}-secret");
        match *verdict {
            "207" => assert_eq!(gateway.post(&header), "207", "{tenant}"),
            _ => drop(gateway.refuses(post(&header), verdict)),
        }
        let unpaid_route = if verdict.starts_with("403") { verdict } else { "207" };
        assert_eq!(gateway.ask("GET /billing", &[&header]).verdict(), unpaid_route);
        assert_eq!(gateway.ask("GET /hello", &[&header]).verdict(), *verdict);
    }
    assert_eq!(gateway.ask("GET /hello", &["X-API-Key: stray-secret"]).verdict(), "207");
    assert_eq!(gateway.ask("GET /billing", &["X-API-Key: stray-secret"]).verdict(), "403 wrong_tenant");
}

#[test]
fn a_key_bound_to_a_network_believes_only_configured_proxies() {
    let site = Site::new(r#"trusted_proxies = ["127.0.0.9"]"#);
    site.records(json!({ "keys": [key("near", json!({ "networks": ["10.1.0.0/16", "127.0.0.2"] }))] }));
    let gateway = site.start();
    let ask = |from, chain: &str| {
        let headers = ["X-API-Key: near-secret", &format!("X-Forwarded-For: {chain}")];
        gateway.connect_from(from).ask(request(INGEST, &headers, "")).status
    };
    assert_eq!([ask(2, "8.8.8.8"), ask(1, "10.1.0.5"), ask(9, "10.1.0.5, 10.2.0.5")], [207, 403, 403]);
    assert_eq!(ask(9, "8.8.8.8, 10.1.0.5, 127.0.0.9"), 207);
    assert_eq!(gateway.cloud.last().header("x-forwarded-for"), Some("10.1.0.5"));
}

#[test]
fn bodies_that_are_too_large_or_too_slow() {
    let site = Site::new(r#"input.stall_timeout = "300ms""#);
    site.set("/routes/0", json!({ "max_body": "100KiB" }));
    let gateway = site.start();
    assert_eq!(gateway.connect().ask(request(INGEST, &[KEY], noise(102_400))).status, 207);
    gateway.refuses(request(INGEST, &[KEY], noise(102_401)), "413 body_too_large");
    gateway.refuses(request(INGEST, &[KEY], noise(8 << 20)), "413 body_too_large");
    let chunked = request(INGEST, &[KEY, "Transfer-Encoding: chunked"], "");
    gateway.refuses(
        [&chunked, &b"19001\r\n"[..], &noise(0x19001), b"\r\n0\r\n\r\n"].concat(),
        "413 body_too_large",
    );
    gateway.refuses(request(INGEST, &[KEY, "Content-Length: 10"], ""), "408 body_timeout");
    gateway.refuses([&chunked, &b"5\r\nhello\r\n"[..]].concat(), "408 body_timeout");
    gateway.refuses([&chunked, &b"5\r\nhello\r\nzz\r\n"[..]].concat(), "400 bad_request");
}

#[test]
fn a_cloud_that_is_down_or_silent() {
    let gateway = Site::new("").start();
    gateway.cloud.down();
    let answer = gateway.refuses(post(KEY), "502 upstream_unreachable");
    assert!(!answer.text().contains("localhost"), "strangers learn nothing internal");
    gateway.process.wait_for("Connection refused");

    let gateway =
        Site::before(&scripted(|cloud| cloud.wait_for_close()), r#"upstreams.cloud.timeout = "300ms""#)
            .start();
    gateway.refuses(post(KEY), "504 upstream_timeout");
    gateway.refuses(request(INGEST, &[KEY], noise(200_000)), "504 upstream_timeout");
}

#[test]
fn each_error_format_has_its_clouds_shape() {
    let gateway = Site::new("").start();
    gateway.records(json!({ "keys": [key("idle", json!({ "scopes": [] }))] }));
    let shapes = [
        ("authos", "/error_code", "FORBIDDEN"),
        ("vesana", "/detail/missing", "ingest"),
        ("rual", "/error", "INSUFFICIENT_PERMISSIONS"),
    ];
    for (format, field, value) in shapes {
        gateway.set("", json!({ "error_format": format }));
        gateway.ok("reload");
        let answer = gateway.ask(INGEST, &["X-API-Key: idle-secret"]);
        assert_eq!(
            (&*answer.verdict(), answer.json().pointer(field)),
            ("403 missing_scope", Some(&json!(value)))
        );
    }
}
