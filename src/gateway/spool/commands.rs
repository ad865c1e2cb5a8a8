//! What ops can ask of the spool, whether the gateway is running or not.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::{Context, Result};
use base64::Engine;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::adoption::Orphans;
use super::database::{Database, Durability, Edit, Entry, SLICE};
use super::masking::MASK;
use super::recovery::{self, Condition, FILE, Opened};
use super::request::{Destination, Marks, Position, QueuedRequest, credential_mark, header_text, is_secret};
use crate::base::clock::Time;
use crate::base::secret::Digest;

pub const GONE: &str = "it may have been delivered";

#[derive(Serialize, Deserialize)]
pub enum SpoolCommand {
    /// Answers with [`Listed`] entries.
    List {
        after: Position,
        dead: Option<bool>,
        most: u32,
    },
    Show(String),
    /// These answer with a count.
    Retry {
        which: Selection,
        credential: Option<String>,
        upstream: Option<(String, String)>,
    },
    Drop(Selection),
    Adopt(Orphans),
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Selection {
    Ids(Vec<String>),
    /// Up to a position, so that what arrives after ops were asked is spared.
    Many {
        only_dead: bool,
        /// Takes the requests of paused queues as dead.
        #[serde(default)]
        with_paused: bool,
        subject: Option<String>,
        up_to: Position,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Listed {
    pub id: String,
    pub position: Position,
    pub state: String,
    pub queued_at: Option<Time>,
    pub route: Option<String>,
    pub subject: Option<String>,
    pub tenant: Option<String>,
    pub upstream: String,
    pub size: u64,
    pub reason: Option<String>,
    /// Whether it waits in a queue that is paused for longer than a passing fault explains.
    #[serde(default)]
    pub paused: bool,
}

/// What is known of a queued request beyond its entry.
#[derive(Default)]
pub struct Standing {
    pub reason: Option<String>,
    pub pause: Option<Pause>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Pause {
    /// It began moments ago, and may be no more than a balancer's hiccup.
    New,
    Lasting,
}

/// A command, and how far it has come.
pub(super) struct Job {
    command: SpoolCommand,
    after: Position,
    count: usize,
}

/// For a gateway that is stopped.
pub fn open(state_dir: &Path, key_file: &Path) -> Result<impl FnMut(SpoolCommand) -> Result<Value> + use<>> {
    let (state_dir, key_file, path) = (state_dir.to_owned(), key_file.to_owned(), state_dir.join(FILE));
    let mut opened = path.try_exists()?.then(|| Opened::as_it_is(&path, &key_file)).transpose()?;
    let queue_of = |entry: &Entry| (entry.holder, entry.route().to_owned());
    let (mut paused, mut runs) = (HashSet::new(), HashMap::<_, usize>::new());
    if let Some(opened) = &opened {
        opened.database.scan(|entry| {
            let run = runs.entry(queue_of(&entry)).or_default();
            *run += usize::from(entry.marks().may_revive);
            // 0.2 left no other sign of a pause than several dead letters that were still being tried.
            let is_from_0_2 = entry.metadata.as_ref().is_some_and(|metadata| metadata.credential == 0);
            paused.extend((entry.marks().is_paused || is_from_0_2 && *run > 1).then(|| queue_of(&entry)));
        })?;
    }
    Ok(move |command| {
        let opened = match (&mut opened, &command) {
            (Some(opened), _) => opened,
            (None, SpoolCommand::List { .. }) => return Ok(json!([])),
            (none, SpoolCommand::Adopt(_)) => {
                none.insert(recovery::open(&state_dir, &key_file, Condition::Unknown, 0)?)
            }
            (None, _) => anyhow::bail!("the spool is empty"),
        };
        let standing = |entry: &Entry| Standing {
            reason: None,
            pause: paused.contains(&queue_of(entry)).then_some(Pause::Lasting),
        };
        let mut job = Job::new(command);
        loop {
            if let Some(answer) = job.step(opened, &state_dir, standing, &mut Vec::new())? {
                return Ok(answer);
            }
        }
    })
}

impl Job {
    pub fn new(command: SpoolCommand) -> Self {
        Self { command, after: Position::MIN, count: 0 }
    }

    /// Does one slice of the work, and adds what that changed to `edits`. Returns the answer once all is done.
    pub fn step(
        &mut self,
        opened: &Opened,
        state_dir: &Path,
        standing: impl Fn(&Entry) -> Standing,
        edits: &mut Vec<Edit>,
    ) -> Result<Option<Value>> {
        let database = &opened.database;
        let which = match &self.command {
            SpoolCommand::List { after, dead, most } => {
                let entries = database.after(*after, *dead, *most)?.into_iter();
                return Ok(Some(json!(Vec::from_iter(entries.map(|entry| Listed::of(entry, &standing))))));
            }
            SpoolCommand::Show(id) => return show(opened, find(database, id)?, standing).map(Some),
            SpoolCommand::Adopt(orphans) => {
                return orphans.take_in(opened, state_dir, edits).map(|count| Some(count.into()));
            }
            SpoolCommand::Retry { which, .. } | SpoolCommand::Drop(which) => which,
        };
        let (entries, last) = which.slice(database, self.after, standing)?;
        let act = |entry: Entry| {
            match &self.command {
                SpoolCommand::Retry { credential, upstream, .. } => {
                    let chosen = upstream.clone().map(|(name, url)| Destination { name, url });
                    requeue(opened, &entry, credential.as_deref(), chosen.as_ref())?;
                }
                _ => database.delete(entry.position)?,
            }
            Ok(Edit { after: database.by_position(entry.position)?, before: Some(entry) })
        };
        let done = database
            .transact(Durability::Synced, || entries.into_iter().map(act).collect::<Result<Vec<_>>>())?;
        self.count += done.len();
        edits.extend(done);
        self.after = last.unwrap_or(Position::MAX);
        Ok(last.is_none().then(|| self.count.into()))
    }
}

impl Selection {
    /// The next entries that it names, and where to go on from if there may be more.
    fn slice(
        &self,
        database: &Database,
        after: Position,
        standing: impl Fn(&Entry) -> Standing,
    ) -> Result<(Vec<Entry>, Option<Position>)> {
        match self {
            Self::Ids(ids) => {
                let mut entries = ids.iter().map(|id| find(database, id)).collect::<Result<Vec<_>>>()?;
                entries.sort_by_key(|entry| entry.position);
                entries.dedup_by_key(|entry| entry.position);
                Ok((entries, None))
            }
            Self::Many { only_dead, with_paused, subject, up_to } => {
                let mut entries =
                    database.after(after, (*only_dead && !with_paused).then_some(true), SLICE)?;
                let last = entries.last().map(|entry| entry.position).filter(|last| last < up_to);
                entries.retain(|entry| {
                    entry.position <= *up_to
                        && (!only_dead || entry.dead.is_some() || standing(entry).pause.is_some())
                        && (subject.is_none()
                            || entry.metadata.as_ref().is_some_and(|metadata| metadata.subject == *subject))
                });
                Ok((entries, last))
            }
        }
    }
}

impl Listed {
    fn of(entry: Entry, standing: impl Fn(&Entry) -> Standing) -> Self {
        let standing = if entry.dead.is_some() { Standing::default() } else { standing(&entry) };
        let metadata = entry.metadata.as_ref();
        Self {
            position: entry.position,
            state: if entry.dead.is_some() { "dead" } else { "queued" }.into(),
            queued_at: metadata.map(|metadata| metadata.queued_at),
            route: metadata.map(|metadata| metadata.route.clone()),
            subject: metadata.and_then(|metadata| metadata.subject.clone()),
            tenant: metadata.and_then(|metadata| metadata.tenant.clone()),
            id: entry.id,
            upstream: entry.destination.name,
            size: entry.size,
            reason: entry.dead.or(standing.reason),
            paused: standing.pause == Some(Pause::Lasting),
        }
    }
}

fn find(database: &Database, id: &str) -> Result<Entry> {
    database.by_id(id)?.with_context(|| format!("the spool holds no request {id}; {GONE}"))
}

fn requeue(
    opened: &Opened,
    entry: &Entry,
    credential: Option<&str>,
    destination: Option<&Destination>,
) -> Result<()> {
    let Opened { database, seal } = opened;
    // One that is damaged has no credential to replace, and will say so again.
    if let Some(credential) = credential
        && let Ok(mut request) = opened.request(entry)
    {
        request.places.replace(&mut request.headers, &mut request.target, credential)?;
        database.set_request(entry.position, &seal.seal(&entry.id, request.encode()?)?)?;
    }
    database.edit_metadata(entry, |metadata| {
        (metadata.marks, metadata.dead_since) = (Marks::default(), None);
        if let Some(credential) = credential {
            (metadata.credential, metadata.token_ends_at) = (credential_mark(&Digest::of(credential)), None);
        }
    })?;
    database.requeue(entry.position, destination.unwrap_or(&entry.destination))
}

fn show(opened: &Opened, entry: Entry, standing: impl Fn(&Entry) -> Standing) -> Result<Value> {
    let (request, answer) = (opened.request(&entry), opened.answer(&entry)?);
    let mut shown = json!(Listed::of(entry, standing));
    match request {
        Ok(request) => describe(&request, answer, &mut shown),
        Err(error) => shown["damaged"] = json!(format!("{error:#}")),
    }
    Ok(shown)
}

fn describe(request: &QueuedRequest, answer: Option<Vec<u8>>, shown: &mut Value) {
    let masked = |text: &str| request.masked(text.as_bytes());
    let parameter = |pair: &str| {
        pair.split_once('=')
            .filter(|(name, _)| is_secret(name))
            .map_or(pair.into(), |(name, _)| format!("{name}={MASK}"))
    };
    let query = request
        .target
        .query()
        .map(|query| format!("?{}", query.split('&').map(parameter).collect::<Vec<String>>().join("&")));
    let header = |(name, value): (&http::HeaderName, _)| {
        json!([
            name.as_str(),
            if is_secret(name.as_str()) { MASK.into() } else { masked(&header_text(value)) }
        ])
    };
    shown["method"] = json!(request.method.as_str());
    shown["target"] = json!(masked(&format!("{}{}", request.target.path(), query.unwrap_or_default())));
    shown["headers"] = request.headers.iter().map(header).collect();
    match str::from_utf8(&request.body) {
        Ok(text) => shown["body"] = json!(masked(text)),
        Err(_) => {
            shown["body_base64"] = json!(base64::engine::general_purpose::STANDARD.encode(&request.body))
        }
    }
    shown["answer"] = json!(answer.map(|answer| masked(&String::from_utf8_lossy(&answer))));
}
