use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use clap::Args;

use super::output::{self, harmless, note, say};
use super::secret_input::read_optional_secret;
use crate::auth::identity::logouts::Logouts;
use crate::auth::policy::lockout::Lockout;
use crate::base::clock::Clock;
use crate::gateway::admin::control::{self, Command};
use crate::gateway::admin::explain::{Explanation, Question, explain};
use crate::gateway::admin::report::Status;
use crate::gateway::state::identify::Identifier;
use crate::gateway::state::snapshot::Snapshot;
use crate::gateway::{config, replica};

#[derive(Args)]
pub struct Explain {
    /// With --id, the method and path default to those of a route for readings
    #[arg(required_unless_present = "id", requires = "path")]
    method: Option<http::Method>,
    /// With any query, such as /api/v1/ingest
    path: Option<http::Uri>,
    /// A key's id, so that the key itself is not needed
    #[arg(long)]
    id: Option<String>,
    /// The address that the request comes from [default: where --id was last seen, or 127.0.0.1]
    #[arg(long)]
    address: Option<IpAddr>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub async fn run(self, config: &Path) -> Result<()> {
        let credential = if self.id.is_some() { None } else { read_optional_secret("key or token")? };
        let credential = credential.map(|text| text.strip_prefix("Bearer ").map_or(text.clone(), Into::into));
        let (method, target) = match self.method.zip(self.path) {
            Some((method, path)) => (method.to_string(), path.to_string()),
            None => route_for_readings(config)?,
        };
        let address = self
            .address
            .or_else(|| last_address(config, self.id.as_ref()?))
            .unwrap_or(Ipv4Addr::LOCALHOST.into());
        let command = Command::Explain(Question { method, target, credential, id: self.id, address });
        let explanation = match (control::ask(config, &command)?, &command) {
            (None, Command::Explain(question)) => from_files(config, question).await?,
            (answer, _) => answer.unwrap_or_default(),
        };
        if self.json {
            output::json(&explanation)?;
        } else {
            explanation.passed.iter().try_for_each(|(check, found)| {
                say(format!("ok    {check:14}{}", harmless(found)).trim_end())
            })?;
            explanation.notes.iter().try_for_each(|text| say(format!("note  {}", harmless(text))))?;
            say(explanation.refusal.as_ref().map_or("Allowed.".into(), |refused| {
                format!("FAIL  {:14}{}", refused.check, refused.detail)
            }))?;
        }
        match explanation.refusal {
            Some(refused) => bail!("refused with {} {}", refused.status, refused.code),
            None => Ok(()),
        }
    }
}

/// A route that takes keys: one that spools, or else one that takes POST.
fn route_for_readings(config: &Path) -> Result<(String, String)> {
    let config = config::load(config, Arc::default())?;
    let routes = config.routes.iter().filter(|route| route.access.keys().is_some());
    let takes_post = |methods: &[http::Method]| methods.is_empty() || methods.contains(&http::Method::POST);
    let route = routes
        .min_by_key(|route| (!route.spools, !takes_post(&route.methods)))
        .context("no route takes keys; name a method and a path")?;
    let method = if takes_post(&route.methods) { "POST" } else { route.methods[0].as_str() };
    let segments =
        route.pattern.text.split('/').map(|segment| if segment.starts_with('{') { "any" } else { segment });
    Ok((method.into(), segments.collect::<Vec<_>>().join("/")))
}

fn last_address(config: &Path, id: &str) -> Option<IpAddr> {
    let status: Status = control::ask(config, &Command::Status).ok()??;
    status.agents.iter().find(|agent| *agent.id == *id)?.address
}

async fn from_files(config_file: &Path, question: &Question) -> Result<Explanation> {
    note("The gateway is not running, so this goes by its files alone.");
    let clock = Arc::<Clock>::default();
    let mut snapshot = Snapshot::load(config_file, &clock)?;
    let state_dir = &snapshot.config.state_dir.clone();
    replica::restore_clock(state_dir, &clock)?;
    snapshot.records.read_copy(state_dir)?;
    snapshot.restore(state_dir)?;
    snapshot.configure_limits();
    let identifier = Identifier {
        snapshot: &snapshot,
        logouts: &Logouts::open(state_dir)?,
        lockout: &Lockout::default(),
        clock: &clock,
        address: question.address,
        now: clock.moment(),
    };
    explain(question, identifier).await
}
