use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::output::{self, say};
use crate::gateway::admin::doctor::{self, Finding};
use crate::store::config::{self, is_for_a_store};
use crate::store::db::{Database, Mode, schema};
use crate::store::mirror::Options;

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
    if is_for_a_store(config) {
        examine_store(config, &mut report).await;
    } else {
        doctor::examine(config, &mut report).await;
    }
    if json {
        output::json(&findings)?;
    }
    match findings.iter().find(|finding| !finding.ok) {
        Some(first) if first.step == "config" => super::usage("the first step that fails is config"),
        Some(first) => bail!("the first step that fails is {}, for {}", first.step, first.subject),
        None => Ok(()),
    }
}

async fn examine_store(path: &Path, report: &mut dyn FnMut(Finding)) -> Option<()> {
    let mut step = |step, outcome: Result<String>, advice| {
        let ok = outcome.is_ok();
        let detail = outcome.unwrap_or_else(|error| format!("{error:#}"));
        report(Finding {
            subject: path.display().to_string(),
            step,
            ok,
            detail,
            next_step: (!ok).then_some(advice),
        });
        ok.then_some(())
    };
    let config = match config::load(path) {
        Ok(config) => step("config", Ok("valid".into()), "").map(|()| config)?,
        Err(error) => {
            return step("config", Err(error.into()), "Mend what is named; `tollgate check` confirms it.");
        }
    };
    let has_mirror = config.mirror().is_some();
    let version = Database::new(config.database).run(Mode::Statement, schema::version).await;
    step(
        "database",
        version.map(|version| format!("format version {version}")),
        "Check `database`, its password and its CA.",
    )?;
    if !has_mirror {
        return Some(());
    }
    let outcome = super::sync::round(path, Options { dry_run: true, ..Options::default() }).await.and_then(
        |difference| {
            let difference = difference.unwrap_or_default();
            let why = difference.withheld_because.map(|why| format!(", since {why}")).unwrap_or_default();
            ensure!(difference.withheld == 0, "it withholds {} removals{why}", difference.withheld);
            ensure!(
                difference.bad_rows == 0,
                "bad rows: {}, such as {}",
                difference.bad_rows,
                difference.problems.first().map_or("one that the log names", |problem| problem)
            );
            Ok(format!(
                "records that are behind: {}",
                difference.added + difference.changed + difference.removed
            ))
        },
    );
    step(
        "mirror",
        outcome,
        "Check [mirror] and the vendor's rows; `tollgate store sync --dry-run` shows more.",
    )
}
