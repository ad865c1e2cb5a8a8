use std::ops::Deref;
use std::process::Command;

use super::{Answer, Ca, Client, Cloud, Folder, Process, Value, json, request, sha256};

/// Header lines with the keys of two agents of the tenant `acme`.
pub const KEY: &str = "X-API-Key: press-secret";
pub const OTHER_KEY: &str = "X-API-Key: lathe-secret";
pub const INGEST: &str = "POST /api/v1/ingest";

const CONFIG: &str = r#"
workers = 2
listeners = [{ address = "127.0.0.1:0", cert_file = "server.pem", key_file = "server.key" }]
admin.address = "127.0.0.1:0"
auth_store.file = "records.json"
upstreams.cloud.ca_file = "ca.pem"

[[routes]]
path = "/api/v1/ingest"
methods = ["POST"]
keys = { scope = "ingest" }

[[routes]]
path = "/open/{*rest}"
public = true
"#;

/// The record of the key `{id}-secret`, with any further fields.
pub fn key(id: &str, fields: Value) -> Value {
    let mut record = json!({ "id": id, "sha256": sha256(&format!("{id}-secret")), "tenant": "acme" });
    merge(&mut record, fields);
    record
}

/// Tables merge, lists of tables grow, null removes, and anything else replaces.
pub fn merge(into: &mut Value, from: Value) {
    match (into, from) {
        (Value::Object(into), Value::Object(from)) => {
            for (name, value) in from {
                match value {
                    Value::Null => drop(into.remove(&name)),
                    value => merge(into.entry(name).or_insert(Value::Null), value),
                }
            }
        }
        (Value::Array(into), Value::Array(from)) if from.first().is_some_and(Value::is_object) => {
            into.extend(from)
        }
        (into, from) => *into = from,
    }
}

/// A gateway's folder, and the cloud behind it.
pub struct Site {
    pub folder: Folder,
    pub cloud: Cloud,
}

impl Site {
    /// The usual config, with `extra` merged in.
    pub fn new(extra: &str) -> Self {
        let site = Self { folder: Folder::new(), cloud: Cloud::start() };
        let leaf = Ca::usual().leaf();
        site.write("ca.pem", Ca::usual().pem());
        site.write("server.pem", leaf.cert);
        site.write("server.key", leaf.key);
        site.write("tollgate.toml", CONFIG);
        site.set("/upstreams/cloud", json!({ "url": site.cloud.url() }));
        site.configure(extra);
        site.records(json!({}));
        site
    }

    /// With a cloud in plain HTTP at `url`.
    pub fn before(url: &str, extra: &str) -> Self {
        let site = Self::new(extra);
        site.set("/upstreams/cloud", json!({ "url": url, "ca_file": null }));
        site
    }

    pub fn configure(&self, extra: &str) {
        self.set("", toml::from_str(extra).unwrap());
    }

    fn config(&self) -> Value {
        toml::from_str(&self.read("tollgate.toml")).unwrap()
    }

    /// Merges `fields` into the table at a JSON pointer.
    pub fn set(&self, table: &str, fields: Value) {
        let mut config = self.config();
        merge(config.pointer_mut(table).unwrap(), fields);
        self.write("tollgate.toml", toml::to_string(&config).unwrap());
    }

    /// The usual records, with `extra` merged in.
    pub fn records(&self, extra: Value) {
        let mut records = json!({
            "tenants": [{ "id": "acme", "status": "active" }],
            "keys": [key("press", json!({})), key("lathe", json!({}))],
        });
        merge(&mut records, extra);
        self.write("records.json", records.to_string());
    }

    pub fn start(self) -> Gateway {
        let command = self.command("run");
        self.start_with(command)
    }

    /// With an ingest route that spools.
    pub fn spooling(self) -> Self {
        self.set("/routes/0", json!({ "spool": true }));
        self
    }

    /// Starts with an ingest route that spools, and the cloud down.
    pub fn start_cut_off(self) -> Gateway {
        if self.config()["routes"][0]["spool"].is_null() {
            self.set("/routes/0", json!({ "spool": true }));
        }
        self.cloud.down();
        self.start()
    }

    /// What `tollgate status` shows, faults or none.
    pub fn status(&self) -> Value {
        serde_json::from_str(&self.run("status --json").stdout).unwrap()
    }

    /// Waits until nothing is queued, and returns the dead letters.
    #[track_caller]
    pub fn wait_until_settled(&self) -> Vec<Value> {
        let mut left = Vec::new();
        super::eventually("nothing is queued", || {
            left = self.spooled();
            left.iter().all(|entry| entry["state"] == "dead")
        });
        left
    }

    /// What `tollgate spool list` shows.
    pub fn spooled(&self) -> Vec<Value> {
        self.json("spool list").as_array().unwrap().clone()
    }

    #[track_caller]
    pub fn wait_until_drained(&self) {
        super::eventually("the spool is empty", || self.json("spool list --limit 1") == json!([]));
    }

