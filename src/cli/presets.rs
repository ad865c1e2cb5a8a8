//! The configs in `config/`, built into the binary.

use anyhow::{Context, Result};
use toml_edit::{DocumentMut, Item, Value};

pub const DEFAULT_PRESET: &str = "haltless";
pub const PRESETS: [(&str, &str); 8] = [
    ("generic", include_str!("../../config/generic.toml")),
    ("influxdb", include_str!("../../config/influxdb.toml")),
    ("prometheus", include_str!("../../config/prometheus.toml")),
    ("otlp", include_str!("../../config/otlp.toml")),
    ("haltless", include_str!("../../config/haltless.toml")),
    ("authos", include_str!("../../config/authos.toml")),
    ("vesana", include_str!("../../config/vesana.toml")),
    ("rual", include_str!("../../config/rual.toml")),
];

/// A preset whose values can be changed without losing its comments.
pub struct Preset(pub DocumentMut);

impl Preset {
    /// `cloud` is the cloud's URL, with no slash at the end.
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
