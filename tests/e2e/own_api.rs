//! Fitting the gateway to somebody's own API.

use crate::support::*;

#[test]
fn every_step_of_the_manual_does_what_it_says() {
    let site = Site::new("");
    let generic = Site::initialised("--preset generic", Some(&format!("{}/prod", site.cloud.url())));
    let config = generic.read("tollgate.toml").replace("certs/", "").replace("records.toml", "records.json");
    site.write("tollgate.toml", config);
    site.write("system-roots.pem", Ca::usual().pem());
    site.write("cloud.credential", "Bearer abc123\n");
    for step in [
        "Take keys where your agents send them",
        "Tell your API who is calling",
        "Keep readings through outages",
        "Allow long silences",
        "Keep browsers on the box",
    ] {
        site.configure(&example("docs/own-api.md", step));
    }
    let gateway = site.start();

    gateway.cloud.down();
    assert_eq!(gateway.ask("POST /ingest/a%20b?x=1&api_key=press-secret", &["X-Site: forged"]).status, 202);
    gateway.cloud.up();
    gateway.wait_until_drained();
    let seen = gateway.cloud.last();
    assert_eq!(seen.target, "/prod/api/v2/lines/a%20b/readings?x=1");
    assert_eq!(
        [seen.header("x-site"), seen.header("authorization")],
        [Some("plant-7"), Some("Bearer abc123")]
    );

    let next = format!("{}/prod/next?a=1", gateway.cloud.url());
    gateway.cloud.answer_with(move |_| {
        let answer = http::Response::builder().status(302).header("location", &next);
        answer.header("set-cookie", "id=1; Domain=localhost; Path=/prod/app").body("".into()).unwrap()
    });
    let answer = gateway.ask("GET /", &[KEY]);
    assert_eq!(gateway.cloud.last().target, "/prod/");
    assert_eq!(answer.header("Location"), Some("https://gateway.test/next?a=1"));
    assert_eq!(answer.header("Set-Cookie"), Some("id=1; Path=/app"));
}

#[test]
fn init_says_which_preset_it_used_and_names_the_others() {
    let printed = Folder::new().ok("init . --upstream https://api.example.com");
    assert_holds(
        &printed,
        &["preset haltless", "generic, influxdb, prometheus, otlp, elasticsearch, authos, vesana, rual"],
    );
}

#[test]
fn a_setting_that_cannot_be_honoured_is_refused() {
    for (setting, complaint) in [
        ("routes = [{ path = '/a', keys = {}, rewrite = '/b/{id}' }]", "has no `{id}`"),
        ("upstreams.cloud.headers = { Content-Length = '1' }", "Content-Length"),
        ("upstreams.cloud.url = 'https://localhost/prod?x=1'", "?"),
        ("credentials.schemes = ['Api Key']", "one word"),
        ("credentials = { headers = [], schemes = [] }", "no place"),
        ("proxy = { url = 'http://127.0.0.1:1', bypass = ['a.test, b.test'] }", "each entry is one host"),
        (
            "listeners = [{ address = '127.0.0.2:0', plaintext = true, max_tls_record = '1KiB' }]",
            "max_tls_record",
        ),
        (
            "issuers.sso = { jwks_url = 'https://localhost/k', secret_encoding = 'hex' }",
            "goes with `secret_file`",
        ),
    ] {
        assert_holds(&Site::new(setting).fails("check", 2), &[complaint]);
    }
}

#[test]
fn the_proxy_is_bypassed_by_range_by_port_and_for_all() {
    let gateway = Site::new("").start();
    let port = gateway.cloud.port;
    gateway.configure(&format!("upstreams.cloud.url = 'https://127.0.0.1:{port}'"));
    let own_port = format!("127.0.0.1:{port}");
    for (entry, status) in
        [("10.0.0.0/8", 502), ("127.0.0.0/8", 207), ("127.0.0.1:1", 502), (&own_port, 207), ("*", 207)]
    {
        gateway.configure(&format!(
            "proxy = {{ url = 'http://127.0.0.1:{}', bypass = ['{entry}'] }}",
            free_port()
        ));
        gateway.ok("reload");
        assert_eq!(gateway.ask(INGEST, &[KEY]).status, status, "{entry}");
    }
}

#[test]
fn the_gateways_request_id_stands_beside_the_clouds() {
    let gateway = Site::new("").start();
    gateway.cloud.answer_with(|_| reply_with(200, "X-Request-Id: theirs", ""));
    let answer = gateway.ask(INGEST, &[KEY]);
    assert_eq!(answer.header("X-Request-Id"), gateway.cloud.last().header("x-request-id"));
    assert_eq!(answer.header("X-Upstream-Request-Id"), Some("theirs"));
}

#[test]
fn what_passes_over_http_1_1_passes_over_http_2() {
    let gateway = Site::new("").start();
    let long = format!("x-long: {}", "x".repeat(30_000));
    let cases = [
        vec![&*long],
        vec!["x-original-filename: a.csv"],
        vec!["host: gateway.test:443"],
        vec!["x-empty: "],
        vec!["x-many: 1"; 97],
    ];
    let mut client = Http2::open(gateway.port);
    for headers in cases {
        let headers = [&[KEY], &headers[..]].concat();
        assert_eq!(client.ask(INGEST, &headers, "").verdict(), "207", "{:.40}", headers[1]);
    }
    assert_eq!(gateway.cloud.seen()[1].header("x-original-filename"), Some("a.csv"));
    // Browsers send each cookie as a field of its own.
    assert_eq!(client.ask(INGEST, &[vec![KEY], vec!["cookie: a=1"; 150]].concat(), "").verdict(), "207");
}

#[test]
fn a_url_that_is_not_encoded_is_told_so() {
    let gateway = Site::new("").start();
    let answer = gateway.refuses(request(r#"GET /open/x?json={"t":21}"#, &[], ""), "400 bad_request");
    assert_holds(&answer.text(), &["percent-encode"]);
}
