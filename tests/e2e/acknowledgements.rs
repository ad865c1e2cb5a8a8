//! What an agent hears on a route that spools, or that the box answers itself.

use std::time::Duration;

use crate::support::*;

#[test]
fn an_acknowledgement_has_the_shape_that_its_route_gives_it() {
    let site = Site::new("");
    let shape = json!({ "status": 200, "body": r#"{"items":[]}"#, "headers": { "X-Product": "Search" } });
    site.set("/routes/0", json!({ "spool": shape }));
    let answer = site.start_cut_off().ask(INGEST, &[KEY]);
    assert_eq!((answer.status, answer.json()), (200, json!({ "items": [] })));
    assert_eq!(
        ["X-Product", "Content-Type"].map(|name| answer.header(name).unwrap()),
        ["Search", "application/json"]
    );
    assert!(answer.header("X-Tollgate-Queued").is_some());
}

#[test]
fn the_box_responds_by_itself_but_only_after_its_checks() {
    let gateway = Site::new(
        "routes = [{ path = '/ping', public = true, respond = { status = 204 } },
                   { path = '/hello', keys = {}, respond = { body = 'hi', headers = { X-Box = '7' } } }]",
    )
    .start();
    assert_eq!(gateway.ask("GET /ping", &[KEY]).status, 204);
    gateway.refuses(request("GET /hello", &["X-API-Key: wrong"], ""), "401 invalid_key");
    let answer = gateway.ask("GET /hello", &[KEY]);
    assert_eq!((answer.status, &*answer.text(), answer.header("X-Box")), (200, "hi", Some("7")));
    assert_eq!(gateway.cloud.count(), 0);
}

#[test]
fn an_answer_that_cannot_be_given_is_a_mistake_in_the_config() {
    for (fields, problem) in [
        ("respond = { status = 204, body = 'x' }", "has no body"),
        ("respond = { status = 101 }", "from 200 to 599"),
        ("respond = { headers = { Content-Length = '1' } }", "sets this header itself"),
        ("respond = {}, spool = true", "answers this route itself"),
        ("spool = { headers = { X-A = \"a\\nb\" } }", "line break"),
    ] {
        let site = Site::new(&format!("routes = [{{ path = '/x', keys = {{}}, {fields} }}]"));
        assert_holds(&site.fails("check", 2), &[problem]);
    }
}

#[test]
fn a_grpc_call_is_acknowledged_before_its_own_timeout() {
    let cloud = scripted(|cloud| cloud.wait_for_close());
    let gateway = Site::before(&cloud, "spool.after = '1h'").spooling().start();
    let headers = [KEY, "content-type: application/grpc", "te: trailers", "grpc-timeout: 1S"];
    let began = std::time::Instant::now();
    let answer = Http2::open(gateway.port).ask(INGEST, &headers, &b"\0\0\0\0\0"[..]);
    assert!(answer.header("X-Tollgate-Queued").is_some());
    // Without that timeout, the wait would end only with the upstream's.
    assert!(began.elapsed() < Duration::from_secs(20));
}

#[test]
fn a_body_with_no_length_is_not_acknowledged() {
    let gateway = Site::new("").start_cut_off();
    let head = format!("{INGEST} HTTP/1.1\r\nHost: box\r\n{KEY}\r\nContent-Type: application/json\r\n\r\n");
    gateway.refuses(head + r#"{"t":21}"#, "400 bad_request");
    assert_eq!(gateway.spooled().len(), 0);
}

#[test]
fn a_401_to_the_boxs_own_credential_never_reaches_the_agent() {
    let site = Site::new("upstreams.cloud.credential_file = 'own'\nroutes = [{ path = '/live', keys = {} }]");
    site.write("own", "Bearer old");
    site.cloud.answer_with(|seen| {
        reply(if seen.header("authorization") == Some("Bearer new") { 207 } else { 401 }, "")
    });
    let gateway = site.spooling().start();
    assert_eq!(gateway.ask("POST /live", &[KEY]).verdict(), "503 auth_unavailable");
    let bodies = gateway.queues_numbered(5);
    eventually("the fault names the cure", || gateway.run("status").stdout.contains("credential_file"));
    gateway.write("own", "Bearer new");
    gateway.ok("reload");
    gateway.wait_until_drained();
    assert_eq!(gateway.cloud.stored(), bodies);
}

#[test]
fn a_public_route_strips_a_key_that_the_box_knows_and_no_other() {
    let gateway = Site::new("upstreams.cloud.strip_credential = true").start();
    for (header, passed_on) in [(KEY, None), ("X-API-Key: the-clouds", Some("the-clouds"))] {
        gateway.ask("GET /open/ping", &[header]);
        assert_eq!(gateway.cloud.last().header("x-api-key"), passed_on);
    }
}

#[test]
fn a_cloud_that_turns_every_reading_away_is_a_fault_until_it_takes_one() {
    for (status, text) in [(308, "to https://new.example/in"), (404, "404 Not Found")] {
        let gateway = Site::new("").spooling().start();
        gateway
            .cloud
            .answer_with(move |_| reply_with(status, "Location: https://new.example/in?token=x", ""));
        (0..10).for_each(|_| assert_eq!(gateway.ask(INGEST, &[KEY]).status, status));
        assert_holds(&gateway.fails("status", 1), &["turned away the last 10 readings", text]);
        gateway.cloud.answer_with(|_| reply(207, ""));
        gateway.post(KEY);
        gateway.ok("status");
    }
}
