//! How the mirror is doing, as every replica can read it.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::plan::Difference;
use crate::base::clock::Time;
use crate::base::warning::{Code, Warning};
use crate::store::db::{Database, Mode, Sql, schema};

/// How the mirror is doing. It is kept in the database, so that every replica can tell.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Health {
    /// Why rounds keep failing.
    pub failure: Option<String>,
    pub withheld: u64,
    pub bad_rows: u64,
    /// The first few of those.
    pub problems: Vec<String>,
    /// When the present fault began.
    #[serde(default)]
    pub since: Option<Time>,
}

impl Health {
    pub fn read(sql: &mut dyn Sql) -> Result<Self> {
        Ok(schema::read_state(sql, "mirror")?.unwrap_or_default())
    }

    /// As boxes are told it, with nothing of any tenant's.
    pub fn fault(&self) -> Option<String> {
        match (&self.failure, self.withheld) {
            (Some(_), _) => Some("it cannot read the vendor's database".into()),
            (None, 0) => None,
            (None, count) => Some(format!("it withholds {count} removals, since so many may be an accident")),
        }
    }

    pub fn warning(&self) -> Option<Warning> {
        let state = format!("The mirror has a fault: {}.", self.failure.clone().or_else(|| self.fault())?);
        let (code, next_step) = match self.failure {
            Some(_) => (Code::MirrorFailing, "Run `tollgate store sync --dry-run`."),
            None => (Code::MirrorWithholds, "If the removals are meant, run `tollgate store sync --force`."),
        };
        let consequence = "Changes to keys and subscriptions in the vendor's system may not arrive.";
        Some(Warning { since: self.since, ..Warning::new(code, state, consequence, next_step) })
    }

    /// Writes only if something is new.
    pub async fn record(
        database: &Arc<Database>,
        outcome: Result<&Difference, &anyhow::Error>,
    ) -> Result<()> {
        let old = database.run(Mode::Statement, Self::read).await?;
        let mut new = match outcome {
            Ok(Difference { withheld, bad_rows, problems, .. }) => Self {
                failure: None,
                withheld: *withheld,
                bad_rows: *bad_rows,
                problems: problems.clone(),
                since: None,
            },
            Err(error) => Self { failure: Some(format!("{error:#}")), ..old.clone() },
        };
        let code = |health: &Self| health.warning().map(|warning| warning.code);
        let lasting_since = old.since.filter(|_| code(&old) == code(&new));
        new.since = code(&new).map(|_| lasting_since.unwrap_or_else(|| Time::system().whole_secs()));
        if new == old {
            return Ok(());
        }
        for problem in new.problems.iter().filter(|problem| !old.problems.contains(problem)) {
            tracing::warn!("the mirror cannot use a row: {problem}");
        }
        if new.withheld > old.withheld {
            tracing::error!(
                "the mirror withholds {} removals; if they are meant, run `tollgate store sync --force`",
                new.withheld
            );
        }
        database
            .run(Mode::SideWrite, move |sql| {
                schema::write_state(sql, "mirror", &new).and_then(|()| sql.announce())
            })
            .await
    }
}
