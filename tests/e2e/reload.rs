//! An edit applies at once, and to itself alone.

use std::collections::BTreeSet;

use crate::support::*;

/// A running box with something of every kind that a reload could lose.
struct Plant {
    gateway: Gateway,
    issuer: Cloud,
    signer: Signer,
    /// Opened before any edit.
    agent: parking_lot::Mutex<Client>,
}

const CONFIG: &str = "
workers = 1
lockout = { failures = 2, duration = '1h' }
limits.spent = { per = 'credential', rate = '1/d' }
limits.tuned = { per = 'credential', rate = '1/d' }
issuers.signed = { ca_file = 'ca.pem', tenants = '*', issuer = 'https://sso.test', refresh = '1d' }
issuers.asked = { ca_file = 'ca.pem', tenants = '*', cache_for = '1h' }
upstreams.steady.ca_file = 'ca.pem'
upstreams.dead.url = 'http://127.0.0.1:1'
routes = [
  { path = '/spent', keys = {}, limits = ['spent'], upstream = 'steady' },
  { path = '/tuned', keys = {}, limits = ['tuned'], upstream = 'cloud' },
  { path = '/steady', keys = {}, tokens = {}, upstream = 'steady' },
  { path = '/queued', keys = {}, spool = true, upstream = 'dead' },
  { path = '/edited', keys = {}, tokens = {}, upstream = 'cloud' },
]";

