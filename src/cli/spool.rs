use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::Value;

use super::output::{self, harmless, note, or_dash, say};
use super::secret_input::read_secret;
use super::usage;
use crate::base::backoff::Backoff;
use crate::base::clock::uptime;
use crate::base::settings::units::Size;
use crate::gateway::admin::control::{self, Command};
use crate::gateway::spool::adoption;
use crate::gateway::spool::commands::{self, Listed, Selection, SpoolCommand};
use crate::gateway::spool::request::Position;
use crate::gateway::{config, try_lock_state_dir};

#[derive(Args)]
pub struct Spool {
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// List queued requests and dead letters, oldest first
    List {
        /// Only dead letters
        #[arg(long)]
        dead: bool,
        /// At most this many [default: 100, or all with --json]
        #[arg(long)]
        limit: Option<usize>,
    },
    /// Show one request, with its credentials masked, and any answer to it
    Show { id: String },
    /// Print requests as JSON, one a line, with their credentials masked [default: all]
    Export(Which),
    /// Queue dead letters again
    Retry {
        #[command(flatten)]
        which: Which,
        /// Send them with the key or token in this file; - is standard input
        #[arg(long, value_name = "FILE")]
        credential_file: Option<PathBuf>,
        /// Send them to this upstream
        #[arg(long, value_name = "NAME")]
        upstream: Option<String>,
    },
    /// Delete requests for good, after asking
    Drop {
        #[command(flatten)]
        which: Which,
        /// Do not ask
        #[arg(short, long)]
        yes: bool,
    },
    /// Take over the backlog and the dead letters of a box that has been replaced
    Adopt {
        /// That box's state_dir
        dir: PathBuf,
        /// That box's spool key [default: DIR/spool.key]
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
    },
}

#[derive(Args)]
struct Which {
    #[arg(value_name = "ID", conflicts_with_all = ["dead", "all", "subject"])]
    ids: Vec<String>,
    /// Every dead letter; for `retry` and `export`, the requests of paused queues too
    #[arg(long, conflicts_with = "all")]
    dead: bool,
    /// Every request, queued or dead
    #[arg(long)]
    all: bool,
    /// Of those, only the ones from this key id or subject
    #[arg(long)]
    subject: Option<String>,
}

#[derive(PartialEq)]
enum Paused {
    CountAsDead,
    AreSpared,
}

#[derive(Clone, Copy, PartialEq)]
enum Entries {
    All,
    Dead,
}

/// The running gateway's spool, or the files of a stopped one.
struct SpoolClient(Box<dyn FnMut(SpoolCommand) -> Result<Value>>);

impl SpoolClient {
    fn open(config: &Path) -> Result<Self> {
        let first = Command::Spool(SpoolCommand::List { after: 0, dead: None, most: 0 });
        let mut backoff = Backoff::LOCAL;
        let deadline = uptime() + Duration::from_secs(30);
        while uptime() < deadline {
            if control::ask::<Value>(config, &first)?.is_some() {
                let config = config.to_owned();
                let ask = move |request| {
                    control::ask(&config, &Command::Spool(request))?.context("the gateway has stopped")
                };
                return Ok(Self(Box::new(ask)));
            }
            let locations = config::locations(config)?;
            if let Some(lock) = try_lock_state_dir(&locations.state_dir)? {
                let mut serve = commands::open(&locations.state_dir, &locations.spool_key_file)?;
                return Ok(Self(Box::new(move |request| {
                    let _held = &lock;
                    serve(request)
                })));
            }
            // A gateway is starting or stopping.
            std::thread::sleep(backoff.failed());
        }
        bail!("another Tollgate is using the spool, and does not answer")
    }

    /// Hands over entries until `take` returns false.
    fn each(
        &mut self,
        entries: Entries,
        mut take: impl FnMut(&mut Self, Listed) -> Result<bool>,
    ) -> Result<()> {
        let mut after = Position::MIN;
        loop {
            let page: Vec<Listed> = serde_json::from_value(self.0(SpoolCommand::List {
                after,
                dead: (entries == Entries::Dead).then_some(true),
                most: 1000,
            })?)?;
            let Some(last) = page.last() else { return Ok(()) };
            after = last.position;
            for entry in page {
                if !take(self, entry)? {
                    return Ok(());
                }
            }
        }
    }

    /// What `which` names just now, and how many requests that is.
    fn select(
        &mut self,
        Which { ids, dead, all, subject }: Which,
        paused: Paused,
    ) -> Result<(Selection, usize)> {
        if !ids.is_empty() {
            return Ok((Selection::Ids(ids.clone()), ids.len()));
        }
        if !dead && !all {
            return usage("name the requests: their ids, --dead or --all");
        }
        let mut up_to = Position::MIN;
        let mut count = 0;
        let mut others = BTreeSet::new();
        let with_paused = paused == Paused::CountAsDead;
        self.each(if dead && !with_paused { Entries::Dead } else { Entries::All }, |_, entry| {
            up_to = entry.position;
            count += usize::from(subject.is_none() || entry.subject == subject);
            others.extend(entry.subject.filter(|_| others.len() < 10));
            Ok(true)
        })?;
        if let Some(subject) = &subject
            && count == 0
        {
            note(format!(
                "None is from `{}`. Give a key's id, and not its name; `keys list` shows both. Here are some from: {}.",
                harmless(subject),
                harmless(&Vec::from_iter(others).join(", "))
            ));
        }
        Ok((Selection::Many { only_dead: dead, with_paused, subject, up_to }, count))
    }
}

