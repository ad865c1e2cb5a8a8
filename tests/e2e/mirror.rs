//! The store follows a vendor's database, and lets nobody in or out wrongly when that goes wrong.

use sha2::Digest;

use crate::support::vendor::{Vendor, World, from_both_databases, k};
use crate::support::*;

from_both_databases!(
    a_source_that_fails_changes_nothing_and_is_a_fault_everywhere,
    an_emptied_table_is_withheld_and_later_removals_count_by_themselves,
    a_bad_row_gets_503_and_costs_the_others_nothing,
    the_vendors_part_of_a_record_is_read_only_and_a_revocation_stays,
    a_key_that_moves_leaves_its_old_tenants_boxes,
    the_manuals_queries_work_on_the_schema_of_authos,
);

fn a_source_that_fails_changes_nothing_and_is_a_fault_everywhere(vendor: Vendor) {
    let mut world = World::new(vendor);
    world.vendor.sql("UPDATE api_keys SET revoked = true WHERE id = 1");
    world.comes_to(&k(1), "401 revoked_key");
    let entries = world.store.items("/audit").len();
    let has_fault = |world: &World| world.run("status").stdout.contains("mirror has a fault");

    world.vendor.sql("ALTER TABLE api_keys RENAME COLUMN revoked TO is_revoked");
    eventually("the box shows a fault", || has_fault(&world));
    assert_holds(&world.store.fails("status", 1), &["query `keys` failed", "revoked"]);
    assert_holds(&world.store.fails("doctor", 1), &["fails is mirror"]);
    assert_holds(&world.fails("doctor", 1), &["fails is mirror"]);
    assert_holds(&world.run_with("explain POST /api/v1/ingest", "k0-secret").stdout, &["may be out of date"]);
    assert_holds(&world.store.metrics(), &["tollgate_mirror_fault 1"]);
    world.vendor.sql("ALTER TABLE api_keys RENAME COLUMN is_revoked TO revoked");
    eventually("the fault ends", || !has_fault(&world));

    match &mut world.vendor {
        Vendor::Sqlite(folder) => drop(folder.shell("mv app.db away.db")),
        Vendor::Postgres(cluster) => cluster.crash(),
    }
    eventually("the box shows a fault", || has_fault(&world));
    assert_eq!([world.post(&k(0)), world.post(&k(1))], ["207", "401 revoked_key"]);
    match &mut world.vendor {
        Vendor::Sqlite(folder) => drop(folder.shell("mv away.db app.db")),
        Vendor::Postgres(cluster) => cluster.up(),
    }
    eventually("the fault ends", || !has_fault(&world));
    assert_eq!(world.store.items("/audit").len(), entries, "rounds with no change wrote something");
}

fn an_emptied_table_is_withheld_and_later_removals_count_by_themselves(vendor: Vendor) {
    let world = World::new(vendor);
    world.vendor.sql("DELETE FROM api_keys");
    eventually("it is a fault", || world.run("status").stdout.contains("withholds 40 removals"));
    world.vendor.add(50, "acme");
    world.vendor.add(1, "acme");
    world.comes_to(&k(50), "207");
    eventually("one has returned", || world.store.run("status").stdout.contains("withholds 39"));
    world.vendor.sql("DELETE FROM api_keys WHERE id = 50");
    world.comes_to(&k(50), "401 revoked_key");

    assert_holds(&world.store.fails("store sync", 1), &["39 withheld", "--force"]);
    assert_holds(&world.store.ok("store sync --force --dry-run"), &["removed in keys: 0", "39 removed"]);
    assert_eq!(world.post(&k(0)), "207");
    world.store.ok("store sync --force");
    world.comes_to(&k(0), "401 revoked_key");
    assert_eq!(world.post(&k(1)), "207");
    world.vendor.add(0, "acme");
    world.comes_to(&k(0), "207");
    eventually("the fault ends", || world.run("status").code == 0);
}

