//! How commands talk to a running gateway: a line of JSON each way, over a socket in `state_dir`.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::task::{JoinSet, spawn_blocking};

use super::explain::{Question, explain};
use super::report::Status;
use crate::auth::records::issue::ShownKey;
use crate::base::backoff::Backoff;
use crate::base::name::Name;
use crate::base::secret::Digest;
use crate::base::settings::document::Invalid;
use crate::gateway::spool::commands;
use crate::gateway::state::Gateway;
use crate::gateway::state::snapshot::Snapshot;

#[derive(Serialize, Deserialize)]
pub enum Command {
    Reload,
    Status,
    Records,
    VerifiedKeys(VerifiedKeys),
    Explain(Question),
    Unlock(IpAddr),
    Spool(commands::SpoolCommand),
}

/// A job on the keys that the cloud has vouched for.
#[derive(Clone, Serialize, Deserialize)]
pub enum VerifiedKeys {
    List,
    SetBarred(Name, bool),
}

impl VerifiedKeys {
    pub fn run(&self, snapshot: &Snapshot) -> Result<Vec<ShownKey>> {
        let verifier = snapshot.verifier.as_ref();
        match self {
            Self::List => Ok(verifier.map(|verifier| verifier.keys()).unwrap_or_default()),
            Self::SetBarred(id, barred) => {
                Ok(vec![verifier.context("the gateway runs without `verify`")?.set_barred(id, *barred)?])
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
enum Reply {
    Done(Value),
    Invalid(String),
    Failed(String),
}

async fn execute(gateway: Arc<Gateway>, command: Command) -> Result<Value> {
    Ok(match command {
        Command::Reload => spawn_blocking(move || gateway.reload()).await??.into(),
        Command::Status => Status::read(gateway, serde_json::to_value).await??,
        Command::Records => {
            let tables = gateway.snapshot.load().records.tables();
            spawn_blocking(move || serde_json::to_value(tables.shown())).await??
        }
        Command::VerifiedKeys(job) => {
            let snapshot = gateway.snapshot.load_full();
            let keys = spawn_blocking(move || job.run(&snapshot)).await?;
            gateway.signals.verdicts_may_differ();
            serde_json::to_value(keys?)?
        }
        Command::Explain(question) => {
            let snapshot = gateway.snapshot.load_full();
            let identifier = gateway.identifier(&snapshot, question.address, gateway.clock.moment());
            serde_json::to_value(explain(&question, identifier).await?)?
        }
        Command::Unlock(address) => gateway.lockout.lift(address.to_canonical()).into(),
        Command::Spool(request) => gateway.spool.serve(request).await?,
    })
}

pub fn listen(gateway: &Arc<Gateway>, tasks: &mut JoinSet<()>) -> Result<()> {
    let state_dir = &gateway.fixed.state_dir;
    let bind = |path: &Path| {
        let _ = fs::remove_file(path);
        let listener = tokio::net::UnixListener::bind(path)?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
        Ok(listener)
    };
    match at_socket(state_dir, bind) {
        Ok(listener) => drop(tasks.spawn(accept(listener, gateway.clone()))),
        // A full or failing disk must not keep the gateway from serving.
        Err(error) => tracing::error!(
            "commands cannot reach this gateway: no socket in {}: {error}",
            state_dir.display()
        ),
    }
    if let Ok(locator) = locator(&gateway.config_file).and_then(|name| UnixListener::bind_addr(&name)) {
        locator.set_nonblocking(true)?;
        let locator = tokio::net::UnixListener::from_std(locator)?;
        let answer = format!("{}\n", state_dir.display());
        tasks.spawn(async move {
            loop {
                let _ = next_client(&locator).await.write_all(answer.as_bytes()).await;
            }
        });
    }
    Ok(())
}

async fn next_client(listener: &tokio::net::UnixListener) -> tokio::net::UnixStream {
    let mut backoff = Backoff::LOCAL;
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return stream,
            Err(_) => backoff.wait().await,
        }
    }
}

async fn accept(listener: tokio::net::UnixListener, gateway: Arc<Gateway>) {
    loop {
        let mut stream = tokio::io::BufReader::new(next_client(&listener).await);
        let gateway = gateway.clone();
        tokio::spawn(async move {
            let mut line = String::new();
            stream.read_line(&mut line).await?;
            let outcome = match serde_json::from_str(&line) {
                Ok(command) => execute(gateway, command).await,
                Err(_) => {
                    Err(anyhow!("the running gateway is another version and lacks this command; restart it"))
                }
            };
            let reply = match outcome {
                Ok(value) => Reply::Done(value),
                Err(error) if error.is::<Invalid>() => Reply::Invalid(error.to_string()),
                Err(error) => Reply::Failed(format!("{error:#}")),
            };
            stream.write_all(&serde_json::to_vec(&reply)?).await
        });
    }
}

/// Sends a command to the gateway that runs with this config. `None` means that there is none.
pub fn ask<T: DeserializeOwned>(config_file: &Path, command: &Command) -> Result<Option<T>> {
    let located = crate::gateway::config::locations(config_file).map(|locations| locations.state_dir);
    let connect = |state_dir: &Path| match at_socket(state_dir, |path| UnixStream::connect(path)) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => {
            Ok(None)
        }
        other => other
            .map(Some)
            .with_context(|| format!("cannot reach the gateway through {}; try sudo", state_dir.display())),
    };
    let mut stream = located.as_deref().map_or(Ok(None), connect)?;
    if stream.is_none()
        && let Ok(state_dir) = ask_locator(config_file)
    {
        stream = connect(&state_dir)?;
    }
    let Some(mut stream) = stream else { return Ok(located.map(|_| None)?) };
    stream.set_read_timeout(Some(Duration::from_secs(300)))?;
    writeln!(stream, "{}", serde_json::to_string(command)?)?;
    match serde_json::from_reader(BufReader::new(stream)).context("the gateway did not answer")? {
        Reply::Done(value) => Ok(Some(serde_json::from_value(value)?)),
        Reply::Invalid(message) => Err(Invalid(message).into()),
        Reply::Failed(message) => Err(anyhow!(message)),
    }
}

/// A socket's path may be only 107 bytes long, so a long one is reached through its open folder.
fn at_socket<T>(state_dir: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = state_dir.join("control.sock");
    if path.as_os_str().len() < 100 {
        return act(&path);
    }
    let folder = File::open(state_dir)?;
    act(Path::new(&format!("/proc/self/fd/{}/control.sock", folder.as_raw_fd())))
}

/// An abstract socket that tells where a config's gateway keeps its state, for when the file is
/// broken or names another `state_dir` by now. It takes no commands.
fn locator(config_file: &Path) -> io::Result<SocketAddr> {
    let name = Digest::of(fs::canonicalize(config_file)?.as_os_str().as_encoded_bytes());
    SocketAddr::from_abstract_name(format!("tollgate/{name}"))
}

fn ask_locator(config_file: &Path) -> io::Result<PathBuf> {
    let stream = UnixStream::connect_addr(&locator(config_file)?)?;
    stream.set_read_timeout(Some(Duration::from_secs(2)))?;
    let mut line = String::new();
    BufReader::new(io::Read::take(stream, 4096)).read_line(&mut line)?;
    Ok(line.trim_end_matches('\n').into())
}
