//! An issuer's keys from its URL: kept fresh in the background, and copied to disk.

use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use arc_swap::ArcSwapOption;
use http::HeaderMap;
use http::header::{ACCEPT, ACCEPT_ENCODING, CACHE_CONTROL, LOCATION};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::Notify;

use super::jwk::KeySet;
use crate::base::backoff::Backoff;
use crate::base::clock::{Clock, Moment, Time, uptime};
use crate::base::files::{self, NewerFormat};
use crate::base::secret::Digest;
use crate::base::settings::units::Size;
use crate::base::watched::Watched;
use crate::net::bytes::Purpose;
use crate::net::client;
use crate::net::client::url::Url;

const TIMEOUT: Duration = Duration::from_secs(5);
/// After a fetch that did not bring the `kid` that was asked for, none is made for this long.
const COOL_DOWN: Duration = Duration::from_secs(10);
const RETRIES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(60));
const MAX_REDIRECTS: usize = 5;
const MAX_MISSING_KIDS: usize = 1024;
const MIN_REFRESH: Duration = Duration::from_secs(30);

#[derive(Clone, PartialEq)]
pub enum Origin {
    Direct(Url),
    /// The issuer's identifier, under which its OpenID configuration lies.
    Discovered {
        issuer: String,
        url: Url,
    },
}

#[derive(Clone)]
pub struct JwksConfig {
    pub origin: Origin,
    pub http: Arc<Watched<reqwest::Client>>,
    pub allows_plaintext: bool,
    pub longest_refresh: Duration,
    pub max_stale: Duration,
    pub max_size: Size,
    pub clock: Arc<Clock>,
}

pub struct Jwks {
    pub config: JwksConfig,
    pub cache: Arc<Cache>,
    /// An uptime. A fetch that failed under earlier settings is tried again at once.
    pub configured_at: Duration,
}

#[derive(Default)]
pub struct Cache {
    pub fetched: ArcSwapOption<Fetched>,
    pub problem: Mutex<Option<String>>,
    /// Locked for the whole of a fetch.
    schedule: Arc<tokio::sync::Mutex<Schedule>>,
    fetch_ended: Notify,
    file: OnceLock<PathBuf>,
}

pub struct Fetched {
    pub keys: Arc<KeySet>,
    pub at: Moment,
    pub introspection_url: Option<Url>,
}

struct Schedule {
    last: LastFetch,
    /// When each `kid` that is not in the set was first asked for, by its hash.
    missing_since: HashMap<u64, Duration>,
    cool_until: Duration,
    /// Apart from that, so that forgeries under a known `kid` cannot hide a new one.
    look_again_at: Duration,
    retries: Backoff,
    saved: Option<(Digest, Duration)>,
}

/// Its times are uptimes.
enum LastFetch {
    None,
    Worked { began: Duration, lifetime: Option<Duration> },
    Failed { began: Duration, retry_at: Duration },
}

/// How far the set at hand can be believed about a key that it lacks.
#[derive(PartialEq)]
pub enum Freshness {
    /// It was fetched after that key was first asked for.
    Conclusive,
    /// It was fetched a moment ago, but the key may be newer still.
    Recent,
    Unknown,
}

impl Default for Schedule {
    fn default() -> Self {
        let now = Duration::ZERO;
        Self {
            last: LastFetch::None,
            missing_since: HashMap::new(),
            cool_until: now,
            look_again_at: now,
            retries: RETRIES,
            saved: None,
        }
    }
}

