//! A gateway and a real store.

use crate::support::*;

#[test]
fn create_rotate_revoke_and_cancel_reach_a_running_gateway() {
    let store = Store::start("");
    let gateway = store.site(&["acme"]).start();
    let key =
        |command: &str| format!("X-API-Key: {}", store.ok(&format!("keys {command} {}", store.flags())));
    let first = key("create --id press");
    gateway.comes_to(&first, "207");
    let second = key("rotate press --overlap 0s");
    gateway.comes_to(&second, "207");
    gateway.comes_to(&first, "401 expired_key");
    let third = key("create --id lathe");
    key("revoke lathe");
    gateway.comes_to(&third, "401 revoked_key");
    store.ok(&format!("tenants set acme --status canceled {}", store.flags()));
    gateway.comes_to(&second, "402 payment_required");
    assert_holds(&gateway.fails("keys create", 2), &["--store"]);
}

#[test]
fn store_init_and_init_enrol_a_box() {
    let (site, port) = (Site { folder: Folder::new(), cloud: Cloud::start() }, free_port());
    site.ok(&format!("store init central --listen 127.0.0.1:{port}"));
    let mut run = std::process::Command::new(env!("CARGO_BIN_EXE_tollgate"));
    let store = Process::spawn(run.args(["store", "run", "-c"]).arg(site.path("central/store.toml")));
    store.wait_for("listening on");
    let flags = format!(
        "--store https://localhost:{port} --token-file central/operator.token --ca-file central/certs/ca.pem"
    );
    site.ok(&format!("tenants set acme --status active {flags}"));
    let init =
        format!("init . --upstream http://127.0.0.1:1 --listen 127.0.0.1:0 --admin 127.0.0.1:0 {flags}");
    assert_holds(&site.fails(&init, 2), &["must not stay on a box"]);
    site.ok(&format!("{init} --tenant acme --name line-3"));
    site.fails(&format!("{init} --tenant acme"), 1);
    assert_eq!(site.json(&format!("gateways list {flags}")).as_array().unwrap().len(), 1);
    site.start().process.wait_for("in sync with");
}

#[test]
fn a_gateway_that_never_synced_answers_503() {
    let mut store = Store::start("");
    let (site, key) = (store.site(&["acme"]), store.key("press", "acme"));
    store.process.kill();
    let gateway = site.start();
    gateway.refuses(request(INGEST, &[&key], ""), "503 auth_unavailable");
    assert_eq!(
        [
            gateway.admin("/healthz").status,
            gateway.admin("/readyz").status,
            gateway.ask("GET /open/x", &[]).status
        ],
        [200, 503, 207]
    );
    store.restart();
    gateway.comes_to(&key, "207");
    assert_eq!(gateway.admin("/readyz").status, 200);
}

#[test]
fn a_restart_with_the_store_down_judges_from_the_copy() {
    let mut store = Store::start("");
    let (good, revoked) = (store.key("press", "acme"), store.key("lathe", "acme"));
    let gateway = store.site(&["acme"]).start();
    gateway.comes_to(&revoked, "207");
    assert_eq!(gateway.post("X-API-Key: unknown"), "401 invalid_key");
    store.revoke("lathe");
    gateway.comes_to(&revoked, "401 revoked_key");
    let site = gateway.kill();
    store.process.kill();

    let gateway = site.start();
    assert_eq!([gateway.post(&good), gateway.post(&revoked)], ["207", "401 revoked_key"]);
    gateway.refuses(request(INGEST, &["X-API-Key: unknown"], ""), "503 auth_unavailable");
    gateway.ok("reload");
    assert_eq!(gateway.post(&good), "207");
    gateway.set("/auth_store", json!({ "url": "https://localhost:1" }));
    gateway.ok("reload");
    assert_eq!(gateway.post(&good), "503 auth_unavailable", "one store's keys do not serve for another");
}

#[test]
fn killing_either_side_during_a_sync_never_leaves_half_of_it() {
    let mut store = Store::start("page_size = 20");
    store.bulk(2000);
    let ends = ["X-API-Key: bulk0-secret", "X-API-Key: bulk1999-secret"];
    for kills_the_store in [false, true] {
        let mut gateway = store.site(&["acme"]).start();
        let mut chance = fastrand::Rng::with_seed(3);
        for _ in 0..6 {
            std::thread::sleep(std::time::Duration::from_millis(chance.u64(10..150)));
            if kills_the_store {
                store.restart()
            } else {
                gateway = gateway.kill().start()
            }
            let verdicts = ends.map(|key| gateway.post(key));
            assert!(verdicts[1] == "207" || verdicts == ["503 auth_unavailable"; 2], "{verdicts:?}");
        }
        gateway.process.wait_for("in sync with");
        assert_holds(&gateway.process.wait_for("in sync with"), &["2000 keys"]);
    }
}

