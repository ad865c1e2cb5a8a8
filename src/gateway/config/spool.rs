//! `[spool]`.

use std::num::{NonZeroU32, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::auth::policy::bucket::Allowance;
use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::{Period, Rate, Size};

#[derive(Clone, Debug)]
pub struct SpoolConfig {
    pub max_size: Size,
    pub share: Size,
    pub after: Duration,
    pub status: StatusCode,
    /// The cloud's answers that count as "unreachable".
    pub queue_statuses: Vec<u16>,
    pub drain_rate: Option<Allowance>,
    pub parallel: NonZeroUsize,
    pub ordered: bool,
    pub key_file: PathBuf,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Raw {
    /// How much may be queued, dead letters included.
    max_size: Option<Size>,
    /// How much of that one credential can fill; half by default.
    max_size_per_credential: Option<Size>,
    /// With no answer by then, the request is written to disk and acknowledged.
    after: Option<Period>,
    /// What a queued request is answered with.
    status: Option<u16>,
    /// Answers that count as "unreachable", besides 502, 503 and 504.
    queue_statuses: Vec<u16>,
    /// Caps how fast the backlog is sent.
    drain_rate: Option<Rate>,
    /// How many queued requests are sent at once.
    parallel: Option<NonZeroUsize>,
    /// Keeps each credential's requests in order.
    ordered: bool,
    /// What queued requests are encrypted under; made if it is absent.
    key_file: Option<PathBuf>,
}

impl Raw {
    pub(super) fn build(&self, loader: &mut Loader<'_>, state_dir: &Path) -> SpoolConfig {
        let place = KeyPath::of("spool");
        let max_size = self.max_size.unwrap_or(Size::mib(1024));
        let status = StatusCode::from_u16(self.status.unwrap_or(202)).unwrap_or(StatusCode::CONTINUE);
        let share = self.max_size_per_credential.unwrap_or(Size(max_size.0 / 2));
        let rules = [
            ("max_size", max_size >= Size::kib(4), "this must be at least 4KiB"),
            ("max_size_per_credential", share <= max_size, "this cannot exceed `max_size`"),
            (
                "status",
                status.is_success() && status != StatusCode::RESET_CONTENT,
                "this must be a status of success, such as 200 or 202",
            ),
            (
                "queue_statuses",
                self.queue_statuses.iter().all(|status| (300..600).contains(status)),
                "these must be from 300 to 599",
            ),
        ];
        for (key, _, message) in rules.into_iter().filter(|(_, holds, _)| !holds) {
            loader.document.problem(&place.at(key), message);
        }
        // A tenth of a second's worth at once, so that the cap holds over short spans too.
        let smooth = |rate: Rate| {
            NonZeroU32::new((f64::from(rate.count.get()) / rate.period.as_secs_f64() / 10.0) as u32)
                .or(Some(NonZeroU32::MIN))
        };
        SpoolConfig {
            max_size,
            share,
            after: self.after.unwrap_or(Period::secs(5)).0,
            status,
            queue_statuses: [502, 503, 504].iter().chain(&self.queue_statuses).copied().collect(),
            drain_rate: self.drain_rate.map(|rate| Allowance::new(rate, smooth(rate))),
            parallel: self.parallel.unwrap_or(NonZeroUsize::MIN.saturating_add(159)),
            ordered: self.ordered,
            key_file: self.key_file(loader, state_dir),
        }
    }

    pub(super) fn key_file(&self, loader: &Loader<'_>, state_dir: &Path) -> PathBuf {
        self.key_file.as_ref().map_or(state_dir.join("spool.key"), |path| loader.path(path))
    }
}
