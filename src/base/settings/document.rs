//! A TOML file that reports all of its errors together, each with its line and text.
//!
//! serde stops at the first error. So the entry at fault is noted and taken out, and the rest is
//! read again, until what is left makes sense.

use std::fmt;
use std::ops::Range;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{suggestion, typos};
use crate::base::secret::Digest;
use crate::base::warning::{Code, Warning};

const MAX_PROBLEMS: usize = 50;

/// Bad usage or a bad file, which exits with status 2.
#[derive(Debug)]
pub struct Invalid(pub String);

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Invalid {}

impl From<anyhow::Error> for Invalid {
    fn from(error: anyhow::Error) -> Self {
        Self(format!("{error:#}"))
    }
}

/// The way to an entry, such as `routes`, `2`, `path`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyPath(Vec<String>);

impl KeyPath {
    pub fn of(step: impl ToString) -> Self {
        Self::default().at(step)
    }

    pub fn at(&self, step: impl ToString) -> Self {
        Self(self.0.iter().cloned().chain([step.to_string()]).collect())
    }
}

pub struct Document<'a> {
    path: &'a Path,
    pub text: &'a str,
    root: Spanned<DeValue<'a>>,
    /// Where entries were taken out. What follows from their absence is not reported again.
    gaps: Vec<Range<usize>>,
    dropped: Vec<KeyPath>,
    problems: Vec<(Option<Range<usize>>, String)>,
    doubts: Vec<Warning>,
}

impl<'a> Document<'a> {
    pub fn parse(path: &'a Path, text: &'a str) -> Result<Self, Invalid> {
        let (table, errors) = DeTable::parse_recoverable(text);
        let mut root = Spanned::new(0..text.len(), DeValue::Table(table.into_inner()));
        dates_to_text(root.get_mut());
        let mut problems: Vec<_> =
            errors.iter().map(|error| (error.span(), error.message().to_owned())).collect();
        problems.dedup_by_key(|(span, _)| span.as_ref().map(|span| line_of(text, span.start)));
        let document =
            Self { path, text, root, gaps: Vec::new(), dropped: Vec::new(), problems, doubts: Vec::new() };
        if document.problems.is_empty() { Ok(document) } else { Err(document.report()) }
    }

    pub fn is_empty(&self) -> bool {
        self.root.get_ref().as_table().is_none_or(|table| table.is_empty())
    }

    pub fn doubts(&self) -> Vec<Warning> {
        let mut found = self.doubts.clone();
        typos::doubts("", self.root.get_ref(), &mut found);
        found
    }

    pub fn doubt(&mut self, warning: Warning) {
        self.doubts.push(warning);
    }

    /// Notes a setting that is valid, and does nothing.
    pub fn has_no_effect(&mut self, place: &KeyPath, why: &str, next_step: &str) {
        let name = place.0.join(".");
        let state = format!("The setting `{name}` has no effect.");
        self.doubts.push(Warning::new(Code::SettingWithoutEffect, state, why, next_step).about(name));
    }

    /// Of the values at these places, whatever their comments, their order and their places in the file.
    pub fn digest(&self, places: &[KeyPath]) -> Digest {
        let value_at = |place: &KeyPath| {
            place.0.iter().try_fold(self.root.get_ref(), |value, step| Some(value.get(&**step)?.get_ref()))
        };
        Digest::of(format!(
            "{:?}",
            places.iter().map(|place| value_at(place).map(plainly)).collect::<Vec<_>>()
        ))
    }

    pub fn has(&self, key: &str) -> bool {
        self.root.get_ref().get(key).is_some()
    }

    pub fn integer(&self, key: &str) -> Option<u64> {
        self.root.get_ref().get(key)?.get_ref().as_integer()?.as_str().parse().ok()
    }

