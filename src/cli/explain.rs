use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use clap::Args;

use super::output::{self, harmless, note, say};
use super::secret_input::read_optional_secret;
use crate::auth::identity::logouts::Logouts;
use crate::auth::policy::lockout::Lockout;
use crate::base::clock::Clock;
use crate::gateway::admin::control::{self, Command};
use crate::gateway::admin::explain::{Explanation, Question, explain};
use crate::gateway::replica;
use crate::gateway::state::identify::Identifier;
use crate::gateway::state::snapshot::Snapshot;

#[derive(Args)]
pub struct Explain {
    method: http::Method,
    /// With any query, such as /api/v1/ingest
    path: http::Uri,
    /// The address that the request comes from
    #[arg(long, default_value = "127.0.0.1")]
    address: IpAddr,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub async fn run(self, config: &Path) -> Result<()> {
        let credential = read_optional_secret("key or token")?
            .map(|text| text.strip_prefix("Bearer ").map_or(text.clone(), Into::into));
        let command = Command::Explain(Question {
            method: self.method.to_string(),
            target: self.path.to_string(),
            credential,
            address: self.address,
        });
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

async fn from_files(config_file: &Path, question: &Question) -> Result<Explanation> {
    note("The gateway is not running, so this goes by its files alone.");
    let clock = Arc::<Clock>::default();
    let snapshot = &Snapshot::load(config_file, &clock)?;
    let state_dir = &snapshot.config.state_dir;
    replica::restore_clock(state_dir, &clock)?;
    snapshot.records.read_copy(state_dir)?;
    snapshot.restore(state_dir)?;
    let identifier = Identifier {
        snapshot,
        logouts: &Logouts::open(state_dir)?,
        lockout: &Lockout::default(),
        clock: &clock,
        address: question.address,
        now: clock.moment(),
    };
    explain(question, identifier).await
}
