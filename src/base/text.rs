//! Values that are written as text.

/// Lets serde read a type from a string, through its `FromStr`.
macro_rules! from_text {
    ($type:ty) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "type": "string" })
            }
        }
    };
}
pub(crate) use from_text;

/// A key for sorting by which `press-2` comes before `press-10`.
pub fn natural_order(text: &str) -> Vec<(usize, String)> {
    let letters: Vec<_> = text.to_lowercase().chars().collect();
    let part = |part: &[char]| {
        let text = String::from_iter(part);
        match part[0].is_ascii_digit() {
            true => (text.trim_start_matches('0').len(), text.trim_start_matches('0').into()),
            false => (usize::MAX, text),
        }
    };
    letters.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()).map(part).collect()
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}
