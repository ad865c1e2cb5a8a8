//! Many boxes from one place: enrolling them, and knowing how they are.

use crate::support::*;

const SETTINGS: &str = "";

on_both_databases!(
    a_code_enrols_one_box_once,
    a_fault_shows_centrally_and_so_does_its_end,
    a_boxs_tenants_change_in_place,
    a_name_serves_as_an_id_unless_two_boxes_have_it,
);

fn join(code: &str) -> (Site, i32, String) {
    let site = Site { folder: Folder::new(), cloud: Cloud::start() };
    site.write("system-roots.pem", Ca::usual().pem());
    let init =
        format!("init . --upstream {} --listen 127.0.0.1:0 --admin 127.0.0.1:0 --join", site.cloud.url());
    let outcome = site.run_with(&init, code);
    (site, outcome.code, outcome.stderr)
}

#[track_caller]
fn comes_to(store: &Store, name: &str, state: &str) {
    eventually(&format!("{name} is {state}"), || store.gateway(name)["state"] == state);
}

fn a_code_enrols_one_box_once(store: Store) {
    let key = store.key("press", "acme");
    let invite = store.run(&format!("gateways invite plant-7 --tenant acme {}", store.flags()));
    assert_holds(&invite.stderr, &["only this computer can reach"]);
    let code = invite.stdout.trim();
    assert_holds(&join(&code[..code.len() - 9]).2, &["cut short"]);

    let wrapped_by_mail = format!("{}\r\n{}", &code[..72], &code[72..]);
    let mut tries = std::thread::scope(|scope| {
        [0; 3].map(|_| scope.spawn(|| join(&wrapped_by_mail))).map(|thread| thread.join().unwrap())
    });
    tries.sort_by_key(|(_, code, _)| *code);
    let [(site, 0, _), (refused, 1, message), (_, 1, _)] = tries else { panic!("not just one box joined") };
    assert_holds(&message, &["has been used"]);
    assert!(!refused.path("tollgate.toml").exists());

    assert_eq!(store.gateway("plant-7")["state"], "never_seen");
    assert_eq!(site.shell(&format!("grep -rl {OPERATOR} . || true")), "");
    let gateway = site.start();
    comes_to(&store, "plant-7", "ok");
    let key = key.trim_start_matches("X-API-Key: ");
    eventually("the key works", || gateway.run_with("explain POST /api/v1/ingest", key).code == 0);
    assert_eq!(gateway.status()["name"], "plant-7");
}

#[test]
fn a_code_does_not_work_after_it_expires() {
    let store = Store::start("");
    let invite = store.json("gateways invite late --tenant acme --expires 2s");
    eventually("the code expires", || Some(&*in_seconds(0)) >= invite["expires_at"].as_str());
    assert_holds(&join(invite["code"].as_str().unwrap()).2, &["has expired"]);
    assert!(store.items("/gateways").is_empty());
}

#[test]
fn a_code_is_not_sent_to_a_store_with_another_ca() {
    let store = Store::start("");
    let impostor = Cloud::start();
    impostor.down();
    impostor.up_with(&Ca::new("another").leaf());
    let (_, code, _) =
        join(&store.ok(&format!("gateways invite box --tenant acme --url {}", impostor.url())));
    assert_eq!((code, impostor.count()), (1, 0));
}

fn a_fault_shows_centrally_and_so_does_its_end(store: Store) {
    let key = store.key("press", "acme");
    let gateway = store.site(&["acme"]).start_cut_off();
    gateway.comes_to(&key, "202");
    comes_to(&store, "box", "fault");
    assert_holds(&store.ok("gateways show box"), &["FAULT", "is down", "1 queued"]);
    assert_holds(
        &store.metrics(),
        &["tollgate_boxes{state=\"fault\"} 1", "tollgate_box_backlog_requests{box=\"box\""],
    );

    gateway.cloud.up();
    gateway.wait_until_drained();
    comes_to(&store, "box", "ok");
    let site = gateway.stop();
    assert_eq!(store.gateway("box")["state"], "offline");
    assert!(!store.ok("gateways list").contains("up to date"));
    let _gateway = site.start();
    comes_to(&store, "box", "ok");
}

