//! What small requests take on disk, and what happens once that is full.

use crate::support::*;

#[test]
fn packed_requests_take_few_bytes_and_each_is_still_shown_retried_and_dropped_by_its_id() {
    let gateway = Site::new("").start_cut_off();
    let mut bodies = gateway.queues_numbered(1500);
    let gateway = gateway.stop().start();
    assert!(gateway.status()["spool"]["bytes"].as_u64().unwrap() < 1500 * 20);
    let listed = gateway.json("spool list --limit 1500");
    let id = |number: usize| listed[number]["id"].as_str().unwrap();
    assert_eq!(gateway.json(&format!("spool show {}", id(700)))["body"], "0700");
    gateway.ok(&format!("spool drop --yes {} {}", id(0), id(700)));
    assert_eq!(
        gateway.run_with(&format!("spool retry {} --credential-file -", id(701)), "renewed\n").code,
        0
    );
    assert_holds(&gateway.fails(&format!("spool show {}", id(700)), 1), &["holds no request"]);

    let site = gateway.kill();
    site.cloud.up();
    let gateway = site.start();
    gateway.wait_until_drained();
    bodies.retain(|body| body != "0000" && body != "0700");
    assert_eq!(gateway.cloud.stored(), bodies);
    let renewed = gateway.cloud.seen().into_iter().filter(|seen| seen.header("x-api-key") == Some("renewed"));
    assert!(renewed.map(|seen| seen.body).eq(["0701"]));
}

#[test]
fn drop_oldest_makes_room_from_that_credentials_own_requests_on_that_route() {
    let site = Site::new("spool = { max_size = '100KiB', max_size_per_credential = '100KiB' }");
    site.configure("routes = [{ path = '/alarms', keys = {}, spool = true }]");
    site.set("/routes/0", json!({ "spool": { "when_full": "drop_oldest" } }));
    let gateway = site.start_cut_off();
    let spared = [
        gateway.queues(&[OTHER_KEY], "another's"),
        gateway.ask("POST /alarms", &[KEY]).header("x-tollgate-queued").unwrap().into(),
    ];
    let ids = Vec::from_iter((0..300).map(|n| gateway.queues(&[KEY], noise(1000 + n))));
    let left = Vec::from_iter(gateway.spooled().iter().map(|entry| entry["id"].as_str().unwrap().to_owned()));
    // One may have been under way as its turn came.
    let newest = Vec::from_iter(left.iter().filter(|id| ids.contains(id)).skip(1).cloned());
    assert!(
        left.starts_with(&spared) && ids.ends_with(&newest) && newest.len() > 30,
        "{} are left",
        left.len()
    );
    assert_eq!(
        gateway.status()["spool"]["dropped"],
        302 - gateway.json("spool list --limit 999").as_array().unwrap().len()
    );
    assert_holds(&gateway.fails("status", 1), &["`drop_oldest` has deleted"]);
    // An empty database takes up to 32 KiB, and up to 128 KiB of free pages are kept.
    assert!(std::fs::metadata(gateway.stop().path("state/spool.db")).unwrap().len() < (100 + 32 + 128) << 10);
}

#[test]
fn drop_oldest_drops_nothing_for_a_request_that_would_not_fit_anyway() {
    let site = Site::new("spool = { max_size = '200KiB', max_size_per_credential = '200KiB' }");
    site.set("/routes/0", json!({ "spool": { "when_full": "drop_oldest" } }));
    let gateway = site.start_cut_off();
    gateway.queues_numbered(20);
    gateway.queues(&[OTHER_KEY], noise(150_000));
    assert_eq!(gateway.connect().ask(request(INGEST, &[KEY], noise(100_000))).verdict(), "503 spool_full");
    assert_eq!(gateway.spooled().len(), 21);
}

#[test]
fn with_the_link_up_the_spool_writes_nothing_and_status_says_how_long_it_would_last() {
    let gateway = Site::new("").spooling().start();
    let files = || ["", "-wal"].map(|end| std::fs::read(gateway.path(&format!("state/spool.db{end}"))).ok());
    let before = files();
    (0..20).for_each(|_| assert_eq!(gateway.post(KEY), "207"));
    assert!(files() == before);
    assert_holds(&gateway.ok("status"), &["in an outage it would last about", "is written a day"]);
    gateway.cloud.down();
    gateway.queues(&[KEY], "{}");
    assert_holds(&gateway.fails("status", 1), &["full in about"]);
}

#[test]
fn the_generic_preset_queues_readings_and_passes_their_other_methods() {
    let gateway = Site::initialised("--preset generic", None).start_with_agent();
    let key = format!("X-API-Key: {}", gateway.read("agent.key").trim());
    let status = |line: &str| gateway.connect_as_agent().ask(request(line, &[&key], "{}")).status;
    for line in ["GET /readings", "DELETE /readings", "POST /other"] {
        assert_eq!(status(line), 207, "{line}");
    }
    gateway.cloud.down();
    assert_eq!(["POST /readings", "PUT /readings"].map(status), [202, 502]);
}
