//! Following the feed: asking, waiting, backing off, and putting answers into effect.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use http::header::{AGE, CACHE_CONTROL, ETAG, IF_NONE_MATCH};
use http::{HeaderValue, Method, StatusCode};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio_util::task::AbortOnDropHandle;

use super::assembler::{PageAssembler, Update};
use super::change::Kind;
use super::client::Denial;
use super::copy::FeedPosition;
use super::on_demand::METERED_INTERVAL;
use super::page::{self, Notes, Page};
use super::self_check::SelfCheck;
use super::signals::Signals;
use super::source::{Replica, Source};
use super::wait::PollWait;
use super::writer::{DiskWriter, SAVE_INTERVAL};
use crate::auth::records::digest::DIGEST_VERSION;
use crate::base::backoff::Backoff;
use crate::base::clock::{Moment, Time, uptime};
use crate::gateway::config::auth_store::FeedConfig;
use crate::net::bytes::Purpose;
use crate::net::client;
use crate::net::server::RequestId;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
/// Lets changes that come in a burst share a poll.
const PAUSE_AFTER_CHANGE: Duration = Duration::from_millis(20);
const USAGE_INTERVAL: Duration = Duration::from_secs(5);
const METERED_USAGE_INTERVAL: Duration = Duration::from_secs(6 * 3600);
/// For a server that takes no reports.
const UNWANTED_USAGE_INTERVAL: Duration = Duration::from_secs(3600);
/// How soon a copy that could not be written, or records that could not be read, are tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(15);

/// Follows a feed until the last clone is dropped.
#[derive(Clone)]
pub struct FeedTasks {
    replica: Arc<Replica>,
    settings: watch::Sender<Arc<FeedConfig>>,
    _tasks: Arc<[AbortOnDropHandle<()>; 2]>,
}

impl FeedTasks {
    /// Blocks while the copy on disk is read. Carries on with `current` if the feed is the same.
    pub fn start(
        source: &Source,
        current: Option<&Self>,
        disk_writer: &DiskWriter,
        signals: &Arc<Signals>,
        runtime: &Handle,
    ) -> Result<Option<Self>> {
        let Source::Feed(settings, replica) = source else { return Ok(None) };
        if let Some(current) = current.filter(|current| Arc::ptr_eq(&current.replica, replica)) {
            current.settings.send_replace(settings.clone());
            return Ok(Some(current.clone()));
        }
        let mut assembler = PageAssembler::default();
        let mut has_all_fields = true;
        if let Some((tables, position)) = disk_writer.load(settings.name.clone())? {
            tracing::info!(
                "read {} keys from the replica's copy, as of {}",
                tables.key_count(),
                position.synced_at
            );
            replica.restore(tables, &position);
            assembler = PageAssembler::from_cursor(position.cursor);
            has_all_fields = position.has_all_fields;
            if !has_all_fields {
                assembler.ask_for_everything();
            }
        }
        let (sender, settings) = watch::channel(settings.clone());
        let follower = Follower {
            replica: replica.clone(),
            disk_writer: disk_writer.clone(),
            assembler,
            signals: signals.clone(),
            has_all_fields,
            poll_wait: PollWait::default(),
            swept_at: None,
            etag: None,
            last_time: None,
            saved_at: None,
            full_at: uptime(),
            rewritten_at: Duration::ZERO,
        };
        let tasks = [
            runtime.spawn(report_usage(replica.clone(), settings.clone())),
            runtime.spawn(follower.run(settings)),
        ];
        Ok(Some(Self {
            replica: replica.clone(),
            settings: sender,
            _tasks: Arc::new(tasks.map(AbortOnDropHandle::new)),
        }))
    }

    /// Sends what usage is left, if the store answers promptly.
    pub async fn stop(self) {
        let settings = self.settings.borrow().clone();
        if self.replica.sync.load().in_touch {
            let _ = tokio::time::timeout(Duration::from_secs(1), self.replica.usage.report(&settings)).await;
        }
    }
}

async fn report_usage(replica: Arc<Replica>, mut settings: watch::Receiver<Arc<FeedConfig>>) {
    let mut last = uptime();
    let mut is_taken = true;
    loop {
        let current = settings.borrow_and_update().clone();
        let interval = match (current.is_metered, is_taken) {
            (true, _) => METERED_USAGE_INTERVAL,
            (false, true) => USAGE_INTERVAL,
            (false, false) => UNWANTED_USAGE_INTERVAL,
        };
        tokio::select! {
            () = tokio::time::sleep((last + interval).saturating_sub(uptime())) => {}
            Ok(()) = settings.changed() => continue,
        }
        if !current.is_file() && replica.sync.load().in_touch {
            is_taken = replica.usage.report(&current).await;
        }
        last = uptime();
    }
}

