//! Where two authors, two hashes or two histories of a key meet.

use sha2::Digest;

use crate::support::vendor::{Vendor, World, from_both_databases, k};
use crate::support::*;

from_both_databases!(
    the_strictest_of_the_vendor_and_the_operator_wins,
    one_secret_under_two_hashes_has_one_fate,
    an_id_that_changes_hands_ends_no_other_key,
    an_unknown_key_gets_503_while_the_mirror_fails,
    cells_are_read_as_what_they_plainly_mean,
    a_blocklist_row_revokes_all_that_it_names,
    a_restore_lists_its_changes_and_can_keep_revocations,
    of_two_readings_of_the_vendor_a_restore_keeps_the_later,
    a_key_is_no_looser_for_being_edited_once_the_mirror_is_off,
    an_export_and_an_import_say_no_more_than_the_vendors_rows,
    limits_move_with_a_new_hash_and_the_end_of_a_rotation_does_not,
    a_key_that_was_hashed_anew_outlasts_the_mirror,
    keeping_revocations_revives_no_replaced_secret_and_shuts_out_no_new_one,
    a_restore_invents_no_cut_off_and_no_grace,
    a_revocation_is_kept_though_the_secret_was_hashed_anew_since_the_backup,
    an_admin_can_tighten_what_the_operator_set_but_not_loosen_it,
    the_operator_is_told_what_a_command_does,
);

fn world(vendor: Vendor) -> World {
    World::with(vendor, |settings| settings)
}

fn the_strictest_of_the_vendor_and_the_operator_wins(vendor: Vendor) {
    let world = world(vendor);
    world.store.ok("keys set 1 --network 10.0.0.0/8");
    world.store.ok("keys set 2 --expires 2099-01-01");
    world.vendor.sql("UPDATE api_keys SET expires_at = '2098-01-01' WHERE id = 1; UPDATE api_keys SET expires_at = '2020-01-01' WHERE id = 2");
    world.comes_to(&k(2), "401 expired_key");
    assert_eq!(world.post(&k(1)), "403 address_not_allowed");

    world.store.ok("tenants set acme --suspended true");
    world.vendor.sql("UPDATE organizations SET status = 'trialing'");
    eventually("the status arrives", || world.store.items("/tenants")[0]["status"] == "trialing");
    world.comes_to(&k(0), "403 tenant_suspended");
    world.store.ok("tenants set acme --suspended false");
    world.comes_to(&k(0), "207");
}

fn one_secret_under_two_hashes_has_one_fate(vendor: Vendor) {
    let world = world(vendor);
    for id in [50, 51] {
        let secret = format!("k{id}-secret");
        let imported = json!({ "id": format!("press-{id}"), "tenant_id": "acme", "sha256": sha256(&secret) });
        world.store.call("POST /settings/api-keys", imported, 201);
        let hash = sha512(&secret);
        world.vendor.sql(&format!("INSERT INTO api_keys VALUES ({id}, 'acme', '{hash}', NULL, false)"));
    }
    eventually("both are mirrored", || world.ok("keys list --json").contains("\"51\""));
    assert_eq!([world.post(&k(50)), world.post(&k(51))], ["207"; 2]);
    world.vendor.sql("DELETE FROM api_keys WHERE id = 50");
    world.store.revoke("press-51");
    world.comes_to(&k(50), "401 revoked_key");
    world.comes_to(&k(51), "401 revoked_key");

    let both = world.store.site(&["acme", "other"]).start();
    let sha512 = sha512("k0-secret");
    world.vendor.sql(&format!("INSERT INTO api_keys VALUES (52, 'other', '{sha512}', NULL, false)"));
    both.comes_to(&k(1), "207");
    both.comes_to(&k(0), "503 auth_unavailable");
}

fn an_id_that_changes_hands_ends_no_other_key(vendor: Vendor) {
    let world = world(vendor);
    let own = world.store.key("40", "acme");
    world.store.ok("keys revoke 1 5");
    world.store.ok("keys set 3 --network 10.0.0.0/8");
    let regenerated = sha256("k55-secret");
    world.vendor.sql(&format!("UPDATE api_keys SET key_hash = '{regenerated}' WHERE id = 5"));
    world.comes_to(&k(55), "207");
    world.vendor.sql("UPDATE api_keys SET id = id + 1");
    world.comes_to(&k(39), "503 auth_unavailable");
    assert_eq!([&own, &k(0), &k(2), &k(4)].map(|key| world.post(key)), ["207"; 4]);
    let limited = [1, 5, 3].map(|id| world.post(&k(id)));
    assert_eq!(limited, ["401 revoked_key", "401 revoked_key", "403 address_not_allowed"]);
}

