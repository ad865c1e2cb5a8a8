//! The configs in `config/`, built into the binary.

use anyhow::{Context, Result};
use toml_edit::{DocumentMut, Item, Value};

pub const PRESETS: [(&str, &str); 4] = [
    ("haltless", include_str!("../../config/haltless.toml")),
    ("authos", include_str!("../../config/authos.toml")),
    ("vesana", include_str!("../../config/vesana.toml")),
    ("rual", include_str!("../../config/rual.toml")),
];

/// A preset whose values can be changed without losing its comments.
pub struct Preset(pub DocumentMut);

impl Preset {
    /// `cloud` is the origin of the cloud's URL.
    pub fn named(name: &str, cloud: &str) -> Result<Self> {
        let (_, text) =
            PRESETS.iter().find(|(known, _)| *known == name).context("there is no such preset")?;
        Ok(Self(text.replace("https://api.example.com", cloud).parse()?))
    }
}

pub fn set(item: &mut Item, value: impl Into<Value>) {
    let mut value = value.into();
    if let Some(old) = item.as_value() {
        *value.decor_mut() = old.decor().clone();
    }
    *item = Item::Value(value);
}
