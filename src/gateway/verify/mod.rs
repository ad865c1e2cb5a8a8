//! Keys that only the cloud knows: asking about one once, and judging it on the box from then on.

pub mod answer;
mod lookup;
mod memory;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http::StatusCode;
use http::request::Parts;
use parking_lot::Mutex;

use self::answer::Answer;
use self::lookup::{Lookup, made_up_like};
pub use self::memory::ID_PREFIX;
use self::memory::{Entry, Memory};
use crate::auth::identity::credential::{Credential, Places};
use crate::auth::policy::bucket::{Allowance, Bucket};
use crate::auth::policy::caller::{Caller, Grant};
use crate::auth::policy::lockout::Requester;
use crate::auth::records::issue::{ShownKey, prefix_of};
use crate::base::clock::{Clock, Moment, Time, uptime};
use crate::base::name::Name;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::gateway::config::Config;
use crate::gateway::config::verify::VerifyConfig;
use crate::gateway::upstream::pool::Pools;
use crate::gateway::upstream::{Upstream, Upstreams};

const REFUSAL_LASTS: Duration = Duration::from_secs(10);
/// For this long, a real key that the cloud refuses is not taken for a new one.
const REAL_KEY_LASTS: Duration = Duration::from_secs(3600);
const UNCLEAR_LASTS: Duration = Duration::from_secs(1);
/// The least time between two lookups of a remembered key, unless `every` is shorter.
const RECHECK_GAP: Duration = Duration::from_secs(10);
const CANNOT_TELL: Refusal =
    Refusal::AuthUnavailable("This key is not known here, and the cloud cannot be asked about it just now.");

type Outcome = Result<(), Refusal>;

/// One config's settings, with what outlasts a reload.
pub struct Verifier {
    pub config: Arc<VerifyConfig>,
    upstream: Arc<Upstream>,
    upstream_url: String,
    places: Arc<Places>,
    clock: Arc<Clock>,
    grant: Arc<Grant>,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    memory: Memory,
    /// The outcomes of recent lookups, each with the uptime at which it lapses. The budgets bound their number.
    refusals: Mutex<HashMap<Digest, (Refusal, Duration)>>,
    under_way: Mutex<HashMap<Digest, Shared<BoxFuture<'static, Outcome>>>>,
    /// Apart, so that made-up keys cost neither known agents nor other addresses their lookups.
    for_new_keys: Bucket,
    for_locked_out: Bucket,
    for_rechecks: Bucket,
    for_refused_keys: Bucket,
    /// Why the last lookup taught nothing.
    problem: Mutex<Option<String>>,
}

impl Verifier {
    pub fn configured(config: &Config, upstreams: &Upstreams, current: Option<&Self>) -> Option<Arc<Self>> {
        let settings = config.verify.clone()?;
        let upstream = upstreams.0.get(settings.upstream)?.clone();
        let grant = Grant {
            tenant: Some(settings.tenant.clone()),
            scopes: settings.scopes.clone(),
            is_vouched: true,
            ..Grant::default()
        };
        let upstream_url = upstream.config.url.to_string();
        if let Some(current) = current
            && (&current.config.path, &current.upstream_url) != (&settings.path, &upstream_url)
        {
            *current.state.problem.lock() = None;
            *current.state.memory.usual_denial.lock() = None;
            current.state.refusals.lock().clear();
        }
        Some(Arc::new(Self {
            config: settings,
            upstream_url,
            upstream,
            places: config.credentials.clone(),
            clock: config.dialer.clock.clone(),
            grant: grant.into(),
            state: current.map(|current| current.state.clone()).unwrap_or_default(),
        }))
    }

    pub fn restore(&self, state_dir: &Path) -> Result<()> {
        self.state.memory.restore(state_dir)
    }

    /// A remembered key, with no I/O.
    pub fn recall(&self, hash: &Digest, now: Time) -> Option<Arc<Caller>> {
        let entries = &self.state.memory.entries;
        let known = entries.read().get(hash).filter(|entry| self.stands(entry, now))?.caller.clone();
        known.filter(|caller| Arc::ptr_eq(&caller.grant, &self.grant)).or_else(|| {
            let mut entries = entries.write();
            let entry = entries.get_mut(hash)?;
            entry.caller = Some(entry.to_caller(&self.grant));
            entry.caller.clone()
        })
    }

