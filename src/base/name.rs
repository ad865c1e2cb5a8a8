//! Text that is safe to put in a header, a log line or a table.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use serde::Serialize;

use crate::base::text::from_text;

const MAX_LENGTH: usize = 512;

/// An id, a status, a tier or a role.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct Name(Arc<str>);

impl Name {
    pub fn fixed(text: &'static str) -> Self {
        Self(text.into())
    }
}

impl FromStr for Name {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        if text.is_empty() || text.len() > MAX_LENGTH {
            return Err(format!("a name or id must be 1 to {MAX_LENGTH} bytes long"));
        }
        if text.contains(char::is_control) || text.trim() != text {
            return Err(format!("{text:?} has a control character in it, or a space at one end"));
        }
        Ok(Self(text.into()))
    }
}

impl Deref for Name {
    type Target = str;
    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// One permission. Scopes travel in a list separated by spaces, so they hold none.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Scope(Name);

impl FromStr for Scope {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains(char::is_whitespace) {
            return Err(format!("{text:?} is not one scope: list each scope on its own"));
        }
        text.parse().map(Self)
    }
}

impl Deref for Scope {
    type Target = str;
    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Scope {
    fn borrow(&self) -> &str {
        &self.0
    }
}

from_text!(Name);
from_text!(Scope);
