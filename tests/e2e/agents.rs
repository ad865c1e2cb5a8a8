//! Real clients, posting over TLS.

use std::process::Command;
use std::time::Duration;

use crate::support::*;

/// The bodies that came directly, and those that came through the gateway.
fn bodies(cloud: &Cloud) -> (Vec<bytes::Bytes>, Vec<bytes::Bytes>) {
    let bodies = |through: bool| {
        let seen = cloud
            .seen()
            .into_iter()
            .filter(|seen| seen.headers.contains_key("x-tollgate-subject") == through);
        seen.map(|seen| seen.body).collect()
    };
    (bodies(false), bodies(true))
}

/// collectd, posting the load average five times a second to each port.
fn collectd(folder: &Folder, ports: &[u16]) -> Process {
    let home = folder.path("").display().to_string();
    let node = |port| {
        format!(
            "<Node \"n{port}\">\nURL \"https://localhost:{port}/api/v1/ingest\"\nCACert \"{home}ca.pem\"\nHeader \"{KEY}\"\nFormat \"JSON\"\nBufferSize 1024\n</Node>\n"
        )
    };
    let nodes: String = ports.iter().map(node).collect();
    let config = format!(
        "Hostname \"press\"\nFQDNLookup false\nBaseDir \"{home}\"\nInterval 0.2\nWriteThreads 1\nTypesDB \"/usr/share/collectd/types.db\"\n\
         LoadPlugin load\nLoadPlugin write_http\n<Plugin write_http>\n{nodes}</Plugin>\n"
    );
    folder.write("collectd.conf", config);
    Process::spawn(Command::new("collectd").arg("-f").arg("-C").arg(folder.path("collectd.conf")))
}

fn syslog_ng(folder: &Folder, config: &str) -> Process {
    folder.write("syslog-ng.conf", config);
    let flags = "-F --no-caps --stderr -f ./syslog-ng.conf -R ./persist -p ./pid -c ./ctl";
    let flags = flags.replace("./", &folder.path("").display().to_string());
    Process::spawn(Command::new("syslog-ng").args(flags.split(' ')))
}

#[test]
#[ignore = "needs collectd"]
fn collectd_posts_arrive_unchanged() {
    let gateway = Site::new("").start();
    let _collectd = collectd(&gateway, &[gateway.cloud.port, gateway.port]);
    eventually("five posts have come each way", || {
        bodies(&gateway.cloud).0.len().min(bodies(&gateway.cloud).1.len()) >= 5
    });
    let (direct, through) = bodies(&gateway.cloud);
    assert_eq!(direct[..5], through[..5]);
    assert_eq!(serde_json::from_slice::<Value>(&through[0]).unwrap()[0]["plugin"], "load");
}

#[test]
#[ignore = "needs collectd"]
fn collectds_series_has_no_gap_after_a_minutes_outage_and_a_restart() {
    let (site, witness, port) = (Site::new("").spooling(), Cloud::start(), free_port());
    site.set("/listeners/0", json!({ "address": format!("127.0.0.1:{port}") }));
    let socket = listen_on(port);
    let gateway = site.start_behind(&socket);
    let _collectd = collectd(&gateway, &[witness.port, port]);
    eventually("readings flow", || gateway.cloud.count() > 2);

    gateway.cloud.down();
    std::thread::sleep(Duration::from_secs(30));
    let gateway = gateway.stop().start_behind(&socket);
    std::thread::sleep(Duration::from_secs(30));
    let series = witness.bodies();
    gateway.cloud.up();
    assert!(series.len() > 50);
    eventually("every post has arrived", || {
        let arrived = gateway.cloud.bodies();
        series.iter().all(|post| arrived.contains(post))
    });
}

#[test]
#[ignore = "needs syslog-ng"]
fn syslog_ng_batches_arrive_unchanged() {
    let gateway = Site::new("").start();
    let readings: Vec<_> =
        (0..500).map(|n| json!({ "machine_identifier": "Fräse \"7\"", "value": n, "unit": "°C" })).collect();
    gateway.write("readings.log", readings.iter().map(|reading| format!("{reading}\n")).collect::<String>());
    let home = gateway.path("").display().to_string();
    let config = format!(
        r#"@version: 3.38
        log {{
          source {{ file("{home}readings.log" flags(no-parse) log-iw-size(1000)); }};
          destination {{
            http(url("https://localhost:{}/api/v1/ingest") headers("{KEY}") tls(ca-file("{home}ca.pem"))
                 body("${{MESSAGE}}") body-prefix('{{"readings":[') delimiter(",") body-suffix("]}}") batch-lines(100) batch-timeout(20000));
          }};
          flags(flow-control);
        }};"#,
        gateway.port
    );
    let _syslog_ng = syslog_ng(&gateway, &config);
    eventually("five batches have come", || gateway.cloud.count() >= 5);
    let expected: Vec<_> =
        readings.chunks(100).map(|batch| json!({ "readings": batch }).to_string()).collect();
    assert_eq!(bodies(&gateway.cloud).1, expected);
}

#[test]
#[ignore = "needs curl, collectd and syslog-ng"]
fn the_manuals_lines_for_curl_collectd_and_syslog_ng_work() {
    let gateway = Site::initialised("--preset generic", None).start_with_agent();
    let home = gateway.path("").display().to_string();
    let has_arrived = |text: &str| gateway.cloud.bodies().iter().any(|body| body.contains(text));
    gateway.shell(&format!("export no_proxy='*'\n{}", gateway.agent_example("curl")));
    assert!(has_arrived("temperature"));

    let usual = format!(
        "BaseDir \"{home}\"\nInterval 0.05\nTypesDB \"/usr/share/collectd/types.db\"\nLoadPlugin load\n"
    );
    gateway.write("collectd.conf", usual + &gateway.agent_example("collectd"));
    let _collectd = Process::spawn(Command::new("collectd").arg("-fC").arg(gateway.path("collectd.conf")));
    eventually("collectd has posted", || has_arrived("shortterm"));

    gateway.write("readings.log", "door open\n");
    let log =
        format!("log {{ source {{ file(\"{home}readings.log\" flags(no-parse)); }}; destination(box); }};");
    let _syslog_ng =
        syslog_ng(&gateway, &format!("@version: 3.38\n{}{log}", gateway.agent_example("syslog-ng")));
    eventually("syslog-ng has posted", || has_arrived("door open"));
}

#[test]
#[ignore = "needs curl"]
fn the_demos_curl_lines_get_what_they_promise() {
    let demo = Process::spawn(Folder::new().command("demo").current_dir("/"));
    demo.wait_for("Agents have sent");
    let output = demo.output();
    let lines: Vec<_> = output.lines().filter(|line| line.starts_with("curl ")).collect();
    let last_status = |line: &&str| {
        let printed =
            String::from_utf8(Command::new("sh").args(["-c", line]).output().unwrap().stdout).unwrap();
        printed.lines().rfind(|line| line.starts_with("HTTP/")).unwrap().split(' ').nth(1).unwrap().to_owned()
    };
    assert_eq!(lines.iter().map(last_status).collect::<Vec<_>>(), ["207", "401", "402", "403", "429"]);
}
