//! The manual's examples, so that tests run what readers copy.

use rustls::crypto::aws_lc_rs::default_provider;

use super::{Ca, Client, Cloud, Folder, Gateway, Site};

/// The first fenced block after a heading.
pub fn example(page: &str, heading: &str) -> String {
    let text = std::fs::read_to_string(format!("{}/{page}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let (_, section) = text.split_once(&format!("# {heading}\n")).expect("no such heading");
    section.split("```").nth(1).unwrap().split_once('\n').unwrap().1.into()
}

impl Site {
    /// Just as `init` makes it. `upstream` defaults to the stand-in cloud.
    pub fn initialised(flags: &str, upstream: Option<&str>) -> Self {
        let site = Self { folder: Folder::new(), cloud: Cloud::start() };
        let upstream = upstream.map_or_else(|| site.cloud.url(), Into::into);
        site.write("system-roots.pem", Ca::usual().pem());
        site.ok(&format!("init . --upstream {upstream} --listen 127.0.0.1:0 --admin 127.0.0.1:0 {flags}"));
        site
    }

    /// Starts with a new key, which is kept in `agent.key`.
    pub fn start_with_agent(self) -> Gateway {
        self.write("agent.key", self.ok("keys create --id agent"));
        self.start()
    }
}

impl Gateway {
    /// Trusts the CA that `init` made.
    pub fn connect_as_agent(&self) -> Client {
        let tls = Ca::client_for(&self.read("certs/ca.pem"), None, default_provider());
        Client::open(self.port, 1, Some(tls)).unwrap()
    }

    /// An example from "Connect an agent", with this gateway's URL, CA and key filled in.
    pub fn agent_example(&self, heading: &str) -> String {
        example("docs/agents.md", heading)
            .replace("10.0.0.7:8443", &format!("127.0.0.1:{}", self.port))
            .replace("10.0.0.7", "127.0.0.1")
            .replace("/etc/ssl/plant-ca.pem", &self.path("certs/ca.pem").display().to_string())
            .replace("KEY", &self.read("agent.key"))
    }
}
