use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;
use tokio::signal::unix::{SignalKind, signal};

use super::backup;
use super::new_files::{NewFile, certificates, is_under_etc, write_all};
use super::output::{quoted, say};
use super::presets::set;
use super::run::Stop;
use crate::base::files::{PRIVATE, PUBLIC};
use crate::base::{log, secret, systemd};
use crate::net::server::config::Address;
use crate::net::tls::site_ca::{self, KeyType};
use crate::store::clock::StoreClock;
use crate::store::db::{Database, Mode};
use crate::store::{self, upgrade};

#[derive(Subcommand)]
pub enum Store {
    /// Write store.toml, an operator token, a CA and a server certificate
    Init {
        /// The folder to write to
        dir: PathBuf,
        /// A name or IP address that gateways will dial (repeatable)
        #[arg(long = "host", value_name = "NAME", value_parser = site_ca::parse_host)]
        hosts: Vec<String>,
        /// The kind of key for the CA and the server certificate
        #[arg(long, value_name = "TYPE", default_value = "p256")]
        key_type: KeyType,
        /// Where gateways and commands connect
        #[arg(long, value_name = "ADDRESS", default_value = "0.0.0.0:7443")]
        listen: Address,
    },
    /// Serve until SIGTERM
    Run {
        /// Take the system clock as right, although it is earlier than the store has seen it
        #[arg(long)]
        accept_clock: bool,
    },
    /// Run one round of the mirror, and show the difference
    Sync(super::sync::Sync),
    /// Copy the database to a file, while the store runs or not
    Backup {
        file: PathBuf,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Check a backup, and put it in place of the database's contents
    Restore {
        file: PathBuf,
        /// Replace data without asking
        #[arg(long)]
        force: bool,
        /// Leave dead whatever was revoked, suspended or removed since the backup
        #[arg(long)]
        keep_revocations: bool,
    },
}

impl Store {
    pub async fn run(self, config: &Path) -> Result<()> {
        match self {
            Self::Init { dir, hosts, key_type, listen } => init(&dir, files(&dir, &hosts, key_type, listen)?),
            Self::Run { accept_clock } => {
                if accept_clock {
                    let database = Database::new(store::config::database(config)?);
                    database
                        .run(Mode::Write, |sql| upgrade::prepare(sql).and_then(|_| StoreClock::reset(sql)))
                        .await?;
                }
                serve(config).await
            }
            Self::Sync(sync) => sync.run(config).await,
            Self::Backup { file, force } => backup::back_up(config, file, force).await,
            Self::Restore { file, force, keep_revocations } => {
                backup::restore(config, &file, force, keep_revocations).await
            }
        }
    }
}

fn init(dir: &Path, files: Vec<NewFile>) -> Result<()> {
    let written = write_all(dir, files)?;
    let config = quoted(&dir.join("store.toml"));
    say(format!(
        "Wrote {written} in {}. Next:\n  tollgate store run -c {config}\n  tollgate tenants set acme --status active -c {config}",
        dir.display()
    ))
}

pub fn files(dir: &Path, hosts: &[String], key_type: KeyType, listen: Address) -> Result<Vec<NewFile>> {
    let mut config: toml_edit::DocumentMut = include_str!("../../config/store.toml").parse()?;
    set(&mut config["listeners"][0]["address"], listen.0.to_string());
    if is_under_etc(dir) {
        set(&mut config["database"], "sqlite:/var/lib/tollgate-store/store.db");
    }
    let mut files = certificates(hosts, key_type)?;
    files.push(("operator.token", secret::new_secret("tgo")? + "\n", PRIVATE));
    files.push(("store.toml", config.to_string(), PUBLIC));
    Ok(files)
}

async fn serve(config: &Path) -> Result<()> {
    let _log = log::start();
    let mut stop = Stop::listen()?;
    let mut hangup = signal(SignalKind::hangup())?;
    let running = store::start(config).await?;
    systemd::ready();
    loop {
        tokio::select! {
            () = stop.asked() => break,
            () = systemd::feed_watchdog(|_| true) => {}
            _ = hangup.recv() => tracing::warn!("the store does not reload: restart it to apply its config"),
        }
    }
    systemd::stopping();
    running.stop().await;
    Ok(())
}