fn an_unknown_key_gets_503_while_the_mirror_fails(vendor: Vendor) {
    let world = world(vendor);
    world.vendor.sql("ALTER TABLE api_keys RENAME TO moved");
    world.comes_to(&k(99), "503 auth_unavailable");
    assert_eq!(world.post(&k(0)), "207");
    world.vendor.sql("ALTER TABLE moved RENAME TO api_keys");
    world.comes_to(&k(99), "401 invalid_key");
}

fn a_revocation_is_kept_though_the_secret_was_hashed_anew_since_the_backup(vendor: Vendor) {
    let world = world(vendor);
    world.store.ok("store backup backup.db");
    world.store.revoke("1");
    world.vendor.sql(&format!("UPDATE api_keys SET key_hash = '{}' WHERE id = 1", sha512("k1-secret")));
    world.vendor.add(50, "acme");
    world.comes_to(&k(50), "207");
    let later = world.store.key("later", "acme");
    world.comes_to(&later, "207");
    assert_holds(&world.store.fails("store restore backup.db", 1), &["under another hash:\n  1~"]);
    world.store.ok("store restore backup.db --force --keep-revocations");
    world.comes_to(&later, "401 invalid_key");
    assert_eq!(world.post(&k(1)), "401 revoked_key");
}

fn cells_are_read_as_what_they_plainly_mean(vendor: Vendor) {
    let world = World::with(vendor, |settings| settings + "\ntime_zone = 'Europe/Berlin'");
    let times =
        ["0", "-1", "0001-01-01 00:00:00", "2487743.5", "2099-07-01 02:00:00", "10000-01-01 00:59:59+01"];
    for (id, time) in times.iter().enumerate() {
        world.vendor.sql(&format!("UPDATE api_keys SET expires_at = '{time}' WHERE id = {id}"));
    }
    world.vendor.add(50, "acme\u{a0}");
    world.vendor.add(51, " acme ");
    world.comes_to(&k(51), "207");
    assert_eq!(world.post(&k(50)), "401 invalid_key");
    let end_of = |id| {
        world.store.call(&format!("GET /settings/api-keys/{id}"), Value::Null, 200)["expires_at"].clone()
    };
    assert_eq!(
        json!([0, 1, 2, 3, 4, 5].map(end_of)),
        json!([null, null, null, "2099-02-09T00:00:00Z", "2099-07-01T00:00:00Z", null])
    );
    assert_eq!(world.run("status").code, 0);

    world.store.write("tollgate.toml", world.store.read("tollgate.toml").replace("time_zone", "# time_zone"));
    let said = world.store.run("store sync --dry-run");
    assert_holds(&(said.stdout + &said.stderr), &["read as UTC", "column `tenant`"]);
}

fn a_blocklist_row_revokes_all_that_it_names(vendor: Vendor) {
    vendor.sql(
        "CREATE TABLE blocklist (jti TEXT, subject TEXT, issued_before TEXT);
         INSERT INTO blocklist VALUES ('one', 'ann', NULL), (NULL, 'bob', 'soon'), (NULL, NULL, '2099-01-01')",
    );
    let world = World::with(vendor, |settings| settings + "\nrevoked_tokens = 'SELECT * FROM blocklist'");
    let signer = Signer::new("ES256", "k");
    world.write("jwks.json", jwks(&[&signer]));
    world.configure("issuers.sso.jwks_file = 'jwks.json'");
    world.set("/routes/0", json!({ "tokens": {} }));
    world.ok("reload");
    let post = |(jti, subject)| world.post(&signer.header(json!({ "jti": jti, "sub": subject })));
    let verdicts = [("one", "ann"), ("two", "ann"), ("three", "bob")].map(post);
    assert_eq!(verdicts, ["401 revoked_token", "207", "401 revoked_token"]);
    assert_holds(&world.store.run("status").stdout, &["revokes nobody"]);
}

