//! The records that requests are judged by, from a file or from a feed.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption, Guard};

use super::assembler::Update;
use super::copy::{DiskCopy, FeedPosition};
use super::on_demand::OnDemand;
use super::page::Notes;
use super::self_check::{Comparison, SelfCheck};
use super::tables::Tables;
use super::usage::KeyUsage;
use crate::auth::policy::caller::Caller;
use crate::auth::records::{self, Key};
use crate::base::clock::{Moment, Time, uptime};
use crate::base::name::Name;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::base::watched::Watched;
use crate::gateway::config::auth_store::{AuthStore, FeedConfig};

const OUT_OF_TOUCH: &str = "This key is not known here, and the auth store cannot be asked just now.";

#[derive(Clone)]
pub enum Source {
    File(Arc<Watched<Tables>>),
    Feed(Arc<FeedConfig>, Arc<Replica>),
}

/// What has come from one feed. It outlives reloads that keep the feed's URL.
#[derive(Default)]
pub struct Replica {
    pub tables: ArcSwap<Tables>,
    pub sync: ArcSwap<SyncState>,
    pub(super) usage: KeyUsage,
    pub(super) on_demand: OnDemand,
    /// After a reload from a records file to a feed, the file serves until the feed has answered.
    pub(super) former_file: ArcSwapOption<Watched<Tables>>,
    /// That file's working keys which the feed lacks, with their tenants.
    pub left_behind: ArcSwap<HashMap<Digest, Name>>,
}

impl Replica {
    pub fn view(&self, max_stale: Duration, now: Moment) -> Result<View<'_>, Refusal> {
        let sync = self.sync.load();
        if !sync.in_touch
            && let Some(file) = &*self.former_file.load()
        {
            return Ok(View { tables: file.get(), doubt: Some(OUT_OF_TOUCH), replica: None });
        }
        match sync.synced.map(|synced| now.since(synced)) {
            None => Err(Refusal::AuthUnavailable("This gateway has not yet heard from its auth store.")),
            Some(age) if age > max_stale => Err(Refusal::AuthUnavailable(
                "This gateway has been cut off from its auth store for too long.",
            )),
            Some(_) => Ok(View { tables: self.tables.load(), doubt: sync.doubt(), replica: Some(self) }),
        }
    }

    /// Puts a page's outcome into effect. It may take long, since it compares the records with any digest in `notes`.
    /// Returns whether they differ, so that everything is to be fetched again.
    pub fn take(&self, update: Update, notes: Notes, now: Moment) -> bool {
        let before = SyncState::clone(&self.sync.load());
        let was_everything = matches!(update, Update::Everything(_));
        match update {
            Update::Partial => {
                self.sync.store(SyncState { is_catching_up: true, ..before }.into());
                return false;
            }
            Update::Unchanged => {}
            Update::Changes(changes) => drop(self.tables.load().apply(changes)),
            Update::Everything(tables) => self.tables.store(tables),
        }
        self.note_what_is_left_behind(now.time);
        let mut sync = SyncState {
            synced: Some(now),
            in_touch: true,
            is_catching_up: false,
            problem: None,
            mirror_fault: notes.mirror_fault,
            is_mirror_behind: notes.is_mirror_behind,
            gateway_name: notes.gateway_name.or(before.gateway_name.clone()),
            ..before
        };
        self.sync.store(sync.clone().into());
        self.former_file.store(None);
        let Some(digest) = notes.digest else { return false };
        let comparison = match self.tables.load().digest(digest.day) {
            Some(own) if own != digest => Comparison::Differs,
            _ => Comparison::Agrees,
        };
        sync.differences += u64::from(comparison == Comparison::Differs && !sync.self_check.is_in_doubt());
        let must_fetch = sync.self_check.note(comparison, was_everything, now.uptime);
        self.sync.store(sync.into());
        must_fetch
    }

    /// For a feed that was asked for a digest, and sent none.
    pub fn skip_self_check(&self, now: Duration) {
        self.sync
            .rcu(|sync| SyncState { self_check: SelfCheck::Agreed { at: now }, ..SyncState::clone(sync) });
    }

    pub fn lose_touch(&self, problem: String) {
        self.sync.rcu(|sync| SyncState {
            in_touch: false,
            problem: Some(problem.clone()),
            ..SyncState::clone(sync)
        });
    }

    fn note_what_is_left_behind(&self, now: Time) {
        let mut keys = HashMap::clone(&self.left_behind.load());
        if let Some(file) = &*self.former_file.load() {
            let working = |key: &Key| !key.revoked && !key.has_expired(now);
            keys.extend(file.get().keys().filter(working).map(|key| (key.sha256, key.tenant)));
        }
        let tables = self.tables.load();
        keys.retain(|hash, _| matches!(tables.key(hash), Ok(None)));
        self.left_behind.store(keys.into());
    }

    pub fn restore(&self, tables: Tables, position: &FeedPosition) {
        self.tables.store(tables.into());
        self.sync.store(
            SyncState {
                synced: Some(Moment { time: position.synced_at, uptime: uptime() }),
                gateway_name: position.gateway_name.clone(),
                ..SyncState::default()
            }
            .into(),
        );
    }
}

