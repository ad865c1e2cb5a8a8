//! A route's path, and matching a request's against it.

use std::str::FromStr;
use std::sync::Arc;

use crate::base::secret::Digest;
use crate::base::text::from_text;

/// How loosely a server might compare a path with its routes.
#[derive(Clone, Copy, Default)]
pub(super) struct Matching {
    pub any_case: bool,
    pub any_trailing_slash: bool,
}

/// A path such as `/machines/{id}` or `/sensor-data/{*rest}`.
#[derive(Clone, Debug)]
pub struct Pattern {
    pub text: Arc<str>,
    /// Stands for the text, and is the same in every run.
    pub id: u64,
    segments: Vec<Segment>,
    trailing_slash: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Segment {
    Literal(String),
    One,
    Rest,
}

impl Segment {
    fn breadth(&self) -> u8 {
        match self {
            Self::Literal(_) => 0,
            Self::One => 1,
            Self::Rest => 2,
        }
    }
}

impl Pattern {
    pub fn id_of(text: &str) -> u64 {
        Digest::number(&[text])
    }

    /// Whether some path might match both.
    pub fn may_overlap(&self, other: &Self) -> bool {
        for pair in self.segments.iter().zip(&other.segments) {
            match pair {
                (Segment::Rest, _) | (_, Segment::Rest) => return true,
                (Segment::Literal(ours), Segment::Literal(theirs)) if ours != theirs => return false,
                _ => {}
            }
        }
        let longer = if self.segments.len() > other.segments.len() { self } else { other };
        longer
            .segments
            .get(self.segments.len().min(other.segments.len()))
            .is_none_or(|next| *next == Segment::Rest)
    }

    pub(super) fn capture_names(&self) -> impl Iterator<Item = &str> {
        self.text.split('/').filter_map(capture_name)
    }

    /// What each name stands for in `path`, if that matches.
    pub(super) fn captures<'a>(&'a self, path: &'a str) -> Option<Vec<(&'a str, &'a str)>> {
        if !self.matches(path.as_bytes(), Matching::default()) {
            return None;
        }
        let ends_with_rest = self.segments.last() == Some(&Segment::Rest);
        let parts = path.splitn(if ends_with_rest { self.segments.len() + 1 } else { usize::MAX }, '/');
        Some(
            self.text
                .split('/')
                .zip(parts)
                .filter_map(|(own, part)| Some((capture_name(own)?, part)))
                .collect(),
        )
    }

    /// The path with each name's value in its place, if all have one.
    pub(super) fn fill(&self, captures: &[(&str, &str)]) -> Option<String> {
        let filled = self.text.split('/').map(|own| match capture_name(own) {
            Some(name) => captures.iter().find(|(known, _)| *known == name).map(|(_, value)| *value),
            None => Some(own),
        });
        Some(filled.collect::<Option<Vec<_>>>()?.join("/"))
    }

    /// Sorts the most specific pattern first.
    pub(super) fn breadth(&self) -> Vec<u8> {
        self.segments.iter().map(Segment::breadth).collect()
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        self.segments == other.segments && self.trailing_slash == other.trailing_slash
    }

    pub(super) fn is_loosely(&self, other: &Self) -> bool {
        let alike = |pair: (&Segment, &Segment)| match pair {
            (Segment::Literal(ours), Segment::Literal(theirs)) => ours.eq_ignore_ascii_case(theirs),
            (ours, theirs) => ours == theirs,
        };
        self.segments.len() == other.segments.len() && self.segments.iter().zip(&other.segments).all(alike)
    }

    pub(super) fn matches(&self, path: &[u8], matching: Matching) -> bool {
        let mut rest = path;
        for (position, segment) in self.segments.iter().enumerate() {
            let Some(tail) = rest.strip_prefix(b"/") else { return false };
            let length = match segment {
                // `/{*rest}` is everything, the root included.
                Segment::Rest => return !tail.is_empty() || position == 0,
                Segment::One => tail.iter().position(|&byte| byte == b'/').unwrap_or(tail.len()),
                Segment::Literal(text) => match tail.get(..text.len()) {
                    Some(start) if start == text.as_bytes() => text.len(),
                    Some(start) if matching.any_case && start.eq_ignore_ascii_case(text.as_bytes()) => {
                        text.len()
                    }
                    _ => return false,
                },
            };
            if length == 0 {
                return false;
            }
            rest = &tail[length..];
        }
        match rest {
            b"" => !self.trailing_slash || matching.any_trailing_slash,
            b"/" => self.trailing_slash,
            _ => false,
        }
    }

    /// Spells a path that loosely matches this pattern as the pattern does.
    pub(super) fn spell(&self, path: &[u8]) -> Vec<u8> {
        let mut parts = path.split(|&byte| byte == b'/').skip(1);
        let mut spelled = Vec::new();
        for segment in &self.segments {
            let part = parts.next().unwrap_or_default();
            spelled.push(b'/');
            spelled.extend(if let Segment::Literal(text) = segment { text.as_bytes() } else { part });
            if *segment == Segment::Rest {
                spelled.extend(parts.by_ref().flat_map(|part| b"/".iter().chain(part)));
            }
        }
        spelled.extend(self.trailing_slash.then_some(b'/'));
        spelled
    }
}

impl FromStr for Pattern {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let inner = text.strip_prefix('/').ok_or(format!("a path starts with a slash: `/{text}`"))?;
        let mut parts: Vec<_> = inner.split('/').collect();
        let trailing_slash = parts.pop_if(|last| last.is_empty()).is_some();
        let segments = parts.into_iter().map(parse_segment).collect::<Result<Vec<_>, _>>()?;
        if segments.iter().rev().skip(usize::from(!trailing_slash)).any(|segment| *segment == Segment::Rest) {
            return Err("nothing can follow `{*rest}`".into());
        }
        Ok(Self { text: text.into(), id: Self::id_of(text), segments, trailing_slash })
    }
}

from_text!(Pattern);

fn capture_name(part: &str) -> Option<&str> {
    Some(part.strip_prefix('{')?.strip_suffix('}')?.trim_start_matches('*'))
}

fn parse_segment(part: &str) -> Result<Segment, String> {
    let is_name =
        |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._~!$&'()+,=:@".contains(c);
    match part.strip_prefix('{').and_then(|part| part.strip_suffix('}')) {
        Some(name) if is_name(name) => Ok(Segment::One),
        Some(name) if name.strip_prefix('*').is_some_and(is_name) => Ok(Segment::Rest),
        _ if matches!(part, "" | "." | "..") => Err("a path cannot hold `//`, `/./` or `/../`".into()),
        _ if part.chars().all(is_plain) && !part.starts_with(':') => Ok(Segment::Literal(part.into())),
        _ => Err(format!(
            "`{part}` cannot be part of a path: write plain text, `{{id}}` for one segment, or `{{*rest}}` for the rest"
        )),
    }
}