fn pause_of_metered(settings: &FeedConfig) -> Duration {
    METERED_INTERVAL.min(settings.max_stale / 3)
}

enum Polled {
    Changed,
    NothingNew,
}

struct Follower {
    replica: Arc<Replica>,
    disk_writer: DiskWriter,
    assembler: PageAssembler,
    signals: Arc<Signals>,
    has_all_fields: bool,
    poll_wait: PollWait,
    swept_at: Option<Duration>,
    etag: Option<HeaderValue>,
    /// The feed's last `now`, and when it came.
    last_time: Option<Moment>,
    saved_at: Option<Duration>,
    full_at: Duration,
    rewritten_at: Duration,
}

impl Follower {
    async fn run(mut self, mut settings: watch::Receiver<Arc<FeedConfig>>) {
        let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
        loop {
            let current = settings.borrow_and_update().clone();
            let asked = uptime();
            let wait = self.wait(&current);
            let wants_digest = self.replica.sync.load().self_check.wants_digest(asked);
            let fetched = tokio::select! {
                fetched = self.fetch(&current, wait, wants_digest) => fetched,
                Ok(()) = settings.changed() => continue,
            };
            let outcome = match fetched {
                Ok(page) => {
                    self.poll_wait.succeeded(uptime());
                    self.take(page, &current, wants_digest).await
                }
                Err(_) if self.poll_wait.failed(wait, uptime() - asked) => continue,
                Err(error) => Err(error),
            };
            // A first page or a quick answer proves too little: what follows may fail every time.
            let is_proof = !wait.is_zero() || current.is_metered && !self.assembler.is_partial();
            if outcome.is_ok() && is_proof {
                backoff.succeeded();
            }
            let pause = match outcome {
                Err(error) => {
                    self.failed(&error, &current).await;
                    backoff.longest =
                        if current.is_metered { pause_of_metered(&current) } else { LONGEST_RETRY };
                    backoff.failed()
                }
                // After a change it asks once more, which tells the store that the change has arrived.
                Ok(Polled::NothingNew) if current.is_metered && !self.assembler.is_partial() => {
                    pause_of_metered(&current)
                }
                Ok(_) if self.assembler.is_partial() || wait.is_zero() => Duration::ZERO,
                Ok(Polled::Changed) => PAUSE_AFTER_CHANGE,
                // A server that does not hold the request open is polled calmly.
                Ok(Polled::NothingNew) if uptime() - asked < wait.min(Duration::from_secs(2)) / 2 => {
                    current.poll_interval.min(current.max_stale / 3)
                }
                Ok(Polled::NothingNew) => Duration::ZERO,
            };
            if !self.assembler.is_partial() {
                self.replica.on_demand.polled_at.send_replace(asked);
            }
            tokio::select! {
                () = tokio::time::sleep(pause) => {}
                () = self.replica.on_demand.wanted.notified() => {}
                Ok(()) = settings.changed() => {}
            }
        }
    }

    /// No wait until contact is confirmed, since unknown keys get 503 until then.
    fn wait(&self, settings: &FeedConfig) -> Duration {
        let sync = self.replica.sync.load();
        let is_settled = sync.in_touch && !matches!(sync.self_check, SelfCheck::Due | SelfCheck::Mending);
        let waits = is_settled && !self.assembler.is_partial() && !settings.is_metered;
        if waits {
            Duration::from_secs(
                self.poll_wait.next().as_secs().min((settings.max_stale.as_secs() / 3).max(1)),
            )
        } else {
            Duration::ZERO
        }
    }

