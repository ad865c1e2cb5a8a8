//! What ops can ask of the spool, whether the gateway is running or not.

use std::collections::{HashMap, HashSet, VecDeque};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::adoption::Orphans;
use super::database::{Arrival, Database, Durability, Edit, Page, Summary};
use super::entry::{Entry, Lane, LaneId, Span, State};
use super::masking;
use super::recovery::{self, Condition, FILE};
use super::request::{Destination, Marks, Position, credential_mark};
use super::reserve::Reserve;
use crate::base::clock::Time;
use crate::base::secret::Digest;

/// How many packs are read between two looks at the agents that wait, and how many edits count as one more.
const SLICE: usize = 16;
const EDITS_PER_PACK_READ: usize = 32;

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
    stage: Stage,
    count: u64,
}

enum Stage {
    New,
    Listing(Page),
    /// The packs that are left to look in for some ids, and where the others are.
    Seeking(VecDeque<Span>, HashMap<Arc<str>, Span>),
    Editing(VecDeque<Span>),
}

/// What a command works on.
pub(super) struct Scene<'a> {
    pub database: &'a mut Database,
    pub state_dir: &'a Path,
    pub standing: &'a dyn Fn(LaneId, &Lane, &Entry) -> Standing,
    /// Where the requests of the last listing are, since an export asks for each in turn.
    pub listed: &'a mut HashMap<Arc<str>, Span>,
    /// Gains what the command changes.
    pub changed: &'a mut Vec<Span>,
}

/// For a gateway that is stopped.
pub fn open(state_dir: &Path, key_file: &Path) -> Result<impl FnMut(SpoolCommand) -> Result<Value> + use<>> {
    let (state_dir, key_file, path) = (state_dir.to_owned(), key_file.to_owned(), state_dir.join(FILE));
    let mut database = path.try_exists()?.then(|| recovery::open_as_it_is(&path, &key_file)).transpose()?;
    let paused = database.as_mut().map(paused_queues).transpose()?.unwrap_or_default();
    let mut listed = HashMap::new();
    Ok(move |command| {
        let database = match (&mut database, &command) {
            (Some(database), _) => database,
            (None, SpoolCommand::List { .. }) => return Ok(json!([])),
            (none, SpoolCommand::Adopt(_)) => {
                none.insert(recovery::open(&state_dir, &key_file, Condition::Unknown, 0)?)
            }
            (None, _) => anyhow::bail!("the spool is empty"),
        };
        let standing = &|_, lane: &Lane, _: &Entry| Standing {
            reason: None,
            pause: paused.contains(&(lane.holder, lane.route.clone())).then_some(Pause::Lasting),
        };
        let mut job = Job::new(command);
        loop {
            let changed = &mut Vec::new();
            let answer =
                job.step(Scene { database, state_dir: &state_dir, standing, listed: &mut listed, changed })?;
            while !changed.is_empty() && database.is_untidy() {
                database.tidy_a_pack()?;
            }
            if let Some(answer) = answer {
                return Ok(answer);
            }
        }
    })
}

/// By holder and route.
fn paused_queues(database: &mut Database) -> Result<HashSet<(u64, String)>> {
    let (mut paused, mut runs) = (HashSet::new(), HashMap::<_, usize>::new());
    for (span, _) in database.directory.spans(|_, pack| pack.plain.is_none() && pack.ended < pack.count) {
        let entries = database.entries(span)?;
        // 0.2 left no other sign of a pause than several dead letters that were still being tried.
        let run = runs.entry(span.lane).or_default();
        *run += entries
            .iter()
            .filter(|entry| entry.state.marks.may_revive && entry.state.credential == 0)
            .count();
        let is_paused = *run > 1 || entries.iter().any(|entry| entry.state.marks.is_paused);
        let lane = database.directory.lane(span.lane).filter(|_| is_paused);
        paused.extend(lane.map(|lane| (lane.holder, lane.route.clone())));
    }
    Ok(paused)
}