    /// Takes its records from the feed at `url`.
    pub fn following(self, url: &str) -> Self {
        let ca_file = url.starts_with("https").then_some("ca.pem");
        self.set(
            "/auth_store",
            json!({ "file": null, "url": url, "ca_file": ca_file, "poll_interval": "100ms" }),
        );
        self
    }

    /// Hands the gateway its listening socket, as systemd does.
    pub fn start_behind(self, socket: &std::net::TcpListener) -> Gateway {
        let mut command = self
            .wrapped(&["sh", "-c", r#"LISTEN_FDS=1 LISTEN_PID=$$ exec "$@" 3<&0 </dev/null"#, "sh"], "run");
        command.stdin(std::os::fd::OwnedFd::from(socket.try_clone().unwrap()));
        self.start_with(command)
    }

    pub fn start_with(self, mut command: Command) -> Gateway {
        let process = Process::spawn(&mut command);
        let (port, admin) = (process.port("listening on "), process.port("admin pages on "));
        Gateway { process, site: self, port, admin }
    }
}

impl Process {
    #[track_caller]
    pub fn port(&self, after: &str) -> u16 {
        self.wait_for(after).rsplit(':').next().unwrap().parse().unwrap()
    }
}

impl Deref for Site {
    type Target = Folder;
    fn deref(&self) -> &Folder {
        &self.folder
    }
}

pub struct Gateway {
    pub process: Process,
    pub site: Site,
    pub port: u16,
    pub admin: u16,
}

impl Gateway {
    /// Cuts the power. The folder stays.
    pub fn kill(mut self) -> Site {
        self.process.kill();
        self.site
    }

    pub fn stop(mut self) -> Site {
        self.process.signal(rustix::process::Signal::TERM);
        assert!(self.process.wait().success());
        self.site
    }

    /// Waits until a post with this credential gets the verdict.
    #[track_caller]
    pub fn comes_to(&self, credential: &str, verdict: &str) {
        super::eventually(&format!("{credential} gets {verdict}"), || self.post(credential) == verdict);
    }

    pub fn connect(&self) -> Client {
        self.connect_from(1)
    }

    pub fn connect_from(&self, address: u8) -> Client {
        Client::open(self.port, address, Some(Ca::usual().client(None))).unwrap()
    }

    #[track_caller]
    pub fn ask(&self, line: &str, headers: &[&str]) -> Answer {
        self.connect().ask(request(line, headers, if line.starts_with("POST") { "{}" } else { "" }))
    }

    /// The verdict on a post to the ingest route.
    #[track_caller]
    pub fn post(&self, credential: &str) -> String {
        self.ask(INGEST, &[credential]).verdict()
    }

    /// Posts a body that must be queued, and returns its id.
    #[track_caller]
    pub fn queues(&self, headers: &[&str], body: impl AsRef<[u8]>) -> String {
        let answer = self.connect().ask(request(INGEST, headers, body));
        assert_eq!(answer.verdict(), "202", "{}", answer.text());
        answer.header("X-Tollgate-Queued").unwrap().into()
    }

    /// Queues the bodies `0000`, `0001` and so on, and returns them.
    #[track_caller]
    pub fn queues_numbered(&self, count: usize) -> Vec<String> {
        let mut client = self.connect();
        let bodies: Vec<_> = (0..count).map(|n| format!("{n:04}")).collect();
        for body in &bodies {
            assert_eq!(client.ask(request(INGEST, &[KEY], body)).status, 202);
        }
        bodies
    }

    pub fn admin(&self, path: &str) -> Answer {
        Client::plain(self.admin).ask(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"))
    }

    /// Sends a request that must be refused in full form, and must not reach the cloud.
    #[track_caller]
    pub fn refuses(&self, request: impl AsRef<[u8]>, verdict: &str) -> Answer {
        let before = self.cloud.count();
        let answer = self.connect().ask(request);
        assert_eq!(answer.verdict(), verdict, "{}", answer.text());
        let body = answer.json();
        assert_eq!(answer.header("Content-Type"), Some("application/problem+json"));
        assert_eq!(format!("{} {}", body["status"], body["code"].as_str().unwrap()), verdict);
        assert!(body["title"].is_string() && body["detail"].as_str().unwrap().ends_with('.'), "{body}");
        assert_eq!(body["request_id"].as_str(), answer.header("X-Request-Id"));
        assert_eq!(
            answer.header("WWW-Authenticate").is_some(),
            answer.status == 401 || verdict.starts_with("403 missing_")
        );
        assert_eq!(answer.header("Retry-After").is_some(), matches!(answer.status, 429 | 503));
        assert_eq!(self.cloud.count(), before, "the cloud saw a refused request");
        answer
    }
}

impl Deref for Gateway {
    type Target = Site;
    fn deref(&self) -> &Site {
        &self.site
    }
}