    /// `None` means that the file has not changed.
    async fn fetch(
        &mut self,
        settings: &FeedConfig,
        wait: Duration,
        wants_digest: bool,
    ) -> Result<Option<Page>> {
        let nonce = RequestId::next();
        let cursor = self.assembler.next_cursor();
        let mut request =
            settings.request(Method::GET, settings.url.clone()).header(CACHE_CONTROL, "no-cache");
        request = request
            .header("X-Tollgate-Nonce", &nonce.0)
            .query(&[("cursor", cursor), ("wait", Some(&wait.as_secs().to_string()))]);
        let doubt = (!wait.is_zero()).then(|| u8::from(self.replica.sync.load().doubts_the_mirror()));
        request =
            request.query(&[("digest", wants_digest.then_some(DIGEST_VERSION))]).query(&[("doubt", doubt)]);
        if settings.is_metered {
            request = request.query(&[("pause", pause_of_metered(settings).as_secs())]);
        }
        let etag = if self.assembler.is_partial() { None } else { self.etag.as_ref() };
        if let Some(etag) = etag {
            request = request.header(IF_NONE_MATCH, etag);
        }

        let answer = client::send_for(Purpose::Feed, request, wait + Duration::from_secs(15)).await?;
        let arrived = uptime();
        match answer.status() {
            StatusCode::OK => {}
            StatusCode::NOT_MODIFIED if etag.is_some() => return Ok(None),
            _ => bail!("{}", Denial::of(answer).await),
        }
        let etag = answer.headers().get(ETAG).cloned();
        let was_cached = answer.headers().contains_key(AGE);
        let body = client::read(answer, settings.max_page).await?;
        let page = spawn_blocking(move || page::parse(&body)).await??;
        self.etag = if page.more || self.assembler.is_partial() { None } else { etag };
        if let Some(time) = page.now {
            self.follow_time(
                Moment { time, uptime: arrived },
                page.nonce.as_deref() == Some(nonce.text()),
                was_cached,
            );
        }
        Ok(Some(page))
    }

    /// A time is fresh if it came with our nonce, or has kept pace with our own uptime since the last.
    fn follow_time(&mut self, now: Moment, echoed: bool, was_cached: bool) {
        let keeps_pace = self.last_time.replace(now).is_some_and(|last| {
            now.time > last.time
                && now.time.since(last.time).abs_diff(now.uptime - last.uptime) < Duration::from_millis(1500)
        });
        if echoed || keeps_pace && !was_cached {
            self.disk_writer.clock.set(now.time, now.uptime);
        } else {
            self.disk_writer.clock.not_before(now.time, now.uptime);
        }
    }

    /// The disk comes first, so that whatever has taken effect also survives a power cut.
    async fn take(
        &mut self,
        page: Option<Page>,
        settings: &FeedConfig,
        asked_for_digest: bool,
    ) -> Result<Polled> {
        let before = self.replica.sync.load_full();
        let limits_before = self.replica.tables.load().central_limits();
        let notes = page.as_ref().map(|page| page.notes.clone()).unwrap_or_default();
        let update = match page {
            Some(page) => self.assemble(page, settings.max_keys).await?,
            None => Update::Unchanged,
        };
        let now = self.disk_writer.clock.moment();
        let has_changes = matches!(update, Update::Changes(_));
        let was_full = matches!(update, Update::Everything(_));
        self.has_all_fields |= was_full;
        let mut position = self.position(settings, now.time);
        position.gateway_name = notes.gateway_name.clone().or(position.gateway_name);
        self.save(&update, &position, settings, now.uptime).await;
        let differs = self.put_into_effect(update, notes.clone(), now).await?;
        if self.assembler.is_partial() {
            return Ok(Polled::NothingNew);
        } else if differs {
            tracing::warn!("this box's records differ from the store's, so it fetches everything again");
            self.assembler.distrust_records();
            self.etag = None;
        } else if asked_for_digest && notes.digest.is_none() {
            self.replica.skip_self_check(now.uptime);
        }

        if self.replica.tables.load().central_limits() != limits_before {
            self.signals.central_limits.notify_one();
        }
        if has_changes || was_full {
            self.signals.verdicts_may_differ();
        }
        if !before.in_touch {
            tracing::info!("in sync with {}: {} keys", settings.name, self.replica.tables.load().key_count());
        }
        self.ask_again_if_needed(has_changes, now.uptime);
        self.forget_old_revocations(position.clone(), now).await;
        self.rewrite_copy_if_needed(position, now.uptime).await;
        let has_news = has_changes
            || differs
            || before.doubts_the_mirror() != self.replica.sync.load().doubts_the_mirror();
        Ok(if has_news || was_full && settings.is_metered { Polled::Changed } else { Polled::NothingNew })
    }

