//! What ops can ask of the spool, whether the gateway is running or not.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::Engine;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::database::{Database, Durability, Entry};
use super::recovery::{FILE, Opened};
use super::request::{Destination, MASK, Marks, Position, QueuedRequest, header_text, is_secret};
use super::seal::Seal;

use crate::base::clock::Time;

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
    /// These two answer with a count.
    Retry {
        which: Selection,
        credential: Option<String>,
        upstream: Option<(String, String)>,
    },
    Drop(Selection),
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

impl SpoolCommand {
    pub(super) fn changes_the_queue(&self) -> bool {
        matches!(self, Self::Retry { .. } | Self::Drop(_))
    }
}

/// For a gateway that is stopped. Unlike a gateway, this sets nothing aside.
pub fn open(state_dir: &Path, key_file: &Path) -> Result<impl Fn(SpoolCommand) -> Result<Value> + use<>> {
    let path = state_dir.join(FILE);
    let opened = path.try_exists()?.then(|| {
        let seal = Seal::load(key_file)?;
        let database =
            Database::open(&path, &seal.key_id).with_context(|| format!("cannot open {}", path.display()))?;
        ensure!(
            database.key_id()? == seal.key_id,
            "{} was sealed with another key than {}",
            path.display(),
            key_file.display()
        );
        Ok(Opened { database, seal })
    });
    let opened = opened.transpose()?;
    // Several dead letters that may yet get another try mean that their queue was paused.
    let queue_of = |entry: &Entry| (entry.holder, entry.route().to_owned());
    let mut runs = HashMap::<_, usize>::new();
    if let Some(opened) = &opened {
        opened.database.scan(|entry| {
            *runs.entry(queue_of(&entry)).or_default() += usize::from(entry.marks().may_revive)
        })?;
    }
    Ok(move |command| {
        let standing = |entry: &Entry| Standing {
            reason: None,
            pause: (runs.get(&queue_of(entry)) > Some(&1)).then_some(Pause::Lasting),
        };
        match (&opened, command) {
            (None, SpoolCommand::List { .. }) => Ok(json!([])),
            (opened, command) => serve(opened.as_ref().context("the spool is empty")?, command, standing),
        }
    })
}

pub(super) fn serve(
    opened: &Opened,
    command: SpoolCommand,
    standing: impl Fn(&Entry) -> Standing,
) -> Result<Value> {
    let Opened { database, seal } = opened;
    let listed = |entry: Entry| {
        let standing = if entry.dead.is_some() { Standing::default() } else { standing(&entry) };
        let reason = entry.dead.clone().or(standing.reason);
        let metadata = entry.metadata.as_ref();
        Listed {
            position: entry.position,
            state: if entry.dead.is_some() { "dead" } else { "queued" }.into(),
            queued_at: metadata.map(|metadata| metadata.queued_at),
            route: metadata.map(|metadata| metadata.route.clone()),
            subject: metadata.and_then(|metadata| metadata.subject.clone()),
            tenant: metadata.and_then(|metadata| metadata.tenant.clone()),
            id: entry.id,
            upstream: entry.destination.name,
            size: entry.size,
            reason,
            paused: standing.pause == Some(Pause::Lasting),
        }
    };
    let request =
        |entry: &Entry| QueuedRequest::decode(seal.open(&entry.id, database.request(entry.position)?)?);
    match command {
        SpoolCommand::List { after, dead, most } => {
            Ok(json!(database.after(after, dead, most)?.into_iter().map(listed).collect::<Vec<_>>()))
        }
        SpoolCommand::Show(id) => {
            let entry = find(database, &id)?;
            let answer = database.answer(entry.position)?.and_then(|sealed| seal.open(&id, sealed).ok());
            let request = request(&entry);
            let mut shown = json!(listed(entry));
            match request {
                Ok(request) => describe(&request, answer, &mut shown),
                Err(error) => shown["damaged"] = json!(format!("{error:#}")),
            }
            Ok(shown)
        }
        SpoolCommand::Retry { which, credential, upstream } => {
            for_each(database, which, &standing, |entry| {
                // One that is damaged has no credential to replace, and will say so again.
                if let (Some(credential), Ok(mut request)) = (&credential, request(entry)) {
                    request.places.replace(&mut request.headers, &mut request.target, credential)?;
                    database.set_request(entry.position, &seal.seal(&entry.id, request.encode()?)?)?;
                }
                let chosen = upstream.clone().map(|(name, url)| Destination { name, url });
                database.set_marks(entry, Marks::default())?;
                database.requeue(entry.position, chosen.as_ref().unwrap_or(&entry.destination))
            })
        }
        SpoolCommand::Drop(which) => {
            for_each(database, which, &standing, |entry| database.delete(entry.position))
        }
    }
}

fn find(database: &Database, id: &str) -> Result<Entry> {
    database.by_id(id)?.with_context(|| format!("the spool holds no request {id}; {GONE}"))
}

fn for_each(
    database: &Database,
    which: Selection,
    standing: impl Fn(&Entry) -> Standing,
    act: impl Fn(&Entry) -> Result<()>,
) -> Result<Value> {
    let act_on = |entries: &[Entry]| {
        database.transact(Durability::Synced, || entries.iter().try_for_each(&act)).map(|()| entries.len())
    };
    let (only_dead, with_paused, subject, up_to) = match which {
        Selection::Ids(ids) => {
            return Ok(act_on(&ids.iter().map(|id| find(database, id)).collect::<Result<Vec<_>>>()?)?.into());
        }
        Selection::Many { only_dead, with_paused, subject, up_to } => {
            (only_dead, with_paused, subject, up_to)
        }
    };
    let mut after = 0;
    let mut count = 0;
    loop {
        let mut entries = database.after(after, (only_dead && !with_paused).then_some(true), 256)?;
        let Some(last) = entries.last() else { return Ok(count.into()) };
        after = last.position;
        entries.retain(|entry| {
            entry.position <= up_to
                && (!only_dead || entry.dead.is_some() || standing(entry).pause.is_some())
                && (subject.is_none()
                    || entry.metadata.as_ref().is_some_and(|metadata| metadata.subject == subject))
        });
        count += act_on(&entries)?;
    }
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
