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
pub fn natural_order(text: &str) -> Vec<u8> {
    let mut key = Vec::with_capacity(2 * text.len());
    for mut part in text.to_lowercase().as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
        if part[0].is_ascii_digit() {
            while let [b'0', rest @ ..] = part {
                part = rest;
            }
            // Numbers come before letters, and short numbers before long ones.
            key.extend([0, part.len().try_into().unwrap_or(u8::MAX)]);
        }
        key.extend(part);
    }
    key
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_in_names_sort_by_their_value() {
        let names = ["", "0", "7", "press", "press-2", "Press-02b", "press-10", "press-a", "presse", "öl-1"];
        assert!(names.map(natural_order).is_sorted_by(|a, b| a < b));
    }
}
