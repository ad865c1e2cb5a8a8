//! What the tests share: a site with a gateway, a stand-in cloud, and clients.

mod client;
mod cloud;
mod edge;
pub mod frames;
mod link;
mod manual;
mod pki;
mod postgres;
mod process;
mod signer;
mod site;
mod store;
pub mod vendor;
mod wrong_clock;

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

pub use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub use self::client::{Answer, Client, Http2, chunked, request};
pub use self::cloud::{Cloud, Seen, reply, reply_with, scripted};
pub use self::edge::Edge;
pub use self::link::thin_link;
pub use self::manual::example;
pub use self::pki::Ca;
pub use self::postgres::Postgres;
pub use self::process::{Folder, Process, terminal};
pub use self::signer::{ISSUER, Signer, base64, bearer, claims, jwks};
pub use self::site::{Gateway, INGEST, KEY, OTHER_KEY, Site, key};
pub(crate) use self::store::on_both_databases;
pub use self::store::{OPERATOR, Store};

/// How long a test waits for something that should happen. It measures nothing.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub static RUNTIME: LazyLock<tokio::runtime::Handle> = LazyLock::new(|| {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let handle = runtime.handle().clone();
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    handle
});

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn assert_holds(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

pub fn sha256(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}

pub fn epoch() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

pub fn in_seconds(seconds: i64) -> String {
    jiff::Timestamp::from_second(epoch() + seconds).unwrap().to_string()
}

/// A loopback port for a server that must come back on the same one. It lies below the range that
/// the system hands out, so no other test's socket lands on it meanwhile.
pub fn free_port() -> u16 {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let candidate = || 10_000 + ((std::process::id() * 211 + NEXT.fetch_add(1, Relaxed)) % 20_000) as u16;
    std::iter::repeat_with(candidate)
        .find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

/// A port that was just closed can still be busy: another test's new child holds a copy of the socket until it execs.
pub fn listen_on(port: u16) -> std::net::TcpListener {
    let mut listener = None;
    eventually("the port is free", || {
        listener = std::net::TcpListener::bind(("127.0.0.1", port)).ok();
        listener.is_some()
    });
    listener.unwrap()
}

/// Node, with the packages that `.ci/run` installs.
pub fn node(script: &str) -> std::process::Command {
    let packages = std::env::var("TOLLGATE_NODE_PACKAGES")
        .expect("TOLLGATE_NODE_PACKAGES names no folder; .ci/run sets it up");
    let mut command = std::process::Command::new("node");
    command.current_dir(packages).args(["--input-type=module", "--eval", script]);
    command
}

/// Python, with the packages that `.ci/run` installs.
pub fn python(script: &str) -> std::process::Command {
    let mut command = std::process::Command::new(
        std::env::var("TOLLGATE_PYTHON").expect("TOLLGATE_PYTHON names no interpreter; .ci/run sets it up"),
    );
    command.args(["-u", "-c", script]);
    // These would override the CA that a test gives, or lead a client to a proxy.
    command.env_clear();
    command
}

pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

pub fn padded(json: String, size: usize) -> String {
    let spaces = " ".repeat(size - json.len());
    json + &spaces
}