impl Job {
    pub fn new(command: SpoolCommand) -> Self {
        Self { command, stage: Stage::New, count: 0 }
    }

    pub fn is_editing(&self) -> bool {
        matches!(self.stage, Stage::Editing(_))
    }

    /// Absent for other commands.
    pub fn adoption_ends_inside_a_group(&self) -> Option<bool> {
        if let SpoolCommand::Adopt(orphans) = &self.command { Some(orphans.end_inside_a_group) } else { None }
    }

    /// Whether the queues that it changes should try again at once.
    pub fn mends(&self) -> bool {
        !matches!(self.command, SpoolCommand::Drop(_))
    }

    /// Does one slice of the work. Returns the answer once all is done.
    pub fn step(&mut self, mut scene: Scene<'_>) -> Result<Option<Value>> {
        let mut read = 0;
        while read < SLICE {
            match &mut self.stage {
                Stage::New => {
                    if let SpoolCommand::Adopt(orphans) = &self.command {
                        return Ok(Some(
                            orphans.take_in(scene.database, scene.state_dir, scene.changed)?.into(),
                        ));
                    }
                    self.stage = self.begin(&scene);
                }
                Stage::Listing(page) if page.is_whole() => return Ok(Some(json!(scene.list(&page.found)))),
                Stage::Listing(page) => {
                    page.read_a_pack(scene.database)?;
                    read += 1;
                }
                Stage::Seeking(todo, found) => {
                    let ids = self.command.ids();
                    let Some(missing) = ids.iter().find(|id| !found.contains_key(id.as_str())) else {
                        let spans = Vec::from_iter(found.values().copied());
                        return self.finish(spans, &mut scene).map(Some);
                    };
                    let span = todo
                        .pop_front()
                        .with_context(|| format!("the spool holds no request {missing}; {GONE}"))?;
                    let wanted = HashSet::<&str>::from_iter(ids.iter().map(String::as_str));
                    let entries =
                        scene.database.entries(span)?.into_iter().filter(|entry| wanted.contains(&*entry.id));
                    found.extend(entries.map(|entry| (entry.id, Span::of(span.lane, entry.position))));
                    read += 1;
                }
                Stage::Editing(todo) => {
                    let Some(span) = todo.pop_front() else { break };
                    read += 1 + self.edit(span, &mut scene)? / EDITS_PER_PACK_READ;
                }
            }
        }
        if self.is_editing() {
            scene.save()?;
        }
        Ok(matches!(&self.stage, Stage::Editing(todo) if todo.is_empty()).then(|| self.count.into()))
    }

    fn begin(&self, scene: &Scene<'_>) -> Stage {
        let spans = |is_wanted: &dyn Fn(&Summary) -> bool| {
            scene.database.directory.spans(|_, pack| is_wanted(pack)).into_iter().map(|(span, _)| span)
        };
        match (&self.command, self.command.selection()) {
            (SpoolCommand::List { after, dead, most }, _) => {
                Stage::Listing(Page::after(*after, *dead, *most as usize, scene.database))
            }
            (_, Some(Selection::Many { only_dead, with_paused, up_to, .. })) => Stage::Editing(
                spans(&|pack| pack.first <= *up_to && (pack.dead > 0 || !only_dead || *with_paused))
                    .collect(),
            ),
            (command, _) => {
                // One that was listed and is no longer there has left, and is not looked for elsewhere.
                let listed = command
                    .ids()
                    .iter()
                    .map(|id| scene.listed.get(id.as_str()).copied())
                    .collect::<Option<_>>();
                let is_a_show = matches!(command, SpoolCommand::Show(_));
                Stage::Seeking(
                    listed.filter(|_| is_a_show).unwrap_or_else(|| spans(&|_| true).collect()),
                    HashMap::new(),
                )
            }
        }
    }

