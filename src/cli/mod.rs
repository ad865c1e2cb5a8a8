//! The command line: one file a command, each of which parses, calls and prints.

mod certs;
mod check;
pub mod init;
mod keys;
mod output;
mod reload;
mod run;
mod tenants;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

pub use self::output::say;
pub use self::run::{Stop, block_on};
use crate::input::document::Invalid;
use crate::{config, demo};

/// An API-key gateway and reverse proxy for factory gateway boxes
#[derive(Parser)]
#[command(name = "tollgate", version)]
struct Cli {
    /// The config file
    #[arg(short, long, global = true, value_name = "FILE", default_value = "/etc/tollgate/tollgate.toml")]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole site on loopback, and print curl lines to try
    Demo(demo::Options),
    /// Write a config, a records file, a site CA and a server certificate
    Init(init::Init),
    /// Serve until SIGTERM; SIGHUP reloads
    Run,
    /// Validate the config and every file that it names
    Check,
    /// Make the running gateway apply its config again, and report the outcome
    Reload,
    /// Manage API keys
    Keys(keys::Keys),
    /// Manage tenants and their subscriptions
    Tenants(tenants::Tenants),
    /// Manage the server certificate
    #[command(subcommand)]
    Certs(certs::Certs),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    let outcome = match command {
        Command::Demo(options) => demo::run(&options),
        Command::Init(init) => init.run(),
        Command::Run => run::run(&config),
        Command::Check => check::run(&config),
        Command::Reload => reload::run(&config),
        Command::Keys(keys) => keys.run(&config),
        Command::Tenants(tenants) => tenants.run(&config),
        Command::Certs(certs) => certs.run(&config),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if output::is_closed(&error) => ExitCode::FAILURE,
        Err(error) => {
            output::note(format!("tollgate: {error:#}"));
            ExitCode::from(if error.is::<Invalid>() { 2 } else { 1 })
        }
    }
}

fn usage<T>(message: impl Into<String>) -> Result<T> {
    Err(Invalid(message.into()).into())
}

fn records_file(config: &Path) -> Result<PathBuf> {
    match config::locations(config)?.records_file {
        Some(path) => Ok(path),
        None => usage(format!("{} names no records file under [auth_store]", config.display())),
    }
}
