//! The command line: one file a command, each of which parses, calls and prints.

mod agents;
mod audit;
mod backup;
mod certs;
mod check;
mod config_path;
mod demo;
mod doctor;
mod explain;
mod export;
mod gateways;
mod generate;
mod import;
mod init;
pub mod invite_code;
mod keys;
mod limits;
mod new_files;
mod output;
pub mod presets;
mod registry;
mod reload;
mod run;
mod secret_input;
mod spool;
mod status;
mod store;
pub mod store_client;
mod store_flags;
mod sync;
mod tenants;
mod tokens;
mod when;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use self::config_path::ConfigPath;
pub use self::output::{or_dash, say};
pub use self::run::Stop;
use crate::base::settings::document::Invalid;

/// An API-key gateway and reverse proxy for factory gateway boxes
#[derive(Parser)]
#[command(name = "tollgate", version)]
struct Cli {
    /// The config file, or its folder [default: $TOLLGATE_CONFIG, /etc/tollgate/tollgate.toml, or /etc/tollgate/store/store.toml]
    #[arg(short, long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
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
    /// Show the running gateway's health, and what to do about each fault
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Walk DNS, proxy, TCP, TLS, tokens, clock, disk and permissions, and name the step that fails
    Doctor {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show, check by check, why the credential on standard input is or is not let in
    Explain(explain::Explain),
    /// List the running gateway's agents, those in trouble first
    Agents {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Lift an address's lockout
    Unlock { address: std::net::IpAddr },
    /// Manage API keys
    Keys(keys::Keys),
    /// Manage tenants and their subscriptions
    Tenants(tenants::Tenants),
    /// Revoke users' tokens
    Tokens(tokens::Tokens),
    /// Enrol boxes in a store, and see how they are doing
    Gateways(gateways::Gateways),
    /// Set rate limits for many boxes at once
    Limits(limits::Limits),
    /// Show who changed what in the store
    Audit(audit::Audit),
    /// Set up, run and back up the central store
    #[command(subcommand)]
    Store(store::Store),
    /// Look into the queue and its dead letters
    Spool(spool::Spool),
    /// Manage the server certificate
    #[command(subcommand)]
    Certs(certs::Certs),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Print the config's JSON Schema
    Schema {
        /// For the store's config
        #[arg(long)]
        store: bool,
    },
    /// Write the man pages
    #[command(hide = true)]
    Manual { dir: PathBuf },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    crate::net::server::inherited::collect();
    match block_on(dispatch(Cli::parse())) {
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

async fn dispatch(Cli { config, command }: Cli) -> Result<()> {
    let path = ConfigPath::new(config);
    let config = path.of_gateway();
    match command {
        Command::Demo(options) => demo::run(&options).await,
        Command::Init(init) => init.run().await,
        Command::Run => run::run(&config).await,
        Command::Check => check::run(&path.of_either()),
        Command::Reload => reload::run(&config),
        Command::Keys(keys) => keys.run(&path).await,
        Command::Tenants(tenants) => tenants.run(&path).await,
        Command::Tokens(tokens) => tokens.run(&path).await,
        Command::Gateways(gateways) => gateways.run(&path).await,
        Command::Agents { json } => agents::run(&config, json),
        Command::Limits(limits) => limits.run(&path).await,
        Command::Audit(audit) => audit.run(&path).await,
        Command::Store(store) => store.run(&path.of_store()).await,
        Command::Spool(spool) => spool.run(&config),
        Command::Status { json } => status::run(&path, json).await,
        Command::Doctor { json } => doctor::run(&path.of_either(), json).await,
        Command::Explain(explain) => explain.run(&config).await,
        Command::Unlock { address } => status::unlock(&config, address),
        Command::Completions { shell } => generate::completions(shell),
        Command::Schema { store } => generate::schema(store),
        Command::Manual { dir } => generate::manual(&dir),
        Command::Certs(certs) => certs.run(&path.of_either()),
    }
}

fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    crate::base::heap::keep_one_arena_per_core();
    let runtime = crate::base::runtime::single_threaded(32)?;
    let outcome = runtime.block_on(work);
    // A DNS lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome
}
