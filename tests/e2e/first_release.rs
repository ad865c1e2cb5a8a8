//! This release beside the first one, which `.ci/run` builds.

use crate::support::*;

fn first_release_store(settings: &str) -> Store {
    let folder = Folder::new();
    folder.use_first_release();
    Store::start_in(folder, settings)
}

fn a_store_is_upgraded_under_its_boxes(settings: &str) {
    let mut store = first_release_store(settings);
    let [press, lathe] = ["press", "lathe"].map(|id| store.key(id, "acme"));
    let old_site = store.site(&["acme"]);
    old_site.use_first_release();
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
    store.use_first_release();
    assert_holds(&store.fails("store run", 1), &["format version 2"]);
}

#[test]
#[ignore = "needs the first release"]
fn a_store_on_sqlite_is_upgraded_under_old_and_new_boxes() {
    a_store_is_upgraded_under_its_boxes("");
}

#[test]
#[ignore = "needs the first release and PostgreSQL"]
fn a_store_on_postgresql_is_upgraded_under_old_and_new_boxes() {
    let cluster = Postgres::start();
    a_store_is_upgraded_under_its_boxes(&format!("database = '{}'", cluster.url()));
    let collation = "SELECT collation_name FROM information_schema.columns WHERE table_name = 'records' AND column_name = 'id'";
    assert_eq!(cluster.sql(collation), "C");
}

#[test]
#[ignore = "needs the first release"]
fn an_upgraded_box_learns_what_its_first_release_ignored() {
    let store = Store::start("");
    store.key("press", "acme");
    let successor = format!("X-API-Key: {}", store.ok("keys rotate press --id press-2"));
    let site = store.site(&["acme"]);
    site.use_first_release();
    let gateway = site.start();
    gateway.comes_to(&successor, "207");
    let site = gateway.stop();
    site.upgrade();
    let gateway = site.start();
    eventually("it knows the rotation", || gateway.json("keys list")[1]["former_ids"] == json!(["press"]));
}

#[test]
#[ignore = "needs the first release"]
fn commands_say_when_the_store_is_too_old_for_them() {
    let store = first_release_store("");
    let operator = Folder::new();
    operator.ok(&format!("keys create --id press {}", store.flags()));
    operator.ok(&format!("keys rotate press {}", store.flags()));
    assert_holds(
        &operator.fails(&format!("keys set press --name P {}", store.flags()), 1),
        &["earlier release"],
    );
}
