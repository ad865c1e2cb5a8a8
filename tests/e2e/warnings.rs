//! Faults and notices: their codes, their start times, and settings that do nothing.

use crate::support::*;

fn find(gateway: &Gateway, code: &str) -> Option<Value> {
    gateway.status()["warnings"].as_array().unwrap().iter().find(|warning| warning["code"] == code).cloned()
}

#[test]
fn a_fault_has_a_code_and_keeps_its_start_time_for_as_long_as_it_lasts() {
    let gateway = Site::new("").start_cut_off();
    gateway.queues(&[KEY], "reading");
    let fault = find(&gateway, "link_down").unwrap();
    assert_eq!([&fault["about"], &fault["is_fault"]], [&json!("cloud"), &json!(true)]);
    let since = fault["since"].as_str().unwrap();
    eventually("time has passed", || in_seconds(-2).as_str() > since);
    gateway.ok("reload");
    assert_eq!(find(&gateway, "link_down").unwrap()["since"], since);

    gateway.cloud.up();
    eventually("the fault is over", || find(&gateway, "link_down").is_none());
    gateway.cloud.down();
    gateway.queues(&[KEY], "reading");
    eventually("it is a new fault", || {
        find(&gateway, "link_down").is_some_and(|fault| fault["since"].as_str() > Some(since))
    });
}

#[test]
fn a_setting_with_no_effect_is_pointed_out() {
    let limit = "limits.camera = { per = 'credential', rate = '1/s', tiers = { Fre = '1/h', gold = '9/s' } }";
    let cases = [
        ("limits.camera", limit.to_owned()),
        (
            "limits.camera",
            format!("{limit}\nroutes = [{{ path = '/x', closed = true, limits = ['camera'] }}]"),
        ),
        (
            "limits.camera.tiers.Fre",
            format!("{limit}\nroutes = [{{ path = '/x', keys = {{}}, limits = ['camera'] }}]"),
        ),
        ("upstreams.cloud.connect_timeout", "upstreams.cloud.connect_timeout = '31s'".into()),
        (
            "upstreams.cloud.ping_interval",
            "upstreams.cloud = { protocol = 'http1', ping_interval = '1s' }".into(),
        ),
        (
            "routes./x.forward_credential",
            "routes = [{ path = '/x', keys = {}, forward_credential = true }]".into(),
        ),
        ("issuers.sso", "issuers.sso.jwks_url = 'http://127.0.0.1:1'".into()),
        ("issuers.sso.refresh", "issuers.sso = { jwks_url = 'http://127.0.0.1:1', refresh = '16d' }".into()),
        ("input.max_connections_per_address", "input.max_connections_per_address = 10001".into()),
        ("spool", "spool.ordered = true".into()),
    ];
    for (setting, extra) in cases {
        let site = Site::new(&extra);
        site.records(json!({ "tenants": [{ "id": "small", "status": "active", "tier": "free" }] }));
        let said = site.fails("check", 0);
        assert_holds(&said, &[&format!("`{setting}` has no effect")]);
        assert!(!said.contains("gold"), "{said}");
    }
}

#[test]
fn a_limit_that_a_central_one_replaces_is_named() {
    let store = Store::start("");
    let site = store.site(&["acme"]);
    site.configure("limits.agent = { per = 'credential', rate = '10/s' }");
    site.set("/routes/0", json!({ "limits": ["agent"] }));
    let gateway = site.start();
    store.write("limits.toml", "[limits.agent]\nper = 'credential'\nrate = '10/s'");
    store.ok("limits push limits.toml");
    eventually("the push arrives", || gateway.status()["limits"][0]["is_central"] == true);
    assert_eq!(find(&gateway, "limit_replaced"), None, "they agree");

    gateway.configure("limits.agent.rate = '99/s'");
    assert_holds(&gateway.fails("reload", 0), &["`agent` is replaced by a central one, at 10/s"]);
    assert_eq!(find(&gateway, "limit_replaced").unwrap()["about"], "agent");
}

#[test]
fn no_preset_has_a_setting_without_effect() {
    for preset in
        ["generic", "influxdb", "prometheus", "otlp", "elasticsearch", "haltless", "authos", "vesana", "rual"]
    {
        let check = Site::initialised(&format!("--preset {preset}"), None).run("check");
        let said = check.stdout + &check.stderr;
        assert!(check.code == 0 && !said.contains("no effect"), "{preset}: {said}");
    }
}