    /// Reads whatever makes sense. Call [`Self::finish`] to learn whether that was everything.
    pub fn read<T: DeserializeOwned>(&mut self) -> Result<T, Invalid> {
        while self.problems.len() < MAX_PROBLEMS {
            let table = self.root.get_ref().as_table().cloned().unwrap_or_default();
            let error = match T::deserialize(toml::Deserializer::from(Spanned::new(0..0, table))) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let span = error.span().filter(|span| !span.is_empty());
            let follows = error.message().starts_with("missing field")
                && self.gaps.contains(&span.clone().unwrap_or(self.root.span()));
            if !follows {
                self.problems.push((span.clone(), reword(error.message())));
            }
            let Some((place, parent)) = span.and_then(|span| take_out(&mut self.root, &span)) else { break };
            self.dropped.push(place);
            self.gaps.push(parent);
        }
        Err(self.report())
    }

    /// Whether the entry, or something above or below it, was taken out for an error of its own.
    pub fn dropped(&self, place: &KeyPath) -> bool {
        self.dropped.iter().any(|dropped| dropped.0.starts_with(&place.0) || place.0.starts_with(&dropped.0))
    }

    pub fn problem(&mut self, place: &KeyPath, message: impl fmt::Display) {
        let span = self.find(place).map(Spanned::span);
        self.problems.push((span, format!("{message:#}")));
    }

    /// Reports that a table lacks something, unless that may be an entry which was taken out.
    pub fn lacks(&mut self, place: &KeyPath, message: impl fmt::Display) {
        if !self.gaps.contains(&self.find(place).unwrap_or(&self.root).span()) {
            self.problem(place, message);
        }
    }

    pub fn check<T>(&mut self, place: &KeyPath, result: Result<T, impl fmt::Display>) -> Option<T> {
        result.map_err(|error| self.problem(place, error)).ok()
    }

    /// `value` is absent only where a problem was reported.
    pub fn finish<T>(self, value: Option<T>) -> Result<T, Invalid> {
        match value {
            Some(value) if self.problems.is_empty() => Ok(value),
            _ => Err(self.report()),
        }
    }

    /// The entry, or the nearest table above it that exists.
    fn find(&self, place: &KeyPath) -> Option<&Spanned<DeValue<'a>>> {
        let mut found = None;
        for step in &place.0 {
            let next = match found.unwrap_or(&self.root).get_ref() {
                DeValue::Array(items) => step.parse::<usize>().ok().and_then(|index| items.get(index)),
                value => value.get(step.as_str()),
            };
            if next.is_none() {
                break;
            }
            found = next;
        }
        found
    }

    fn report(&self) -> Invalid {
        let name = self.path.display().to_string();
        let text = masked(self.text);
        let mut problems: Vec<_> = self.problems.iter().take(MAX_PROBLEMS).collect();
        problems.sort_by_key(|(span, _)| span.as_ref().map_or(usize::MAX, |span| span.start));
        let mut report = match self.problems.len() {
            1 => format!("{name} has 1 error"),
            MAX_PROBLEMS.. => format!("{name} has {MAX_PROBLEMS} errors or more"),
            count => format!("{name} has {count} errors"),
        };
        for (span, message) in problems {
            report += "\n\n";
            report += &match span.clone().filter(|span| text.get(span.clone()).is_some()) {
                Some(span) => {
                    let hint = self.text.lines().nth(line_of(self.text, span.start)).and_then(typos::hint);
                    let message = &hint.map_or(message.clone(), |hint| format!("{hint} ({message})"));
                    let snippet =
                        Snippet::source(&text).path(&name).annotation(AnnotationKind::Primary.span(span));
                    Renderer::plain().render(&[Level::ERROR.primary_title(message).element(snippet)])
                }
                None => format!("error: {message}"),
            };
        }
        Invalid(report)
    }
}

fn plainly(value: &DeValue<'_>) -> String {
    match value {
        DeValue::Table(table) => {
            let entries = table.iter().map(|(key, value)| (key.get_ref(), plainly(value.get_ref())));
            format!("{:?}", entries.collect::<std::collections::BTreeMap<_, _>>())
        }
        DeValue::Array(items) => {
            format!("{:?}", items.iter().map(|item| plainly(item.get_ref())).collect::<Vec<_>>())
        }
        single => format!("{single:?}"),
    }
}

