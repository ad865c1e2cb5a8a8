use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Signal, geteuid};

use super::{Folder, Process, free_port};

/// A PostgreSQL cluster of a test's own.
pub struct Postgres {
    process: Option<Process>,
    folder: Folder,
    port: u16,
}

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

impl Postgres {
    pub fn start() -> Self {
        let mut cluster = Self { process: None, folder: Folder::new(), port: free_port() };
        if geteuid().is_root() {
            std::os::unix::fs::chown(cluster.folder.path(""), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let made = cluster
            .program("initdb")
            .args("--no-sync --locale C -E UTF8 -A trust -U tollgate".split(' '))
            .output()
            .unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        cluster.up();
        cluster
    }

    pub fn url(&self) -> String {
        format!("postgres://tollgate@127.0.0.1:{}/postgres", self.port)
    }

    pub fn up(&mut self) {
        let flags = format!("-h 127.0.0.1 -p {} -c unix_socket_directories= -c fsync=off", self.port);
        let process = Process::spawn(self.program("postgres").args(flags.split(' ')));
        self.process.insert(process).wait_for("ready to accept connections");
    }

    /// An immediate shutdown, which the next start has to recover from.
    pub fn crash(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal(Signal::QUIT);
            process.wait();
        }
    }

    fn program(&self, name: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is not installed");
        let program = versions
            .map(|version| version.unwrap().path().join("bin").join(name))
            .filter(|path| path.exists())
            .max();
        let mut command = Command::new(program.expect("PostgreSQL's server is not installed"));
        command.current_dir(self.folder.path("")).env("PGDATA", self.folder.path("data"));
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}
