//! Comparing the box's records with its store's digest of them, and what to do if they differ. No I/O.

use std::time::Duration;

/// With a poll's own length, that stays within the 15 minutes that a difference may last.
const INTERVAL: Duration = Duration::from_secs(600);
/// A difference that fetching everything did not mend is unlikely to go by itself, and links are paid for.
const RETRY_INTERVAL: Duration = Duration::from_secs(86_400);

/// Its times are uptimes.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum SelfCheck {
    /// The copy on disk may have been altered while the gateway was not running.
    #[default]
    Due,
    Agreed {
        at: Duration,
    },
    /// The records differ, and everything is being fetched.
    Mending,
    /// They still differed after that.
    Differs {
        fetched_at: Duration,
        compared_at: Duration,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Comparison {
    /// Also where there is nothing to compare, as with a feed that sends no digest.
    Agrees,
    Differs,
}

impl SelfCheck {
    pub fn wants_digest(self, now: Duration) -> bool {
        match self {
            Self::Due | Self::Mending => true,
            Self::Agreed { at } | Self::Differs { compared_at: at, .. } => now >= at + INTERVAL,
        }
    }

    pub fn is_in_doubt(self) -> bool {
        matches!(self, Self::Mending | Self::Differs { .. })
    }

    /// For the last page of an answer that was asked for a digest. Returns whether to fetch everything.
    pub fn note(&mut self, comparison: Comparison, was_everything: bool, now: Duration) -> bool {
        *self = match (*self, comparison) {
            (_, Comparison::Agrees) => Self::Agreed { at: now },
            (Self::Mending, _) if was_everything => Self::Differs { fetched_at: now, compared_at: now },
            (Self::Differs { fetched_at, .. }, _) if now < fetched_at + RETRY_INTERVAL => {
                Self::Differs { fetched_at, compared_at: now }
            }
            _ => Self::Mending,
        };
        *self == Self::Mending
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_is_fetched_at_once_and_if_it_lasts_then_daily() {
        let mut check = SelfCheck::Due;
        let (mut fetches, mut is_fetching) = (Vec::new(), false);
        for minute in 0..3000 {
            let now = Duration::from_secs(60 * minute);
            if check.wants_digest(now) {
                let comparison = if minute < 5 { Comparison::Agrees } else { Comparison::Differs };
                is_fetching = check.note(comparison, is_fetching, now);
                fetches.extend(is_fetching.then_some(minute));
            }
        }
        assert_eq!(fetches, [10, 1451, 2892]);
    }
}
