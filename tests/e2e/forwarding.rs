//! What reaches the cloud, and what comes back.

use std::io::Read;

use http::Version;

use crate::support::*;

fn each_protocol(extra: &str, test: impl Fn(Gateway, Version)) {
    for (name, version) in [("http1", Version::HTTP_11), ("auto", Version::HTTP_2)] {
        let site = Site::new(extra);
        site.set("/upstreams/cloud", json!({ "protocol": name }));
        test(site.start(), version);
    }
}

#[test]
fn bodies_pass_unchanged_between_all_protocols() {
    each_protocol("", |gateway, version| {
        gateway.cloud.answer_with(|seen| reply(200, seen.body.clone()));
        for body in [0, 1, 65_536, 65_537, 3_000_000].map(noise) {
            let old = format!("{INGEST} HTTP/1.0\r\n{KEY}\r\nContent-Length: {}\r\n\r\n", body.len());
            let mut chunked = request(INGEST, &[KEY, "Transfer-Encoding: chunked"], "");
            for chunk in body.chunks(10_000).chain([&[][..]]) {
                chunked.extend([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
            }
            let answers = [
                gateway.connect().ask(request(INGEST, &[KEY], &body)),
                gateway.connect().ask([old.as_bytes(), &body].concat()),
                gateway.connect().ask(chunked),
                Http2::open(gateway.port).ask(INGEST, &[KEY], body.clone()),
            ];
            assert!(
                answers.iter().all(|answer| answer.status == 200 && answer.body == body),
                "{} bytes",
                body.len()
            );
        }
        assert!(gateway.cloud.seen().iter().all(|seen| seen.version == version));
    });
}

#[test]
fn hop_by_hop_headers_stop_here_and_one_authority_goes_out() {
    each_protocol("", |gateway, version| {
        let hops = [
            "Connection: keep-alive, X-Hop",
            "X-Hop: 1",
            "Keep-Alive: 5",
            "Proxy-Connection: x",
            "TE: gzip",
            "Upgrade: h2c",
            "Proxy-Authorization: x",
        ];
        assert_eq!(
            gateway
                .ask("POST /api/v1/ingest?a=%41&&b", &[&hops[..], &[KEY, "X-Many: 1", "X-Many: 2"]].concat())
                .status,
            207
        );
        let seen = gateway.cloud.last();
        hops.iter().for_each(|hop| assert_eq!(seen.header(hop.split(':').next().unwrap()), None, "{hop}"));
        assert_eq!((&*seen.method, &*seen.target), ("POST", "/api/v1/ingest?a=%41&&b"));
        assert_eq!(seen.headers.get_all("x-many").iter().collect::<Vec<_>>(), ["1", "2"]);
        assert_eq!(seen.header("via"), Some("1.1 tollgate"));
        let cloud = format!("localhost:{}", gateway.cloud.port);
        let expected = if version == Version::HTTP_2 { (None, Some(&*cloud)) } else { (Some(&*cloud), None) };
        assert_eq!((seen.header("host"), seen.authority.as_deref()), expected);

        Http2::open(gateway.port).ask(INGEST, &[KEY, "cookie: a=1", "cookie: b=2"], "");
        assert_eq!(gateway.cloud.last().header("cookie"), Some("a=1; b=2"));
    });
}

#[test]
fn the_cloud_learns_who_called_and_no_client_can_forge_it() {
    let gateway = Site::new("").start();
    let forged = [
        "X-Tollgate-Tenant",
        "x_tollgate_subject",
        "X-Tollgate-Role",
        "X.Tollgate.Scopes",
        "X-Forwarded-For",
        "X_Forwarded_For",
        "X-Forwarded-Proto",
        "X-Forwarded-Host",
        "X-Forwarded-Prefix",
        "Forwarded",
        "X-Real-IP",
        "X-Request-Id",
        "X_API_Key",
        "X-HTTP-Method-Override",
        "X_HTTP_Method",
        "X-Method-Override",
        "X-Original-URL",
        "X-Rewrite-URL",
    ]
    .map(|name| format!("{name}: forged"));
    let headers: Vec<_> =
        forged.iter().map(|header| &**header).chain([KEY, "Connection: X-Tollgate-Tenant"]).collect();

    let answer = gateway.ask(INGEST, &headers);
    let seen = gateway.cloud.last();
    let expected = [
        ("x-tollgate-tenant", "acme"),
        ("x-tollgate-subject", "press"),
        ("x-tollgate-scopes", "ingest agent"),
        ("x-api-key", "press-secret"),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-forwarded-proto", "https"),
        ("x-forwarded-host", "gateway.test"),
        ("x-request-id", answer.header("X-Request-Id").unwrap()),
    ];
    expected.iter().for_each(|(name, value)| assert_eq!(seen.header(name), Some(*value)));

    gateway.ask("GET /open/x", &headers);
    assert_eq!(gateway.cloud.last().header("x-tollgate-tenant"), None);
    assert!(gateway.cloud.seen().iter().all(|seen| seen.headers.values().all(|value| value != "forged")));
}

#[test]
fn the_gateways_own_credentials_replace_the_callers_but_never_on_a_public_route() {
    let site = Site::new(
        r#"upstreams.cloud = { credential_file = "own", client_cert_file = "server.pem", client_key_file = "server.key" }"#,
    );
    site.write("own", "Bearer box-7\r\n");
    let gateway = site.start();
    gateway.post(KEY);
    let seen = gateway.cloud.last();
    assert_eq!(
        (seen.header("x-api-key"), seen.header("authorization"), seen.had_certificate),
        (None, Some("Bearer box-7"), true)
    );
    gateway.ask("GET /open/x", &["Authorization: Bearer refresh-token"]);
    let seen = gateway.cloud.last();
    assert_eq!((seen.header("authorization"), seen.had_certificate), (Some("Bearer refresh-token"), false));
}

#[test]
fn expect_gets_the_refusal_or_the_100_before_any_body() {
    let gateway = Site::new("").start();
    let head = |key, length| {
        request(INGEST, &[key, "Expect: 100-continue", &format!("Content-Length: {length}")], "")
    };
    gateway.refuses(head("X-API-Key: wrong", 5), "401 invalid_key");
    gateway.refuses(head(KEY, 11 << 20), "413 body_too_large");
    for length in [5, 500_000] {
        let mut client = gateway.connect();
        assert_eq!(client.ask(head(KEY, length)).status, 100);
        assert_eq!(client.ask(noise(length)).status, 207);
        assert_eq!((gateway.cloud.last().body.len(), gateway.cloud.last().header("expect")), (length, None));
    }
}

#[test]
fn header_names_go_out_in_title_case_both_ways() {
    let cloud = scripted(|cloud| {
        let head = cloud.head();
        cloud.send(format!("HTTP/1.1 200 OK\r\nconnection: close, x-hop\r\nx-hop: 1\r\nset-cookie: a\r\nset-cookie: b\r\ncontent-length: {}\r\n\r\n{head}", head.len()));
    });
    let gateway = Site::before(&cloud, "").start();
    let answer = gateway.ask("GET /open/x", &["user-agent: mcu"]);
    assert_holds(&answer.text(), &["\r\nUser-Agent: mcu\r\n", "\r\nX-Forwarded-For: "]);
    assert_eq!(answer.headers.iter().filter(|(name, _)| name == "Set-Cookie").count(), 2);
    assert_eq!((answer.header("Connection"), answer.header("X-Hop")), (None, None));
    for answer in [answer, gateway.ask(INGEST, &[]), gateway.connect().ask("nonsense\r\n\r\n")] {
        assert!(answer.headers.iter().any(|(name, _)| name == "Content-Length"), "{answer:?}");
    }
}

#[test]
fn a_client_that_shuts_its_sending_side_still_gets_its_answer() {
    let gateway = Site::new("").start();
    assert_eq!(
        gateway
            .connect()
            .send(request(INGEST, &[KEY, "X-Want-Delay: 200"], "{}"))
            .stop_sending()
            .answer()
            .status,
        207
    );
    assert_eq!(gateway.connect().send(request(INGEST, &[], "{}")).stop_sending().answer().status, 401);
}

#[test]
fn a_connection_outlives_refusals_and_takes_pipelined_requests() {
    let gateway = Site::new("").start();
    let mut client = gateway.connect();
    client.send(
        [request(INGEST, &[], "{}"), request(INGEST, &[], noise(300_000)), request(INGEST, &[KEY], "{}")]
            .concat(),
    );
    assert_eq!([(); 3].map(|()| client.answer().status), [401, 401, 207]);
}

#[test]
fn requests_with_doubtful_framing_or_targets_are_refused() {
    let gateway = Site::new("").start();
    let doubtful: [&[&str]; 6] = [
        &["Transfer-Encoding: gzip, chunked"],
        &["Transfer-Encoding: chunked", "Transfer-Encoding: chunked"],
        &["Content-Length: 1", "Content-Length: 2"],
        &["Host: second"],
        &["Expect: miracles"],
        &["Bad Name: x"],
    ];
    for headers in doubtful {
        gateway.refuses(request(INGEST, &[headers, &[KEY]].concat(), ""), "400 bad_request");
    }
    gateway.refuses(request("CONNECT localhost:1", &[KEY], ""), "400 bad_request");
    assert_eq!(gateway.ask("POST http://elsewhere.test/api/v1/ingest", &[KEY]).status, 207);
    assert_eq!(gateway.cloud.last().target, "/api/v1/ingest");
    assert_eq!(gateway.ask("OPTIONS /open/x", &["Max-Forwards: 0"]).status, 200);
    gateway.ask("OPTIONS /open/x", &["Max-Forwards: 3"]);
    assert_eq!((gateway.cloud.count(), gateway.cloud.last().header("max-forwards")), (2, Some("2")));
}

#[test]
fn bodies_stream_both_ways_at_once() {
    let cloud = scripted(|cloud| {
        cloud.head();
        cloud.0.read_exact(&mut [0; 4]).unwrap();
        cloud.send("HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\npong");
        cloud.wait_for_close();
    });
    let gateway = Site::before(&cloud, "").start();
    let mut client = gateway.connect();
    client.send(request(INGEST, &[KEY, "Content-Length: 100000"], "")).send("ping");
    assert_eq!(client.head().unwrap().status, 200);
    assert_eq!(client.bytes(4).unwrap(), b"pong");
}

#[test]
fn routes_choose_among_upstreams_and_every_listener_serves() {
    let (second, port) = (Cloud::start(), free_port());
    let site = Site::new(&format!(
        r#"upstreams.second = {{ url = "{}", ca_file = "ca.pem", protocol = "http2" }}
           listeners = [{{ address = "127.0.0.1:{port}", plaintext = true }}]"#,
        second.url()
    ));
    site.set("/routes/0", json!({ "upstream": "cloud" }));
    site.set("/routes/1", json!({ "upstream": "second" }));
    let gateway = site.start();
    assert_eq!(gateway.post(KEY), "207");
    assert_eq!(Client::plain(port).ask(request("GET /open/x", &[], "")).status, 207);
    assert_eq!((gateway.cloud.count(), second.last().header("x-forwarded-proto")), (1, Some("http")));

    let status = RUNTIME.block_on(async {
        let (mut client, connection) =
            h2::client::handshake(tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap())
                .await
                .unwrap();
        tokio::spawn(connection);
        client
            .send_request(http::Request::get("http://box/open/x").body(()).unwrap(), true)
            .unwrap()
            .0
            .await
            .unwrap()
            .status()
    });
    assert_eq!(status, 207, "HTTP/2 by prior knowledge");
}

#[test]
fn a_websocket_passes_until_its_key_is_revoked() {
    let cloud = scripted(|cloud| {
        assert_holds(&cloud.head(), &["Upgrade: websocket", "Sec-Websocket-Key: abc"]);
        cloud.send("HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: xyz\r\n\r\nhi");
        let mut back = cloud.0.get_ref().try_clone().unwrap();
        let _ = std::io::copy(&mut cloud.0, &mut back);
    });
    let gateway = Site::before(&cloud, r#"routes = [{ path = "/ws", keys = {} }]"#).start();
    let [mut revoked, mut kept] = [KEY, OTHER_KEY].map(|key| {
        let mut client = gateway.connect();
        let answer = client.ask(request(
            "GET /ws",
            &[key, "Connection: keep-alive, Upgrade", "Upgrade: websocket", "Sec-WebSocket-Key: abc"],
            "",
        ));
        assert_eq!((answer.status, answer.header("Sec-WebSocket-Accept")), (101, Some("xyz")));
        assert_eq!(client.send("ping").bytes(6).unwrap(), b"hiping");
        client
    });
    gateway.ok("keys revoke press");
    assert!(revoked.is_closed());
    assert_eq!(kept.send("HTTP/1.1 400 is only data here").bytes(20).unwrap(), b"HTTP/1.1 400 is only");
}
