//! Boxes whose clock is wrong, and boxes that have been away.

use crate::support::*;

const DAY: i64 = 86_400;
const YEAR: i64 = 365 * DAY;

fn expiring(store: &Store, seconds: i64) -> String {
    let made = store.call(
        "POST /settings/api-keys",
        json!({ "tenant_id": "acme", "expires_at": in_seconds(seconds) }),
        201,
    );
    format!("X-API-Key: {}", made["key"].as_str().unwrap())
}

/// A box that has synced and then lost its power, with the store gone too.
fn cut_off(mut store: Store, key: &str) -> Site {
    store.tenant("late", json!({ "status": "past_due" }));
    let gateway = store.site(&["acme", "late"]).start();
    gateway.comes_to(key, "207");
    store.process.kill();
    gateway.kill()
}

#[test]
fn a_box_that_boots_offline_in_1970_serves_and_expired_keys_stay_expired() {
    let store = Store::start("");
    let (valid, expired) = (expiring(&store, DAY), expiring(&store, -1));
    let site = cut_off(store, &valid);
    std::fs::File::open(site.path("tollgate.toml")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    let gateway = site.start_shifted(100 - epoch());
    gateway.process.wait_for("1970-01-01");
    assert_eq!([gateway.post(&valid), gateway.post(&expired)], ["207", "401 expired_key"]);
}

#[test]
fn with_nothing_stored_an_unset_clock_goes_by_the_configs_date() {
    let site = Site::new("");
    site.records(json!({ "keys": [key("old", json!({ "expires_at": in_seconds(-DAY) }))] }));
    let gateway = site.start_shifted(100 - epoch());
    assert_eq!([gateway.post(KEY), gateway.post("X-API-Key: old-secret")], ["207", "401 expired_key"]);
}

#[test]
fn grace_and_expiry_pass_offline_and_a_restart_after_25_days_needs_nothing() {
    let store = Store::start("");
    store.tenant("late", json!({ "status": "past_due" }));
    let keys = [store.key("press", "acme"), expiring(&store, 10 * DAY), store.key("tardy", "late")];
    let gateway = cut_off(store, &keys[0]).start_shifted(6 * DAY);
    let verdicts = |gateway: &Gateway| keys.each_ref().map(|key| gateway.post(key));
    assert_eq!(verdicts(&gateway), ["207"; 3]);
    gateway.shift_clock(8 * DAY);
    assert_eq!(verdicts(&gateway), ["207", "207", "402 payment_required"]);

    let gateway = gateway.kill().start_shifted(25 * DAY);
    assert_eq!(verdicts(&gateway), ["207", "401 expired_key", "402 payment_required"]);
    gateway.shift_clock(31 * DAY);
    assert_eq!(verdicts(&gateway), ["503 auth_unavailable"; 3]);
}

#[test]
fn jumps_of_years_are_reread_and_drop_nothing() {
    let store = Store::start("");
    let (valid, expired) = (expiring(&store, DAY), expiring(&store, -1));
    let gateway = store.site(&["acme"]).start_shifted(0);
    gateway.comes_to(&valid, "207");
    for shift in [20 * YEAR, -5 * YEAR, -50 * YEAR] {
        gateway.shift_clock(shift);
        assert_eq!(
            [gateway.post(&valid), gateway.post(&expired)],
            ["207", "401 expired_key"],
            "a synced gateway ignores jumps"
        );
    }
    drop(store);
    let gateway = gateway.kill().start_shifted(20 * YEAR);
    assert_eq!(gateway.post(&valid), "503 auth_unavailable");
    gateway.shift_clock(-5 * YEAR);
    assert_eq!([gateway.post(&valid), gateway.post(&expired)], ["207", "401 expired_key"]);
}

fn certify(store: &mut Store, from: i64, until: i64) {
    let date = |seconds| time::OffsetDateTime::from_unix_timestamp(epoch() + seconds).unwrap();
    let leaf =
        Ca::usual().leaf_with(|params| (params.not_before, params.not_after) = (date(from), date(until)));
    store.write("server.pem", leaf.cert);
    store.write("server.key", leaf.key);
    store.restart();
}

#[test]
fn a_box_reaches_the_store_from_either_side_of_its_certificates_dates() {
    let mut store = Store::start("");
    certify(&mut store, -DAY, 90 * DAY);
    let key = expiring(&store, DAY);
    let gateway = store.site(&["acme"]).start_shifted(-2 * YEAR);
    gateway.comes_to(&key, "207");
    let gateway = gateway.kill().start_shifted(10 * YEAR);
    gateway.comes_to(&key, "207");

    certify(&mut store, -90 * DAY, -DAY);
    gateway.process.wait_for("certificate expired");
}

#[test]
fn a_stale_now_never_holds_the_clock_back_and_a_fresh_one_undoes_a_wrong_one() {
    let server = Cloud::start();
    let serve = |now: fn() -> String| {
        let keys = [("press", DAY), ("lathe", -DAY)]
            .map(|(id, end)| key(id, json!({ "scopes": ["ingest"], "expires_at": in_seconds(end) })));
        let tenants = json!([{ "id": "acme", "status": "active" }]);
        server.answer_with(move |_| {
            reply(
                200,
                json!({ "version": 1, "full": true, "now": now(), "tenants": tenants, "keys": keys })
                    .to_string(),
            )
        });
    };
    serve(|| "2021-01-01T00:00:00Z".into());
    let gateway = Site::new("").following(&server.url()).start();
    eventually("it has polled a few times", || server.count() > 3);
    assert_eq!([gateway.post(KEY), gateway.post(OTHER_KEY)], ["207", "401 expired_key"]);
    serve(|| "2099-01-01T00:00:00Z".into());
    gateway.comes_to(KEY, "401 expired_key");
    serve(|| in_seconds(0));
    gateway.comes_to(KEY, "207");
    server.down();
    assert_eq!(gateway.stop().start().post(KEY), "207", "the floor was reset too");
}

fn with_a_key_that_ended(seconds_ago: i64) -> Site {
    let site = Site::new("");
    site.records(json!({ "keys": [key("old", json!({ "expires_at": in_seconds(-seconds_ago) }))] }));
    site
}

const OLD_KEY: &str = "X-API-Key: old-secret";

#[test]
fn a_boot_at_any_stale_date_revives_no_key() {
    let mut site = with_a_key_that_ended(60).start().stop();
    for stale in [-200 * DAY, -3600] {
        let gateway = site.start_shifted(stale);
        assert_eq!([gateway.post(KEY), gateway.post(OLD_KEY)], ["207", "401 expired_key"]);
        assert_holds(&gateway.fails("status", 1), &["behind", "Set the clock"]);
        site = gateway.kill();
    }
    assert_eq!(
        with_a_key_that_ended(60).start_shifted(-200 * DAY).post(OLD_KEY),
        "401 expired_key",
        "a first run"
    );
}

#[test]
fn commands_go_by_the_gateways_time_while_the_clock_is_stale() {
    let site = Site::new("").start().stop();
    let output = site.shifted("tokens revoke --subject ann --json", -200 * DAY).output().unwrap();
    let revoked: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(revoked["issued_before"].as_str().unwrap() > &*in_seconds(-3600), "{revoked}");
}

#[test]
fn a_run_with_the_clock_ahead_is_undone() {
    let site = with_a_key_that_ended(-3600).start_shifted(10 * YEAR).stop();
    let gateway = site.start();
    assert_eq!(gateway.post(OLD_KEY), "207", "after a leap");

    let gateway = gateway.stop().start_shifted(DAY).stop().start();
    assert_eq!(gateway.post(OLD_KEY), "401 expired_key");
    assert_eq!(
        [gateway.post(KEY), gateway.post(OLD_KEY)],
        ["207"; 2],
        "the cloud's Date agrees with the system"
    );
}