fn a_bad_row_gets_503_and_costs_the_others_nothing(vendor: Vendor) {
    let world = World::new(vendor);
    let hash = |id: u32| sha256(&format!("k{id}-secret"));
    world.vendor.sql(&format!(
        "UPDATE api_keys SET expires_at = '{}' WHERE id = 1;
         UPDATE api_keys SET key_hash = 'garbled' WHERE id = 2;
         INSERT INTO api_keys VALUES (50, 'other', '{}', NULL, false), (51, 'acme', 'pbkdf2$salt$abc', NULL, false),
             (52, NULL, '{}', NULL, false), (4, 'acme', '{}', NULL, false)",
        hash(1), hash(3), hash(52), hash(4),
    ));
    for id in [1, 2, 3] {
        world.comes_to(&k(id), "503 auth_unavailable");
    }
    assert_eq!(
        [0, 4, 51, 52].map(|id| world.post(&k(id))),
        ["207", "207", "401 invalid_key", "401 invalid_key"]
    );
    world.store.process.wait_for("(id 51): column `hash` is not a plain");
    let shown = world.store.ok("status") + &world.store.process.output() + &world.store.ok("audit --json");
    assert_holds(
        &shown,
        &[
            "query `keys`, row ",
            "(id 1): column `expires_at` is not a time",
            "column `hash` is the same as in row",
        ],
    );
    assert!([1, 3, 52].iter().all(|id| !shown.contains(&hash(*id))));

    world
        .vendor
        .sql("UPDATE api_keys SET expires_at = NULL, org = 'acme'; DELETE FROM api_keys WHERE id = 50");
    for id in [1, 3, 52] {
        world.comes_to(&k(id), "207");
    }
    world.vendor.sql("UPDATE organizations SET status = NULL WHERE slug = 'acme'");
    world.comes_to(&k(0), "503 auth_unavailable");
    world.vendor.sql("UPDATE organizations SET status = 'past_due'");
    world.comes_to(&k(0), "207");
    world.vendor.sql("DELETE FROM organizations WHERE slug = 'acme'");
    world.comes_to(&k(0), "403 tenant_suspended");
}

fn the_vendors_part_of_a_record_is_read_only_and_a_revocation_stays(vendor: Vendor) {
    let world = World::new(vendor);
    let store = &world.store;
    store.call("PUT /tenants/acme", json!({ "status": "canceled" }), 409);
    store.call("PATCH /settings/api-keys/1", json!({ "name": "x" }), 409);
    store.call("POST /settings/api-keys/1/rotate", json!({}), 409);
    store.call("POST /settings/api-keys/1/restore", Value::Null, 409);
    let row = json!({ "row": 1, "key": { "id": "1", "sha256": sha256("x") } });
    store.call("POST /settings/api-keys/import", json!({ "rows": [row] }), 409);

    let own = store.key("own", "acme");
    store.call(
        "POST /settings/api-keys",
        json!({ "id": "imported", "tenant_id": "acme", "sha256": sha256("k60-secret") }),
        201,
    );
    store.revoke("1");
    world.vendor.sql("DELETE FROM api_keys WHERE id IN (1, 2)");
    world.comes_to(&k(2), "401 revoked_key");
    for id in [1, 60, 2] {
        world.vendor.add(id, "acme");
    }
    world.comes_to(&k(2), "207");
    assert_eq!([world.post(&k(1)), world.post(&own), world.post(&k(60))], ["401 revoked_key", "207", "207"]);

    world.vendor.sql("DELETE FROM api_keys WHERE id = 60");
    world.comes_to(&k(60), "401 revoked_key");
    store.ok("keys restore 1");
    world.comes_to(&k(1), "207");
}

fn a_key_that_moves_leaves_its_old_tenants_boxes(vendor: Vendor) {
    let world = World::new(vendor);
    let both = world.store.site(&["acme", "other"]).start();
    both.comes_to(&k(1), "207");
    world.vendor.sql("UPDATE api_keys SET org = 'other' WHERE id = 1");
    world.comes_to(&k(1), "401 invalid_key");
    eventually("it has moved", || {
        assert_eq!(both.post(&k(1)), "207");
        both.cloud.last().header("x-tollgate-tenant") == Some("other")
    });
    world.vendor.sql("UPDATE api_keys SET org = 'acme'");
    world.comes_to(&k(1), "207");
}

