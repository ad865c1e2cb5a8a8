//! The configs in `config/`, built into the binary.

use anyhow::{Context, Result};
use toml_edit::{DocumentMut, Item, Value};

pub const PRESETS: [(&str, &str); 1] = [("haltless", include_str!("../../config/haltless.toml"))];

/// A preset whose values can be changed without losing its comments.
pub struct Preset(pub DocumentMut);

impl Preset {
    pub fn named(name: &str) -> Result<Self> {
        let (_, text) =
            PRESETS.iter().find(|(known, _)| *known == name).context("there is no such preset")?;
        Ok(Self(text.parse()?))
    }
}

pub fn set(item: &mut Item, value: impl Into<Value>) {
    let mut value = value.into();
    if let Some(old) = item.as_value() {
        *value.decor_mut() = old.decor().clone();
    }
    *item = Item::Value(value);
}