/// Blots out what may be a secret, keeping every offset: passwords in URLs, and values of keys
/// under which people paste one.
fn masked(text: &str) -> String {
    const SECRET_KEYS: [&str; 8] =
        ["sha256", "key", "api_key", "token", "secret", "password", "credential", "client_secret"];
    let mut masked = String::with_capacity(text.len());
    for line in text.split_inclusive('\n') {
        let mut bytes = line.as_bytes().to_vec();
        let values = line.match_indices('=').filter_map(|(at, _)| {
            let key = line[..at].trim_end().rsplit([' ', '\t', '{', ',', '.']).next()?;
            let end = line[at..].find([',', '}', '\r', '\n']).map_or(line.len(), |length| at + length);
            SECRET_KEYS.contains(&key).then_some(at + 1..end)
        });
        let login = line.find("://").zip(line.rfind('@')).map(|(start, end)| start + 3..end);
        for range in values.chain(login) {
            bytes
                .get_mut(range)
                .into_iter()
                .flatten()
                .filter(|b| !b" \"'".contains(b))
                .for_each(|b| *b = b'*');
        }
        masked += &String::from_utf8_lossy(&bytes);
    }
    masked
}

fn line_of(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// Turns serde's words into a user's, and offers a likely spelling.
pub fn reword(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let hint = match quoted.next() {
        Some(word) if message.starts_with("unknown ") => suggestion(word, quoted),
        _ => String::new(),
    };
    let message = match message.split_once(", expected") {
        Some((start, _)) if !hint.is_empty() => format!("{start}{hint}"),
        _ => message.to_owned(),
    };
    [
        ("unknown field", "unknown key"),
        ("unknown variant", "unknown value"),
        ("missing field", "missing key"),
        ("expected a sequence", "expected a list: [\"…\"], or [[double brackets]] for tables"),
        ("expected a string", "expected text in quotes"),
        ("expected a boolean", "expected true or false, without quotes"),
        ("a nonzero usize", "a whole number above zero"),
        ("a nonzero u32", "a whole number above zero"),
    ]
    .iter()
    .fold(message, |message, (from, to)| message.replace(from, to))
}

/// Lets a time be written with or without quotes.
fn dates_to_text(value: &mut DeValue<'_>) {
    match value {
        DeValue::Datetime(time) => *value = DeValue::String(time.to_string().into()),
        DeValue::Array(items) => items.iter_mut().for_each(|item| dates_to_text(item.get_mut())),
        DeValue::Table(table) => table.iter_mut().for_each(|(_, item)| dates_to_text(item.get_mut())),
        _ => {}
    }
}

/// Removes the innermost entry at `span`. Returns its place and the span of what held it.
fn take_out(holder: &mut Spanned<DeValue<'_>>, span: &Range<usize>) -> Option<(KeyPath, Range<usize>)> {
    let own = holder.span();
    let under = |step: String, (KeyPath(rest), parent)| (KeyPath([vec![step], rest].concat()), parent);
    match holder.get_mut() {
        DeValue::Table(table) => {
            let mut entries = table.iter_mut();
            if let Some(found) =
                entries.find_map(|(key, item)| Some(under(key.get_ref().to_string(), take_out(item, span)?)))
            {
                return Some(found);
            }
            let key = table.iter().find(|(key, item)| key.span() == *span || item.span() == *span)?.0.clone();
            table.remove(&key);
            Some((KeyPath::of(key.get_ref()), own))
        }
        DeValue::Array(items) => {
            let mut entries = items.iter_mut().enumerate();
            if let Some(found) =
                entries.find_map(|(index, item)| Some(under(index.to_string(), take_out(item, span)?)))
            {
                return Some(found);
            }
            let index = items.iter().position(|item| item.span() == *span)?;
            *items = items.iter().filter(|item| item.span() != *span).cloned().collect();
            Some((KeyPath::of(index), own))
        }
        _ => None,
    }
}