#[derive(Clone, Default)]
pub struct SyncState {
    /// When the feed last confirmed the records; never, if absent.
    pub synced: Option<Moment>,
    pub in_touch: bool,
    /// An answer's last page is still to come.
    pub is_catching_up: bool,
    pub problem: Option<String>,
    pub mirror_fault: Option<String>,
    pub is_mirror_behind: bool,
    pub self_check: SelfCheck,
    /// How often the records were found to differ from the store's digest.
    pub differences: u64,
    /// What the store calls this box.
    pub gateway_name: Option<String>,
}

impl SyncState {
    pub fn doubts_the_mirror(&self) -> bool {
        self.is_mirror_behind || self.mirror_fault.is_some()
    }

    /// Why a key that is not here may be good all the same.
    fn doubt(&self) -> Option<&'static str> {
        if !self.in_touch {
            Some(OUT_OF_TOUCH)
        } else if self.is_catching_up || self.self_check.is_in_doubt() {
            Some("This key is not known here, but this gateway is still catching up with its auth store.")
        } else if self.doubts_the_mirror() {
            Some("This key is not known here, but the auth store may lack the newest keys.")
        } else {
            None
        }
    }
}

/// The records as one request sees them.
pub struct View<'a> {
    pub tables: Guard<Arc<Tables>>,
    doubt: Option<&'static str>,
    replica: Option<&'a Replica>,
}

impl View<'_> {
    /// A key that is not here may only be too new to have arrived.
    pub fn unknown(&self, hash: &Digest, refusal: Refusal) -> Refusal {
        let doubt = if self.tables.may_lack_keys() {
            Some("This key is not known here, but the auth store sent a key that cannot be read.")
        } else if self.replica.is_some_and(|replica| replica.left_behind.load().contains_key(hash)) {
            Some("This key was in this gateway's records file, but its auth store does not send it.")
        } else {
            None
        };
        self.doubt.or(doubt).map_or(refusal, Refusal::AuthUnavailable)
    }
}

impl Source {
    /// Reads a records file. A feed's replica starts empty.
    pub fn open(config: &AuthStore) -> anyhow::Result<Self> {
        match config {
            AuthStore::File(path) => {
                let path = path.clone();
                let tables = Watched::load(vec![path.clone()], move |files| {
                    let records = records::file::parse(&path, &files.text(&path)?)?;
                    Ok(Tables::from(records))
                })?;
                Ok(Self::File(tables))
            }
            AuthStore::Feed(settings) => Ok(Self::Feed(settings.clone(), Arc::default())),
        }
    }

    /// Under the same feed, only the settings change and the replica stays.
    pub fn switch_to(&mut self, new: Self) {
        match (self, new) {
            (Self::Feed(settings, _), Self::Feed(new, _)) if settings.name == new.name => *settings = new,
            (current, new) => {
                if let Self::Feed(_, replica) = &new {
                    replica.former_file.store(match &*current {
                        Self::File(file) => Some(file.clone()),
                        Self::Feed(_, old) => old.former_file.load_full(),
                    });
                }
                *current = new;
            }
        }
    }

    pub fn view(&self, now: Moment) -> Result<View<'_>, Refusal> {
        match self {
            Self::File(tables) => Ok(View { tables: tables.get(), doubt: None, replica: None }),
            Self::Feed(settings, replica) => replica.view(settings.max_stale, now),
        }
    }

    pub fn has_never_synced(&self) -> bool {
        matches!(self, Self::Feed(_, replica) if replica.sync.load().synced.is_none())
    }

    /// For a metered feed.
    pub fn on_demand(&self) -> Option<&OnDemand> {
        match self {
            Self::Feed(settings, replica) if settings.is_metered => Some(&replica.on_demand),
            _ => None,
        }
    }

    pub fn mirror_fault(&self) -> Option<String> {
        let Self::Feed(_, replica) = self else { return None };
        replica.sync.load().mirror_fault.clone()
    }

    pub fn serves_from_former_file(&self) -> bool {
        matches!(self, Self::Feed(_, replica) if replica.former_file.load().is_some())
    }

    /// Whatever it holds, however stale.
    pub fn tables(&self) -> Arc<Tables> {
        match self {
            Self::File(tables) => tables.get().clone(),
            Self::Feed(_, replica) => replica.tables.load_full(),
        }
    }

    /// For commands that run while the gateway does not.
    pub fn read_copy(&self, state_dir: &Path) -> anyhow::Result<()> {
        if let Self::Feed(settings, replica) = self
            && let Some((tables, position)) = DiskCopy::in_folder(state_dir).load(&settings.name)?
        {
            replica.restore(tables, &position);
        }
        Ok(())
    }

    pub fn note_use(&self, caller: &Caller, now: Time) {
        if let Self::Feed(_, replica) = self {
            replica.usage.note(caller, now);
        }
    }

    pub fn refresh_files(&self) {
        match self {
            Self::File(tables) => tables.refresh(),
            Self::Feed(settings, replica) => {
                if let Some(file) = replica.former_file.load_full() {
                    file.refresh();
                }
                settings.http.refresh();
                if let Some(token) = &settings.token {
                    token.refresh();
                }
            }
        }
    }
}
