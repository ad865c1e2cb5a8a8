//! Running as a service: systemd's protocols, the units, and logs.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::support::*;

#[test]
fn restarts_behind_an_inherited_socket_refuse_no_connection_and_finish_every_request() {
    let socket = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (site, address) = (Site::new(""), socket.local_addr().unwrap());
    site.set("/listeners/0", json!({ "address": address }));
    let (done, answered) = (AtomicBool::new(false), AtomicUsize::new(0));
    let agent = || {
        for _ in (0..20_000).take_while(|_| !done.load(SeqCst)) {
            let mut client = Client::open(address.port(), 1, Some(Ca::usual().client(None))).unwrap();
            assert_eq!(client.ask(request(INGEST, &[KEY, "X-Want-Delay: 30"], "{}")).verdict(), "207");
            answered.fetch_add(1, SeqCst);
        }
    };
    let gateway = std::thread::scope(|scope| {
        let (mut gateway, _) = (site.start_behind(&socket), [(); 4].map(|()| scope.spawn(agent)));
        for _ in 0..5 {
            let goal = answered.load(SeqCst) + 10;
            eventually("requests are answered", || answered.load(SeqCst) >= goal);
            gateway = gateway.stop().start_behind(&socket);
        }
        done.store(true, SeqCst);
        gateway
    });
    assert_eq!(gateway.cloud.count(), answered.load(SeqCst));
}

#[test]
fn systemd_hears_that_it_is_ready_alive_and_stopping() {
    let site = Site::new("");
    let systemd = UnixDatagram::bind(site.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = site.wrapped(&["sh", "-c", r#"WATCHDOG_PID=$$ exec "$@""#, "sh"], "run");
    command.env("NOTIFY_SOCKET", site.path("notify")).env("WATCHDOG_USEC", "2000000");
    let mut heard = String::new();
    let mut hears = |word: &str| {
        while !heard.contains(word) {
            let mut message = [0; 512];
            let length = systemd.recv(&mut message).unwrap();
            heard += &String::from_utf8_lossy(&message[..length]);
        }
    };
    let gateway = site.start_with(command);
    ["READY=1", "WATCHDOG=1", "STATUS=Serving. Keys: 2."].into_iter().for_each(&mut hears);
    let _site = gateway.stop();
    hears("STOPPING=1");
}

#[test]
fn the_access_log_is_json_and_holds_no_secret() {
    let (site, port) = (Site::new("log = { format = 'json', access = true }"), free_port());
    site.set("/listeners/0", json!({ "address": format!("127.0.0.1:{port}") }));
    let process = Process::spawn(&mut site.command("run"));
    process.wait_for("listening on");
    Client::open(port, 1, Some(Ca::usual().client(None))).unwrap().ask(request(
        "POST /api/v1/ingest?token=press-secret",
        &[KEY],
        "{}",
    ));
    process.wait_for("\"request\"");
    let lines: Vec<Value> =
        process.output().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines.iter().any(|line| line["status"] == 207
            && line["subject"] == "press"
            && line["path"] == "/api/v1/ingest")
    );
    assert!(!process.output().contains("press-secret"));
}

#[test]
fn a_log_that_nobody_reads_blocks_no_traffic() {
    let (site, port) = (Site::new("log.access = true"), free_port());
    site.set("/listeners/0", json!({ "address": format!("127.0.0.1:{port}"), "plaintext": true, "cert_file": null, "key_file": null }));
    let mut child = site.command("run").stderr(Stdio::piped()).spawn().unwrap();
    eventually("it listens", || Client::open(port, 1, None).is_ok());
    let mut client = Client::plain(port);
    let answered = (0..4000).take_while(|_| client.try_ask(request("GET /nowhere", &[], "")).is_ok()).count();
    child.kill().and_then(|()| child.wait()).unwrap();
    assert_eq!(answered, 4000);
}

#[test]
fn in_a_setgid_folder_the_services_group_can_read_all_but_the_cas_key() {
    let folder = Folder::new();
    std::fs::set_permissions(folder.path(""), std::fs::Permissions::from_mode(0o2750)).unwrap();
    folder.ok("init . --upstream https://example.com");
    folder.ok("keys create");
    let modes = ["records.toml", "certs/server.key", "certs/ca.key"]
        .map(|name| folder.path(name).metadata().unwrap().permissions().mode() & 0o777);
    assert_eq!(modes, [0o640, 0o640, 0o400]);
}

#[test]
#[ignore = "needs systemd-analyze"]
fn the_units_verify_and_are_tightly_sandboxed() {
    let (folder, units) = (Folder::new(), ["tollgate.service", "tollgate-store.service", "tollgate.socket"]);
    for unit in units {
        let text = std::fs::read_to_string(format!("{}/systemd/{unit}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        folder.write(unit, text.replace("/usr/bin/tollgate", env!("CARGO_BIN_EXE_tollgate")));
    }
    let analyze = |words: &str, units: &[&str]| {
        Command::new("systemd-analyze")
            .args(words.split(' '))
            .args(units.iter().map(|unit| folder.path(unit)))
            .output()
            .unwrap()
    };
    let verified = analyze("verify --man=no", &units);
    assert!(
        verified.status.success() && !String::from_utf8_lossy(&verified.stderr).contains("tollgate"),
        "{verified:?}"
    );
    units[..2].iter().for_each(|unit| {
        assert!(analyze("security --offline=true --threshold=15", &[unit]).status.success(), "{unit}")
    });
}