    /// What the cloud said of this key a moment ago.
    pub fn recent_refusal(&self, hash: &Digest, now: Moment) -> Option<Refusal> {
        self.state
            .refusals
            .lock()
            .get(hash)
            .filter(|(_, until)| now.uptime < *until)
            .map(|(refusal, _)| refusal.clone())
    }

    /// Asks about a key that is not remembered. All who ask meanwhile share the lookup.
    pub async fn ask(
        self: &Arc<Self>,
        credential: &Credential<'_>,
        head: &Parts,
        requester: &Requester<'_>,
    ) -> Result<Arc<Caller>, Refusal> {
        let hash = credential.hash;
        let lookup = {
            let mut under_way = self.state.under_way.lock();
            let now = self.clock.moment();
            if let Some(caller) = self.recall(&hash, now.time) {
                return Ok(caller);
            }
            self.recent_refusal(&hash, now).map_or(Ok(()), Err)?;
            match under_way.get(&hash) {
                Some(lookup) => lookup.clone(),
                None => {
                    let key = str::from_utf8(&credential.text).or(Err(Refusal::InvalidKey))?.to_owned();
                    let lookup = self.lookup(head).or(Err(Refusal::InvalidKey))?;
                    self.spend(requester, &hash, now.uptime)?;
                    // A task of its own, so that it ends even if the agent hangs up.
                    let task = tokio::spawn(self.clone().learn(hash, key, lookup));
                    let shared = task.map(|joined| joined.unwrap_or(Err(CANNOT_TELL))).boxed().shared();
                    under_way.entry(hash).or_insert(shared).clone()
                }
            }
        };
        lookup.await?;
        self.recall(&hash, self.clock.now()).ok_or(CANNOT_TELL)
    }

    /// Asks about a remembered key in the background, if it was last confirmed more than `age` ago.
    pub fn recheck_if_older(
        self: &Arc<Self>,
        age: Duration,
        credential: &Credential<'_>,
        head: &Parts,
        now: Moment,
    ) {
        let hash = credential.hash;
        let is_due = |entry: &Entry| {
            !entry.barred && now.time.since(entry.confirmed_at) >= age && now.uptime >= entry.quiet_until
        };
        if !self.state.memory.entries.read().get(&hash).is_some_and(is_due) {
            return;
        }
        let mut entries = self.state.memory.entries.write();
        let Some(entry) = entries.get_mut(&hash).filter(|entry| is_due(entry)) else { return };
        if self.state.for_rechecks.take(&Allowance::per_second(10), now.uptime).is_ok()
            && let Ok(lookup) = self.lookup(head)
        {
            entry.quiet_until = now.uptime + RECHECK_GAP.min(self.config.every);
            tokio::spawn(self.clone().recheck(
                hash,
                String::from_utf8_lossy(&credential.text).into(),
                lookup,
            ));
        }
    }

    /// Blocks.
    pub fn set_barred(&self, id: &Name, barred: bool) -> Result<ShownKey> {
        let mut entries = self.state.memory.entries.write();
        let entry = entries.values_mut().find(|entry| entry.id().as_ref() == Some(id));
        let entry = entry.context("no key has that id; `tollgate keys list` shows the ids")?;
        entry.barred = barred;
        entry.caller = None;
        let shown = self.shown(entry);
        drop(entries);
        self.state.memory.save(self.clock.now(), Duration::ZERO)?;
        shown.context("the key has no id")
    }

    pub fn keys(&self) -> Vec<ShownKey> {
        let now = self.clock.now();
        let entries = self.state.memory.entries.read();
        let mut keys: Vec<_> = entries
            .values()
            .filter(|entry| self.stands(entry, now))
            .filter_map(|entry| self.shown(entry))
            .collect();
        keys.sort_by(|a, b| a.id.cmp(&b.id));
        keys
    }