impl Spool {
    pub fn run(self, config: &Path) -> Result<()> {
        let mut spool = SpoolClient::open(config)?;
        let (done, verb) = match self.action {
            Action::List { dead, limit } => {
                let limit = limit.unwrap_or(if self.json { usize::MAX } else { 100 });
                return list(&mut spool, if dead { Entries::Dead } else { Entries::All }, limit, self.json);
            }
            Action::Show { id } => return output::json(&spool.0(SpoolCommand::Show(id))?),
            Action::Export(which) => return export(&mut spool, which),
            Action::Retry { which, credential_file, upstream } => {
                let credential = credential_file
                    .map(|file| read_secret(Some(&*file).filter(|file| *file != "-"), "credential"))
                    .transpose()?;
                let upstream = upstream.map(|name| find_upstream(config, name)).transpose()?;
                let (which, _) = spool.select(which, Paused::CountAsDead)?;
                (spool.0(SpoolCommand::Retry { which, credential, upstream })?, "queued")
            }
            Action::Adopt { dir, key_file } => (adopt(&mut spool, config, &dir, key_file)?.into(), "adopted"),
            Action::Drop { which, yes } => {
                let (which, count) = spool.select(which, Paused::AreSpared)?;
                ensure!(
                    yes || count == 0
                        || output::agrees(&format!(
                            "Requests that the cloud has not accepted: {count}. Delete them?"
                        ))?,
                    "nothing was dropped"
                );
                (spool.0(SpoolCommand::Drop(which))?, "dropped")
            }
        };
        if self.json {
            output::json(&serde_json::json!({ verb: done }))
        } else {
            say(format!("Requests {verb}: {done}."))
        }
    }
}

fn list(spool: &mut SpoolClient, wanted: Entries, limit: usize, json: bool) -> Result<()> {
    let mut entries = Vec::new();
    spool.each(wanted, |_, entry| {
        entries.push(entry);
        Ok(entries.len() <= limit)
    })?;
    if entries.len() > limit {
        entries.truncate(limit);
        note(format!("These are the oldest {limit}; --limit shows more."));
    }
    if json {
        return output::json(&entries);
    }
    let row = |entry: Listed| {
        let queued_at = or_dash(entry.queued_at.map(|time| time.whole_secs()));
        [
            entry.id,
            entry.state,
            queued_at,
            or_dash(entry.subject),
            or_dash(entry.route),
            Size(entry.size).to_string(),
            or_dash(entry.reason),
        ]
    };
    output::table(["ID", "STATE", "QUEUED", "FROM", "ROUTE", "SIZE", "REASON"], entries.into_iter().map(row))
}

fn export(spool: &mut SpoolClient, which: Which) -> Result<()> {
    if !which.ids.is_empty() {
        return which.ids.into_iter().try_for_each(|id| say(spool.0(SpoolCommand::Show(id))?));
    }
    spool.each(Entries::All, |spool, entry| {
        let is_wanted = !which.dead || entry.state == "dead" || entry.paused;
        if is_wanted && (which.subject.is_none() || entry.subject == which.subject) {
            match spool.0(SpoolCommand::Show(entry.id)) {
                Ok(shown) => say(shown)?,
                Err(error) if error.to_string().contains(commands::GONE) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    })
}

fn adopt(spool: &mut SpoolClient, config: &Path, dir: &Path, key_file: Option<PathBuf>) -> Result<u64> {
    let other = dir.canonicalize().with_context(|| format!("cannot read {}", dir.display()))?;
    ensure!(
        other != config::locations(config)?.state_dir.canonicalize()?,
        "that is this box's own state_dir"
    );
    let _held = try_lock_state_dir(dir)?
        .with_context(|| format!("a gateway is using {}; stop it first", dir.display()))?;
    let mut adopted = 0;
    let (count, damaged) = adoption::read(dir, &key_file.unwrap_or(dir.join("spool.key")), |orphans| {
        adopted += serde_json::from_value::<u64>(spool.0(SpoolCommand::Adopt(orphans))?)?;
        Ok(())
    })?;
    if let known @ 1.. = count - damaged - adopted {
        note(format!("Requests that this box has had before, and that are left out: {known}."));
    }
    if damaged > 0 {
        note(format!("Warning: requests that are damaged, and are left out: {damaged}."));
    }
    Ok(adopted)
}

fn find_upstream(config: &Path, name: String) -> Result<(String, String)> {
    match config::locations(config)?.upstreams.into_iter().find(|(known, _)| *known == name) {
        Some(upstream) => Ok(upstream),
        None => usage(format!("there is no [upstreams.{}]", harmless(&name))),
    }
}
