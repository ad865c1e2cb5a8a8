//! This release beside the older ones, which `.ci/run` builds.

use crate::support::vendor::{Vendor, k};
use crate::support::*;

fn old_store(version: &str, settings: &str) -> Store {
    let folder = Folder::new();
    folder.use_release(version);
    Store::start_in(folder, settings)
}

fn a_store_is_upgraded_under_its_boxes(settings: &str) {
    let mut store = old_store("0.1", settings);
    let [press, lathe] = ["press", "lathe"].map(|id| store.key(id, "acme"));
    let old_site = store.site(&["acme"]);
    old_site.use_release("0.1");
    let boxes = [old_site.start(), store.site(&["acme"]).start()];
    store.revoke("lathe");
    store.call("POST /revoked-tokens", json!({ "jti": "j" }), 201);
    for gateway in &boxes {
        gateway.comes_to(&lathe, "401 revoked_key");
    }
    let fields =
        |store: &Store, path| store.items(path).iter().map(|item| item["id"].clone()).collect::<Vec<_>>();
    let contents =
        |store: &Store| ["/tenants", "/settings/api-keys", "/audit"].map(|path| fields(store, path));
    let before = contents(&store);

    store.upgrade();
    assert_holds(&store.ok("store backup before.db"), &["keys: 2, boxes: 2"]);
    store.restart();
    assert_eq!(contents(&store), before);
    let successor = format!("X-API-Key: {}", store.ok("keys rotate press --overlap 0s"));
    for gateway in &boxes {
        gateway.comes_to(&successor, "207");
        assert_eq!([gateway.post(&press), gateway.post(&lathe)], ["401 expired_key", "401 revoked_key"]);
    }

    eventually("only the new box reports", || {
        let list = store.ok("gateways list");
        list.contains("ok, not reporting, up to date") && list.contains("ok, up to date")
    });
    store.write("limits.toml", "[limits.agent]\nper = 'credential'\nrate = '1/s'");
    store.ok("limits push limits.toml");
    let late = store.key("late", "acme");
    boxes[0].comes_to(&late, "207");
    assert_holds(&store.ok("limits show"), &["# box does not report"]);

    store.ok("store restore before.db --force");
    boxes[0].comes_to(&press, "207");
    store.use_release("0.1");
    assert_holds(&store.fails("store run", 1), &["format version 3"]);
}

#[test]
#[ignore = "needs older releases"]
fn a_store_on_sqlite_is_upgraded_under_old_and_new_boxes() {
    a_store_is_upgraded_under_its_boxes("");
}

#[test]
#[ignore = "needs older releases and PostgreSQL"]
fn a_store_on_postgresql_is_upgraded_under_old_and_new_boxes() {
    let cluster = Postgres::start();
    a_store_is_upgraded_under_its_boxes(&format!("database = '{}'", cluster.url()));
    let collation = "SELECT collation_name FROM information_schema.columns WHERE table_name = 'records' AND column_name = 'id'";
    assert_eq!(cluster.sql(collation), "C");
}

#[test]
#[ignore = "needs older releases"]
fn an_upgraded_box_learns_what_0_1_ignored() {
    let store = Store::start("");
    store.key("press", "acme");
    let successor = format!("X-API-Key: {}", store.ok("keys rotate press --id press-2"));
    let site = store.site(&["acme"]);
    site.use_release("0.1");
    let gateway = site.start();
    gateway.comes_to(&successor, "207");
    let site = gateway.stop();
    site.upgrade();
    let gateway = site.start();
    eventually("it knows the rotation", || gateway.json("keys list")[1]["former_ids"] == json!(["press"]));
}

#[test]
#[ignore = "needs older releases"]
fn commands_say_when_the_store_is_too_old_for_them() {
    let store = old_store("0.1", "");
    let operator = Folder::new();
    operator.ok(&format!("keys create --id press {}", store.flags()));
    operator.ok(&format!("keys rotate press {}", store.flags()));
    assert_holds(
        &operator.fails(&format!("keys set press --name P {}", store.flags()), 1),
        &["earlier release"],
    );
}

/// Keys, revocations, reports and central limits pass between every pair of 0.2 and today's, before and after the upgrade.
fn a_store_of_0_2_is_upgraded_under_its_boxes(settings: &str) {
    let mut store = old_store("0.2", settings);
    let boxes = ["0.1", "0.2", "today"].map(|version| {
        let site = store.site_named(version, &["acme"]);
        site.configure("limits.agent = { per = 'credential', rate = '1000/s' }");
        site.set("/routes/0", json!({ "limits": ["agent"] }));
        if version != "today" {
            site.use_release(version);
        }
        site.start()
    });
    let mut revoked = Vec::new();
    for (id, rate) in [("before", "500/s"), ("after", "700/s")] {
        let key = store.key(id, "acme");
        boxes.iter().for_each(|gateway| gateway.comes_to(&key, "207"));
        store.revoke(id);
        revoked.push(key);
        for (gateway, key) in boxes.iter().flat_map(|gateway| revoked.iter().map(move |key| (gateway, key))) {
            gateway.comes_to(key, "401 revoked_key");
        }
        store.write("limits.toml", format!("[limits.agent]\nper = 'credential'\nrate = '{rate}'"));
        store.ok("limits push limits.toml");
        for gateway in &boxes[1..] {
            eventually("the limit arrives", || gateway.status()["limits"][0]["rate"] == rate);
        }
        eventually("both report it", || store.ok("limits show").contains("In force on 2 of"));
        if id == "before" {
            store.upgrade();
            store.restart();
        }
    }
}