    /// Those that the cloud has not confirmed for most of `remember`, and when each ends.
    pub fn keys_ending_soon(&self) -> Vec<(Name, Time)> {
        let (now, remember) = (self.clock.now(), self.config.remember);
        let entries = self.state.memory.entries.read();
        let ending = entries
            .values()
            .filter(|entry| !entry.barred && now.since(entry.confirmed_at) > remember / 4 * 3);
        ending.filter_map(|entry| Some((entry.id()?, entry.confirmed_at + remember))).collect()
    }

    pub fn hash_of(&self, id: &str) -> Option<Digest> {
        let entries = self.state.memory.entries.read();
        entries.values().find(|entry| entry.id().as_deref() == Some(id)).map(|entry| entry.sha256)
    }

    pub fn confirmed_at(&self, hash: &Digest) -> Option<Time> {
        Some(self.state.memory.entries.read().get(hash)?.confirmed_at)
    }

    /// Why the last lookup taught nothing.
    pub fn problem(&self) -> Option<String> {
        self.state.problem.lock().clone()
    }

    pub fn disk_problem(&self) -> Option<String> {
        self.state.memory.disk_problem.lock().clone()
    }

    /// The cloud's answer to a key that nobody has.
    pub async fn try_made_up_key(&self) -> Result<Answer> {
        let lookup =
            Lookup::new(&self.config.path).with_key(&self.places, &crate::base::secret::new_secret("tg")?)?;
        Ok(lookup.send(&self.upstream, &Pools::default()).await)
    }

    fn stands(&self, entry: &Entry, now: Time) -> bool {
        entry.barred
            || !entry.is_in_doubt
                && entry.vouched_by == self.upstream_url
                && now < entry.confirmed_at + self.config.remember
    }

    fn shown(&self, entry: &Entry) -> Option<ShownKey> {
        let key = entry.to_caller(&self.grant).to_key(entry.sha256)?;
        let expires_at = Some((entry.confirmed_at + self.config.remember).whole_secs());
        Some(ShownKey {
            name: Some("vouched for by the cloud".into()),
            expires_at,
            ..ShownKey::new(key, None)
        })
    }

    fn lookup(&self, head: &Parts) -> Result<Lookup> {
        Lookup::new(&self.config.path).carrying(&self.places, head)
    }

    fn spend(&self, requester: &Requester<'_>, hash: &Digest, now: Duration) -> Outcome {
        // A line whose subscription has lapsed must not use up the lookups that new agents need.
        if let Some((refusal, _)) =
            self.state.refusals.lock().get(hash).filter(|(refusal, _)| is_of_a_real_key(refusal))
        {
            let spent =
                self.state.for_refused_keys.take(&Allowance::one_each(Duration::from_millis(500), 30), now);
            return spent.map(drop).or(Err(refusal.clone()));
        }
        if let Some(refusal) = requester.refusal_of_guesses()
            && !requester.lockout.worked.holds(hash)
        {
            return self
                .state
                .for_locked_out
                .take(&Allowance::one_each(Duration::from_secs(5), 1), now)
                .map(drop)
                .or(Err(refusal));
        }
        let spent = self.state.for_new_keys.take(&Allowance::one_each(Duration::from_millis(500), 30), now);
        spent.map(drop).or(Err(Refusal::AuthUnavailable("Too many new keys are being asked about.")))
    }

    /// The cloud's own word on a key, as far as that can be told. An acceptance is taken as it comes if `is_known`.
    async fn find_out(&self, key: &str, lookup: Lookup, is_known: bool) -> Answer {
        let (pools, usual_denial) = (Pools::default(), &self.state.memory.usual_denial);
        let answer = lookup.send(&self.upstream, &pools).await;
        let is_routine = is_known
            && answer == Answer::Accepted
            && self.problem().is_none()
            && usual_denial.lock().is_some();
        if is_routine {
            return answer;
        }
        let made_up = async {
            match lookup.with_key(&self.places, &made_up_like(key)) {
                Ok(control) => control.send(&self.upstream, &pools).await,
                Err(error) => Answer::Unclear(error.to_string()),
            }
        };
        answer::confirm(answer, usual_denial, made_up).await
    }

