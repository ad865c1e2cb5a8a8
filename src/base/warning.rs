//! Faults and notices: what is wrong, since when, what follows from it, and what to do next.

use std::collections::HashMap;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::clock::{Moment, Time};

/// A clock that is set by more than this moves the start times with it.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(2);

/// Alerts match on these, so none is ever renamed. The faults come first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    NotReady,
    LinkDown,
    CloudRefusesAll,
    StoreUnusable,
    BadRecords,
    RecordsDiffer,
    IssuerUnusable,
    MirrorFault,
    MirrorFailing,
    MirrorWithholds,
    VerifyUnusable,
    VerifyNotSaved,
    SpoolUnusable,
    SpoolFull,
    RequestsDropped,
    QueuePaused,
    QueueBackedOff,
    MoreQueuesHeld,
    DeadLetters,
    StrandedRequests,
    FileSetAside,
    RecordsNotSaved,
    ClockNotSaved,
    ChangeNotApplied,
    CertificateExpiring,
    CertificateExpired,
    ClockWrong,
    CentralLimitsUnusable,

    GzipRefused,
    LockedOut,
    KeysLeftBehind,
    KeyEndsSoon,
    GraceEndsSoon,
    HandshakesFailing,
    AgentRefused,
    AgentCannotConnect,
    MoreAgentsInTrouble,
    AgentsSilent,
    ReloadNeeded,
    RestartNeeded,
    DryRunExceeded,
    SettingWithoutEffect,
    TokensMayExpireQueued,
    LimitReplaced,
    UnmatchedOverrides,
    UnknownTenant,
    UnknownStatus,
    JoinedScopes,
    UnusedScope,
    ExpiredKeys,
    RoleWithoutUser,
    WindowsPath,
    DecimalComma,
    /// From a gateway of another release.
    #[default]
    #[serde(other)]
    Unknown,
}

impl Code {
    const FIRST_NOTICE: Self = Self::GzipRefused;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Warning {
    #[serde(default)]
    pub code: Code,
    /// The upstream, queue, file or the like that it is about, where there can be several.
    #[serde(default)]
    pub about: Option<String>,
    /// Absent until something that runs has seen it.
    #[serde(default)]
    pub since: Option<Time>,
    /// Each of these is a whole sentence.
    pub state: String,
    pub consequence: String,
    pub next_step: String,
    /// False for what is worth a look, but no fault of the gateway's.
    #[serde(default)]
    pub is_fault: bool,
}

/// What stays the same for as long as a warning lasts, whatever its text says.
pub type WarningKey = (Code, Option<String>);

impl Warning {
    pub fn new(code: Code, state: String, consequence: &str, next_step: &str) -> Self {
        Self {
            code,
            about: None,
            since: None,
            state,
            consequence: consequence.into(),
            next_step: next_step.into(),
            is_fault: code < Code::FIRST_NOTICE,
        }
    }

    pub fn about(self, what: impl ToString) -> Self {
        Self { about: Some(what.to_string()), ..self }
    }

    pub fn key(&self) -> WarningKey {
        (self.code, self.about.clone())
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.state, self.consequence, self.next_step)
    }
}

/// When each warning that still lasts was first seen.
#[derive(Default)]
pub struct Onsets(HashMap<WarningKey, Moment>);

impl Onsets {
    /// `warnings` are all that there are now.
    pub fn stamp(&mut self, warnings: &mut [Warning], now: Moment) {
        let before = std::mem::take(&mut self.0);
        for warning in warnings {
            let mut onset = before.get(&warning.key()).copied().unwrap_or(now);
            let by_todays_clock = now.time.earlier_by(now.uptime.saturating_sub(onset.uptime));
            if by_todays_clock.since(onset.time).max(onset.time.since(by_todays_clock)) > CLOCK_TOLERANCE {
                onset.time = by_todays_clock;
            }
            warning.since = Some(onset.time.whole_secs());
            self.0.insert(warning.key(), onset);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_start_time_outlasts_new_wording_follows_the_clock_and_ends_with_its_warning() {
        let mut onsets = Onsets::default();
        let mut since = |state: Option<&str>, time: i64, uptime| {
            let mut warnings =
                Vec::from_iter(state.map(|state| Warning::new(Code::DeadLetters, state.into(), "", "")));
            let now = Moment { time: Time::from_millis(time * 1000), uptime: Duration::from_secs(uptime) };
            onsets.stamp(&mut warnings, now);
            warnings.first().map(|warning| warning.since.unwrap().secs())
        };
        assert_eq!(since(Some("one"), 100, 10), Some(100));
        assert_eq!(since(Some("two"), 151, 60), Some(100));
        assert_eq!(since(Some("two"), 5000, 70), Some(4940));
        assert_eq!(since(None, 5010, 80), None);
        assert_eq!(since(Some("two"), 5020, 90), Some(5020));
    }

    #[test]
    fn the_manual_lists_every_code() {
        let manual = include_str!("../../docs/monitoring.md");
        let source = include_str!("warning.rs").split_once("pub enum Code {").unwrap().1;
        let names =
            source.split_once("///").unwrap().0.split(',').map(str::trim).filter(|name| !name.is_empty());
        for name in names {
            let word = |c: char| if c.is_uppercase() { format!("_{}", c.to_lowercase()) } else { c.into() };
            let code: String = name.chars().map(word).collect();
            assert!(manual.contains(&format!("`{}`", &code[1..])), "{code}");
        }
    }
}
