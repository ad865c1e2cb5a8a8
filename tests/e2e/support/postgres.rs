use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Signal, geteuid};

use super::{Folder, Process, free_port};

/// A PostgreSQL cluster of a test's own.
pub struct Postgres {
    process: Option<Process>,
    folder: Folder,
    pub port: u16,
}

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

impl Postgres {
    /// Its collation is Danish, where "aa" sorts after "z", so that nothing can rest on byte order by chance.
    pub fn start() -> Self {
        Self::made_by(
            "initdb",
            "--no-sync --locale C --locale-provider icu --icu-locale da -E UTF8 -A trust -U tollgate",
            free_port(),
        )
    }

    /// A standby that stays as this cluster is now.
    pub fn lagging_standby(&self, port: u16) -> Self {
        let flags = format!("-h 127.0.0.1 -p {} -U tollgate -R -N -c fast -D data", self.port);
        let standby = Self::made_by("pg_basebackup", &flags, port);
        standby.sql("SELECT pg_wal_replay_pause()");
        standby
    }

    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        let output = self.try_sql(statements);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).trim().into()
    }

    pub fn try_sql(&self, statements: &str) -> std::process::Output {
        self.program("psql").args([&self.url(), "-qAtc", statements]).output().unwrap()
    }

    fn made_by(program: &str, flags: &str, port: u16) -> Self {
        let mut cluster = Self { process: None, folder: Folder::new(), port };
        if geteuid().is_root() {
            std::os::unix::fs::chown(cluster.folder.path(""), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let made = cluster.program(program).args(flags.split(' ')).output().unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        cluster.up();
        cluster
    }

    pub fn require_password_of(&self, role: &str) {
        let others = self.folder.read("data/pg_hba.conf");
        self.folder.write("data/pg_hba.conf", format!("host all {role} all scram-sha-256\n{others}"));
        self.sql("SELECT pg_reload_conf()");
    }

    pub fn url(&self) -> String {
        format!("postgres://tollgate@127.0.0.1:{}/postgres", self.port)
    }

    pub fn up(&mut self) {
        let flags = format!("-h 127.0.0.1 -p {} -c unix_socket_directories= -c fsync=off", self.port);
        let process = Process::spawn(self.program("postgres").args(flags.split(' ')));
        self.process.insert(process).wait_for("ready to accept");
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