    async fn learn(self: Arc<Self>, hash: Digest, key: String, lookup: Lookup) -> Outcome {
        let outcome = self.note(hash, &self.find_out(&key, lookup, false).await);
        if outcome.is_ok() {
            self.state.memory.insert(Entry {
                sha256: hash,
                prefix: prefix_of(&key),
                vouched_by: self.upstream_url.clone(),
                confirmed_at: self.clock.now(),
                barred: false,
                is_in_doubt: false,
                quiet_until: Duration::ZERO,
                caller: None,
            });
            self.save(Duration::ZERO).await;
        }
        self.state.under_way.lock().remove(&hash);
        outcome
    }

    async fn recheck(self: Arc<Self>, hash: Digest, key: String, lookup: Lookup) {
        let answer = self.find_out(&key, lookup, true).await;
        let unless_since = match answer {
            // Nothing is forgotten, and the key's own requests show whether the link is down.
            Answer::Unclear(_) => return,
            Answer::Unconfirmed(denial) | Answer::Uncompared(denial, _) => {
                // The fault also makes the next key that is accepted show how the cloud refuses now.
                let _ = self.note(hash, &answer);
                let may_be_the_clouds_word =
                    matches!(answer, Answer::Uncompared(..)) && denial.status() != StatusCode::FORBIDDEN;
                let is_in_doubt = may_be_the_clouds_word || self.state.memory.usual_denial.lock().is_none();
                self.state
                    .memory
                    .entries
                    .write()
                    .entry(hash)
                    .and_modify(|entry| entry.is_in_doubt = is_in_doubt);
                return;
            }
            Answer::Accepted => {
                *self.state.problem.lock() = None;
                self.state
                    .memory
                    .entries
                    .write()
                    .entry(hash)
                    .and_modify(|entry| entry.confirmed_at = self.clock.now());
                // The disk is flash, so a confirmation alone is seldom written.
                self.config.remember / 100
            }
            Answer::Refused(_) => {
                let _ = self.note(hash, &answer);
                self.state.memory.entries.write().retain(|own, entry| *own != hash || entry.barred);
                Duration::ZERO
            }
        };
        self.save(unless_since).await;
    }

    fn note(&self, hash: Digest, answer: &Answer) -> Outcome {
        let problem = answer.problem();
        if problem != self.problem()
            && let Some(why) = &problem
        {
            tracing::error!("cannot ask the cloud about a new key: {why}");
        }
        *self.state.problem.lock() = problem;
        let (refusal, lasts) = match answer {
            Answer::Accepted => return Ok(()),
            Answer::Unconfirmed(_) | Answer::Uncompared(..) | Answer::Unclear(_) => {
                (CANNOT_TELL, UNCLEAR_LASTS)
            }
            Answer::Refused(denial) => match denial.status() {
                StatusCode::UNAUTHORIZED => (Refusal::InvalidKey, REFUSAL_LASTS),
                StatusCode::PAYMENT_REQUIRED => {
                    (Refusal::PaymentRequired { status: Name::fixed("unpaid") }, REFUSAL_LASTS)
                }
                _ => (Refusal::MayNotBeVerified, REFUSAL_LASTS),
            },
        };
        let now = uptime();
        let mut refusals = self.state.refusals.lock();
        refusals.retain(|_, (refusal, until)| {
            now < *until || is_of_a_real_key(refusal) && now < *until + REAL_KEY_LASTS
        });
        refusals.insert(hash, (refusal.clone(), now + lasts));
        Err(refusal)
    }

    async fn save(self: &Arc<Self>, unless_since: Duration) {
        let this = self.clone();
        // A failure is a fault in `status`.
        let saving =
            tokio::task::spawn_blocking(move || this.state.memory.save(this.clock.now(), unless_since));
        let _ = tokio::time::timeout(Duration::from_secs(2), saving).await;
    }
}

fn is_of_a_real_key(refusal: &Refusal) -> bool {
    matches!(refusal, Refusal::PaymentRequired { .. })
}