#[test]
fn a_box_that_loses_power_is_offline_within_two_minutes() {
    let mut store = Store::start("");
    let gateway = store.site(&["acme"]).start();
    eventually("the box reports", || store.gateway("box")["report"].is_object());
    gateway.kill();
    assert_eq!(store.gateway("box")["state"], "ok");
    store.process.kill();
    store.process = Process::spawn(&mut store.shifted("store run", 120));
    store.process.wait_for("store listening on");
    assert_eq!(store.gateway("box")["state"], "offline");
}

#[test]
fn doctor_leaves_what_the_store_knows_of_a_box_alone() {
    let store = Store::start("");
    store.key("press", "acme");
    let site = store.site(&["acme"]);
    assert_holds(&site.run("doctor").stdout, &["store"]);
    assert_eq!(store.gateway("box")["state"], "never_seen");

    let gateway = site.start();
    eventually("the box is up to date", || store.gateway("box")["behind"] == false);
    gateway.run("doctor");
    assert_eq!(store.gateway("box")["behind"], false);
}

fn a_boxs_tenants_change_in_place(store: Store) {
    store.tenant("rival", json!({ "status": "active" }));
    let [ours, theirs] = [store.key("press", "acme"), store.key("lathe", "rival")];
    let gateway = store.site(&["acme"]).start();
    gateway.comes_to(&ours, "207");
    assert_holds(&store.fails("gateways set box --tenant nobody", 1), &["no tenant `nobody`"]);

    store.ok("gateways set box --tenant rival");
    gateway.comes_to(&theirs, "207");
    assert_eq!(gateway.post(&ours), "401 invalid_key");
}

fn a_name_serves_as_an_id_unless_two_boxes_have_it(store: Store) {
    store.enrol(&["acme"]);
    let id = store.json("gateways show box")["id"].as_str().unwrap().to_owned();
    store.enrol(&["acme"]);
    assert_holds(&store.fails("gateways remove box", 1), &["give an id", &id]);
    store.ok(&format!("gateways remove {id}"));
    store.ok("gateways remove box");
    assert!(store.items("/gateways").is_empty());
}

#[test]
fn a_report_is_cut_short_and_cannot_steer_a_terminal() {
    let store = Store::start("");
    let token = store.enrol(&["acme"]);
    let report =
        json!({ "version": "\u{1b}[2J", "faults": vec!["\u{1b}]0;é".repeat(500); 100], "unknown": 1 });
    assert_eq!(store.call_as(&token, "POST /feed/report", report).status, 204);
    assert!(store.gateway("box")["report"].to_string().len() < 16_000);
    assert!(!(store.ok("gateways list") + &store.ok("gateways show box")).contains('\u{1b}'));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_report_to_one_replica_shows_at_another() {
    let cluster = Postgres::start();
    let [one, other] = [0; 2].map(|_| Store::start(&format!("database = '{}'", cluster.url())));
    let gateway = one.site(&["acme"]).start();
    eventually("the other has the report", || other.gateway("box")["report"].is_object());
    gateway.stop();
    comes_to(&other, "box", "offline");
}

#[test]
fn a_metered_box_polls_for_an_unknown_key_within_a_budget() {
    let store = Store::start("");
    let first = store.key("press", "acme");
    let site = store.site(&["acme"]);
    site.configure("lockout.failures = 100");
    site.set("/auth_store", json!({ "metered": true, "poll_interval": null }));
    let gateway = site.start();
    eventually("the box is ready", || gateway.admin("/readyz").status == 200);
    store.revoke("press");
    assert_eq!(gateway.post(&first), "207");

    assert_eq!(gateway.post(&store.key("lathe", "acme")), "207");
    assert_eq!(gateway.post(&first), "401 revoked_key");
    let verdicts: Vec<_> = (0..12).map(|n| gateway.post(&format!("X-API-Key: made-up-{n}"))).collect();
    assert_eq!([&verdicts[0], &verdicts[11]], ["401 invalid_key", "503 auth_unavailable"]);
    assert_holds(&gateway.ok("status"), &["Bytes", "feed: about"]);
}
