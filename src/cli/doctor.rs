use std::path::Path;

use anyhow::{Result, bail};

use super::output::{self, say};
use crate::gateway::admin::doctor::{self, Finding};

pub async fn run(config: &Path, json: bool) -> Result<()> {
    let mut findings: Vec<Finding> = Vec::new();
    let mut report = |finding: Finding| {
        if !json {
            if findings.last().is_none_or(|last| last.subject != finding.subject) {
                let _ = say(&finding.subject);
            }
            let next_step =
                finding.next_step.map(|advice| format!("\n{:20}{advice}", "")).unwrap_or_default();
            let _ = say(format!(
                "  {}  {:12}{}{next_step}",
                if finding.ok { "ok  " } else { "FAIL" },
                finding.step,
                finding.detail
            ));
        }
        findings.push(finding);
    };
    doctor::examine(config, &mut report).await;
    if json {
        output::json(&findings)?;
    }
    match findings.iter().find(|finding| !finding.ok) {
        Some(first) if first.step == "config" => super::usage("the first step that fails is config"),
        Some(first) => bail!("the first step that fails is {}, for {}", first.step, first.subject),
        None => Ok(()),
    }
}
