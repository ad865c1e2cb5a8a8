//! The commands, as a new user meets them.

use std::os::unix::fs::PermissionsExt;

use rustls::crypto::aws_lc_rs::default_provider;

use crate::support::*;

fn ask(gateway: &Gateway, line: &str, key: &str) -> String {
    let tls = Ca::client_for(&gateway.read("certs/ca.pem"), None, default_provider());
    Client::open(gateway.port, 1, Some(tls))
        .unwrap()
        .ask(request(line, &[&format!("X-API-Key: {key}")], ""))
        .verdict()
}

#[test]
fn init_create_and_run_are_all_that_it_takes() {
    let site = Site::initialised("--host box.plant.test", None);
    let (key, reader) = (site.ok("keys create"), site.ok("keys create --scope read:machines,read:sensors"));
    assert!(
        key.len() >= 64
            && site.read("records.toml").contains(&sha256(&key))
            && !site.read("records.toml").contains(&key)
    );
    for private in ["certs/ca.key", "certs/server.key", "records.toml"] {
        assert_eq!(site.path(private).metadata().unwrap().permissions().mode() & 0o077, 0, "{private}");
    }
    let gateway = site.start();
    let routes = [
        INGEST,
        "GET /api/v1/agent/heartbeat",
        "GET /api/v1/machines",
        "GET /api/v1/machines/7",
        "GET /api/v1/sensor-data/7/x",
    ];
    assert_eq!(routes.map(|line| ask(&gateway, line, &key) == "207"), [true, true, false, false, false]);
    assert_eq!(routes.map(|line| ask(&gateway, line, &reader) == "207"), [false, false, true, true, true]);
}

#[test]
fn init_overwrites_nothing() {
    let folder = Folder::new();
    folder.write("records.toml", "mine");
    assert_holds(&folder.fails("init . --upstream https://example.com", 1), &["records.toml already exists"]);
    assert!(folder.read("records.toml") == "mine" && !folder.path("certs").exists());
    assert_holds(&folder.fails("init new --upstream http://example.com", 2), &["https://"]);
}

#[test]
fn keys_and_tenants_commands_reach_a_running_gateway() {
    let gateway = Site::initialised("--host box.plant.test", None).start();
    let becomes = |key: &str, verdict| eventually(verdict, || ask(&gateway, INGEST, key) == verdict);
    gateway.ok("tenants set acme --status active --tier pro");
    let first = gateway.ok("keys create --id press --name Press --expires 30d");
    becomes(&first, "207");

    let second = gateway.json("keys rotate press");
    becomes(second["key"].as_str().unwrap(), "207");
    assert_eq!(ask(&gateway, INGEST, &first), "207", "within the overlap");
    let third = gateway.ok(&format!("keys rotate {} --overlap 0s", second["id"].as_str().unwrap()));
    becomes(second["key"].as_str().unwrap(), "401 expired_key");
    gateway.ok("keys revoke press");
    becomes(&first, "401 revoked_key");
    assert_holds(&gateway.fails("keys rotate press", 1), &["revoked"]);

    for (change, verdict) in [
        ("--status past_due", "402 payment_required"),
        ("--grace-until 1d", "207"),
        ("--suspended", "403 tenant_suspended"),
    ] {
        gateway.ok(&format!("tenants set acme {change}"));
        becomes(&third, verdict);
    }
    assert_eq!(gateway.json("tenants list")[0]["tier"], "pro");
    let listed = gateway.json("keys list");
    assert_eq!((listed.as_array().unwrap().len(), &listed[2]["name"]), (3, &json!("Press")));
    assert!(!listed.to_string().contains(&sha256(&first)));
}

#[test]
fn add_trims_a_pasted_key_and_refuses_short_and_repeated_ones() {
    let site = Site::initialised("--host box.plant.test", None);
    let add = |flags: &str, input: &str| site.run_with(&format!("keys add {flags}"), input);
    assert_eq!(add("--tenant acme", "\u{feff} hlts_0123456789abcdef0123\r\n").code, 0);
    assert_holds(&site.read("records.toml"), &[&sha256("hlts_0123456789abcdef0123")]);
    assert_holds(&add("", "hlts_0123456789abcdef0123").stderr, &["already registered"]);
    assert_holds(&add("--tenant acmee", "hlts_another_long_enough_key").stderr, &["did you mean `acme`?"]);
    assert_eq!([add("", "short").code, add("", "\n").code, add("--force", "short").code], [2, 2, 0]);
    assert!(!site.read("records.toml").contains("short"));
}

