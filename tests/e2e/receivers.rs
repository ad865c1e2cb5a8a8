//! Real senders and real receivers, with an outage between them.

use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::support::*;

fn gateway_before(port: u16, preset: &str) -> Gateway {
    Site::initialised(&format!("--preset {preset}"), Some(&format!("http://127.0.0.1:{port}")))
        .start_with_agent()
}

/// The receiver has had far fewer requests than the spool has delivered.
fn assert_merged(gateway: &Gateway, requests: impl Fn() -> u64) {
    let (requests, delivered) = (requests(), gateway.status()["spool"]["delivered"].as_u64().unwrap());
    assert!(requests + 15 <= delivered, "{delivered} were delivered in {requests} requests");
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
    let gateway = gateway_before(receiver_port, "prometheus");
    let far = Folder::new();
    far.write("prometheus.yml", "");
    let mut receiver = prometheus(&far, receiver_port);
    let job = json!({
        "job_name": "box",
        "scrape_interval": "250ms",
        "static_configs": [{ "targets": [format!("127.0.0.1:{}", gateway.admin)] }],
    });
    let remote_write =
        gateway.agent_example("Prometheus") + "    queue_config: { batch_send_deadline: 200ms }";
    gateway.write("prometheus.yml", format!("scrape_configs: [{job}]\n{remote_write}"));
    let _sender = prometheus(&gateway, sender_port);
    eventually("scrapes flow", || scrapes(receiver_port).len() > 3);

    receiver.signal(Signal::TERM);
    receiver.wait();
    eventually("there is a backlog", || gateway.spooled().len() >= 30);
    let _receiver = prometheus(&far, receiver_port);
    gateway.wait_until_drained();
    assert_merged(&gateway, || {
        let metrics = Client::plain(receiver_port).ask(request("GET /metrics", &[], "")).text();
        let writes = metrics.lines().find(|line| {
            line.starts_with("prometheus_http_requests_total{code=\"204\",handler=\"/api/v1/write")
        });
        writes.unwrap().rsplit(' ').next().unwrap().parse().unwrap()
    });
    let sent = scrapes(sender_port);
    eventually("every scrape has arrived", || scrapes(receiver_port).starts_with(&sent));
}

fn otlp_exporter(gateway: &Gateway, protocol: &str) -> Process {
    let lines = gateway.agent_example("OpenTelemetry");
    let variables = lines.lines().map(|line| line.trim_start_matches("export ").split_once('=').unwrap());
    let mut exporter = python(include_str!("support/otlp_exporter.py"));
    Process::spawn(exporter.arg(protocol).envs(variables).stdin(Stdio::piped()))
}

#[test]
#[ignore = "needs OpenTelemetry"]
fn the_otlp_http_exporter_loses_no_span_to_an_outage() {
    let gateway = Site::initialised("--preset otlp", None).start_with_agent();
    gateway.cloud.down();
    let mut exporter = otlp_exporter(&gateway, "http");
    exporter.type_line();
    exporter.wait_for("exported batch 0");
    gateway.cloud.up();
    gateway.wait_until_drained();
    assert_merged(&gateway, || gateway.cloud.count() as u64);
    let bodies = gateway.cloud.bodies().concat();
    assert!((0..20).all(|n| bodies.matches(&format!("span-{n};")).count() == 1));
    assert_eq!(exporter.output(), "exported batch 0\n");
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
    let gateway = gateway_before(port, "otlp");
    let mut exporter = otlp_exporter(&gateway, "grpc");
    exporter.type_line();
    exporter.wait_for("exported batch 0");
    eventually("the first spans have arrived", || spans(&receiver) == 20);

    receiver.kill();
    exporter.type_line();
    exporter.wait_for("exported batch 1");
    assert_eq!(gateway.spooled().len(), 20);
    let receiver = receive();
    exporter.type_line();
    exporter.wait_for("exported batch 2");
    gateway.wait_until_drained();
    eventually("the other spans have arrived", || spans(&receiver) >= 40);
    // Traces are not ordered, so live spans may pass the backlog.
    assert!((20..60).all(|n| receiver.output().matches(&format!("span-{n};")).count() == 1));
    assert_eq!(spans(&receiver), 40);
    assert!(receiver.output().matches("a request").count() < 35, "the backlog was not merged");
    assert!(!exporter.output().contains("Failed"));
}

fn influxdb(folder: &Folder, port: u16) -> Process {
    let config =
        format!("reporting-enabled = false\nbind-address = '127.0.0.1:{}'\nmeta.dir = 'meta'", free_port());
    let mut config: toml::Table = config.parse().unwrap();
    config.extend(toml::toml! { data = { dir = "data", wal-dir = "wal" } });
    let http = json!({ "bind-address": format!("127.0.0.1:{port}"), "auth-enabled": true });
    config.insert("http".into(), toml::Value::try_from(http).unwrap());
    folder.write("influxdb.conf", config.to_string());
    let process = Process::spawn(Command::new("influxd").current_dir(folder.path("")).args([
        "run",
        "-config",
        "influxdb.conf",
    ]));
    process.wait_for("Listening for signals");
    process
}