#[test]
#[ignore = "needs older releases"]
fn a_store_of_0_2_on_sqlite_is_upgraded_under_boxes_of_each_release() {
    a_store_of_0_2_is_upgraded_under_its_boxes("");
}

#[test]
#[ignore = "needs older releases and PostgreSQL"]
fn a_store_of_0_2_on_postgresql_is_upgraded_under_boxes_of_each_release() {
    let cluster = Postgres::start();
    a_store_of_0_2_is_upgraded_under_its_boxes(&format!("database = '{}'", cluster.url()));
}

#[test]
#[ignore = "needs older releases"]
fn the_new_command_reads_the_status_of_a_box_that_has_not_restarted_yet() {
    let site = Site::new("");
    site.use_release("0.2");
    let gateway = site.start_cut_off();
    gateway.queues(&[KEY], "reading");
    gateway.upgrade();
    assert_holds(&gateway.fails("status", 1), &["FAULT", "is down"]);
}

fn an_upgrade_changes_no_mirrored_keys_verdict(vendor: Vendor) {
    let vendor = vendor.filled();
    let folder = Folder::new();
    folder.use_release("0.2");
    let mut store = Store::start_mirroring_in(folder, &(vendor.store_database() + &vendor.settings()));
    let old_site = store.site(&["acme"]);
    old_site.use_release("0.2");
    let boxes = [old_site.start(), store.site(&["acme"]).start()];
    let own = store.key("own", "acme");
    store.revoke("1");
    vendor.sql(&format!(
        "UPDATE api_keys SET revoked = true WHERE id = 2; DELETE FROM api_keys WHERE id = 3;
         UPDATE api_keys SET expires_at = 'soon' WHERE id = 4; INSERT INTO api_keys VALUES (50, NULL, '{}', NULL, false)",
        sha256("k50-secret")
    ));
    let verdicts = |gateway: &Gateway| [&own, &k(0), &k(1), &k(2), &k(3), &k(4)].map(|key| gateway.post(key));
    boxes.iter().for_each(|gateway| gateway.comes_to(&k(4), "503 auth_unavailable"));
    let before = boxes.each_ref().map(verdicts);
    assert_eq!(before[0][..3], ["207", "207", "401 revoked_key"]);

    store.upgrade();
    store.restart();
    // A row with no tenant was sent to every box, which was wrong.
    boxes.iter().for_each(|gateway| gateway.comes_to(&k(50), "401 invalid_key"));
    assert_eq!(boxes.each_ref().map(verdicts), before);
    vendor.sql("UPDATE api_keys SET revoked = false, expires_at = NULL");
    boxes[1].comes_to(&k(2), "207");
    assert_eq!(boxes[1].post(&k(1)), "401 revoked_key");
    store.ok("keys restore 1");
    boxes.iter().for_each(|gateway| gateway.comes_to(&k(1), "207"));
    assert_holds(&boxes[1].admin("/metrics").text(), &["tollgate_record_differences_total 0"]);
}

#[test]
#[ignore = "needs older releases and PostgreSQL"]
fn a_store_of_0_2_that_mirrors_is_upgraded_on_either_database() {
    an_upgrade_changes_no_mirrored_keys_verdict(Vendor::Sqlite(Folder::new()));
    an_upgrade_changes_no_mirrored_keys_verdict(Vendor::Postgres(Postgres::start()));
}

#[test]
#[ignore = "needs older releases"]
fn what_the_operator_brought_back_after_turning_the_mirror_off_outlasts_the_upgrade() {
    let (vendor, folder) = (Vendor::Sqlite(Folder::new()).filled(), Folder::new());
    folder.use_release("0.2");
    let mut store = Store::start_mirroring_in(folder, &vendor.settings());
    let gateway = store.site(&["acme"]).start();
    vendor.sql("DELETE FROM api_keys WHERE id = 1; DELETE FROM organizations");
    gateway.comes_to(&k(0), "403 tenant_suspended");
    store.write("tollgate.toml", store.read("tollgate.toml").replace(&vendor.settings(), ""));
    store.restart();
    store.ok("keys restore 1");
    store.ok("tenants set acme --status active --suspended false");
    store.upgrade();
    store.restart();
    gateway.comes_to(&store.key("new", "acme"), "207");
    assert_eq!(gateway.post(&k(1)), "207");
}

#[test]
#[ignore = "needs older releases"]
fn an_older_store_writes_nothing_once_a_restore_has_upgraded_its_database() {
    for version in ["0.1", "0.2"] {
        let mut store = old_store(version, "");
        store.key("press", "acme");
        store.upgrade();
        store.ok("store backup backup.db");
        assert_holds(&store.fails("store restore backup.db --force", 0), &["also upgrades the database"]);
        store.call("POST /settings/api-keys", json!({ "id": "late", "tenant_id": "acme" }), 503);
        store.restart();
        assert_eq!(store.items("/settings/api-keys").len(), 1);
    }
}