#[test]
fn edits_keep_comments_and_concurrent_ones_lose_nothing() {
    let site = Site::initialised("--host box.plant.test", None);
    let written = format!(
        "# Line 3\ntenants = [{{ id = 'acme', status = 'active' }}] # inline\n\n# Ask the shift lead first\n[[keys]]\nid = 'old' # by the door\n\
         tenant = 'acme'\nsha256 = '{}'\nrevoked = false # for now\nexpires_at = 2099-01-01T00:00:00Z\n# the end\n",
        sha256("old")
    );
    site.write("records.toml", &written);
    site.ok("keys revoke old");
    assert_eq!(site.read("records.toml"), written.replace("false", "true"));
    std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(|| site.ok("keys create")))));
    site.ok("tenants set other --status trialing");
    assert_eq!(site.json("keys list").as_array().unwrap().len(), 9);
    assert_holds(
        &site.read("records.toml"),
        &[
            "# Line 3",
            "# inline",
            "# Ask the shift lead first\n[[keys]]\nid = 'old' # by the door",
            "# the end",
        ],
    );
}

#[test]
fn a_renewed_certificate_keeps_its_names_and_is_picked_up() {
    let gateway = Site::initialised("--host box.plant.test", None).start();
    assert_holds(
        &gateway.ok("certs renew --host 10.0.0.7 --days 825"),
        &["box.plant.test", "localhost", "10.0.0.7"],
    );
    gateway.process.wait_for("picked up a change");
    assert_eq!(ask(&gateway, INGEST, "wrong"), "401 invalid_key");
    assert_holds(&Site::new("").fails("certs renew", 1), &["site CA"]);
}

#[test]
fn each_listeners_certificate_keeps_its_own_kind_of_validity() {
    let site = Site::initialised("--host box.plant.test", None);
    site.write("certs/apple.pem", site.read("certs/server.pem"));
    let listener = "[[listeners]]\naddress = '127.0.0.2:0'\ncert_file = 'certs/apple.pem'\nkey_file = 'certs/server.key'\n";
    site.write("tollgate.toml", site.read("tollgate.toml") + listener);
    let days = |file: &str| {
        let (_, pem) = x509_parser::pem::parse_x509_pem(site.read(file).as_bytes()).unwrap();
        let dates = pem.parse_x509().unwrap().validity().clone();
        (dates.not_before.timestamp() > 0).then(|| (dates.not_after - dates.not_before).unwrap().whole_days())
    };
    for (flags, apple) in
        [("--only apple.pem --days 825", Some(825)), ("--host 10.0.0.9", Some(825)), ("--from-1970", None)]
    {
        site.ok(&format!("certs renew {flags}"));
        assert_eq!([days("certs/server.pem"), days("certs/apple.pem")], [None, apple], "after {flags}");
    }
    assert_holds(&site.fails("certs renew --only pear.pem", 1), &["no listener has pear.pem"]);
}

#[test]
fn a_stores_config_is_not_mistaken_for_a_broken_gateways() {
    let site = Site::new("");
    site.write("tollgate.toml", "operator_token_file = 'operator.token'");
    for command in ["spool list", "reload", "run"] {
        assert_holds(&site.fails(command, 2), &["is a store's config"]);
    }
}

#[test]
fn the_demo_delivers_readings_and_cleans_up() {
    let mut demo =
        Process::spawn(Folder::new().command("demo").current_dir("/").stdin(std::process::Stdio::piped()));
    let folder = demo.wait_for("Its files are in ");
    assert_holds(&demo.wait_for("Agents have sent "), &["failed to send 0", "rejected 0"]);
    demo.wait_for("in sync with https://");
    assert!(!demo.wait_for("the cloud has accepted ").starts_with('0'));
    let backlog_is_empty = |demo: &Process| {
        demo.output().lines().rfind(|line| line.contains("the backlog: ")).unwrap().ends_with(": 0")
    };
    demo.type_line();
    eventually("the backlog grows", || !backlog_is_empty(&demo));
    demo.type_line();
    eventually("the backlog drains", || backlog_is_empty(&demo));
    assert!(
        demo.output()
            .lines()
            .filter(|line| line.starts_with("Agents"))
            .all(|line| line.contains("failed to send 0"))
    );
    demo.signal(rustix::process::Signal::INT);
    assert!(demo.wait().success());
    assert!(!std::path::Path::new(folder.split(',').next().unwrap()).exists());
}
