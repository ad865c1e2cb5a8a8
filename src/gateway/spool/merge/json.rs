//! `merge = "json"`: the elements of an array, somewhere in the body. No byte of an element changes.

use std::fmt;

use bytes::Bytes;
use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::Items;

/// `at` is a JSON Pointer.
pub(super) fn items(body: Bytes, at: &str) -> Option<Items> {
    let mut value: &RawValue = serde_json::from_slice(&body).ok()?;
    for step in at.split('/').skip(1) {
        value = child(value, &step.replace("~1", "/").replace("~0", "~"))?;
    }
    let elements: Vec<&RawValue> = serde_json::from_str(value.get()).ok()?;
    let start = value.get().as_ptr().addr() - body.as_ptr().addr() + "[".len();
    let (count, end) = (elements.len(), start + value.get().len() - "[]".len());
    (count > 0).then_some(Items { body, span: start..end, count })
}

fn child<'a>(value: &'a RawValue, name: &str) -> Option<&'a RawValue> {
    match serde_json::from_str::<Vec<&RawValue>>(value.get()) {
        Ok(elements) => elements.get(name.parse::<usize>().ok()?).copied(),
        Err(_) => serde_json::Deserializer::from_str(value.get()).deserialize_map(Field(name)).ok()?,
    }
}

/// Finds a field that stands once. Parsers differ in which of two they take.
struct Field<'a>(&'a str);

impl<'de> Visitor<'de> for Field<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some((name, value)) = fields.next_entry::<String, &RawValue>()? {
            if name == self.0 && found.replace(value).is_some() {
                return Err(A::Error::custom("the field stands twice"));
            }
        }
        Ok(found)
    }
}
