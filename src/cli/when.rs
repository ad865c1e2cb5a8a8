//! Times and lengths of time, as flags give them.

use std::str::FromStr;
use std::time::Duration;

use super::output::note;
use crate::base::clock::Time;
use crate::base::settings::units::{Wait, doubt_about_comma};

#[derive(Clone, Copy)]
pub enum When {
    At(Time),
    In(Duration),
    Never,
}

impl When {
    pub fn time(self, now: Time) -> Option<Time> {
        match self {
            Self::At(time) => Some(time),
            Self::In(length) => Some((now + length).whole_secs()),
            Self::Never => None,
        }
    }
}

impl FromStr for When {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(time) => Ok(Self::At(time)),
            Err(_) if text.eq_ignore_ascii_case("never") => Ok(Self::Never),
            Err(error) => match parse_length(text) {
                Ok(Wait(length)) => Ok(Self::In(length)),
                Err(_) => Err(format!("{error}, or a length such as 90d")),
            },
        }
    }
}

pub fn parse_length(text: &str) -> Result<Wait, String> {
    if let Some(doubt) = doubt_about_comma(text) {
        note(format!("Warning: {doubt}."));
    }
    text.parse()
}
