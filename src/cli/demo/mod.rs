//! `tollgate demo`: the real gateway and store, between simulated agents and a stand-in cloud, all on loopback.

mod agents;
mod cloud;
mod link;

use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;

use self::agents::AGENTS;
use self::cloud::Cloud;
use self::link::Link;
use super::init::Init;
use super::new_files::write_all;
use super::registry::Registry;
use super::store_flags::StoreFlags;
use super::{Stop, or_dash, say};
use crate::auth::records::tenant_change::TenantChange;
use crate::base::settings::units::Period;
use crate::base::{files, log};
use crate::net::tls::site_ca::KeyType;
use crate::{gateway, store};

const ANY_PORT: &str = "127.0.0.1:0";

#[derive(clap::Args)]
pub struct Options {
    /// Stop by itself after this long, such as 30s [default: at Ctrl-C]
    #[arg(long, value_name = "LENGTH")]
    duration: Option<Period>,
}

pub async fn run(options: &Options) -> Result<()> {
    let _log = log::start();
    let folder = tempfile::Builder::new().prefix("tollgate-demo-").tempdir()?;
    let mut stop = Stop::listen()?;
    tokio::select! {
        outcome = show(folder.path()) => outcome,
        () = stop.asked() => Ok(()),
        () = tokio::time::sleep(options.duration.map_or(Duration::MAX, |duration| duration.0)) => Ok(()),
    }
}

async fn show(folder: &Path) -> Result<()> {
    let cloud = Cloud::start()?;
    let link = Link::to(cloud.address).await?;
    let (store, flags) = start_store(&folder.join("store")).await?;
    let store_flags = format!(
        "--store {0} --token-file '{1}/operator.token' --ca-file '{1}/certs/ca.pem'",
        or_dash(flags.store.as_ref()),
        folder.join("store").display()
    );
    let registry = Registry::Store(flags.client()?.context("the demo has no store")?);
    for (id, status) in [("acme", "active"), ("lapsed-co", "canceled")] {
        registry
            .set_tenant(parse(id)?, TenantChange { status: Some(parse(status)?), ..TenantChange::default() })
            .await?;
    }
    let key = async |id: &str, tenant: &str, scope: Option<&str>| {
        let new_key =
            json!({ "id": id, "name": id, "tenant_id": tenant, "scopes": scope.map(|scope| [scope]) });
        anyhow::Ok(
            super::keys::create(&registry, serde_json::from_value(new_key)?).await?.key.unwrap_or_default(),
        )
    };
    let mut agent_keys = Vec::new();
    for id in AGENTS {
        agent_keys.push(key(id, "acme", None).await?);
    }
    let examples = [
        ("207: a good key; the cloud accepts the reading", key("visitor", "acme", None).await?, 1),
        ("401: a key that nobody issued", "tg_not_a_real_key".into(), 1),
        ("402: the tenant's subscription is canceled", key("lapsed", "lapsed-co", None).await?, 1),
        (
            "403: the key may read machines, but not post readings",
            key("reader", "acme", Some("read:machines")).await?,
            1,
        ),
        (
            "429: this key is limited to one request a minute, so the second is refused",
            key("chatty", "acme", None).await?,
            2,
        ),
    ];

    let running = start_box(folder, "line-1", &link.url, &flags).await?;
    let other_cloud = Cloud::start()?;
    let _line_2 = start_other_box(
        folder,
        "line-2",
        &format!("http://{}", other_cloud.address),
        &flags,
        key("kiln-4", "acme", None).await?,
    )
    .await?;
    let cut_link = Link::to(other_cloud.address).await?;
    cut_link.toggle();
    let _line_3 =
        start_other_box(folder, "line-3", &cut_link.url, &flags, key("mill-5", "acme", None).await?).await?;
    let url = running.gateway.listeners.iter().map(|listener| listener.url()).collect::<String>();
    let page = running.admin.iter().map(|(listener, _)| listener.url()).collect::<String>();
    let console = store.listeners.last().map(|listener| listener.url()).unwrap_or_default();
    let token = files::read_secret(&folder.join("store/operator.token"))?;
    let ca_file = folder.join("certs/ca.pem");
    say(format!(
        "\nA factory in miniature: {} agents -> Tollgate at {url} -> a stand-in cloud at {}\n\
         Its files are in {}, until you press Ctrl-C.\nThe status page is at {page}\n\
         Two more boxes run beside it, and line-3 has lost its link. The console for all three is at {console}\n\
         Sign in there with {token}\n\nTry these in another terminal:",
        AGENTS.len(),
        link.url,
        folder.display()
    ))?;
    for (title, key, times) in examples {
        let targets = format!(" {url}/api/v1/ingest").repeat(times);
        let ca = ca_file.display();
        let body = agents::batch("bench-1", 1, running.gateway.clock.now());
        say(format!(
            "\n# {title}\ncurl -si -w '\\n' --cacert '{ca}' -H 'X-API-Key: {key}' -H 'Content-Type: application/json' -d '{body}'{targets}"
        ))?;
    }
    let program = std::env::current_exe()?.display().to_string();
    say(format!(
        "\n# Revoke the good key in the store, then try the first line again\n'{program}' keys revoke visitor {store_flags}\n"
    ))?;

    let agents = agents::start(&url, &ca_file, AGENTS.into_iter().zip(agent_keys))?;
    say(
        "Press Enter to cut the link to the cloud, and again to restore it. Left alone, it is cut once, from 30 s to 40 s.\n",
    )?;
    let mut presses = enter_presses();
    let mut reports = tokio::time::interval(Duration::from_secs(2));
    let mut is_left_alone = true;
    reports.tick().await;
    for round in 1.. {
        let pressed = tokio::select! {
            Some(()) = presses.recv() => true,
            _ = reports.tick() => false,
        };
        is_left_alone &= !pressed;
        if pressed || is_left_alone && [15, 20].contains(&round) {
            link.toggle();
            say(if link.is_up() {
                "--- The link is back: the backlog drains. ---"
            } else {
                "--- The link is cut: readings queue on the box's disk. ---"
            })?;
        }
        say(format!(
            "{}; {}; requests in the backlog: {}",
            agents.summary(),
            cloud.summary(),
            running.gateway.spool.stats().queued
        ))?;
    }
    Ok(())
}