    /// For a command that names ids, once they are found.
    fn finish(&mut self, mut spans: Vec<Span>, scene: &mut Scene<'_>) -> Result<Value> {
        spans.sort_by_key(|span| (span.lane, span.first));
        match &self.command {
            SpoolCommand::Show(id) => {
                let span = *spans.first().context(GONE)?;
                let entry = scene.database.entries(span)?.pop();
                return scene.show(
                    span.lane,
                    &entry.with_context(|| format!("the spool holds no request {id}; {GONE}"))?,
                );
            }
            SpoolCommand::Retry { credential: None, upstream: None, .. } => {}
            _ => check_that_groups_stay_whole(&spans, scene.database)?,
        }
        spans.into_iter().try_for_each(|span| self.edit(span, scene).map(drop))?;
        scene.save()?;
        Ok(self.count.into())
    }

    /// Retries or drops what the command names in this span, and returns how many that are.
    fn edit(&mut self, span: Span, scene: &mut Scene<'_>) -> Result<usize> {
        let Some(lane) = scene.database.directory.lane(span.lane).cloned() else { return Ok(0) };
        let mut entries = scene.database.entries(span)?;
        if let Some(Selection::Many { only_dead, with_paused, subject, up_to }) = self.command.selection() {
            let is_paused =
                |entry: &Entry| *with_paused && (scene.standing)(span.lane, &lane, entry).pause.is_some();
            entries.retain(|entry| {
                entry.position <= *up_to
                    && (subject.is_none() || lane.subject == *subject)
                    && (!only_dead || entry.state.dead.is_some() || is_paused(entry))
            });
            if matches!(self.command, SpoolCommand::Drop(_))
                && entries.iter().any(|entry| entry.state.group().is_some())
            {
                let later =
                    scene.database.neighbours(span.lane, *up_to)?.1.and_then(|later| later.state.group());
                entries.retain(|entry| later.is_none() || entry.state.group() != later);
            }
        }
        let (Some(first), Some(last)) = (entries.first(), entries.last()) else { return Ok(0) };
        let span = Span { first: first.position, last: last.position, ..span };
        let is_named =
            |entry: &Entry| entries.binary_search_by_key(&entry.position, |own| own.position).is_ok();
        // Dead letters that are not tried are in no queue.
        if self.mends() || entries.iter().any(|entry| entry.state.is_tried()) {
            scene.changed.push(span);
        }
        match &self.command {
            SpoolCommand::Retry { credential, upstream, .. } => {
                let requeued = |entry: &Entry| State {
                    marks: Marks::default(),
                    dead: None,
                    dead_since: None,
                    ..State::clone(&entry.state)
                };
                scene.database.edit(span, |entry| {
                    if is_named(entry) { Edit::Set(requeued(entry)) } else { Edit::Keep }
                })?;
                let destination = upstream
                    .clone()
                    .map_or(lane.destination.clone(), |(name, url)| Destination { name, url });
                if credential.is_some() || destination != lane.destination {
                    let to = Lane { destination, ..Lane::clone(&lane) };
                    for entry in scene.database.entries(span)?.into_iter().filter(is_named) {
                        let lane = rewrite(scene.database, span.lane, entry, &to, credential.as_deref())?;
                        scene.changed.extend(
                            lane.map(|lane| Span { lane, ..span })
                                .filter(|new| scene.changed.last() != Some(new)),
                        );
                    }
                }
            }
            _ => drop(
                scene.database.edit(span, |entry| if is_named(entry) { Edit::Erase } else { Edit::Keep })?,
            ),
        }
        self.count += entries.len() as u64;
        Ok(entries.len())
    }
}

impl SpoolCommand {
    fn selection(&self) -> Option<&Selection> {
        if let Self::Retry { which, .. } | Self::Drop(which) = self { Some(which) } else { None }
    }

