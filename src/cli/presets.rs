//! The configs in `config/`, built into the binary.

use anyhow::{Context, Result};
use toml_edit::{DocumentMut, Item, Value};

pub const DEFAULT_PRESET: &str = "haltless";
pub const PRESETS: [(&str, &str); 9] = [
    ("generic", include_str!("../../config/generic.toml")),
    ("influxdb", include_str!("../../config/influxdb.toml")),
    ("prometheus", include_str!("../../config/prometheus.toml")),
    ("otlp", include_str!("../../config/otlp.toml")),
    ("elasticsearch", include_str!("../../config/elasticsearch.toml")),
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

    /// Uncomments a table, as far as the next blank line. Returns false if the preset has no such table.
    pub fn enable(&mut self, title: &str) -> Result<bool> {
        let text = self.0.to_string();
        let Some((before, rest)) = text.split_once(&format!("# {title}")) else { return Ok(false) };
        let (table, after) = rest.split_once("\n\n").unwrap_or((rest, ""));
        self.0 = format!("{before}{title}{}\n\n{after}", table.replace("\n# ", "\n")).parse()?;
        Ok(true)
    }
}

pub fn set(item: &mut Item, value: impl Into<Value>) {
    let mut value = value.into();
    if let Some(old) = item.as_value() {
        *value.decor_mut() = old.decor().clone();
    }
    *item = Item::Value(value);
}