fn the_manuals_queries_work_on_the_schema_of_authos(vendor: Vendor) {
    vendor.sql(&format!(
        "CREATE TABLE organizations (id TEXT, slug TEXT, status TEXT, tier_id TEXT);
         CREATE TABLE services (id TEXT, org_id TEXT);
         CREATE TABLE api_keys (id UUID, service_id TEXT, prefix TEXT, key_hash TEXT, permissions TEXT, expires_at TIMESTAMP);
         INSERT INTO organizations VALUES ('o', 'acme', 'active', 'tier_pro');
         INSERT INTO services VALUES ('s', 'o');
         INSERT INTO api_keys VALUES ('0b6f1d0e-55c8-4d3a-9a57-6f2f3d1c7e42', 's', 'sk_', '{}', '[\"ingest\"]', '2099-01-31 00:00:00')",
        sha256("the-secret")
    ));
    let store = Store::start_mirroring(&format!(
        "{}database = '{}'",
        example("docs/key-sources.md", "AuthOS"),
        vendor.url()
    ));
    store.site(&["acme"]).start().comes_to(&bearer("the-secret"), "207");
    assert_holds(&store.ok("keys list"), &["until 2099-01-31T00:00:00Z, mirrored"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn one_replica_mirrors_and_another_takes_over_when_it_is_killed() {
    let vendor = Vendor::Sqlite(Folder::new()).filled();
    let cluster = Postgres::start();
    let settings = format!("database = '{}'\n{}", cluster.url(), vendor.settings());
    let [mut first, second] = [(); 2].map(|()| Store::start_mirroring(&settings));
    let gateway = second.site(&["acme"]).start();
    vendor.sql("DELETE FROM api_keys WHERE id = 1");
    gateway.comes_to(&k(1), "401 revoked_key");
    assert!(!second.process.output().contains("this replica mirrors"));
    vendor.sql("DELETE FROM api_keys WHERE id = 2");
    first.process.kill();
    vendor.sql("DELETE FROM api_keys WHERE id = 3");
    gateway.comes_to(&k(3), "401 revoked_key");
    assert_eq!([0, 1, 2].map(|id| gateway.post(&k(id))), ["207", "401 revoked_key", "401 revoked_key"]);
}

#[test]
#[ignore = "needs older releases"]
fn a_box_of_0_1_works_beside_sha512_keys_and_bad_rows() {
    let world = World::new(Vendor::Sqlite(Folder::new()));
    let site = world.store.site(&["acme"]);
    site.use_release("0.1");
    let old = site.start();
    let sha512 = hex::encode(sha2::Sha512::digest("k50-secret"));
    world.vendor.sql(&format!(
        "INSERT INTO api_keys VALUES (50, 'acme', '{sha512}', NULL, false); UPDATE api_keys SET expires_at = 'x' WHERE id = 1"
    ));
    world.comes_to(&k(50), "207");
    old.comes_to(&k(1), "503 auth_unavailable");
    assert_eq!([old.post(&k(0)), old.post(&k(50))], ["207", "401 invalid_key"]);
    let World { mut store, gateway, .. } = world;
    store.process.kill();
    assert_eq!(gateway.kill().start().post(&k(50)), "207");
}

#[test]
fn records_are_the_stores_own_without_their_query_and_a_revocation_outlasts_that() {
    let vendor = Folder::new();
    let mirror = |queries: &str| {
        format!(
            "[mirror]\ndatabase = 'sqlite:{}'\ninterval = '50ms'\n{queries}",
            vendor.path("app.db").display()
        )
    };
    vendor.write("app.db", "");
    let tenants = "tenants = \"SELECT 'acme' AS id, 'active' AS status\"\n";
    let keys = |name| {
        format!(
            "keys = \"SELECT 'k' AS id, 'acme' AS tenant, '{}' AS hash, '{name}' AS name\"\n",
            sha256("k")
        )
    };
    let first = mirror(&(keys("old") + tenants));
    let mut store = Store::start_mirroring(&first);
    let usual = store.read("tollgate.toml").replace(&first, "");

    store.write("tollgate.toml", usual.clone() + &mirror(tenants));
    store.restart();
    assert_eq!(store.items("/settings/api-keys")[0]["mirrored"], false);
    store.ok("keys set k --name mine");
    store.revoke("k");

    store.write("tollgate.toml", usual + &mirror(&keys("new")));
    store.restart();
    eventually("the key is mirrored again", || store.items("/settings/api-keys")[0]["name"] == "new");
    assert_eq!(store.items("/settings/api-keys")[0]["revoked"], true);
    store.tenant("acme", json!({ "tier": "pro" }));
}