#[test]
fn one_gateway_never_sees_anothers_tenants() {
    let store = Store::start("");
    store.tenant("rival", json!({ "status": "active" }));
    let early = store.key("rival-early", "rival");
    let [ours, theirs] = [["acme"], ["rival"]].map(|tenants| store.site(&tenants).start());
    let (late, own) = (store.key("rival-late", "rival"), store.key("press", "acme"));
    ours.comes_to(&own, "207");
    theirs.comes_to(&late, "207");
    assert_eq!([ours.post(&early), ours.post(&late), theirs.post(&own)], ["401 invalid_key"; 3]);
    assert!(
        !String::from_utf8_lossy(&std::fs::read(ours.path("state/replica.db")).unwrap()).contains("rival")
    );
}

#[test]
fn a_gateway_whose_token_is_refused_says_so_and_serves_until_max_stale() {
    let store = Store::start("");
    let (site, key) = (store.site(&["acme"]), store.key("press", "acme"));
    let gateway = site.start();
    gateway.comes_to(&key, "207");
    store.ok(&format!(
        "gateways remove {} {}",
        store.items("/gateways")[0]["id"].as_str().unwrap(),
        store.flags()
    ));
    gateway.process.wait_for("TOKEN IS REFUSED");
    assert_eq!(gateway.post(&key), "207");
    gateway.configure("auth_store.max_stale = '3s'");
    gateway.ok("reload");
    gateway.comes_to(&key, "503 auth_unavailable");
    gateway.write("gateway.token", store.ok(&format!("gateways add again --tenant acme {}", store.flags())));
    gateway.comes_to(&key, "207");
}

#[test]
fn a_store_restored_from_backup_takes_its_gateways_back_with_it() {
    let mut store = Store::start("");
    let site = store.site(&["acme"]);
    rusqlite::Connection::open(store.path("store.db"))
        .unwrap()
        .execute("VACUUM INTO ?1", [store.path("backup.db").to_str()])
        .unwrap();
    let (lost, gateway) = (store.key("lost", "acme"), site.start());
    gateway.comes_to(&lost, "207");
    let site = gateway.stop();

    store.process.kill();
    ["store.db-wal", "store.db-shm"].iter().for_each(|name| std::fs::remove_file(store.path(name)).unwrap());
    std::fs::rename(store.path("backup.db"), store.path("store.db")).unwrap();
    store.restart();
    // This one takes the very position that the gateway's cursor names.
    let (same_position, gateway) = (store.key("other", "acme"), site.start());
    gateway.comes_to(&same_position, "207");
    gateway.comes_to(&lost, "401 invalid_key");
}

#[test]
fn a_damaged_copy_is_set_aside_and_a_newer_one_is_left_alone() {
    let store = Store::start("");
    let key = store.key("press", "acme");
    let mut gateway = store.site(&["acme"]).start();
    let damages: [fn(&mut Vec<u8>); 3] = [
        |bytes| bytes.truncate(5000),
        |bytes| *bytes = noise(9000),
        |bytes| {
            let at = bytes.windows(6).position(|text| text == b"ingest").unwrap();
            bytes[at] = b'a';
        },
    ];
    for (round, damage) in damages.into_iter().enumerate() {
        gateway.comes_to(&key, "207");
        let site = gateway.kill();
        let mut bytes = std::fs::read(site.path("state/replica.db")).unwrap();
        damage(&mut bytes);
        site.write("state/replica.db", &bytes);
        gateway = site.start();
        assert_eq!(
            std::fs::read(gateway.path(&format!("state/replica.db.damaged-{}", round + 1))).unwrap(),
            bytes
        );
    }
    gateway.comes_to(&key, "207");
    let site = gateway.kill();
    rusqlite::Connection::open(site.path("state/replica.db"))
        .unwrap()
        .pragma_update(None, "user_version", 99)
        .unwrap();
    let before = std::fs::read(site.path("state/replica.db")).unwrap();
    assert_holds(&site.fails("run", 1), &["version 99"]);
    assert_eq!(std::fs::read(site.path("state/replica.db")).unwrap(), before);

    rusqlite::Connection::open(store.path("store.db"))
        .unwrap()
        .execute("UPDATE tollgate SET version = 99", [])
        .unwrap();
    assert_holds(&store.fails("store run", 1), &["version 99"]);
}

#[test]
fn a_failing_disk_stops_no_change_and_brings_back_no_revoked_key() {
    let mut store = Store::start("");
    let key = store.key("press", "acme");
    let gateway = store.site(&["acme"]).start();
    gateway.comes_to(&key, "207");
    // Folders in their place make every write fail, even for root.
    ["replica.db-journal", "replica.db.new"]
        .iter()
        .for_each(|name| std::fs::create_dir(gateway.path("state").join(name)).unwrap());
    store.revoke("press");
    gateway.comes_to(&key, "401 revoked_key");
    gateway.process.wait_for("changes apply in memory only");
    store.process.kill();
    assert_eq!(gateway.kill().start().post(&key), "503 auth_unavailable");
}
