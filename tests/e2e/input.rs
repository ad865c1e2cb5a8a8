//! Limits on input, each at its limit and past it.

use std::sync::mpsc;

use crate::support::*;

#[test]
fn heads_headers_and_credentials_have_a_size() {
    let gateway = Site::new("").start();
    let padded = |size: usize| {
        let bare = request(INGEST, &[KEY, "X-Pad: "], "").len();
        request(INGEST, &[KEY, &format!("X-Pad: {}", "x".repeat(size - bare))], "")
    };
    gateway.cloud.down();
    gateway.refuses(padded(32 * 1024), "502 upstream_unreachable");
    gateway.cloud.up();
    gateway.refuses(padded(32 * 1024 + 1), "400 bad_request");
    gateway.refuses(padded(1 << 20), "400 bad_request");
    let with_headers = |count: usize| request(INGEST, &[vec!["X-A: 1"; count - 2], vec![KEY]].concat(), "");
    assert_eq!(gateway.connect().ask(with_headers(100)).status, 207);
    gateway.refuses(with_headers(101), "400 bad_request");
    gateway.refuses(request(INGEST, &[&format!("X-API-Key: {}", "k".repeat(16_384))], ""), "401 invalid_key");
    gateway.refuses(request(INGEST, &[&format!("X-API-Key: {}", "k".repeat(16_385))], ""), "400 bad_request");

    let mut client = Http2::open(gateway.port);
    assert_eq!(
        client.ask(INGEST, &[KEY, &format!("x-pad: {}", "x".repeat(33_000))], "").verdict(),
        "400 bad_request"
    );
    assert_eq!(client.ask(INGEST, &["x-a: 1"; 101], "").verdict(), "400 bad_request");
    assert_eq!(client.ask(INGEST, &[KEY], "").verdict(), "207");
}

