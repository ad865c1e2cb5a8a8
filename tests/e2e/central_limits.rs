//! Rate limits that are pushed from the store.

use crate::support::*;

const SETTINGS: &str = "";

on_both_databases!(a_pushed_limit_bites_and_rolls_back, limits_for_one_box_beat_those_for_all);

/// A box whose ingest route has a generous limit, `agent`.
fn start_box(store: &Store, name: &str, extra: &str) -> Gateway {
    let site = store.site_named(name, &["acme"]);
    site.configure(&format!("limits.agent = {{ per = 'credential', rate = '1000/s' }}\n{extra}"));
    site.set("/routes/0", json!({ "limits": ["agent"] }));
    let gateway = site.start();
    eventually("the box is ready", || gateway.admin("/readyz").status == 200);
    gateway
}

fn push(store: &Store, rate: &str, flags: &str) {
    store.write("limits.toml", format!("[limits.agent]\nper = 'credential'\nrate = '{rate}'\n"));
    store.ok(&format!("limits push limits.toml {flags}"));
}

#[track_caller]
fn comes_to_rate(gateway: &Gateway, rate: &str) {
    eventually(&format!("the rate is {rate}"), || gateway.status()["limits"][0]["rate"] == rate);
}

fn a_pushed_limit_bites_and_rolls_back(store: Store) {
    let key = store.key("press", "acme");
    let gateway = start_box(&store, "box", "");
    push(&store, "1/d", "");
    gateway.comes_to(&key, "429 rate_limited");
    eventually("the box confirms it", || store.ok("limits show").contains("In force on 1 of 1"));

    store.ok("limits rollback");
    gateway.comes_to(&key, "207");
    assert_holds(&store.ok("limits history"), &["pushed to all boxes", "undid revision 1"]);
    assert_holds(&store.ok("audit"), &["limits.push", "limits.rollback"]);
    assert_holds(&store.fails("limits rollback", 1), &["no push left"]);
}

fn limits_for_one_box_beat_those_for_all(store: Store) {
    let [one, other] = ["one", "other"].map(|name| start_box(&store, name, ""));
    push(&store, "5/s", "--gateway one");
    push(&store, "7/s", "");
    comes_to_rate(&other, "7/s");
    eventually("both have it", || one.status()["central_limits"]["revision"] == 2);
    comes_to_rate(&one, "5/s");

    store.ok("limits rollback");
    comes_to_rate(&other, "1000/s");
    store.ok("limits rollback");
    comes_to_rate(&one, "1000/s");
}

#[test]
fn a_pushed_limit_lasts_through_a_reload_and_an_offline_restart() {
    let mut store = Store::start("");
    let key = store.key("press", "acme");
    let gateway = start_box(&store, "box", "");
    push(&store, "1/d", "");
    gateway.comes_to(&key, "429 rate_limited");
    gateway.ok("reload");
    assert_eq!(gateway.post(&key), "429 rate_limited");

    store.process.kill();
    let gateway = gateway.kill().start();
    assert_eq!([gateway.post(&key), gateway.post(&key)], ["207", "429 rate_limited"]);
}

#[test]
fn a_box_that_lacks_its_own_limits_is_behind() {
    let store = Store::start("");
    let gateway = start_box(&store, "box", "");
    eventually("it is up to date", || store.gateway("box")["behind"] == false);
    gateway.stop();
    push(&store, "1/s", "--gateway box");
    assert_eq!(store.gateway("box")["behind"], true);
}

#[test]
fn a_bad_file_is_refused_before_any_box_sees_it() {
    let store = Store::start("");
    for (text, cause) in [
        ("[limits.agent]\nper = 'credential'\nrate = 'fast'", "fast"),
        ("[limits.agent]\nper = 'credential'\nrate = '1/s'\nbrust = 3", "brust"),
        ("[upstreams.cloud]\nurl = 'https://elsewhere.example'", "upstreams"),
        ("[limits.agent", "limits.agent"),
    ] {
        store.write("bad.toml", text);
        let outcome = store.run("limits push bad.toml");
        assert_ne!(outcome.code, 0);
        assert_holds(&outcome.stderr, &["bad.toml", cause]);
        assert_holds(&store.call("POST /limits", json!({ "text": text }), 400).to_string(), &[cause]);
    }
    store.call("POST /limits", json!({ "text": "", "gateways": ["nobody"] }), 404);
    assert!(store.items("/limits/history").is_empty());
}

#[test]
fn a_box_reports_limits_that_it_has_no_use_for_and_may_opt_out() {
    let store = Store::start("");
    let own = start_box(&store, "own", "auth_store.central_limits = false");
    let _usual = start_box(&store, "usual", "");
    store.write(
        "limits.toml",
        "limits.agent = { per = 'tenant', rate = '1/s' }\nlimits.agnet = { per = 'tenant', rate = '1/s' }",
    );
    store.ok("limits push limits.toml");
    eventually("both have reported", || {
        let shown = store.ok("limits show");
        shown.contains("usual has no use for agnet") && shown.contains("own has opted out")
    });
    assert_eq!(own.status()["limits"][0]["rate"], "1000/s");
}
