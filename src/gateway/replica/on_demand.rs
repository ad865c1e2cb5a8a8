//! On a metered link, an unknown key brings the next poll forward, within a budget.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::auth::policy::bucket::{Allowance, Bucket};
use crate::base::clock::uptime;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;

/// A little under the 15 minutes that a change may take.
pub const METERED_INTERVAL: Duration = Duration::from_secs(880);
/// A key may reach the store a moment after its agent, so a poll speaks for it only this long.
const ANSWER_LASTS: Duration = Duration::from_secs(10);
/// A key that keeps coming after that is covered by the usual polls.
const POLLS_FOR_A_KEY: u8 = 2;
const POLL_TIMEOUT: Duration = Duration::from_secs(10);
const CANNOT_ASK: Refusal = Refusal::AuthUnavailable(
    "This key is not known here, and this gateway's link to its auth store is metered.",
);

#[derive(Default)]
pub struct OnDemand {
    pub(super) wanted: Notify,
    /// The uptime at which the last finished poll began.
    pub(super) polled_at: watch::Sender<Duration>,
    /// When each key last asked for a poll, and how often it has. The budget bounds their number.
    asked_at: Mutex<HashMap<Digest, (Duration, u8)>>,
    budget: Bucket,
}

impl OnDemand {
    /// Returns once a poll that speaks for this key has finished, well or not.
    pub async fn poll_for(&self, hash: &Digest) -> Result<(), Refusal> {
        let since = self.ask(hash, uptime())?;
        let mut polled_at = self.polled_at.subscribe();
        let finished = tokio::time::timeout(POLL_TIMEOUT, polled_at.wait_for(|at| *at >= since)).await;
        finished.map(drop).or(Err(CANNOT_ASK))
    }

    fn ask(&self, hash: &Digest, now: Duration) -> Result<Duration, Refusal> {
        let mut asked_at = self.asked_at.lock();
        let (at, polls) = asked_at.get(hash).copied().unwrap_or_default();
        if polls > 0 && now < at + ANSWER_LASTS {
            return Ok(at);
        } else if polls >= POLLS_FOR_A_KEY {
            return Err(CANNOT_ASK);
        }
        self.budget.take(&Allowance::one_each(METERED_INTERVAL, 10), now).or(Err(CANNOT_ASK))?;
        asked_at.retain(|_, (at, _)| now.saturating_sub(*at) < Duration::from_secs(86_400));
        asked_at.insert(*hash, (now, polls + 1));
        self.wanted.notify_one();
        Ok(now)
    }
}
