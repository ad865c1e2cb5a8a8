//! A key's life, alike in a records file and in the store on either database.

use std::process::Stdio;

use crate::support::*;

const SETTINGS: &str = "";
on_both_databases!(in_the_store, from_a_file_to_the_store_and_back);

#[test]
fn in_a_file() {
    let site = Site::new("auth_store.file = 'records.toml'");
    site.write("records.toml", "version = 1 # mine\n[[tenants]]\nid = 'acme'\nstatus = 'active'\n");
    let gateway = site.start();
    every_job(&gateway, &gateway);
    assert_holds(&gateway.read("records.toml"), &["version = 2 # mine"]);
}

fn in_the_store(store: Store) {
    let gateway = store.site(&["acme"]).start();
    every_job(&store, &gateway);
    assert_holds(
        &store.ok("audit --limit 100"),
        &["key.set", r#"name: null → "Press""#, "key.restore", "key.rotate"],
    );
    assert_eq!(store.json("audit --limit 3").as_array().unwrap().len(), 3);

    let listed = gateway.ok("keys list");
    assert_holds(&listed, &["press-c", "tg_", "revoked"]);
    assert_eq!(gateway.stop().ok("keys list"), listed);
}

/// `operator` is the folder that the commands run in.
fn every_job(operator: &Folder, gateway: &Gateway) {
    set_revoke_and_restore(operator, gateway);
    rotation_keeps_the_agent(operator, gateway);
    the_same_import_again_brings_nothing_back(operator, gateway);
    prune_lists_and_asks(operator);
}

fn set_revoke_and_restore(operator: &Folder, gateway: &Gateway) {
    let table = operator.ok("keys create --count 3 --id line --expires 2099-01-31");
    let rows: Vec<Vec<_>> = table.lines().map(|line| line.split(',').collect()).collect();
    assert_eq!(
        [&rows[0][..], &rows[3][..3]],
        [&["id", "name", "tenant", "key"][..], &["line-3", "", "acme"]]
    );
    let keys = [1, 2, 3].map(|row| format!("X-API-Key: {}", rows[row][3]));
    for (change, verdict) in [
        ("--name Press", "207"),
        ("--scope agent", "403 missing_scope"),
        ("--scope agent,ingest --network 10.0.0.0/8", "403 address_not_allowed"),
        ("--any-network --expires 2020-01-31", "401 expired_key"),
        ("--expires never", "207"),
    ] {
        operator.ok(&format!("keys set line-1 {change}"));
        gateway.comes_to(&keys[0], verdict);
    }
    assert_eq!(operator.json("keys list")[0]["name"], "Press");

    assert_holds(
        &operator.fails("keys revoke line-1 nobody line-2", 1),
        &["Revoked line-1, line-2", "number 2"],
    );
    gateway.comes_to(&keys[1], "401 revoked_key");
    operator.ok("keys restore line-1");
    gateway.comes_to(&keys[0], "207");
    assert_eq!([gateway.post(&keys[1]), gateway.post(&keys[2])], ["401 revoked_key", "207"]);
}

fn rotation_keeps_the_agent(operator: &Folder, gateway: &Gateway) {
    gateway.configure(
        "limits.agent = { per = 'credential', rate = '1/d', overrides = { press-b = '3/d' } }
         routes = [{ path = '/limited', keys = {}, limits = ['agent'], spool = { ordered = true } }]",
    );
    gateway.ok("reload");
    operator.ok("keys create --id press-a");
    let commands =
        ["press-a --id press-b", "press-b --id press-c", "press-c --id press-d --expires 2099-01-31"];
    let keys = commands.map(|words| format!("X-API-Key: {}", operator.ok(&format!("keys rotate {words}"))));
    gateway.comes_to(&keys[2], "207");
    assert_holds(&operator.fails("keys rotate press-a", 1), &["rotated already", "press-b"]);
    assert_holds(&operator.ok("keys list"), &["until 2099-01-31"]);

    gateway.cloud.down();
    let before = gateway.cloud.count();
    for (number, status) in [202, 202, 202, 429].into_iter().enumerate() {
        let post = request("POST /limited", &[&keys[number % 3]], number.to_string());
        assert_eq!(gateway.connect().ask(post).status, status);
    }
    gateway.cloud.up();
    gateway.wait_until_drained();
    assert_eq!(gateway.cloud.bodies()[before..], ["0", "1", "2"]);
    let mut agents = gateway.status()["agents"].as_array().unwrap().clone();
    agents.retain(|agent| agent.to_string().contains("press-"));
    let [agent] = &agents[..] else { panic!("{agents:?}") };
    assert_eq!([&agent["id"], &agent["name"]], ["press-d", "press-a"]);
}

fn the_same_import_again_brings_nothing_back(operator: &Folder, gateway: &Gateway) {
    let row = |id: &str| format!("{id},{},2099-01-01\n", sha256(&format!("{id}-secret")));
    operator.write(
        "keys.csv",
        format!("id,sha256,expires_at\n{}", ["leaked", "ending", "ended"].map(row).concat()),
    );
    operator.ok("keys import keys.csv");
    let successor = format!("X-API-Key: {}", operator.ok("keys rotate leaked --overlap 0s"));
    operator.ok("keys rotate ending --overlap 1h");
    operator.ok("keys set ended --expires 0s");
    let summary = operator.json("keys import keys.csv --prune --dry-run");
    assert_eq!(
        (&summary["changed"], &summary["not_extended"]),
        (&json!(0), &json!(["leaked", "ending", "ended"]))
    );
    assert!(!summary["pruned_ids"].to_string().contains("key-"), "a successor is the same agent: {summary}");
    operator.ok("keys import keys.csv");
    let last = format!("X-API-Key: {}", operator.ok("keys create"));
    gateway.comes_to(&last, "207");
    assert_eq!(
        [gateway.post("X-API-Key: leaked-secret"), gateway.post(&successor)],
        ["401 expired_key", "207"]
    );
}

fn prune_lists_and_asks(operator: &Folder) {
    for (reply, outcome) in [("n\n", "nothing was imported"), ("y\n", "revoked by --prune")] {
        let (mut terminal, input) = terminal();
        std::io::Write::write_all(&mut terminal, reply.as_bytes()).unwrap();
        let process =
            Process::spawn(operator.command("keys import keys.csv --prune").stdin(Stdio::from(input)));
        process.wait_for(outcome);
        process.wait_for("[y/N]");
        assert_holds(&process.output(), &["--prune revokes", "  line-3\n"]);
    }
}

fn from_a_file_to_the_store_and_back(store: Store) {
    let site = Site::new("");
    site.records(json!({
        "tenants": [{ "id": "late", "status": "canceled", "tier": "pro" }],
        "keys": [key("tardy", json!({ "tenant": "late", "scopes": [], "revoked": true, "networks": ["10.0.0.0/8"] }))],
        "revoked_tokens": [{ "jti": "j" }],
    }));
    site.ok("keys rotate lathe --id mill");
    site.ok("keys export all.toml");
    let import = format!("keys import {}", site.path("all.toml").display());
    assert_holds(&store.fails(&import, 2), &["no tenant `late`", "--create-tenants"]);
    store.ok(&format!("{import} --create-tenants"));
    let sorted = |text: String| {
        let mut tables: Vec<_> = text.trim().split("\n\n").map(String::from).collect();
        tables.sort();
        tables
    };
    assert_eq!(sorted(store.ok("keys export")), sorted(site.read("all.toml")));
    let entries = store.items("/audit").len();
    store.ok(&format!("keys import {} --create-tenants", site.path("records.json").display()));
    assert_eq!(store.items("/audit").len(), entries, "the same records again change nothing");

    let gateway = site.start();
    gateway.write("gateway.token", store.enrol(&["acme"]));
    store.process.signal(rustix::process::Signal::STOP);
    gateway.set(
        "/auth_store",
        json!({ "file": null, "url": store.url(), "ca_file": "ca.pem", "token_file": "gateway.token" }),
    );
    gateway.ok("reload");
    assert_eq!(gateway.post(KEY), "207");
    store.process.signal(rustix::process::Signal::CONT);
    let new = store.key("new", "acme");
    eventually("the store's keys serve", || {
        assert_eq!(gateway.post(KEY), "207");
        gateway.post(&new) == "207"
    });
    store.revoke("press");
    gateway.comes_to(KEY, "401 revoked_key");
}

#[test]
fn variables_and_folders_spare_typing_and_flags_beat_them() {
    let store = Store::start("");
    let site = Site::new("");
    let list = |variables: &[(&str, String)], flags: &[&str]| {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_tollgate"));
        let output =
            command.args(["keys", "list"]).args(flags).envs(variables.iter().cloned()).output().unwrap();
        String::from_utf8(output.stdout).unwrap()
    };
    let path = |folder: &Folder, name| folder.path(name).display().to_string();
    store.key("central", "acme");
    let of_store = [
        ("TOLLGATE_STORE", store.url()),
        ("TOLLGATE_TOKEN_FILE", path(&store, "operator.token")),
        ("TOLLGATE_CA_FILE", path(&store, "ca.pem")),
    ];
    assert_holds(&list(&of_store, &[]), &["central"]);
    assert_holds(&list(&of_store, &["-c", &path(&site, "")]), &["press"]);
    assert_holds(&list(&[("TOLLGATE_CONFIG", path(&site, "tollgate.toml"))], &[]), &["press"]);
}