impl Schedule {
    fn freshness(&mut self, wanted: u64, asked_at: Duration) -> Freshness {
        if self.missing_since.len() >= MAX_MISSING_KIDS {
            self.missing_since.clear();
        }
        let first_asked_at = *self.missing_since.entry(wanted).or_insert(asked_at);
        match self.last {
            LastFetch::Worked { began, .. } if began >= first_asked_at => Freshness::Conclusive,
            LastFetch::Worked { .. } => Freshness::Recent,
            LastFetch::Failed { .. } | LastFetch::None => Freshness::Unknown,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Saved {
    fetched_at: Time,
    jwks: String,
    introspection_url: Option<String>,
}

impl Jwks {
    pub fn url(&self) -> &Url {
        let (Origin::Direct(url) | Origin::Discovered { url, .. }) = &self.config.origin;
        url
    }

    /// The last good set, unless it is too old to be trusted.
    pub fn keys(&self, now: Moment) -> Option<Arc<KeySet>> {
        let fetched = self.cache.fetched.load();
        fetched
            .as_ref()
            .filter(|fetched| now.since(fetched.at) <= self.config.max_stale)
            .map(|fetched| fetched.keys.clone())
    }

    /// Reads the copy on disk, and keeps one there from now on.
    pub fn restore(&self, state_dir: &Path) -> Result<(), NewerFormat> {
        let path = state_dir.join(format!("jwks-{:016x}.json", Digest::of(self.url().0.as_str()).short()));
        if self.cache.file.set(path.clone()).is_ok()
            && let Some(Saved { fetched_at, jwks, introspection_url }) = files::load_state(&path)?
            && let Ok(keys) = KeySet::parse(&jwks)
        {
            let at = Moment { time: fetched_at, uptime: uptime() };
            let introspection_url = introspection_url.and_then(|url| url.parse().ok());
            self.cache.fetched.store(Some(Fetched { keys: keys.into(), at, introspection_url }.into()));
        }
        Ok(())
    }

    /// Waits for the next fetch, and makes it if it falls due first.
    pub async fn next_fetch(self: &Arc<Self>) {
        let mut schedule = self.cache.schedule.clone().lock_owned().await;
        let left = self.next_refresh(&schedule.last).saturating_sub(uptime());
        let fetched = self.cache.fetch_ended.notified();
        if left.is_zero() {
            let jwks = self.clone();
            // Spawned, so that a reload does not cut it off.
            tokio::spawn(async move { jwks.fetch(&mut schedule).await });
            return fetched.await;
        }
        drop(schedule);
        let _ = tokio::time::timeout(left, fetched).await;
    }

    fn next_refresh(&self, last: &LastFetch) -> Duration {
        match *last {
            LastFetch::Worked { began, lifetime } => {
                let longest = self.config.longest_refresh.min(self.config.max_stale / 2);
                began + lifetime.unwrap_or(longest).max(MIN_REFRESH).min(longest)
            }
            LastFetch::Failed { began, retry_at } if began >= self.configured_at => retry_at,
            LastFetch::Failed { .. } | LastFetch::None => Duration::ZERO,
        }
    }

    /// Fetches for a key that is not in the set.
    pub async fn look_for(self: &Arc<Self>, kid: Option<String>) -> Freshness {
        let wanted = Digest::of(kid.as_deref().unwrap_or_default()).short();
        self.fetch_unless(wanted, move |jwks| {
            jwks.keys(jwks.config.clock.moment()).is_some_and(|keys| keys.has_kid(kid.as_deref()))
        })
        .await
    }

    /// Fetches for the URL at which to ask about opaque tokens.
    pub async fn discover(self: &Arc<Self>) {
        self.fetch_unless(0, |jwks| {
            jwks.cache.fetched.load().as_ref().is_some_and(|fetched| fetched.introspection_url.is_some())
        })
        .await;
    }

    /// Fetches once for everyone who asks meanwhile.
    async fn fetch_unless(
        self: &Arc<Self>,
        wanted: u64,
        is_found: impl Fn(&Self) -> bool + Send + 'static,
    ) -> Freshness {
        let (jwks, asked_at) = (self.clone(), uptime());
        // Spawned, so that a client who hangs up cancels nobody else's fetch.
        let looking = tokio::spawn(async move {
            let mut schedule = jwks.cache.schedule.lock().await;
            if !is_found(&jwks) && uptime() >= schedule.cool_until {
                jwks.fetch(&mut schedule).await;
                if !is_found(&jwks) {
                    schedule.cool_until =
                        uptime() + if schedule.retries.failures() == 0 { COOL_DOWN } else { COOL_DOWN / 5 };
                }
            }
            schedule.freshness(wanted, asked_at)
        });
        let outcome = tokio::time::timeout(TIMEOUT + Duration::from_secs(1), looking).await;
        outcome.ok().and_then(Result::ok).unwrap_or(Freshness::Unknown)
    }

    /// Some issuers put a new key under the old `kid`. The wait is short, since most such tokens are plain forgeries.
    pub async fn look_again(self: &Arc<Self>) -> Freshness {
        if self.cache.problem.lock().is_some() {
            return Freshness::Unknown;
        }
        let jwks = self.clone();
        let looking = tokio::spawn(async move {
            let mut schedule = jwks.cache.schedule.lock().await;
            if uptime() >= schedule.look_again_at {
                jwks.fetch(&mut schedule).await;
                schedule.look_again_at = uptime() + COOL_DOWN;
            }
        });
        let has_looked = tokio::time::timeout(TIMEOUT / 2, looking).await.is_ok();
        if has_looked && self.cache.problem.lock().is_none() { Freshness::Recent } else { Freshness::Unknown }
    }

    /// Fetches the set without keeping it.
    pub async fn count_keys(&self) -> Result<usize> {
        Ok(self.download().await?.0.keys.0.len())
    }

    async fn fetch(&self, schedule: &mut Schedule) {
        self.fetch_and_save(schedule).await;
        self.cache.fetch_ended.notify_waiters();
    }

    async fn fetch_and_save(&self, schedule: &mut Schedule) {
        let began = uptime();
        let downloaded =
            tokio::time::timeout(2 * TIMEOUT, self.download()).await.context("it took too long").flatten();
        let problem = downloaded.as_ref().err().map(|error| format!("{error:#}"));
        if std::mem::replace(&mut *self.cache.problem.lock(), problem.clone()) != problem {
            match &problem {
                Some(problem) => tracing::error!(
                    "cannot fetch signing keys from {}: {problem}; any last good set serves",
                    self.url()
                ),
                None => tracing::info!("fetched signing keys from {} again", self.url()),
            }
        }
        let Ok((fetched, jwks, lifetime)) = downloaded else {
            schedule.last = LastFetch::Failed { began, retry_at: uptime() + schedule.retries.failed() };
            return;
        };
        schedule.retries.succeeded();
        schedule.last = LastFetch::Worked { began, lifetime };

        // An unchanged set is saved again only to keep its date fresh.
        let hash = Digest::of(&jwks);
        let is_saved = schedule
            .saved
            .is_some_and(|(saved, at)| saved == hash && uptime() - at < self.config.max_stale / 30);
        if !is_saved && let Some(path) = self.cache.file.get().cloned() {
            let saved = Saved {
                fetched_at: fetched.at.time,
                jwks,
                introspection_url: fetched.introspection_url.as_ref().map(|url| url.0.to_string()),
            };
            let saving = tokio::task::spawn_blocking(move || {
                let Err(error) = files::save_state(&path, &saved) else { return true };
                tracing::warn!("{error:#}");
                // A restart must not bring back a key that has been withdrawn.
                let _ = std::fs::remove_file(&path);
                false
            });
            schedule.saved =
                matches!(tokio::time::timeout(Duration::from_secs(1), saving).await, Ok(Ok(true)))
                    .then(|| (hash, uptime()));
        }
        self.cache.fetched.store(Some(fetched.into()));
    }

    /// Returns the set, its text, and how long its server says that it stays fresh.
    async fn download(&self) -> Result<(Fetched, String, Option<Duration>)> {
        let (url, introspection_url) = match &self.config.origin {
            Origin::Direct(url) => (url.clone(), None),
            Origin::Discovered { issuer, url } => {
                let (text, _) = self
                    .get(url.join("/.well-known/openid-configuration"))
                    .await
                    .context("discovery failed")?;
                let document: Value =
                    serde_json::from_str(&text).context("the discovery document is not JSON")?;
                ensure!(
                    document["issuer"] == **issuer,
                    "the discovery document is for the issuer {}; write `issuer` exactly so",
                    document["issuer"]
                );
                let find = |field: &str| {
                    document[field]
                        .as_str()?
                        .parse()
                        .ok()
                        .filter(|url: &Url| !url.is_exposed() || self.config.allows_plaintext)
                };
                (
                    find("jwks_uri").context("the discovery document has no https `jwks_uri`")?,
                    find("introspection_endpoint"),
                )
            }
        };
        let (text, lifetime) = self.get(url.0).await?;
        let keys = KeySet::parse(&text)?;
        if keys.0.is_empty() {
            tracing::error!("{} holds no usable signing key, so its tokens get 503", self.url());
        }
        Ok((Fetched { keys: keys.into(), at: self.config.clock.moment(), introspection_url }, text, lifetime))
    }

    /// These requests carry no credential, so they may follow a redirect within their origin.
    async fn get(&self, mut url: reqwest::Url) -> Result<(String, Option<Duration>)> {
        for _ in 0..=MAX_REDIRECTS {
            let request = self
                .config
                .http
                .get()
                .get(url.clone())
                .header(ACCEPT, "application/json, application/jwk-set+json, */*;q=0.1")
                .header(ACCEPT_ENCODING, "identity")
                // A cache on the way may still hold the set from before a rotation.
                .header(CACHE_CONTROL, "no-cache");
            let answer = client::send_for(Purpose::Issuers, request, TIMEOUT).await?;
            let next = answer.headers().get(LOCATION).and_then(|next| url.join(next.to_str().ok()?).ok());
            if let Some(next) = next
                && answer.status().is_redirection()
            {
                let is_within =
                    next.origin() == url.origin() && next.username().is_empty() && next.password().is_none();
                ensure!(
                    is_within,
                    "it redirects to another origin, {}; if that is to be trusted, make it the `jwks_url`",
                    Url(next)
                );
                url = next;
                continue;
            }
            ensure!(answer.status() == 200, "it answered {}", answer.status());
            let lifetime = lifetime(answer.headers());
            let body = client::read(answer, self.config.max_size).await?;
            return Ok((files::decode(unpacked(body, self.config.max_size)?)?, lifetime));
        }
        bail!("it redirects more than {MAX_REDIRECTS} times")
    }
}

/// A bucket serves a file as it was uploaded, whatever the request accepts.
fn unpacked(body: Vec<u8>, most: Size) -> Result<Vec<u8>> {
    if !body.starts_with(&[0x1f, 0x8b]) {
        return Ok(body);
    }
    let mut plain = Vec::new();
    flate2::read::GzDecoder::new(&body[..]).take(most.0.saturating_add(1)).read_to_end(&mut plain)?;
    ensure!(plain.len() <= most.bytes(), "the answer is larger than {most}");
    Ok(plain)
}

fn lifetime(headers: &HeaderMap) -> Option<Duration> {
    let lines = headers.get_all(CACHE_CONTROL).into_iter().filter_map(|line| line.to_str().ok());
    let seconds = |directive: &str| match &*directive.trim().to_ascii_lowercase() {
        "no-cache" | "no-store" => Some(0),
        other => other.strip_prefix("max-age=")?.trim_matches('"').parse().ok(),
    };
    lines.flat_map(|line| line.split(',')).filter_map(seconds).min().map(Duration::from_secs)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_strictest_cache_directive_counts() {
        for (line, seconds) in [
            ("public, Max-Age=600", Some(600)),
            ("max-age=600, no-cache", Some(0)),
            ("s-maxage=5, private", None),
        ] {
            assert_eq!(
                lifetime(&HeaderMap::from_iter([(CACHE_CONTROL, line.parse().unwrap())])),
                seconds.map(Duration::from_secs)
            );
        }
    }
}