fn a_restore_lists_its_changes_and_can_keep_revocations(vendor: Vendor) {
    let world = world(vendor);
    let store = &world.store;
    let leaked = store.key("leaked", "acme");
    let stolen = store.enrol_as("stolen", &["acme"]);
    let invite = store.call("POST /invites", json!({ "name": "new", "tenants": ["acme"] }), 201);
    store.ok("store backup backup.db");
    let later = store.key("later", "acme");
    for command in [
        "keys revoke leaked 1",
        "gateways remove stolen",
        "tenants set other --suspended true",
        "tokens revoke --jti j7",
    ] {
        store.ok(command);
    }
    world.vendor.sql("DELETE FROM api_keys WHERE id = 2");
    world.comes_to(&k(2), "401 revoked_key");
    let listed = [
        "again:\n  1\n  leaked\n",
        "lifted:\n  j7",
        "again:\n  other",
        "again:\n  stolen",
        "stop working:\n  later",
    ];
    assert_holds(&store.fails("store restore backup.db", 1), &listed);

    store.ok("store restore backup.db --force --keep-revocations");
    world.comes_to(&later, "401 invalid_key");
    assert_eq!([&leaked, &k(1), &k(2)].map(|key| world.post(key)), ["401 revoked_key"; 3]);
    assert_eq!(store.call_as(&stolen, "GET /feed", Value::Null).status, 401);
    assert_eq!(store.call_as(invite["secret"].as_str().unwrap(), "POST /join", Value::Null).status, 401);
    assert_eq!(store.items("/tenants")[1]["suspended"], true);
    assert_holds(&store.ok("audit"), &["gateway.remove", "store.restore"]);
}

fn of_two_readings_of_the_vendor_a_restore_keeps_the_later(vendor: Vendor) {
    let World { vendor, mut store, gateway } = World::new(vendor);
    store.key("own", "acme");
    store.ok("store backup monday.db");
    vendor.sql("UPDATE api_keys SET revoked = true WHERE id = 1");
    vendor.add(50, "acme");
    gateway.comes_to(&k(50), "207");
    store.ok("store backup friday.db");
    store.ok("keys rotate own");
    store.ok("store restore friday.db --force --keep-revocations");
    assert_holds(&store.fails("keys rotate own", 1), &["rotated already", "create a new key"]);

    vendor.sql("ALTER TABLE api_keys RENAME TO moved");
    store.write("tollgate.toml", format!("database = 'sqlite:fresh.db'\n{}", store.read("tollgate.toml")));
    store.ok("store restore monday.db");
    store.ok("store restore friday.db --force");
    store.restart();
    gateway.comes_to(&store.key("new", "acme"), "207");
    assert_eq!([1, 50].map(|id| gateway.post(&k(id))), ["401 revoked_key", "207"]);
}