    fn ids(&self) -> &[String] {
        match (self, self.selection()) {
            (Self::Show(id), _) => std::slice::from_ref(id),
            (_, Some(Selection::Ids(ids))) => ids,
            _ => &[],
        }
    }
}

impl Scene<'_> {
    /// A command may be what frees a full disk, so it gets the reserve.
    fn save(&mut self) -> Result<()> {
        let mut outcome = self.database.commit(Durability::Synced);
        if outcome.is_err() {
            Reserve::new(self.state_dir).release();
            outcome = self.database.commit(Durability::Synced);
        }
        outcome.context(
            "the change is not on disk; a running gateway acts on it all the same, and saves it when it can",
        )
    }

    fn list(&mut self, found: &[(LaneId, Entry)]) -> Vec<Listed> {
        *self.listed =
            found.iter().map(|(lane, entry)| (entry.id.clone(), Span::of(*lane, entry.position))).collect();
        found.iter().filter_map(|(lane, entry)| self.describe(*lane, entry)).collect()
    }

    fn describe(&self, id: LaneId, entry: &Entry) -> Option<Listed> {
        let (lane, dead) = (self.database.directory.lane(id)?, entry.state.dead.as_deref());
        let standing = if dead.is_some() { Standing::default() } else { (self.standing)(id, lane, entry) };
        Some(Listed {
            id: entry.id.to_string(),
            position: entry.position,
            state: if dead.is_some() { "dead" } else { "queued" }.into(),
            queued_at: Some(entry.queued_at).filter(|time| *time != Time::default()),
            route: Some(lane.route.clone()).filter(|route| !route.is_empty()),
            subject: lane.subject.clone(),
            tenant: lane.tenant.clone(),
            upstream: lane.destination.name.clone(),
            size: entry.size.into(),
            reason: dead.map(String::from).or(standing.reason),
            paused: standing.pause == Some(Pause::Lasting),
        })
    }

    fn show(&mut self, lane: LaneId, entry: &Entry) -> Result<Value> {
        let mut shown = json!(self.describe(lane, entry));
        match self.database.request(lane, entry) {
            Ok(request) => masking::show(&request, self.database.answer(entry)?, &mut shown),
            Err(error) => shown["damaged"] = json!(format!("{error:#}")),
        }
        Ok(shown)
    }
}

/// What is left of a group would go under another `Idempotency-Key`, and might be stored twice.
fn check_that_groups_stay_whole(named: &[Span], database: &mut Database) -> Result<()> {
    for span in named {
        let Some(entry) = database.entries(*span)?.pop().filter(|entry| entry.state.is_tried()) else {
            continue;
        };
        let (before, after) = database.neighbours(span.lane, span.first)?;
        let is_left_behind = |other: &Entry| {
            other.state.group().is_some_and(|group| entry.state.group() == Some(group))
                && !named.contains(&Span::of(span.lane, other.position))
        };
        if let Some(other) = before.into_iter().chain(after).find(is_left_behind) {
            anyhow::bail!(
                "{} was merged with others, such as {}, and the cloud may have stored them together; name them all, or use --all with --subject",
                entry.id,
                other.id
            );
        }
    }
    Ok(())
}

/// Gives a request another lane or credential, and returns its lane. One that is damaged stays, and will say so again.
fn rewrite(
    database: &mut Database,
    from: LaneId,
    mut entry: Entry,
    to: &Lane,
    credential: Option<&str>,
) -> Result<Option<LaneId>> {
    let Ok(mut request) = database.request(from, &entry) else { return Ok(None) };
    if let Some(credential) = credential {
        request.places.replace(&mut request.headers, &mut request.target, credential)?;
        let state = Arc::make_mut(&mut entry.state);
        (state.credential, state.token_ends_at) = (credential_mark(&Digest::of(credential)), None);
    }
    let request = request.encode(&entry.id)?;
    database.relocate(from, Arrival { lane: to.clone(), entry, request }).map(Some)
}