#[test]
fn slow_handshakes_and_heads_are_cut_off_but_an_idle_agent_is_not() {
    let gateway = Site::new(r#"input = { handshake_timeout = "1s", head_timeout = "1s" }"#).start();
    let (mut idle, mut dawdler) = (gateway.connect(), gateway.connect());
    assert_eq!(
        [&mut idle, &mut dawdler].map(|client| client.ask(request(INGEST, &[KEY], "{}")).status),
        [207; 2]
    );
    let mut silent = Client::plain(gateway.port);
    dawdler.send("POST /api/v1/ingest HTTP/1.1\r\nX-Slow: ");
    eventually("a head that keeps trickling in is cut off", || dawdler.try_send("x").is_err());
    assert!(silent.is_closed());
    assert_eq!(idle.ask(request(INGEST, &[KEY, "X-Want-Delay: 1200"], "{}")).status, 207);

    gateway.configure(r#"input.idle_timeout = "200ms""#);
    gateway.ok("reload");
    let mut client = gateway.connect();
    client.ask(request(INGEST, &[KEY], "{}"));
    let end = client.bytes(1).unwrap_err();
    assert!(
        end.kind() == std::io::ErrorKind::UnexpectedEof && !end.to_string().contains("close_notify"),
        "{end}"
    );
}

#[test]
fn a_reader_that_stalls_holds_the_cloud_back_and_is_then_dropped() {
    let (report, sent) = mpsc::channel();
    let cloud = scripted(move |cloud| {
        cloud.head();
        cloud.send("HTTP/1.1 200 OK\r\nContent-Length: 1073741824\r\n\r\n");
        let megabyte = vec![0; 1 << 20];
        report.send((0..1024).take_while(|_| cloud.send(&megabyte)).count()).unwrap();
    });
    let gateway = Site::before(&cloud, r#"input.stall_timeout = "500ms""#).start();
    let mut client = gateway.connect();
    client.send(request("GET /open/big", &[], ""));
    assert!(sent.recv_timeout(PATIENCE).unwrap() < 64, "no backpressure over HTTP/1");

    let _unread = RUNTIME.block_on(async {
        let (mut client, connection) = h2::client::handshake(Http2::tls(gateway.port).await).await.unwrap();
        tokio::spawn(connection);
        client
            .send_request(http::Request::get("https://box/open/big").body(()).unwrap(), true)
            .unwrap()
            .0
            .await
            .unwrap()
    });
    assert!(sent.recv_timeout(PATIENCE).unwrap() < 64, "no backpressure over HTTP/2");
}

fn authenticated(gateway: &Gateway, from: u8, key: &str) -> Client {
    let mut client = gateway.connect_from(from);
    assert_eq!(client.ask(request(INGEST, &[key], "{}")).verdict(), "207");
    client
}

#[test]
fn when_connections_run_out_those_that_never_authenticated_go_first() {
    let gateway = Site::new("input.max_connections = 8").start();
    let mut agents = vec![authenticated(&gateway, 1, KEY)];
    let mut strangers: Vec<_> =
        (0..30).map(|n| Client::open(gateway.port, 1 + n % 3, None).unwrap()).collect();
    assert!(strangers[0].is_closed());
    agents.extend((0..3).map(|_| authenticated(&gateway, 1, KEY)));
    gateway.refuses(request(INGEST, &[KEY], ""), "503 overloaded");
    agents.extend((0..4).map(|_| authenticated(&gateway, 2, KEY)));
    assert_eq!(gateway.connect_from(3).ask(request(INGEST, &[KEY], "")).verdict(), "503 overloaded");
    assert!(agents.iter_mut().all(|agent| agent.ask(request(INGEST, &[KEY], "{}")).status == 207));
}

#[test]
fn a_key_that_hoards_connections_cannot_keep_its_neighbour_out() {
    let gateway = Site::new("input.max_connections = 80").start();
    let _hoard: Vec<_> = (0..60).map(|_| authenticated(&gateway, 1, KEY)).collect();
    authenticated(&gateway, 1, OTHER_KEY);
}

#[test]
fn one_credential_can_fill_only_its_share_of_memory() {
    let gateway = Site::new(r#"input.body_memory = "512KiB""#).start();
    let begin = |key| {
        let mut client = gateway.connect();
        assert_eq!(
            client.ask(request(INGEST, &[key, "Expect: 100-continue", "Content-Length: 65536"], "")).status,
            100
        );
        client
    };
    let held = [begin(KEY), begin(KEY)];
    gateway.refuses(request(INGEST, &[KEY], "{}"), "503 overloaded");
    assert_eq!(gateway.post(OTHER_KEY), "207");
    drop(held);
    eventually("the memory is free again", || gateway.post(KEY) == "207");
    assert!(gateway.cloud.seen().iter().all(|seen| seen.body == "{}"), "a cut-off body was forwarded");
}

#[test]
fn slow_answers_to_one_credential_leave_memory_for_others() {
    let cloud = scripted(|cloud| {
        cloud.head();
        std::thread::sleep(std::time::Duration::from_millis(300));
        cloud.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
        cloud.wait_for_close();
    });
    let gateway =
        Site::before(&cloud, "input.body_memory = '1MiB'\nroutes = [{ path = '/slow', keys = {} }]").start();
    let mut hoard: Vec<_> = (0..12).map(|_| gateway.connect()).collect();
    hoard.iter_mut().for_each(|client| client.try_send(request("GET /slow", &[KEY], "")).unwrap());
    assert!(
        hoard.iter_mut().map(|client| client.head().unwrap().status).filter(|status| *status == 200).count()
            <= 3
    );
    assert_eq!(gateway.connect().send(request("GET /slow", &[OTHER_KEY], "")).head().unwrap().status, 200);
}

#[test]
fn an_http2_client_that_takes_no_byte_of_its_answer_is_dropped() {
    let gateway = Site::new("input.stall_timeout = '300ms'").start();
    let closed = RUNTIME.block_on(async {
        let opening = h2::client::Builder::new()
            .initial_window_size(0)
            .handshake::<_, bytes::Bytes>(Http2::tls(gateway.port).await);
        let (mut client, connection) = opening.await.unwrap();
        let _unread =
            client.send_request(http::Request::get("https://box/nowhere").body(()).unwrap(), true).unwrap();
        tokio::time::timeout(PATIENCE, connection).await
    });
    assert!(closed.is_ok());
}

#[test]
fn a_low_file_limit_costs_strangers_their_connections_and_agents_nothing() {
    let site = Site::new("");
    let command = site.wrapped(&["sh", "-c", r#"ulimit -n 128; exec "$@""#, "sh"], "run");
    let gateway = site.start_with(command);
    let _strangers: Vec<_> =
        (0..400).map(|n| Client::open(gateway.port, 1 + (n % 4) as u8, None).unwrap()).collect();
    authenticated(&gateway, 1, KEY);
}

#[test]
fn the_store_keeps_to_the_same_limits() {
    let store = Store::start(
        "[input]
         max_head = '4KiB'\nmax_headers = 10\nmax_credential = 200\nmax_body = '64KiB'\nbody_memory = '256KiB'
         handshake_timeout = '2s'\nhead_timeout = '2s'\nstall_timeout = '2s'\nidle_timeout = '2s'\nmax_connections = 20",
    );
    let connect = || Client::open(store.port, 1, Some(Ca::usual().client(None))).unwrap();
    let (line, operator) = ("PUT /api/v1/tenants/acme", bearer(OPERATOR));
    let change = |size: usize| r#"{"status": "active"}"#.to_owned() + &" ".repeat(size - 20);
    let padded = |size: usize| {
        let bare = request("GET /healthz", &["X-Pad: "], "").len();
        request("GET /healthz", &[&format!("X-Pad: {}", "x".repeat(size - bare))], "")
    };
    let cases = [
        (padded(4096), "200"),
        (padded(4097), "400 bad_request"),
        (request("GET /healthz", &["X-A: 1"; 9], ""), "200"),
        (request("GET /healthz", &["X-A: 1"; 10], ""), "400 bad_request"),
        (request(line, &[&bearer(&"t".repeat(200))], ""), "401 invalid_token"),
        (request(line, &[&bearer(&"t".repeat(201))], ""), "400 bad_request"),
        (request(line, &[&operator], change(65_536)), "200"),
        (request(line, &[&operator], change(65_537)), "413 body_too_large"),
        (request(line, &[&operator, "Content-Length: 1"], change(30)), "400 bad_request"),
    ];
    for (request, verdict) in cases {
        assert_eq!(connect().ask(request).verdict(), verdict);
    }

    let mut stalled = connect();
    assert_eq!(
        stalled.ask(request(line, &[&operator, "Expect: 100-continue", "Content-Length: 65536"], "")).status,
        100
    );
    assert_eq!(connect().ask(request(line, &[&operator], change(30))).verdict(), "503 overloaded");
    let (mut silent, mut dawdler, mut idle) = (Client::plain(store.port), connect(), connect());
    dawdler.send("GET /healthz HTTP/1.1\r\n");
    idle.ask(request("GET /healthz", &[], ""));
    assert_eq!(stalled.answer().verdict(), "408 body_timeout");
    assert!(silent.is_closed() && dawdler.is_closed() && idle.is_closed());
    let _strangers: Vec<_> = (0..50).map(|_| Client::plain(store.port)).collect();
    assert_eq!(connect().ask(request(line, &[&operator], change(30))).verdict(), "200");
}

#[test]
fn silent_sockets_are_closed_before_a_slow_agents_handshake() {
    let gateway = Site::new("input.max_connections = 16").start();
    let mut agent = gateway.connect();
    agent.send("POST /api/v1/ingest HTTP/1.1\r\n");
    let mut strangers: Vec<_> = (0..40).map(|_| Client::plain(gateway.port)).collect();
    assert!(strangers[20].is_closed());
    assert_eq!(agent.ask(format!("Host: box\r\n{KEY}\r\n\r\n")).status, 207);
}

/// Forty handshakes that begin and never end, more than the gateway has room for.
fn flood_with_unfinished_hellos(gateway: &Gateway) -> Vec<Client> {
    let begin = |_| {
        let mut stranger = Client::plain(gateway.port);
        stranger.send(b"\x16\x03\x01\x02\x00\x01");
        stranger
    };
    let mut strangers: Vec<_> = (0..40).map(begin).collect();
    assert!(strangers[20].is_closed());
    strangers
}

#[test]
fn a_flood_closes_no_device_that_is_still_making_its_hello() {
    let gateway = Site::new("input.max_connections = 16").start();
    let mut device = gateway.connect();
    let _strangers = flood_with_unfinished_hellos(&gateway);
    assert_eq!(device.ask(request(INGEST, &[KEY], "{}")).status, 207);
}

#[test]
fn unfinished_hellos_are_closed_before_a_slow_agents_first_request() {
    let gateway = Site::new("input.max_connections = 16").start();
    let mut agent = gateway.connect();
    agent.send("POST /api/v1/ingest HTTP/1.1\r\n");
    let _strangers = flood_with_unfinished_hellos(&gateway);
    assert_eq!(agent.ask(format!("Host: box\r\n{KEY}\r\n\r\n")).status, 207);
}

#[test]
fn silent_sockets_are_closed_before_a_connection_that_awaits_its_first_answer() {
    let gateway =
        Site::new("input.max_connections = 16\nroutes = [{ path = '/open', public = true }]").start();
    let mut agent = gateway.connect();
    assert_eq!(
        agent.ask(request("POST /open", &["Expect: 100-continue", "Content-Length: 2"], "")).status,
        100
    );
    let mut strangers: Vec<_> = (0..40).map(|_| Client::plain(gateway.port)).collect();
    assert!(strangers[20].is_closed());
    assert_eq!(agent.ask("{}").verdict(), "207");
}

#[test]
fn http2_streams_beyond_the_memory_budget_are_refused_but_not_a_neighbours() {
    let gateway = Site::new("input.body_memory = '256KiB'").start();
    let (_hoard, refused) = RUNTIME.block_on(async {
        let opening = h2::client::Builder::new()
            .initial_window_size(1)
            .handshake::<_, bytes::Bytes>(Http2::tls(gateway.port).await);
        let (mut client, connection) = opening.await.unwrap();
        tokio::spawn(connection);
        let mut hoard = Vec::new();
        loop {
            assert!(hoard.len() < 99, "unread answers are not counted");
            let request = http::Request::get("https://box/nowhere").body(()).unwrap();
            match client.send_request(request, true).unwrap().0.await {
                Ok(unread) => hoard.push(unread),
                Err(refused) => break (hoard, refused),
            }
        }
    });
    assert_eq!(refused.reason(), Some(h2::Reason::REFUSED_STREAM));
    assert_eq!(Http2::open(gateway.port).ask(INGEST, &[KEY], "{}").status, 207);
}

#[test]
fn room_is_made_from_idle_connections_before_busy_ones() {
    let gateway = Site::new("input.max_connections = 80").start();
    let mut busy = authenticated(&gateway, 1, KEY);
    busy.send(request(INGEST, &[KEY, "Expect: 100-continue", "Content-Length: 2"], "")).answer();
    let mut idle: Vec<_> = (0..60).map(|_| authenticated(&gateway, 1, KEY)).collect();
    assert!(idle[0].is_closed());
    assert_eq!(busy.ask("{}").status, 207);
}

#[test]
fn a_slow_sender_that_reads_only_at_the_end_gets_its_refusal() {
    let gateway = Site::new(r#"input.stall_timeout = "1s""#).start();
    let mut client = gateway.connect();
    client.send(request(INGEST, &["X-API-Key: wrong", "Content-Length: 1200000"], ""));
    for _ in 0..120 {
        client.send([b'x'; 10_000]);
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    assert_eq!(client.answer().verdict(), "401 invalid_key");
}

#[test]
fn connections_spread_over_the_workers_beside_a_client_with_many_streams() {
    let gateway = Site::new("").start();
    let _streams = RUNTIME.block_on(async {
        let (mut client, connection) = h2::client::handshake(Http2::tls(gateway.port).await).await.unwrap();
        tokio::spawn(connection);
        let slow =
            || http::Request::get("https://box/open/x").header("x-want-delay", 30_000).body(()).unwrap();
        (0..50).map(|_| client.send_request(slow(), true).unwrap()).collect::<Vec<_>>()
    });
    eventually("the streams are under way", || gateway.cloud.count() == 50);
    let _agents: Vec<_> = (0..20).map(|_| authenticated(&gateway, 1, KEY)).collect();
    // Each worker has a connection to the cloud of its own.
    let seen = gateway.cloud.seen();
    let beside_the_streams = seen[50..].iter().filter(|post| post.connection == seen[0].connection).count();
    assert!((8..=12).contains(&beside_the_streams), "{beside_the_streams}");
}
