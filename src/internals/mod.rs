//! Ways in for the fuzzer, the Criterion benches and unit tests. None of this is an interface, or in a release.

pub mod bench;
pub mod fuzz;
#[cfg(test)]
mod key_simulation;
#[cfg(test)]
mod token_cache;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use tempfile::TempDir;

use crate::base::clock::Time;
use crate::base::files;
use crate::gateway::state::snapshot::Snapshot;
use crate::net::tls::site_ca::{KeyType, SiteCa, Validity};

const SECRET: &str = "an HMAC secret that is long enough to be taken as one";
const CONFIG: &str = r#"
listeners = [{ address = "127.0.0.1:0", plaintext = true }]
auth_store.file = "records.toml"
upstreams.cloud.url = "https://api.example.com"
issuers.sso = { issuer = "https://sso.example.com", audience = ["ingest"], secret_file = "secret" }
limits.agent = { per = "credential", rate = "1000000000/s" }
spool.max_size = "8GiB"

[[routes]]
path = "/api/v1/ingest"
keys = { scope = "ingest" }
tokens = { roles = ["operator"] }
limits = ["agent"]
spool = true
"#;

/// A temporary folder with the files that the presets name.
struct Site(TempDir);

impl Site {
    fn new() -> Result<Self> {
        let site = Self(tempfile::tempdir()?);
        let now = Time::system();
        let server = SiteCa::generate(KeyType::P256, now)?.0.sign(
            &["localhost".into()],
            &KeyType::P256.generate()?,
            now,
            Validity::DEFAULT,
        )?;
        site.write("certs/server.pem", &server.certificate)?;
        site.write("certs/server.key", &server.key)?;
        site.write("records.toml", "version = 1")?;
        site.write("secret", SECRET)?;
        Ok(site)
    }

    fn write(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(files::folder_of(&path))?;
        std::fs::write(&path, text)?;
        Ok(path)
    }

    /// No cloud is ever called: its URL becomes a closed port on loopback.
    fn load(&self, text: &str) -> Result<Snapshot> {
        let path =
            self.write("tollgate.toml", &text.replace("https://api.example.com", "http://127.0.0.1:1"))?;
        Ok(Snapshot::load(&path, &Arc::default())?)
    }
}
