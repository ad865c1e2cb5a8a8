use std::io;
use std::ops::Deref;

use super::{Answer, Ca, Client, Folder, Process, Site, Value, free_port, json, request};

pub const OPERATOR: &str = "the-operators-own-token";

/// A running store with the active tenant `acme`.
pub struct Store {
    pub process: Process,
    pub port: u16,
    folder: Folder,
}

impl Store {
    /// `settings` are top-level lines of its config.
    pub fn start(settings: &str) -> Self {
        Self::start_in(Folder::new(), settings)
    }

    pub fn start_in(folder: Folder, settings: &str) -> Self {
        let store = Self::start_empty(folder, settings);
        store.tenant("acme", json!({ "status": "active" }));
        store
    }

    /// With tenants from its mirror alone.
    pub fn start_mirroring(settings: &str) -> Self {
        Self::start_mirroring_in(Folder::new(), settings)
    }

    pub fn start_mirroring_in(folder: Folder, settings: &str) -> Self {
        let store = Self::start_empty(folder, settings);
        super::eventually("the first round has ended", || {
            match store.call("GET /mirror", Value::Null, 200).get("current_until") {
                Some(until) => !until.is_null(),
                // 0.2 does not say, but it writes the keys last.
                None => !store.items("/settings/api-keys").is_empty(),
            }
        });
        store
    }

    fn start_empty(folder: Folder, settings: &str) -> Self {
        let port = free_port();
        let leaf = Ca::usual().leaf();
        let listener =
            format!("{{ address = '127.0.0.1:{port}', cert_file = 'server.pem', key_file = 'server.key' }}");
        folder.write(
            "tollgate.toml",
            format!("operator_token_file = 'operator.token'\nlisteners = [{listener}]\n{settings}"),
        );
        folder.write("operator.token", OPERATOR);
        folder.write("ca.pem", Ca::usual().pem());
        folder.write("server.pem", leaf.cert);
        folder.write("server.key", leaf.key);
        Self { process: Self::spawn(&folder), port, folder }
    }

    fn spawn(folder: &Folder) -> Process {
        let process = Process::spawn(&mut folder.command("store run"));
        process.wait_for("store listening on");
        process
    }

    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Self::spawn(&self.folder);
    }

    pub fn url(&self) -> String {
        format!("https://localhost:{}", self.port)
    }

    /// What points a command at this store.
    pub fn flags(&self) -> String {
        format!(
            "--store {} --token-file {} --ca-file {}",
            self.url(),
            self.path("operator.token").display(),
            self.path("ca.pem").display()
        )
    }

    /// `line` is a method and a path under `/api/v1`.
    pub fn try_call(port: u16, token: &str, line: &str, body: Value) -> io::Result<Answer> {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let request =
            request(&line.replacen(' ', " /api/v1", 1), &[&format!("Authorization: Bearer {token}")], body);
        Client::open(port, 1, Some(Ca::usual().client(None)))?.try_ask(request)
    }

    #[track_caller]
    pub fn call_as(&self, token: &str, line: &str, body: Value) -> Answer {
        Self::try_call(self.port, token, line, body).unwrap()
    }

    /// The body of the operator's call, which must get `status`.
    #[track_caller]
    pub fn call(&self, line: &str, body: Value, status: u16) -> Value {
        let answer = self.call_as(OPERATOR, line, body);
        assert_eq!(answer.status, status, "{line}: {}", answer.text());
        if status == 204 { Value::Null } else { answer.json() }
    }

    #[track_caller]
    pub fn items(&self, path: &str) -> Vec<Value> {
        self.call(&format!("GET {path}"), Value::Null, 200)["items"].as_array().unwrap().clone()
    }

    #[track_caller]
    pub fn tenant(&self, id: &str, change: Value) -> Value {
        self.call(&format!("PUT /tenants/{id}"), change, 200)
    }

    /// Makes a key, and returns the header line that carries it.
    #[track_caller]
    pub fn key(&self, id: &str, tenant: &str) -> String {
        let made = self.call("POST /settings/api-keys", json!({ "id": id, "tenant_id": tenant }), 201);
        format!("X-API-Key: {}", made["key"].as_str().unwrap())
    }

    #[track_caller]
    pub fn revoke(&self, id: &str) {
        self.call(&format!("DELETE /settings/api-keys/{id}"), Value::Null, 204);
    }

    /// Imports `count` keys for `acme`, from `bulk0-secret` on.
    pub fn bulk(&self, count: usize) {
        let row = |n| json!({ "row": n, "key": { "id": format!("bulk{n}"), "tenant_id": "acme", "sha256": super::sha256(&format!("bulk{n}-secret")) } });
        self.call(
            "POST /settings/api-keys/import",
            json!({ "rows": (0..count).map(row).collect::<Vec<_>>() }),
            200,
        );
    }

    pub fn metrics(&self) -> String {
        let mut client = Client::open(self.port, 1, Some(Ca::usual().client(None))).unwrap();
        client.ask(request("GET /metrics", &[&super::bearer(OPERATOR)], "")).text()
    }

    /// Returns the new gateway's token.
    pub fn enrol(&self, tenants: &[&str]) -> String {
        self.enrol_as("box", tenants)
    }

    pub fn enrol_as(&self, name: &str, tenants: &[&str]) -> String {
        self.call("POST /gateways", json!({ "name": name, "tenants": tenants }), 201)["token"]
            .as_str()
            .unwrap()
            .into()
    }

    /// What the store knows of one box.
    #[track_caller]
    pub fn gateway(&self, name: &str) -> Value {
        self.call(&format!("GET /gateways/{name}"), Value::Null, 200)
    }

    pub fn site(&self, tenants: &[&str]) -> Site {
        self.site_named("box", tenants)
    }

    pub fn site_named(&self, name: &str, tenants: &[&str]) -> Site {
        let site = Site::new("auth_store.token_file = 'gateway.token'").following(&self.url());
        site.write("gateway.token", self.enrol_as(name, tenants));
        site
    }
}

impl Deref for Store {
    type Target = Folder;
    fn deref(&self) -> &Folder {
        &self.folder
    }
}

/// Runs each function with a store on SQLite, and again with one on PostgreSQL. `SETTINGS` go into its config.
macro_rules! on_both_databases {
    ($($test:ident),* $(,)?) => {
        mod sqlite {
            $(#[test]
            fn $test() {
                super::$test(crate::support::Store::start(super::SETTINGS));
            })*
        }
        mod postgres {
            $(#[test]
            #[ignore = "needs PostgreSQL"]
            fn $test() {
                let cluster = crate::support::Postgres::start();
                super::$test(crate::support::Store::start(&format!("database = '{}'\n{}", cluster.url(), super::SETTINGS)));
            })*
        }
    };
}

pub(crate) use on_both_databases;
