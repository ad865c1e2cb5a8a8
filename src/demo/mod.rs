//! `tollgate demo`: the real gateway between simulated agents and a stand-in cloud, all on loopback.

mod agents;
mod cloud;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use tracing::level_filters::LevelFilter;

use self::cloud::Cloud;
use crate::cli::init::{Init, write_all};
use crate::cli::{Stop, block_on, say};
use crate::config::listener::Address;
use crate::input::units::Period;
use crate::records::edit::edit;
use crate::records::issue::KeyOrder;
use crate::{gateway, log};

const AGENTS: [&str; 3] = ["press-1", "lathe-2", "oven-3"];

#[derive(clap::Args)]
pub struct Options {
    /// Stop by itself after this long, such as 30s [default: at Ctrl-C]
    #[arg(long, value_name = "LENGTH")]
    duration: Option<Period>,
}

pub fn run(options: &Options) -> Result<()> {
    let _log = log::start(LevelFilter::INFO);
    let folder = tempfile::Builder::new().prefix("tollgate-demo-").tempdir()?;
    block_on(async {
        let mut stop = Stop::listen()?;
        let length = options.duration.map_or(Duration::MAX, |duration| duration.0);
        tokio::select! {
            outcome = show(folder.path()) => outcome,
            () = stop.asked() => Ok(()),
            () = tokio::time::sleep(length) => Ok(()),
        }
    })
}

async fn show(folder: &Path) -> Result<()> {
    let cloud = Cloud::start()?;
    set_up(folder, &cloud.url)?;
    let key = |id, tenant, scope| create_key(folder, id, tenant, scope);
    let agent_keys = AGENTS.into_iter().map(|id| key(id, "acme", None)).collect::<Result<Vec<_>>>()?;
    let examples = [
        ("207: a good key; the cloud accepts the reading", key("visitor", "acme", None)?, 1),
        ("401: a key that nobody issued", "tg_not_a_real_key".into(), 1),
        ("402: the tenant's subscription is canceled", key("lapsed", "lapsed-co", None)?, 1),
        (
            "403: the key may read machines, but not post readings",
            key("reader", "acme", Some("read:machines"))?,
            1,
        ),
        (
            "429: this key is limited to one request a minute, so the second is refused",
            key("chatty", "acme", None)?,
            2,
        ),
    ];

    let running = gateway::start(&folder.join("tollgate.toml")).await?;
    let url = running.gateway.listeners.iter().map(|listener| listener.url()).collect::<String>();
    let ca_file = folder.join("certs/ca.pem");
    say(format!(
        "\nA factory in miniature: {} agents -> Tollgate at {url} -> a stand-in cloud at {}\n\
         Its files are in {}, until you press Ctrl-C.\n\nTry these in another terminal:",
        AGENTS.len(),
        cloud.url,
        folder.display()
    ))?;
    for (title, key, times) in examples {
        let targets = format!(" {url}/api/v1/ingest").repeat(times);
        let (ca, body) = (ca_file.display(), agents::batch("bench-1", 1, running.gateway.shared.clock.now()));
        say(format!(
            "\n# {title}\ncurl -si -w '\\n' --cacert '{ca}' -H 'X-API-Key: {key}' -H 'Content-Type: application/json' -d '{body}'{targets}"
        ))?;
    }
    say("")?;

    let agents = agents::start(&url, &ca_file, AGENTS.into_iter().zip(agent_keys))?;
    loop {
        tokio::time::sleep(Duration::from_secs(2)).await;
        say(format!("{}; {}", agents.summary(), cloud.summary()))?;
    }
}

fn set_up(folder: &Path, cloud: &str) -> Result<()> {
    let any_port = Address(([127, 0, 0, 1], 0).into());
    let upstream = cloud.parse().map_err(anyhow::Error::msg)?;
    let init = Init {
        dir: folder.into(),
        upstream,
        preset: "haltless".into(),
        hosts: Vec::new(),
        listen: any_port,
        admin: any_port,
    };
    let mut preset = init.preset()?;
    preset.0["limits"]["agent"]["overrides"]["chatty"] = toml_edit::value("1/min");
    write_all(folder, init.files(preset)?)?;
    edit(&folder.join("records.toml"), |records| {
        records.tenants = serde_json::from_value(serde_json::json!([
            { "id": "acme", "status": "active", "tier": "pro" },
            { "id": "lapsed-co", "status": "canceled" },
        ]))?;
        Ok(())
    })
}

fn create_key(folder: &Path, id: &str, tenant: &str, scope: Option<&str>) -> Result<String> {
    let order: KeyOrder = serde_json::from_value(
        serde_json::json!({ "id": id, "name": id, "scopes": scope.map(|scope| [scope]) }),
    )?;
    let issued = order.issue(tenant.parse().map_err(anyhow::Error::msg)?)?;
    edit(&folder.join("records.toml"), |records| {
        records.keys.push(issued.record);
        Ok(issued.secret.unwrap_or_default())
    })
}
