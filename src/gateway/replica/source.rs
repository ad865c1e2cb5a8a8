//! The records that requests are judged by, from a file or from a feed.

use std::path::Path;
use std::sync::Arc;

use arc_swap::{ArcSwap, ArcSwapOption, Guard};

use super::copy::{DiskCopy, FeedPosition};
use super::on_demand::OnDemand;
use super::tables::Tables;
use super::usage::KeyUsage;
use crate::auth::policy::caller::Caller;
use crate::auth::records;
use crate::base::clock::{Moment, Time, uptime};
use crate::base::refusal::Refusal;
use crate::base::watched::Watched;
use crate::gateway::config::auth_store::{AuthStore, FeedConfig};

#[derive(Clone)]
pub enum Source {
    File(Arc<Watched<Tables>>),
    Feed(Arc<FeedConfig>, Arc<Replica>),
}

/// What has come from one feed. It outlives reloads that keep the feed's URL.
#[derive(Default)]
pub struct Replica {
    pub(super) tables: ArcSwap<Tables>,
    pub sync: ArcSwap<SyncState>,
    pub(super) usage: KeyUsage,
    pub(super) on_demand: OnDemand,
    /// After a reload from a records file to a feed, the file serves until the feed has answered.
    pub(super) former_file: ArcSwapOption<Watched<Tables>>,
}

impl Replica {
    pub(super) fn restore(&self, tables: Tables, position: &FeedPosition) {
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
    pub problem: Option<String>,
    pub mirror_fault: Option<String>,
    /// What the store calls this box.
    pub gateway_name: Option<String>,
}

/// The records as one request sees them.
pub struct View {
    pub tables: Guard<Arc<Tables>>,
    in_touch: bool,
}

impl View {
    /// A key that is not here may only be too new to have arrived.
    pub fn unknown(&self, refusal: Refusal) -> Refusal {
        if !self.in_touch {
            Refusal::AuthUnavailable(
                "This key is not known here, and the auth store cannot be asked just now.",
            )
        } else if self.tables.may_lack_keys() {
            Refusal::AuthUnavailable(
                "This key is not known here, but the auth store sent a key that cannot be read.",
            )
        } else {
            refusal
        }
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

    pub fn view(&self, now: Moment) -> Result<View, Refusal> {
        let (settings, replica) = match self {
            Self::File(tables) => return Ok(View { tables: tables.get(), in_touch: true }),
            Self::Feed(settings, replica) => (settings, replica),
        };
        let sync = replica.sync.load();
        if !sync.in_touch
            && let Some(file) = &*replica.former_file.load()
        {
            return Ok(View { tables: file.get(), in_touch: false });
        }
        match sync.synced.map(|synced| now.since(synced)) {
            None => Err(Refusal::AuthUnavailable("This gateway has not yet heard from its auth store.")),
            Some(age) if age > settings.max_stale => Err(Refusal::AuthUnavailable(
                "This gateway has been cut off from its auth store for too long.",
            )),
            Some(_) => Ok(View { tables: replica.tables.load(), in_touch: sync.in_touch }),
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