    async fn save(&mut self, update: &Update, position: &FeedPosition, settings: &FeedConfig, now: Duration) {
        let was_saved_lately =
            self.saved_at.is_some_and(|at| now - at < SAVE_INTERVAL.min(settings.max_stale / 10));
        match update {
            Update::Partial => {}
            Update::Unchanged if was_saved_lately => {}
            Update::Unchanged => {
                self.disk_writer.update(Vec::new(), position.clone()).await;
                self.saved_at = Some(now);
            }
            Update::Changes(changes) => self.disk_writer.update(changes.clone(), position.clone()).await,
            Update::Everything(tables) => {
                self.disk_writer.replace(tables.clone(), position.clone()).await;
                self.full_at = now;
                self.saved_at = Some(now);
            }
        }
    }

    async fn put_into_effect(&self, update: Update, notes: Notes, now: Moment) -> Result<bool> {
        let replica = self.replica.clone();
        if matches!(update, Update::Unchanged) && notes.digest.is_none() {
            return Ok(replica.take(update, notes, now));
        }
        Ok(spawn_blocking(move || replica.take(update, notes, now)).await?)
    }

    async fn assemble(&mut self, mut page: Page, max_keys: u64) -> Result<Update> {
        let problems = std::mem::take(&mut page.problems);
        let mut assembler = std::mem::take(&mut self.assembler);
        let tables = self.replica.tables.load_full();
        let assembled = spawn_blocking(move || (assembler.take(page, &tables, max_keys), assembler));
        let update;
        (update, self.assembler) = assembled.await.context("a page could not be applied")?;
        if !matches!(update, Ok(Update::Unchanged)) {
            for problem in problems.iter().take(10) {
                tracing::error!("skipped a bad record in the feed: {problem}");
            }
        }
        update
    }

    /// Only a full answer can show that a bad record has been mended, or bring fields that were dropped.
    fn ask_again_if_needed(&mut self, has_changes: bool, now: Duration) {
        let mut bad_records = self.replica.tables.load().bad_records();
        bad_records.retain(|bad_record| !bad_record.is_from_mirror);
        let may_be_mended =
            has_changes && bad_records.iter().any(|bad_record| bad_record.kind == Kind::RevokedToken);
        let is_due = may_be_mended || now - self.full_at > 20 * RETRY_INTERVAL;
        if is_due && (!bad_records.is_empty() || !self.has_all_fields) {
            self.assembler.ask_for_everything();
            self.etag = None;
            self.full_at = now;
        }
    }

    async fn forget_old_revocations(&mut self, position: FeedPosition, now: Moment) {
        if self.swept_at.is_some_and(|at| now.uptime < at + Duration::from_secs(3600)) {
            return;
        }
        self.swept_at = Some(now.uptime);
        let forgotten = self.replica.tables.load().forget_old_revocations(now.time);
        if !forgotten.is_empty() {
            self.disk_writer.update(forgotten, position).await;
        }
    }

    async fn rewrite_copy_if_needed(&mut self, position: FeedPosition, now: Duration) {
        let is_due = self.rewritten_at.is_zero() || now - self.rewritten_at > RETRY_INTERVAL;
        if is_due && self.disk_writer.copy_needs_writing() {
            self.rewritten_at = now;
            self.disk_writer.rewrite(self.replica.tables.load_full(), position).await;
        }
    }

    async fn failed(&mut self, error: &anyhow::Error, settings: &FeedConfig) {
        self.assembler.interrupted();
        self.etag = None;
        let before = self.replica.sync.load_full();
        let problem = format!("{error:#}");
        self.replica.lose_touch(problem.clone());
        if before.problem.as_ref() != Some(&problem) {
            let meanwhile = if self.replica.former_file.load().is_some() {
                "serving from the records file until it works"
            } else if before.synced.is_some() {
                "serving from the copy until max_stale"
            } else {
                "answering 503 until it works"
            };
            tracing::error!("cannot sync with {}: {problem}; {meanwhile}", settings.name);
        }
        let Some(synced) = before.synced else { return };
        let position = self.position(settings, synced.time);
        if before.in_touch {
            self.disk_writer.update(Vec::new(), position.clone()).await;
        }
        self.rewrite_copy_if_needed(position, uptime()).await;
    }

    fn position(&self, settings: &FeedConfig, synced_at: Time) -> FeedPosition {
        FeedPosition {
            feed: settings.name.clone(),
            cursor: self.assembler.cursor.clone(),
            synced_at,
            has_all_fields: self.has_all_fields,
            gateway_name: self.replica.sync.load().gateway_name.clone(),
        }
    }
}
