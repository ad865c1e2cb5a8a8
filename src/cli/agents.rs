use std::path::Path;

use anyhow::Result;

use super::output::{self, or_dash};
use crate::base::clock::Time;
use crate::base::settings::units::roughly;

pub fn run(config: &Path, json: bool) -> Result<()> {
    let status = super::status::ask(config)?;
    if json {
        return output::json(&status.agents);
    }
    let ago =
        |time: Option<Time>| or_dash(time.map(|time| format!("{} ago", roughly(status.now.since(time)))));
    let rows = status.agents.iter().map(|agent| {
        let why = [&agent.cause, &agent.cure].into_iter().flatten().cloned().collect::<Vec<_>>().join(" ");
        [
            agent.id.to_string(),
            or_dash(agent.name.as_ref()),
            agent.state.name().into(),
            or_dash(agent.address),
            ago(agent.last_reading),
            ago(agent.last_heartbeat),
            why,
        ]
    });
    output::table(["ID", "NAME", "STATE", "ADDRESS", "LAST READING", "LAST HEARTBEAT", "WHY"], rows)
}
