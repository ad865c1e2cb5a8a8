//! Reloading, following the records file, and stopping.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;

use crate::support::*;

#[test]
fn a_hundred_reloads_under_load_fail_no_request() {
    let (gateway, done) = (Site::new("").start(), AtomicBool::new(false));
    let load = |reconnects: bool| {
        let (mut client, mut sent) = (gateway.connect(), 0);
        while !done.load(SeqCst) && sent < 200_000 {
            assert_eq!(client.ask(request(INGEST, &[KEY], "{}")).verdict(), "207");
            sent += 1;
            if reconnects {
                client = gateway.connect();
            }
        }
        sent
    };
    let good = gateway.read("tollgate.toml");
    let sent: usize = std::thread::scope(|scope| {
        let agents = [false, false, true].map(|reconnects| scope.spawn(move || load(reconnects)));
        for round in 0..100 {
            if round % 4 == 3 {
                gateway.write("tollgate.toml", &good[..good.len() / 3]);
                gateway.fails("reload", 2);
            } else {
                gateway.write(
                    "tollgate.toml",
                    format!("{good}\n[[routes]]\npath = '/round/{round}'\npublic = true"),
                );
                gateway.ok("reload");
                assert_eq!(gateway.ask(&format!("GET /round/{round}"), &[]).status, 207);
            }
        }
        done.store(true, SeqCst);
        agents.map(|agent| agent.join().unwrap()).iter().sum()
    });
    assert!(sent >= 100);
    assert_eq!(gateway.cloud.count(), sent + 75);
}

#[test]
fn sighup_reloads_and_a_reload_says_what_needs_a_restart() {
    let gateway = Site::new("").start();
    gateway.configure(r#"routes = [{ path = "/new", public = true }]"#);
    gateway.process.signal(Signal::HUP);
    eventually("the new route serves", || gateway.ask("GET /new", &[]).status == 207);

    gateway.configure("workers = 3\nstate_dir = 'elsewhere'\nroutes = [{ path = '/newer', public = true }]");
    gateway.set("/listeners/0", json!({ "address": "127.0.0.1:1" }));
    assert_holds(&gateway.ok("reload"), &["listener addresses", "`workers`", "`state_dir`", "restart"]);
    assert_eq!(gateway.ask("GET /newer", &[]).status, 207);
}

#[test]
fn the_records_file_is_followed_but_an_empty_or_broken_one_changes_nothing() {
    let gateway = Site::new("").start();
    for (contents, complaint) in
        [("", "is empty"), ("{\"keys\": [{\"id\"", "EOF"), ("{\"version\": 3, \"new\": 1}", "version 3")]
    {
        std::fs::write(gateway.path("records.json"), contents).unwrap();
        gateway.process.wait_for(complaint);
        assert_eq!(gateway.post(KEY), "207");
    }
    assert_holds(&gateway.fails("keys create", 2), &["version 3"]);
    assert_holds(&gateway.read("records.json"), &["\"new\""]);
    gateway.records(json!({ "keys": null }));
    eventually("the keys are gone", || gateway.post(KEY) == "401 invalid_key");
}

#[test]
fn sigterm_finishes_requests_under_way_and_takes_no_new_ones() {
    let mut gateway = Site::new("").start();
    assert_eq!([gateway.admin("/healthz").status, gateway.admin("/readyz").status], [200, 200]);
    let (mut idle, mut busy) = (gateway.connect(), gateway.connect());
    idle.ask(request(INGEST, &[KEY], "{}"));
    busy.ask(request(INGEST, &[KEY, "Expect: 100-continue", "Content-Length: 2"], ""));
    gateway.process.signal(Signal::TERM);
    assert!(idle.is_closed());
    assert_eq!(gateway.admin("/readyz").status, 503);
    assert!(Client::open(gateway.port, 1, None).is_err());
    let answer = busy.ask("{}");
    assert_eq!((answer.status, answer.header("Connection")), (207, Some("close")));
    assert!(gateway.process.wait().success());
}

#[test]
fn the_drain_has_a_deadline() {
    let mut gateway = Site::new("drain_timeout = '300ms'\nupstreams.cloud.timeout = '5min'").start();
    let mut client = gateway.connect();
    client.send(request(INGEST, &[KEY, "X-Want-Delay: 60000"], "{}"));
    eventually("the request is under way", || gateway.cloud.count() == 1);
    gateway.process.signal(Signal::TERM);
    assert!(gateway.process.wait().success());
    gateway.process.wait_for("outlasted drain_timeout");
}

#[test]
fn a_state_dir_serves_one_gateway_however_long_its_path() {
    let site = Site::new(&format!("state_dir = '{}'", "deep/".repeat(30)));
    assert_holds(&site.fails("reload", 1), &["no gateway is running"]);
    let gateway = site.start();
    assert_holds(&gateway.fails("run", 1), &["already using state_dir"]);
    gateway.ok("reload");
}
