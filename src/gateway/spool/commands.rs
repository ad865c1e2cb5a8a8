//! What ops can ask of the spool, whether the gateway is running or not.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use http::header::AUTHORIZATION;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Ticket;
use super::database::{Database, Entry};
use super::recovery::{FILE, Opened};
use super::request::{LaneKey, Parcel, header_text, is_secret};
use super::seal::Seal;
use crate::auth::identity::credential::{self, X_API_KEY};
use crate::base::clock::Time;

pub const GONE: &str = "it may have been delivered";
const MASK: &str = "********";

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Answers with [`Listed`] entries.
    List {
        after: Ticket,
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
    /// Up to a ticket, so that what arrives after ops were asked is spared.
    Many {
        only_dead: bool,
        subject: Option<String>,
        up_to: Ticket,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Listed {
    pub id: String,
    pub position: Ticket,
    pub state: String,
    pub queued_at: Option<Time>,
    pub route: Option<String>,
    pub subject: Option<String>,
    pub tenant: Option<String>,
    pub upstream: String,
    pub size: u64,
    pub reason: Option<String>,
}

impl Request {
    pub(super) fn changes_the_queue(&self) -> bool {
        matches!(self, Self::Retry { .. } | Self::Drop(_))
    }
}

/// For a gateway that is stopped. Unlike a gateway, this sets nothing aside.
pub fn open(state_dir: &Path, key_file: &Path) -> Result<impl Fn(Request) -> Result<Value> + use<>> {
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
    Ok(move |request| match (&opened, request) {
        (None, Request::List { .. }) => Ok(json!([])),
        (opened, request) => serve(opened.as_ref().context("the spool is empty")?, request, |_| None),
    })
}

pub(super) fn serve(
    opened: &Opened,
    request: Request,
    last_failure: impl Fn(&Entry) -> Option<String>,
) -> Result<Value> {
    let Opened { database, seal } = opened;
    let listed = |entry: Entry| {
        let (reason, label) = (entry.dead.clone().or_else(|| last_failure(&entry)), entry.label.as_ref());
        Listed {
            position: entry.ticket,
            state: if entry.dead.is_some() { "dead" } else { "queued" }.into(),
            queued_at: label.map(|label| label.queued_at),
            route: label.map(|label| label.route.clone()),
            subject: label.and_then(|label| label.subject.clone()),
            tenant: label.and_then(|label| label.tenant.clone()),
            id: entry.id,
            upstream: entry.lane.upstream,
            size: entry.size,
            reason,
        }
    };
    let parcel = |entry: &Entry| Parcel::decode(seal.open(&entry.id, database.parcel(entry.ticket)?)?);
    match request {
        Request::List { after, dead, most } => {
            Ok(json!(database.after(after, dead, most)?.into_iter().map(listed).collect::<Vec<_>>()))
        }
        Request::Show(id) => {
            let entry = find(database, &id)?;
            let answer = database.answer(entry.ticket)?.and_then(|sealed| seal.open(&id, sealed).ok());
            let (parcel, mut shown) = (parcel(&entry), json!(listed(entry)));
            match parcel {
                Ok(parcel) => describe(&parcel, answer, &mut shown),
                Err(error) => shown["damaged"] = json!(format!("{error:#}")),
            }
            Ok(shown)
        }
        Request::Retry { which, credential, upstream } => for_each(database, which, |entry| {
            // One that is damaged has no credential to replace, and will say so again.
            if let (Some(credential), Ok(parcel)) = (&credential, parcel(entry)) {
                database.set_parcel(
                    entry.ticket,
                    &seal.seal(&entry.id, with_credential(parcel, credential)?.encode()?)?,
                )?;
            }
            let lane = upstream.clone().map(|(upstream, url)| LaneKey { upstream, url, ..entry.lane });
            database.requeue(entry.ticket, lane.as_ref().unwrap_or(&entry.lane))
        }),
        Request::Drop(which) => for_each(database, which, |entry| database.delete(entry.ticket)),
    }
}

fn find(database: &Database, id: &str) -> Result<Entry> {
    database.by_id(id)?.with_context(|| format!("the spool holds no request {id}; {GONE}"))
}

fn for_each(database: &Database, which: Selection, act: impl Fn(&Entry) -> Result<()>) -> Result<Value> {
    let act_on = |entries: &[Entry]| {
        database.transact(true, || entries.iter().try_for_each(&act)).map(|()| entries.len())
    };
    let (only_dead, subject, up_to) = match which {
        Selection::Ids(ids) => {
            return Ok(act_on(&ids.iter().map(|id| find(database, id)).collect::<Result<Vec<_>>>()?)?.into());
        }
        Selection::Many { only_dead, subject, up_to } => (only_dead, subject, up_to),
    };
    let (mut after, mut count) = (0, 0);
    loop {
        let mut entries = database.after(after, only_dead.then_some(true), 256)?;
        let Some(last) = entries.last() else { return Ok(count.into()) };
        after = last.ticket;
        entries.retain(|entry| {
            entry.ticket <= up_to
                && (subject.is_none() || entry.label.as_ref().is_some_and(|label| label.subject == subject))
        });
        count += act_on(&entries)?;
    }
}

/// In the header that the old one came in.
fn with_credential(mut parcel: Parcel, new: &str) -> Result<Parcel> {
    let was_bearer =
        credential::find(&parcel.headers, usize::MAX).ok().flatten().is_some_and(|old| old.is_bearer);
    if was_bearer {
        parcel.headers.insert(AUTHORIZATION, format!("Bearer {new}").try_into()?);
    }
    if !was_bearer || parcel.headers.contains_key(X_API_KEY) {
        parcel.headers.insert(X_API_KEY, new.try_into()?);
    }
    Ok(parcel)
}

fn describe(parcel: &Parcel, answer: Option<Vec<u8>>, shown: &mut Value) {
    let credential = credential::find(&parcel.headers, usize::MAX)
        .ok()
        .flatten()
        .map(|found| String::from_utf8_lossy(found.text).into_owned());
    let masked =
        |text: &str| credential.as_ref().map_or(text.into(), |credential| text.replace(credential, MASK));
    let parameter = |pair: &str| {
        pair.split_once('=')
            .filter(|(name, _)| is_secret(name))
            .map_or(pair.into(), |(name, _)| format!("{name}={MASK}"))
    };
    let query = parcel
        .target
        .query()
        .map(|query| format!("?{}", query.split('&').map(parameter).collect::<Vec<String>>().join("&")));
    let header = |(name, value): (&http::HeaderName, _)| {
        json!([
            name.as_str(),
            if is_secret(name.as_str()) { MASK.into() } else { masked(&header_text(value)) }
        ])
    };
    shown["method"] = json!(parcel.method.as_str());
    shown["target"] = json!(masked(&format!("{}{}", parcel.target.path(), query.unwrap_or_default())));
    shown["headers"] = parcel.headers.iter().map(header).collect();
    match str::from_utf8(&parcel.body) {
        Ok(text) => shown["body"] = json!(masked(text)),
        Err(_) => {
            shown["body_base64"] = json!(base64::engine::general_purpose::STANDARD.encode(&parcel.body))
        }
    }
    shown["answer"] = json!(answer.map(|answer| masked(&String::from_utf8_lossy(&answer))));
}
