//! Real senders and real receivers, with an outage between them.

use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::support::*;

/// A gateway that spools everything for the receiver on `port`.
fn gateway_before(port: u16, protocol: &str) -> Gateway {
    let site = Site::before(
        &format!("http://127.0.0.1:{port}"),
        "routes = [{ path = '/{*rest}', keys = {}, spool = { ordered = true } }]",
    );
    site.set("/upstreams/cloud", json!({ "protocol": protocol }));
    site.start()
}

fn prometheus(folder: &Folder, port: u16) -> Process {
    let flags =
        ["--web.enable-remote-write-receiver", "--config.file=prometheus.yml", "--storage.tsdb.path=data"];
    let address = format!("--web.listen-address=127.0.0.1:{port}");
    let process =
        Process::spawn(Command::new("prometheus").current_dir(folder.path("")).args(flags).arg(address));
    process.wait_for("Server is ready");
    process
}

fn scrapes(port: u16) -> Vec<Value> {
    let answer = Client::plain(port).ask(request("GET /api/v1/query?query=up%5B1h%5D", &[], "")).json();
    answer["data"]["result"][0]["values"].as_array().cloned().unwrap_or_default()
}

#[test]
#[ignore = "needs Prometheus"]
fn prometheus_loses_no_scrape_to_an_outage() {
    let [sender_port, receiver_port] = [(); 2].map(|()| free_port());
    let gateway = gateway_before(receiver_port, "auto");
    let far = Folder::new();
    far.write("prometheus.yml", "");
    let mut receiver = prometheus(&far, receiver_port);
    let config = json!({
        "scrape_configs": [{
            "job_name": "box",
            "scrape_interval": "250ms",
            "static_configs": [{ "targets": [format!("127.0.0.1:{}", gateway.admin)] }],
        }],
        "remote_write": [{
            "url": format!("https://localhost:{}/api/v1/write", gateway.port),
            "authorization": { "credentials": "press-secret" },
            "tls_config": { "ca_file": "ca.pem" },
            "queue_config": { "batch_send_deadline": "200ms" },
        }],
    });
    gateway.write("prometheus.yml", config.to_string());
    let _sender = prometheus(&gateway, sender_port);
    eventually("scrapes flow", || scrapes(receiver_port).len() > 3);

    receiver.signal(Signal::TERM);
    receiver.wait();
    eventually("there is a backlog", || gateway.spooled().len() >= 30);
    let _receiver = prometheus(&far, receiver_port);
    gateway.wait_until_drained();
    let sent = scrapes(sender_port);
    eventually("every scrape has arrived", || scrapes(receiver_port).starts_with(&sent));
}

#[test]
#[ignore = "needs OpenTelemetry"]
fn the_otlp_grpc_exporter_loses_no_span_to_an_outage() {
    let port = free_port();
    let receive = || {
        let receiver = Process::spawn(python(include_str!("support/otlp_receiver.py")).arg(port.to_string()));
        receiver.wait_for("listening");
        receiver
    };
    let spans = |receiver: &Process| receiver.output().matches("span-").count();
    let mut receiver = receive();
    let gateway = gateway_before(port, "http2");
    let mut exporter = Process::spawn(
        python(include_str!("support/otlp_exporter.py"))
            .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("https://localhost:{}", gateway.port))
            .env("OTEL_EXPORTER_OTLP_CERTIFICATE", gateway.path("ca.pem"))
            .env("OTEL_EXPORTER_OTLP_HEADERS", "x-api-key=press-secret")
            .stdin(Stdio::piped()),
    );
    exporter.type_line();
    exporter.wait_for("exported batch 0");
    eventually("the first spans have arrived", || spans(&receiver) == 20);

    receiver.kill();
    exporter.type_line();
    exporter.wait_for("exported batch 1");
    assert_eq!(gateway.spooled().len(), 20);
    let receiver = receive();
    exporter.type_line();
    receiver.wait_for("span-59;");
    assert!(receiver.output().lines().skip(1).eq((20..60).map(|n| format!("span-{n};"))));
    assert!(!exporter.output().contains("Failed"));
}
