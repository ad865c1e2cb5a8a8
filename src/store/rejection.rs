//! Why the store does not make a change that it was asked for.

use std::fmt;

use crate::base::name::Name;

#[derive(Debug)]
pub enum Rejection {
    BadRequest(String),
    Forbidden(String),
    /// What kind of thing is missing.
    NotFound(&'static str),
    Conflict(String),
    UnknownTenant(Name),
    /// What is wrong with an import's rows.
    BadRows(String),
}

impl Rejection {
    pub fn mirrored() -> Self {
        Self::Conflict("This record follows the vendor's database, so change it there.".into())
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadRequest(why) | Self::Forbidden(why) | Self::Conflict(why) | Self::BadRows(why) => {
                f.write_str(why)
            }
            Self::NotFound(what) => write!(f, "No {what} has that id."),
            Self::UnknownTenant(id) => write!(f, "There is no tenant `{id}`; set its status first."),
        }
    }
}

impl std::error::Error for Rejection {}
