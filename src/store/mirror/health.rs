//! How the mirror is doing, as every replica can read it.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::difference::Difference;
use crate::base::clock::Time;
use crate::base::warning::{Code, Warning};
use crate::store::db::{Database, Mode, Sql, schema};

/// A single failed round, as during a failover, is no fault yet.
pub(super) const FAILURES_TO_FAULT: u32 = 3;
/// How late a round may be before the mirror counts as behind.
const SLACK: Duration = Duration::from_secs(30);
const STATE: &str = "mirror";

/// How the mirror is doing. It is kept in the database, so that every replica can tell.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Health {
    /// Why rounds keep failing.
    pub failure: Option<String>,
    pub withheld: u64,
    pub withheld_because: Option<String>,
    pub bad_rows: u64,
    /// The first few of those.
    pub problems: Vec<String>,
    /// When the present fault began.
    pub since: Option<Time>,
    /// After this, the vendor may have keys that the store lacks.
    pub current_until: Option<Time>,
}

pub enum Outcome<'a> {
    /// The next round should have ended within `next_within`.
    Worked {
        difference: &'a Difference,
        next_within: Duration,
    },
    Failed {
        error: &'a anyhow::Error,
        in_a_row: u32,
    },
}

impl Health {
    pub fn read(sql: &mut dyn Sql) -> Result<Self> {
        Ok(schema::read_state(sql, STATE)?.unwrap_or_default())
    }

    /// As boxes are told it, with nothing of any tenant's.
    pub fn fault(&self) -> Option<String> {
        match (&self.failure, self.withheld, &self.withheld_because) {
            (Some(_), ..) => Some("it cannot read the vendor's database".into()),
            (None, 0, _) => None,
            (None, count, Some(why)) => Some(format!("it withholds {count} removals, since {why}")),
            (None, count, None) => {
                Some(format!("it withholds {count} removals, since so many may be an accident"))
            }
        }
    }

    pub fn is_behind(&self, now: Time) -> bool {
        self.current_until.is_none_or(|end| end < now)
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

    /// Until the next round has ended.
    pub fn fall_behind(sql: &mut dyn Sql) -> Result<()> {
        let old = Self::read(sql)?;
        schema::write_state(sql, STATE, &Self { current_until: None, ..old })
    }

    /// Blocks. It writes only if something is new.
    pub fn record(database: &Database, outcome: Outcome<'_>, now: Time) -> Result<()> {
        let old = database.run_blocking(Mode::Statement, Self::read)?;
        let new = old.after(outcome, now);
        if new == old {
            return Ok(());
        }
        for problem in new.problems.iter().filter(|problem| !old.problems.contains(problem)) {
            tracing::warn!("the mirror cannot use a row: {problem}");
        }
        if let Some(warning) = new.warning().filter(|_| new.withheld > old.withheld) {
            tracing::error!("{warning}");
        }
        database.run_blocking(Mode::SideWrite, |sql| {
            schema::write_state(sql, STATE, &new).and_then(|()| sql.announce())
        })
    }

    fn after(&self, outcome: Outcome<'_>, now: Time) -> Self {
        let mut new = match outcome {
            Outcome::Worked { difference, next_within } => Self {
                withheld: difference.withheld,
                withheld_because: difference.withheld_because.clone(),
                bad_rows: difference.bad_rows,
                problems: difference.problems.clone(),
                // It is renewed only once half of the slack is used, so that most rounds write nothing.
                current_until: self
                    .current_until
                    .filter(|end| {
                        (now + next_within + SLACK / 2..=now + next_within + 2 * SLACK).contains(end)
                    })
                    .or(Some((now + next_within + SLACK).whole_secs())),
                ..Self::default()
            },
            Outcome::Failed { error, in_a_row } => {
                let failure =
                    (in_a_row >= FAILURES_TO_FAULT).then(|| format!("{error:#}")).or(self.failure.clone());
                Self { failure, current_until: None, ..self.clone() }
            }
        };
        let code = |health: &Self| health.warning().map(|warning| warning.code);
        let lasting_since = self.since.filter(|_| code(self) == code(&new));
        new.since = code(&new).map(|_| lasting_since.unwrap_or(now.whole_secs()));
        new
    }
}