#[test]
#[ignore = "needs InfluxDB"]
fn influxdbs_clients_lose_no_point_to_an_outage() {
    let far = Folder::new();
    let port = free_port();
    let mut database = influxdb(&far, port);
    let query = |text: &str| {
        far.shell(&format!(
            "influx -port {port} -host 127.0.0.1 -username box -password own -format csv -execute \"{text}\""
        ))
    };
    query("CREATE USER box WITH PASSWORD 'own' WITH ALL PRIVILEGES");
    query("CREATE DATABASE plant");
    let site = Site::initialised("--preset influxdb", Some(&format!("http://127.0.0.1:{port}")));
    site.write("cloud.credential", "Basic Ym94Om93bg=="); // box:own
    site.configure("upstreams.cloud.credential_file = 'cloud.credential'");
    let gateway = site.start_with_agent();

    let key = gateway.read("agent.key");
    let write = |round: u32| {
        let mut client = python(include_str!("support/influxdb_writer.py"));
        let client = client.current_dir(gateway.path("")).args([
            gateway.port.to_string(),
            key.clone(),
            round.to_string(),
        ]);
        assert!(Process::spawn(client).wait().success());
        let login = format!("-ssl -host 127.0.0.1 -port {} -username agent -password {key}", gateway.port);
        let insert = format!("-database plant -execute 'INSERT points,client=shell value=1 {round}'");
        assert_eq!(gateway.shell(&format!("SSL_CERT_FILE=certs/ca.pem influx {login} {insert}")), "");
    };
    write(1);
    database.signal(Signal::TERM);
    database.wait();
    write(2);
    assert_eq!(gateway.spooled().len(), 21);
    let before = epoch();
    let mut agent = gateway.connect_as_agent();
    for n in 1..=50 {
        let line = request(
            &format!("POST /write?db=plant&p={}", key.trim()),
            &[],
            format!("untimed text=\"a b\nc\",value={n}"),
        );
        assert_eq!(agent.ask(line).status, 204);
    }
    let after = epoch() + 1;
    let database = influxdb(&far, port);
    gateway.wait_until_drained();
    assert_merged(&gateway, || database.output().matches("POST /write").count() as u64);
    let untimed = query(&format!(
        "SELECT count(value), sum(value) FROM plant..untimed WHERE time >= {before}s AND time < {after}s"
    ));
    assert_holds(&untimed, &[",50,1275"]);
    write(3);
    assert_holds(&query("SELECT count(value) FROM plant..points"), &["points,0,63"]);
}

#[test]
#[ignore = "needs InfluxDB"]
fn the_manuals_influxdb_lines_work_during_an_outage() {
    let gateway = Site::initialised("--preset influxdb", None).start_with_agent();
    gateway.cloud.down();
    assert!(Process::spawn(&mut python(&gateway.agent_example("InfluxDB"))).wait().success());
    gateway.cloud.up();
    gateway.wait_until_drained();
    let seen = gateway.cloud.last();
    assert!(seen.body.starts_with(b"temperature,line=7") && seen.header("authorization").is_none());
}

fn cut_off_from_elasticsearch() -> Gateway {
    let gateway = Site::initialised("--preset elasticsearch", None).start_with_agent();
    gateway.cloud.down();
    gateway
}

#[test]
#[ignore = "needs Elasticsearch's client"]
fn elasticsearchs_client_takes_the_acknowledgement_as_success() {
    let gateway = cut_off_from_elasticsearch();
    let mut client =
        Process::spawn(&mut python(&(gateway.agent_example("Elasticsearch") + "\nclient.info()")));
    assert!(client.wait().success(), "{}", client.output());
    gateway.cloud.up();
    gateway.wait_until_drained();
    assert_eq!(gateway.cloud.stored().concat().matches("temperature").count(), 1);
    assert_eq!(gateway.cloud.last().header("authorization"), None);
}

#[test]
#[ignore = "needs rsyslog"]
fn rsyslog_takes_the_acknowledgement_as_success() {
    let gateway = cut_off_from_elasticsearch();
    let root = std::env::var("TOLLGATE_RSYSLOG").expect("TOLLGATE_RSYSLOG names no folder; .ci/run fills it");
    let modules = gateway.shell(&format!("echo {root}/usr/lib/*/rsyslog"));
    let home = gateway.path("").display().to_string();
    let action = gateway.agent_example("rsyslog").replace("8443", &gateway.port.to_string());
    let action = action.replace("bulkmode", &format!("errorFile=\"{home}failed\" bulkmode"));
    let input =
        format!("module(load=\"imfile\") input(type=\"imfile\" file=\"{home}doors.log\" tag=\"door\")");
    gateway.write("rsyslog.conf", format!("global(workDirectory=\"{home}\")\n{input}\n{action}"));
    gateway.write("doors.log", "door 1 open\n");
    let mut rsyslog = Command::new(format!("{root}/usr/sbin/rsyslogd"));
    let rsyslog =
        rsyslog.args(["-n", "-iNONE", "-M", modules.trim(), "-f"]).arg(gateway.path("rsyslog.conf"));
    let _rsyslog = Process::spawn(rsyslog.env("no_proxy", "*"));
    let has_queued = |text| gateway.ok("spool export --all").contains(text);
    eventually("the first line is queued", || has_queued("door 1"));
    // It goes on to the next line only when it is done with the first.
    gateway.shell("echo 'door 2 open' >> doors.log");
    eventually("the second line is queued", || has_queued("door 2"));
    gateway.cloud.up();
    gateway.wait_until_drained();
    assert_eq!(gateway.cloud.stored().concat().matches(" open").count(), 2);
    assert!(!gateway.path("failed").exists(), "{}", gateway.read("failed"));
}
