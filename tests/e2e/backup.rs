//! `store backup` and `store restore`.

use crate::support::*;

const SETTINGS: &str = "";
on_both_databases!(
    a_backup_restores_into_either_database,
    a_restore_checks_its_input_and_overwrites_nothing_unasked
);

fn a_backup_restores_into_either_database(store: Store) {
    store.bulk(300);
    store.enrol(&["acme"]);
    assert_holds(&store.ok("store backup backup.db"), &["tenants: 1, keys: 300, boxes: 1"]);
    assert_holds(&store.fails("store backup backup.db", 1), &["exists", "--force"]);
    let other = Store::start("");
    other.ok(&format!("store restore {} --force", store.path("backup.db").display()));
    other.ok("store backup again.db");
    let exported = store.ok("keys export");
    store.revoke("bulk1");
    store.ok(&format!("store restore {} --force", other.path("again.db").display()));
    assert_eq!([store.ok("keys export"), other.ok("keys export")], [exported.clone(), exported]);
    assert_eq!(store.items("/gateways"), other.items("/gateways"));
}

fn a_restore_checks_its_input_and_overwrites_nothing_unasked(store: Store) {
    let key = store.key("press", "acme");
    let gateway = store.site(&["acme"]).start();
    store.ok("store backup backup.db");
    store.revoke("press");
    gateway.comes_to(&key, "401 revoked_key");

    let whole = std::fs::read(store.path("backup.db")).unwrap();
    let mut altered = whole.clone();
    altered[whole.windows(6).position(|text| text == b"ingest").unwrap()] = b'x';
    for bad in [&b""[..], b"some text", &whole[..whole.len() / 2], &altered] {
        store.write("bad.db", bad);
        assert_holds(&store.fails("store restore bad.db --force", 1), &["was not restored"]);
    }
    assert_holds(&store.fails("store restore backup.db", 1), &["will work again:\n  press", "--force"]);
    assert_eq!(store.json("keys list")[0]["revoked"], true);

    store.ok("store restore backup.db --force");
    gateway.comes_to(&key, "207");
    assert_eq!(store.items("/audit")[0]["action"], "store.restore");
}

#[test]
fn a_missing_database_gives_no_backup_and_a_damaged_one_is_kept_aside() {
    let mut store = Store::start("");
    store.ok("store backup backup.db");
    store.process.kill();
    store.shell("rm store.db*");
    assert_holds(&store.fails("store backup empty.db", 1), &["nothing to back up"]);
    assert!(!store.path("empty.db").exists() && !store.path("store.db").exists());

    store.write("store.db", noise(10_000));
    assert_holds(&store.fails("store restore backup.db", 1), &["cannot be read"]);
    store.ok("store restore backup.db --force");
    assert!(store.path("store.db.damaged-1").exists());
    store.restart();
    assert_eq!(store.items("/tenants").len(), 1);
}