impl Plant {
    fn start() -> Self {
        let (issuer, signer) = (Cloud::start(), Signer::new("ES256", "a"));
        let set = jwks(&[&signer]);
        issuer.answer_with(move |seen| match &*seen.target {
            "/keys" => reply(200, set.clone()),
            _ => reply(200, r#"{"active": true, "sub": "ann", "tenant_id": "acme"}"#),
        });
        let site = Site::new(CONFIG);
        site.set("/issuers/signed", json!({ "jwks_url": format!("{}/keys", issuer.url()) }));
        site.set("/issuers/asked", json!({ "introspection_url": format!("{}/ask", issuer.url()) }));
        site.set("/upstreams/steady", json!({ "url": site.cloud.url() }));
        (0..2).for_each(|route| site.set(&format!("/routes/{route}"), json!({ "upstream": "cloud" })));
        let gateway = site.start();
        let plant = Self { agent: gateway.connect().into(), gateway, issuer, signer };
        for (line, verdict) in [("GET /spent", "207"), ("GET /tuned", "207"), ("POST /queued", "202")] {
            assert_eq!(plant.verdict(line, &[KEY]), verdict);
        }
        plant.guesses(9, 2);
        plant
    }

    /// Everything that must be the same after an edit of something else.
    fn state(&self) -> Value {
        let token = self.signer.header(json!({}));
        let verdicts =
            [KEY, &token, &bearer("opaque")].map(|credential| self.verdict("GET /steady", &[credential]));
        json!({
            "verdicts": verdicts,
            "connection to the cloud": self.gateway.cloud.last().connection,
            "budget": self.verdict("GET /spent", &[KEY]),
            "lockout": self.guesses(9, 1),
            "requests to issuers": self.issuer.count(),
            "backlog": self.gateway.spooled()[0]["id"],
        })
    }

    fn ask(&self, line: &str, headers: &[&str]) -> Answer {
        self.agent.lock().ask(request(
            line,
            headers,
            if line.starts_with("POST") { "{\"n\": 1}" } else { "" },
        ))
    }

    fn verdict(&self, line: &str, headers: &[&str]) -> String {
        self.ask(line, headers).verdict()
    }

    fn seen(&self, header: &str) -> Option<String> {
        self.ask("GET /edited", &[KEY, "X-Forwarded-For: 10.1.2.3"]);
        self.gateway.cloud.last().header(header).map(Into::into)
    }

    /// The status of the last of so many wrong keys from an address.
    fn guesses(&self, address: u8, count: usize) -> u16 {
        let mut client = self.gateway.connect_from(address);
        let guess =
            |_| client.ask(request(INGEST, &[&format!("X-API-Key: {}", fastrand::u64(..))], "")).status;
        (0..count).map(guess).fold(0, |_, last| last)
    }

    fn edit(&self, table: &str, fields: Value) {
        self.gateway.set(table, fields);
        self.gateway.ok("reload");
    }
}

type Probe = fn(&Plant) -> bool;

/// A table, its edit, and what holds after it but not before.
fn edits() -> Vec<(&'static str, Value, Probe)> {
    const EDITED: &str = "/routes/6";
    vec![
        ("", json!({ "trusted_proxies": ["127.0.0.1/32"] }), |plant| {
            plant.seen("x-forwarded-for").is_some_and(|chain| chain.contains("10.1.2.3"))
        }),
        ("", json!({ "log": { "access": true } }), |plant| {
            plant.ask("GET /open/x", &[]);
            plant.gateway.status();
            plant.gateway.process.output().contains("/open/{*rest}")
        }),
        ("/admin", json!({ "hosts": ["box.test"] }), |plant| {
            Client::plain(plant.gateway.admin).ask("GET /status HTTP/1.1\r\nHost: box.test\r\n\r\n").status
                == 200
        }),
        ("", json!({ "credentials": { "query": ["key"] } }), |plant| {
            plant.verdict("GET /edited?key=press-secret", &[]) == "207"
        }),
        ("", json!({ "cors": { "origins": ["https://a.test"] } }), |plant| {
            plant
                .ask("GET /edited", &["Origin: https://a.test"])
                .header("Access-Control-Allow-Origin")
                .is_some()
        }),
        ("/auth_store", json!({ "file": "more.json" }), |plant| {
            plant.gateway.status()["records"]["keys"] == 3
        }),
        ("/upstreams/cloud", json!({ "headers": { "X-Site": "7" } }), |plant| plant.seen("x-site").is_some()),
        ("/upstreams/cloud", json!({ "strip_credential": true }), |plant| plant.seen("x-api-key").is_none()),
        ("/upstreams/cloud", json!({ "protocol": "http1" }), |plant| plant.seen("host").is_some()),
        ("/upstreams/cloud", json!({ "timeout": "1s" }), |plant| {
            plant.ask("GET /edited", &[KEY, "X-Want-Delay: 1500"]).status == 504
        }),
        ("/issuers/signed", json!({ "audience": "ingest" }), |plant| {
            plant.ask("GET /edited", &[&plant.signer.header(json!({ "aud": "other" }))]).status == 401
        }),
        ("/limits/tuned", json!({ "overrides": { "press": "1000/s" } }), |plant| {
            plant.ask("GET /tuned", &[KEY]).header("X-RateLimit-Limit") == Some("1000")
        }),
        ("/limits/tuned", json!({ "dry_run": true }), |plant| {
            plant.ask("GET /tuned", &[KEY]).header("X-RateLimit-Limit").is_none()
        }),
        ("/lockout", json!({ "duration": "9h" }), |plant| {
            plant.gateway.status()["lockouts"][0]["seconds_left"].as_u64() > Some(3600)
        }),
        ("", json!({ "spool": { "status": 200 } }), |plant| plant.ask("POST /queued", &[KEY]).status == 200),
        ("", json!({ "spool": { "max_size": "64MiB" } }), |plant| {
            plant.gateway.status()["spool"]["max_bytes"] == 64 << 20
        }),
        (EDITED, json!({ "rewrite": "/v2" }), |plant| {
            plant.ask("GET /edited", &[KEY]);
            plant.gateway.cloud.last().target == "/v2"
        }),
        ("", json!({ "input": { "max_credential": "2KiB" } }), |plant| {
            plant
                .ask(
                    "GET /edited",
                    &[&bearer(&plant.signer.sign(json!({}), &claims(json!({ "pad": "x".repeat(2048) }))))],
                )
                .status
                == 400
        }),
        ("", json!({ "input": { "stall_timeout": "300ms" } }), |plant| {
            let mut client = plant.gateway.connect();
            client.send(request("POST /edited", &[KEY, "Content-Length: 9"], ""));
            client.tcp.set_read_timeout(Some(std::time::Duration::from_secs(2))).unwrap();
            client.try_answer().is_ok_and(|answer| answer.status == 408)
        }),
        (EDITED, json!({ "keys": { "scope": "admin" } }), |plant| {
            plant.ask("GET /edited", &[KEY]).status == 403
        }),
        ("", json!({ "error_format": "rual" }), |plant| {
            plant.ask("GET /edited", &[]).json()["success"] == false
        }),
    ]
}

#[test]
fn each_edit_applies_and_the_rest_keep_their_state() {
    let plant = Plant::start();
    let mut records: Value = serde_json::from_str(&plant.gateway.read("records.json")).unwrap();
    records["keys"].as_array_mut().unwrap().push(key("mill", json!({})));
    plant.gateway.write("more.json", records.to_string());
    let state = plant.state();
    assert_eq!([&state["budget"], &state["lockout"]], [&json!("429 rate_limited"), &json!(429)]);
    for (table, fields, holds) in edits() {
        let edit = format!("{table} {fields}");
        assert!(!holds(&plant), "before {edit}");
        plant.edit(table, fields);
        assert!(holds(&plant), "after {edit}");
        assert_eq!(plant.state(), state, "after {edit}");
    }
}

#[test]
fn every_table_of_the_config_has_its_edit() {
    let schema: Value = serde_json::from_str(&Folder::new().ok("schema")).unwrap();
    let name = |(table, fields, _): (&str, Value, Probe)| match table.split('/').nth(1) {
        Some(name) => name.to_owned(),
        None => fields.as_object().unwrap().keys().next().unwrap().clone(),
    };
    let edited: BTreeSet<_> = edits().into_iter().map(name).collect();
    let rest = schema["properties"].as_object().unwrap().keys().filter(|name| !edited.contains(*name));
    // These need a restart, or have a test of their own below.
    assert_eq!(Vec::from_iter(rest), ["drain_timeout", "listeners", "proxy", "state_dir", "workers"]);
}

#[test]
fn shorter_periods_count_from_the_last_fetch_and_not_from_the_next() {
    let plant = Plant::start();
    plant.state();
    let asked = |path: &str| plant.issuer.seen().iter().filter(|seen| seen.target == path).count();
    plant.edit("/issuers/asked", json!({ "cache_for": "1ms" }));
    plant.state();
    assert_eq!([asked("/keys"), asked("/ask")], [1, 2]);
    plant.edit("/issuers/signed", json!({ "refresh": "100ms" }));
    eventually("the keys are fetched again", || asked("/keys") > 1);
    plant.edit("/lockout", json!({ "duration": "1ms" }));
    assert_eq!(plant.guesses(9, 1), 401);
}

#[test]
fn open_connections_follow_new_input_limits() {
    let gateway = Site::new("input.max_headers = 4").start();
    let [mut small, mut idle] = [(); 2].map(|()| gateway.connect());
    assert_eq!(small.ask(request(INGEST, &[KEY], "{}")).status, 207);
    gateway.configure("input.max_headers = 200");
    gateway.ok("reload");
    assert!(small.is_closed() && idle.is_closed(), "their parsers were made for the old limit");

    idle = gateway.connect();
    assert_eq!(idle.ask(request(INGEST, &[&[KEY][..], &["X-Pad: 1"; 150]].concat(), "{}")).status, 207);
    gateway.configure("input.idle_timeout = '100ms'");
    gateway.ok("reload");
    assert!(idle.is_closed());
}

#[test]
fn a_new_proxy_listener_setting_and_drain_timeout_apply() {
    let gateway = Site::new("drain_timeout = '1h'").start();
    assert_eq!(gateway.post(KEY), "207");
    gateway.configure("proxy.url = 'http://127.0.0.1:1'");
    gateway.ok("reload");
    assert_eq!(gateway.post(KEY), "502 upstream_unreachable");

    gateway.set("", json!({ "proxy": null, "drain_timeout": "100ms" }));
    gateway.set("/listeners/0", json!({ "cert_file": null, "key_file": null, "plaintext": true }));
    gateway.ok("reload");
    let mut client = Client::plain(gateway.port);
    client.send(request(INGEST, &[KEY, "X-Want-Delay: 60000"], "{}"));
    eventually("it is under way", || gateway.cloud.count() == 2);
    gateway.stop();
}