fn enter_presses() -> tokio::sync::mpsc::UnboundedReceiver<()> {
    let (press, presses) = tokio::sync::mpsc::unbounded_channel();
    // A job in the background is stopped if it reads from its terminal.
    let is_in_background =
        rustix::termios::tcgetpgrp(std::io::stdin()).is_ok_and(|group| group != rustix::process::getpgrp());
    if !is_in_background {
        std::thread::spawn(move || {
            std::io::stdin().lines().map_while(Result::ok).try_for_each(|_| press.send(()))
        });
    }
    presses
}

async fn start_store(folder: &Path) -> Result<(store::Running, StoreFlags)> {
    write_all(folder, super::store::files(folder, &[], KeyType::P256, parse(ANY_PORT)?)?)?;
    // For the console, so that a browser need not be taught the demo's CA.
    let config = folder.join("store.toml");
    std::fs::write(
        &config,
        files::read_text(&config)? + "\n[[listeners]]\naddress = \"127.0.0.1:0\"\nplaintext = true\n",
    )?;
    let running = store::start(&config).await?;
    let url = parse(&running.listeners.first().map(|listener| listener.url()).unwrap_or_default())?;
    let flags = StoreFlags {
        store: Some(url),
        token_file: Some(folder.join("operator.token")),
        ca_file: Some(folder.join("certs/ca.pem")),
    };
    Ok((running, flags))
}

async fn start_other_box(
    folder: &Path,
    name: &'static str,
    cloud: &str,
    store: &StoreFlags,
    key: String,
) -> Result<(gateway::Running, agents::Agents)> {
    let folder = folder.join(name);
    let running = start_box(&folder, name, cloud, store).await?;
    let url = running.gateway.listeners.iter().map(|listener| listener.url()).collect::<String>();
    Ok((running, agents::start(&url, &folder.join("certs/ca.pem"), [(name, key)].into_iter())?))
}

async fn start_box(folder: &Path, name: &str, cloud: &str, store: &StoreFlags) -> Result<gateway::Running> {
    let init = Init {
        dir: folder.into(),
        upstream: parse(cloud)?,
        preset: None,
        verify: false,
        key_type: Default::default(),
        hosts: Vec::new(),
        listen: parse(ANY_PORT)?,
        admin: parse(ANY_PORT)?,
        tenants: vec![parse("acme")?, parse("lapsed-co")?],
        name: Some(parse(name)?),
        join: false,
        store: store.clone(),
    };
    let mut preset = init.preset()?;
    preset.0["limits"]["agent"]["overrides"]["chatty"] = toml_edit::value("1/min");
    preset.0["spool"]["drain_rate"] = toml_edit::value("5/s");
    init.write(preset).await?;
    let running = gateway::start(&folder.join("tollgate.toml")).await?;
    let mut changes = running.gateway.signals.verdicts.subscribe();
    while running.gateway.readiness().is_err() {
        changes.changed().await?;
    }
    Ok(running)
}

fn parse<T: FromStr<Err = String>>(text: &str) -> Result<T> {
    text.parse().map_err(anyhow::Error::msg)
}