fn a_key_is_no_looser_for_being_edited_once_the_mirror_is_off(vendor: Vendor) {
    let with_networks = |settings: String| settings.replace("expires_at,", r#"expires_at, "networks","#);
    let vendor = vendor.filled();
    vendor.sql(
        "ALTER TABLE api_keys ADD networks TEXT; UPDATE api_keys SET networks = '10.0.0.0/8' WHERE id = 2",
    );
    let mut store = Store::start_mirroring(&with_networks(vendor.settings()));
    let gateway = store.site(&["acme"]).start();
    gateway.comes_to(&k(3), "207");
    store.ok("store backup backup.db");
    store.ok("keys set 2 --network 192.168.0.0/16");
    vendor.sql(&format!(
        "UPDATE api_keys SET key_hash = '{}' WHERE id = 3; UPDATE api_keys SET revoked = true, expires_at = 'soon' WHERE id = 1",
        sha256("another")
    ));
    gateway.comes_to(&k(1), "503 auth_unavailable");
    store.write("tollgate.toml", store.read("tollgate.toml").replace(&with_networks(vendor.settings()), ""));
    store.restart();
    store.ok("keys set 1 --name press");
    store.ok("keys restore 2");
    gateway.comes_to(&store.key("new", "acme"), "207");
    assert_eq!([1, 2].map(|id| gateway.post(&k(id))), ["401 revoked_key"; 2]);

    store.ok("store restore backup.db --force --keep-revocations");
    gateway.comes_to(&k(3), "401 revoked_key");
}

fn an_export_and_an_import_say_no_more_than_the_vendors_rows(vendor: Vendor) {
    let world = world(vendor);
    let sha512 = sha512("k50-secret");
    world.vendor.sql(&format!(
        "INSERT INTO api_keys VALUES (50, 'acme', '{sha512}', NULL, false), (51, NULL, '{}', NULL, false)",
        sha256("nobodys")
    ));
    world.comes_to(&k(50), "207");
    world.vendor.sql(&format!("UPDATE api_keys SET key_hash = '{}' WHERE id = 50", sha256("k50-secret")));
    eventually("it has the new hash", || world.store.ok("keys export").contains(&sha256("k50-secret")));
    assert!(!world.store.ok("keys export").contains(&sha512[..64]));

    world.store.write("keys.csv", format!("id,tenant,sha256\npress,acme,{}", sha256("nobodys")));
    assert_holds(&world.store.fails("keys import keys.csv", 1), &["follows the vendor"]);

    world
        .vendor
        .sql(&format!("INSERT INTO api_keys VALUES (52, 'other', '{}', NULL, false)", sha256("k1-secret")));
    world.comes_to(&k(1), "503 auth_unavailable");
    assert_eq!(world.store.ok("keys export").matches(&sha256("k1-secret")).count(), 1);
}

fn sha512(secret: &str) -> String {
    hex::encode(sha2::Sha512::digest(secret))
}

fn import(store: &Store, id: u32, secret: &str) {
    store.write("keys.csv", format!("id,tenant,sha256\n{id},acme,{}", sha256(secret)));
    store.ok("keys import keys.csv --yes");
}

fn limits_move_with_a_new_hash_and_the_end_of_a_rotation_does_not(vendor: Vendor) {
    let world = world(vendor);
    world.store.ok("keys set 1 --network 10.0.0.0/8");
    world.vendor.sql(&format!("UPDATE api_keys SET key_hash = '{}' WHERE id = 1", sha512("k1-secret")));
    eventually("it has the new hash", || world.store.ok("keys export").contains(&sha512("k1-secret")[..64]));
    world.comes_to(&k(1), "403 address_not_allowed");
    // A box of 0.2 would take such a record for a revocation.
    assert!(!world.store.ok("keys list --json").contains("1~"));
    world.store.ok("keys set 1 --network 127.0.0.0/8");
    world.comes_to(&k(1), "207");

    for id in [50, 51] {
        import(&world.store, id, &format!("old-{id}"));
        world.store.ok(&format!("keys rotate {id} --overlap 0s"));
    }
    world.vendor.add(50, "acme");
    import(&world.store, 51, "k51-secret");
    world.comes_to(&k(50), "207");
    world.comes_to(&k(51), "207");
    assert_eq!(world.ask(INGEST, &["X-API-Key: old-50"]).status, 401);
}

fn stop_mirroring(store: &mut Store, vendor: &Vendor) {
    store.write("tollgate.toml", store.read("tollgate.toml").replace(&vendor.settings(), ""));
    store.restart();
}

fn a_key_that_was_hashed_anew_outlasts_the_mirror(vendor: Vendor) {
    let World { vendor, mut store, gateway } = world(vendor);
    vendor.sql(&format!("INSERT INTO api_keys VALUES (50, 'acme', '{}', NULL, false)", sha512("k50-secret")));
    gateway.comes_to(&k(50), "207");
    vendor.sql(&format!("UPDATE api_keys SET key_hash = '{}' WHERE id = 50", sha256("k50-secret")));
    eventually("it has the new hash", || store.ok("keys export").contains(&sha256("k50-secret")));
    stop_mirroring(&mut store, &vendor);
    store.ok("keys set 50 --name press");
    gateway.comes_to(&store.key("new", "acme"), "207");
    assert_eq!(gateway.post(&k(50)), "207");
}

fn keeping_revocations_revives_no_replaced_secret_and_shuts_out_no_new_one(vendor: Vendor) {
    let World { vendor, mut store, gateway } = world(vendor);
    import(&store, 50, "old-50");
    store.ok("store backup backup.db");
    import(&store, 51, "old-51");
    store.revoke("51");
    [50, 51].into_iter().for_each(|id| vendor.add(id, "acme"));
    gateway.comes_to(&k(51), "207");
    store.ok("store restore backup.db --force --keep-revocations");
    gateway.comes_to(&store.key("new", "acme"), "207");
    assert_eq!([50, 51].map(|id| gateway.post(&k(id))), ["207"; 2]);

    stop_mirroring(&mut store, &vendor);
    store.ok("store restore backup.db --force --keep-revocations");
    gateway.comes_to(&store.key("newer", "acme"), "207");
    assert_eq!(gateway.post("X-API-Key: old-50"), "401 revoked_key");
}

fn a_restore_invents_no_cut_off_and_no_grace(vendor: Vendor) {
    let vendor = vendor.filled();
    vendor.sql(
        "CREATE TABLE bans (subject TEXT, issued_before TEXT); INSERT INTO bans VALUES ('ann', 'infinity')",
    );
    let bans = "revoked_tokens = 'SELECT subject, issued_before FROM bans'";
    let store = Store::start_mirroring(&format!("{}{}\n{bans}", vendor.store_database(), vendor.settings()));
    let records = || store.call("GET /export", Value::Null, 200)["records"].clone();
    let acme = || store.items("/tenants")[0].clone();
    store.ok("store backup backup.db");
    vendor.sql("DELETE FROM bans; UPDATE organizations SET status = 'past_due'");
    eventually("it has a grace", || acme()["grace_until"].is_string());
    let grace_until = acme()["grace_until"].clone();
    vendor.sql("UPDATE organizations SET slug = 'elsewhere' WHERE slug = 'acme'");
    eventually("it is gone", || acme()["status"] == "canceled");
    let (revoked, then) = (records()["revoked_tokens"].clone(), epoch());
    eventually("the clock has moved on", || epoch() > then);
    store.ok("store restore backup.db --force");
    vendor.sql("UPDATE organizations SET slug = 'acme' WHERE slug = 'elsewhere'");
    eventually("it is back", || acme()["status"] == "past_due");
    assert_eq!([&records()["revoked_tokens"], &acme()["grace_until"]], [&revoked, &grace_until]);
}

#[test]
fn a_removed_box_stays_out_however_old_the_removal() {
    let mut store = Store::start("audit_retention = '1s'");
    let stolen = store.enrol_as("stolen", &["acme"]);
    store.ok("store backup backup.db");
    store.ok("gateways remove stolen");
    store.key("last", "acme");
    eventually("the log is pruned", || {
        store.restart();
        !store.ok("audit").contains("key.create")
    });
    store.ok("store restore backup.db --force --keep-revocations");
    assert_eq!(store.call_as(&stolen, "GET /feed", Value::Null).status, 401);
}

fn an_admin_can_tighten_what_the_operator_set_but_not_loosen_it(vendor: Vendor) {
    let (signer, folder) = (Signer::new("ES256", "k"), Folder::new());
    folder.write("jwks.json", jwks(&[&signer]));
    let issuer =
        format!("issuers.sso = {{ issuer = '{ISSUER}', jwks_file = {:?} }}", folder.path("jwks.json"));
    let store = Store::start(&(vendor.store_database() + &issuer));
    store.ok("keys create --id press --tenant acme --expires 2099-01-01 --network 10.0.0.0/8 --scope ingest");
    let admin = signer.sign(json!({}), &claims(json!({ "role": "admin" })));
    for (change, status) in [
        (json!({ "expires_at": null }), 403),
        (json!({ "networks": [] }), 403),
        (json!({ "scopes": ["ingest", "agent"] }), 403),
        (json!({ "expires_at": "2090-01-01T00:00:00Z", "networks": ["10.1.0.0/16"] }), 200),
        (json!({ "expires_at": "2095-01-01T00:00:00Z" }), 200),
    ] {
        assert_eq!(
            store.call_as(&admin, "PATCH /settings/api-keys/press", change.clone()).status,
            status,
            "{change}"
        );
    }
    let rotation = json!({ "expires_at": null });
    assert_eq!(store.call_as(&admin, "POST /settings/api-keys/press/rotate", rotation).status, 403);
}

fn the_operator_is_told_what_a_command_does(vendor: Vendor) {
    let store = Store::start(&vendor.store_database());
    assert_holds(&store.fails("tenants set Acme --status canceled", 0), &["Made the new tenant", "`acme`"]);
    store.ok("tenants remove Acme");
    store.ok("keys create --tenant acme --name lathe");
    assert_holds(&store.fails("tenants remove acme", 1), &["still has keys"]);
    assert_holds(&store.fails("keys rotate lathe --overlap 1h", 0), &["The old key", "ends at"]);

    for secret in ["first", "second"] {
        store.write(&format!("{secret}.csv"), format!("id,sha256\npress-1,{}", sha256(secret)));
    }
    store.ok("keys import first.csv");
    assert_holds(&store.fails("keys import second.csv --dry-run", 0), &["press-1", "--id-prefix"]);
    store.ok("keys import second.csv --id-prefix line-2-");
    let gateway = store.site(&["acme"]).start();
    gateway.comes_to("X-API-Key: second", "207");
    assert_eq!(gateway.post("X-API-Key: first"), "207");
    let keys = gateway.json("keys list");
    let used = keys.as_array().unwrap().iter().filter(|key| key["last_used_at"].is_string());
    assert_eq!(Vec::from_iter(used.map(|key| &key["id"])), ["line-2-press-1", "press-1"]);
}

#[test]
fn a_box_whose_copy_was_altered_mends_itself() {
    let store = Store::start("");
    let [press, lathe] = ["press", "lathe"].map(|id| store.key(id, "acme"));
    let gateway = store.site(&["acme"]).start();
    gateway.comes_to(&lathe, "207");
    let copy = gateway.path("state/replica.db");
    let earlier = gateway.path("earlier.db");
    std::fs::copy(&copy, &earlier).unwrap();
    store.revoke("lathe");
    gateway.comes_to(&lathe, "401 revoked_key");
    let site = gateway.kill();
    let alteration = format!(
        "ATTACH {earlier:?} AS earlier; DELETE FROM records WHERE kind = 'key';
         INSERT INTO records SELECT * FROM earlier.records WHERE id = 'lathe'"
    );
    rusqlite::Connection::open(copy).unwrap().execute_batch(&alteration).unwrap();
    let gateway = site.start();
    gateway.comes_to(&press, "207");
    assert_eq!(gateway.post(&lathe), "401 revoked_key");
    assert_holds(&gateway.admin("/metrics").text(), &["tollgate_record_differences_total 1"]);
}

#[test]
fn a_box_that_is_moved_to_the_wrong_tenant_says_so_and_drops_no_reading() {
    let store = Store::start("");
    store.tenant("other", json!({ "status": "active" }));
    let gateway = Site::new("").start();
    gateway.write("gateway.token", store.enrol(&["other"]));
    let feed =
        json!({ "file": null, "url": store.url(), "token_file": "gateway.token", "ca_file": "ca.pem" });
    gateway.set("/auth_store", feed);
    gateway.ok("reload");
    gateway.comes_to(KEY, "503 auth_unavailable");
    assert_holds(&gateway.run("status").stdout, &["tenant `acme` that were in the records file"]);
}

#[test]
fn a_refusal_that_cannot_be_compared_puts_the_key_in_doubt() {
    let site = Site::new(&example("docs/key-sources.md", "Asking the cloud"));
    site.configure("auth_store.verify.every = '100ms'");
    let is_the_key = |seen: &Seen| seen.header("x-api-key") == Some("vouched-for");
    site.cloud.answer_with(move |seen| reply(if is_the_key(seen) { 207 } else { 401 }, "{}"));
    let gateway = site.start();
    assert_eq!(gateway.post("X-API-Key: vouched-for"), "207");
    gateway.cloud.answer_with(move |seen| reply(if is_the_key(seen) { 401 } else { 429 }, r#"{"error":1}"#));
    gateway.comes_to("X-API-Key: vouched-for", "503 auth_unavailable");
    assert_holds(&gateway.fails("status", 1), &["refused a key with 401"]);
}

#[test]
fn a_firewalls_403_is_nobodys_verdict() {
    let site = Site::new(&example("docs/key-sources.md", "Asking the cloud"));
    site.configure("auth_store.verify.every = '100ms'");
    site.cloud.answer_with(|seen| {
        reply(if seen.header("x-api-key") == Some("vouched-for") { 207 } else { 401 }, "{}")
    });
    let gateway = site.start();
    assert_eq!(gateway.post("X-API-Key: vouched-for"), "207");
    gateway.cloud.answer_with(|_| reply(403, r#"{"message":"Forbidden"}"#));
    let lookups = || gateway.cloud.seen().iter().filter(|seen| seen.target.ends_with("heartbeat")).count();
    eventually("it has been asked about again", || {
        assert_eq!(gateway.post("X-API-Key: vouched-for"), "403");
        lookups() > 6
    });
    assert_holds(&gateway.fails("status", 1), &["whatever the key"]);
    assert_eq!(gateway.post("X-API-Key: never-seen-before"), "503 auth_unavailable");

    let gateway = Site::new("").following(&gateway.cloud.url()).start();
    eventually("it blames the firewall", || gateway.run("status").stdout.contains("firewall"));
}

fn as_reader(cluster: &Postgres) -> impl Fn(String) -> String + use<> {
    cluster.sql("CREATE ROLE reader LOGIN PASSWORD 'first'; GRANT pg_read_all_data TO reader");
    |settings| settings.replace("tollgate@", "reader@")
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_table_that_only_seems_empty_revokes_no_key() {
    let cluster = Postgres::start();
    let edit = as_reader(&cluster);
    let world = World::with(Vendor::Postgres(cluster), |settings| edit(settings) + "\nmax_removed = '100%'");
    world.vendor.sql("BEGIN; ALTER TABLE api_keys ALTER id TYPE bigint; SELECT pg_sleep(1); COMMIT");
    world.vendor.sql("ALTER TABLE api_keys ENABLE ROW LEVEL SECURITY");
    eventually("it names the cause", || world.run("status").stdout.contains("row-level security"));
    assert_eq!([world.post(&k(0)), world.post(&k(99))], ["207", "503 auth_unavailable"]);
    world
        .vendor
        .sql("CREATE POLICY mirror ON api_keys TO reader USING (true); DELETE FROM api_keys WHERE id = 1");
    world.comes_to(&k(1), "401 revoked_key");
    assert_eq!(world.store.ok("audit --json").matches("removed in keys").count(), 1);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn row_level_security_withholds_the_removals_of_the_query_that_it_blinds_and_of_no_other() {
    let cluster = Postgres::start();
    let edit = as_reader(&cluster);
    cluster.sql("CREATE TABLE bans AS SELECT 'mallory' AS subject, 'infinity' AS issued_before; GRANT SELECT ON bans TO reader;
         CREATE FUNCTION all_bans() RETURNS SETOF bans LANGUAGE sql AS 'SELECT * FROM bans'");
    let world = World::with(Vendor::Postgres(cluster), |settings| {
        edit(settings) + "\nrevoked_tokens = 'SELECT * FROM all_bans()'"
    });
    let bans = || world.store.ok("keys export").matches("9999-").count();
    world.vendor.sql("ALTER TABLE bans ENABLE ROW LEVEL SECURITY; DELETE FROM api_keys WHERE id = 1");
    world.comes_to(&k(1), "401 revoked_key");
    eventually("it names the cause", || world.run("status").stdout.contains("hides the rows of bans"));
    assert_eq!(bans(), 1);
    world.vendor.sql("CREATE POLICY mirror ON bans TO reader USING (true); DELETE FROM bans");
    eventually("the last ban is lifted", || bans() == 0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_mirror_takes_up_a_new_password() {
    let (cluster, folder) = (Postgres::start(), Folder::new());
    let edit = as_reader(&cluster);
    cluster.require_password_of("reader");
    folder.write("password", "first");
    let password_file = format!("\npassword_file = {:?}", folder.path("password"));
    let world = World::with(Vendor::Postgres(cluster), |settings| edit(settings) + &password_file);
    world.vendor.sql("ALTER ROLE reader PASSWORD 'second'");
    world.vendor.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'reader'");
    world.comes_to(&k(50), "503 auth_unavailable");
    folder.write("password", "second");
    world.vendor.add(50, "acme");
    world.comes_to(&k(50), "207");
}
