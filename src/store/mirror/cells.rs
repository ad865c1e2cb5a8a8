//! Values as vendors' databases hold them. No error quotes a cell, since any may hold a hash. No I/O.

use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

use crate::auth::records::import::cells;
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::secret::Digest;

pub type Read<T> = Result<T, &'static str>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hash {
    /// For SHA-512, its first half.
    pub digest: Digest,
    pub is_sha512: bool,
}

pub fn hash(cell: &str) -> Read<Hash> {
    const UNUSABLE: &str = "is not a plain SHA-256 or SHA-512 hash (a salted one cannot be mirrored)";
    let cell = cell.trim();
    let (size, text) = without_label(cell);
    let bytes = match text.strip_prefix("\\x") {
        Some(digits) => {
            let bytes = hex::decode(digits).or(Err(UNUSABLE))?;
            // A column of bytes may hold the hash as text.
            match str::from_utf8(&bytes) {
                Ok(text) if bytes.len() > 32 && !text.contains('\\') => return hash(text),
                _ => Some(bytes),
            }
        }
        None => hex::decode(text).ok().or_else(|| {
            URL_SAFE_NO_PAD.decode(text.trim_end_matches('=').replace('+', "-").replace('/', "_")).ok()
        }),
    };
    let bytes =
        bytes.filter(|bytes| [32, 64].contains(&bytes.len()) && size.is_none_or(|size| size == bytes.len()));
    let bytes = bytes.ok_or(UNUSABLE)?;
    Ok(Hash { digest: Digest(*bytes.first_chunk().ok_or(UNUSABLE)?), is_sha512: bytes.len() == 64 })
}

/// The size that a label such as `sha512$$` or `{SHA256}` promises, and what follows it.
fn without_label(cell: &str) -> (Option<usize>, &str) {
    let unmarked = cell.trim_start_matches(['{', '$']);
    for (label, size) in [("sha256", 32), ("sha-256", 32), ("sha512", 64), ("sha-512", 64)] {
        if let Some((start, rest)) = unmarked.split_at_checked(label.len())
            && start.eq_ignore_ascii_case(label)
            && let Some(rest) = rest.strip_prefix("$$").or(rest.strip_prefix(['$', ':', '}', '=', '-', '_']))
        {
            return (Some(size), rest);
        }
    }
    (None, cell)
}

pub fn name(cell: &str) -> Read<Name> {
    cell.trim().parse().or(Err("is too long, or holds a control character"))
}

pub fn flag(cell: &str) -> Read<bool> {
    cells::flag(cell.trim()).or(Err("is neither true nor false (for a time, write `revoked_at IS NOT NULL`)"))
}

/// An array, JSON or text. In JSON, `{"files": ["read"]}` is `files:read`.
pub fn list<T: FromStr<Err = String>>(cell: &str) -> Read<Vec<T>> {
    const UNUSABLE: &str = "is not a list of the right kind";
    let texts = |items: &Value| -> Read<Vec<String>> {
        items
            .as_array()
            .ok_or(UNUSABLE)?
            .iter()
            .map(|item| item.as_str().map(Into::into).ok_or(UNUSABLE))
            .collect()
    };
    let items = match serde_json::from_str(cell) {
        Ok(Value::Null) => Vec::new(),
        Ok(items @ Value::Array(_)) => texts(&items)?,
        Ok(Value::Object(groups)) => {
            let mut items = Vec::new();
            for (group, actions) in &groups {
                items.extend(texts(actions)?.iter().map(|action| format!("{group}:{action}")));
            }
            items
        }
        // JSON that was cut off must not be read as far as it goes.
        _ if cell.starts_with('[') && !cell.ends_with(']')
            || cell.starts_with('{') && !cell.ends_with('}') =>
        {
            return Err(UNUSABLE);
        }
        _ => return cells::list(cell).or(Err(UNUSABLE)),
    };
    items.iter().map(|item| item.parse().or(Err(UNUSABLE))).collect()
}

/// A number counts seconds, milliseconds or microseconds since 1970, by its size.
pub fn time(cell: &str) -> Read<Option<Time>> {
    let cell = cell.trim();
    match cell.parse::<f64>() {
        Ok(number @ 0.0..1e11) => Ok(Some(Time::from_millis((number * 1e3) as i64))),
        Ok(number @ 1e11..1e14) => Ok(Some(Time::from_millis(number as i64))),
        Ok(number @ 1e14..1e17) => Ok(Some(Time::from_millis((number / 1e3) as i64))),
        _ => cells::date(cell, None).or(Err("is not a time")),
    }
}

/// Blots out whatever is long enough to be a hash. A UUID is shorter.
pub fn without_hashes(text: &str) -> String {
    let is_apart = |c: char| !c.is_ascii_alphanumeric() && !"+/_-".contains(c);
    let shown = |piece: &str| {
        let word = piece.trim_end_matches(is_apart);
        if word.len() >= 40 { piece.replace(word, "…") } else { piece.into() }
    };
    text.split_inclusive(is_apart).map(shown).collect()
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::STANDARD;
    use sha2::{Digest as _, Sha256, Sha512};

    use super::*;

    #[test]
    fn a_hash_reads_alike_in_every_spelling() {
        for (label, bytes) in
            [("sha256", Sha256::digest("k").to_vec()), ("SHA512", Sha512::digest("k").to_vec())]
        {
            let is_sha512 = bytes.len() == 64;
            let digest = if is_sha512 { Digest::first_half_of_sha512(b"k") } else { Digest::of("k") };
            let digits = hex::encode(&bytes);
            for cell in [
                digits.to_uppercase(),
                format!("{label}$${digits}"),
                format!("{{{label}}}{}", STANDARD.encode(&bytes)),
                format!("{label}:{}", URL_SAFE_NO_PAD.encode(&bytes)),
                format!("\\x{digits}"),
                format!("\\x{}", hex::encode(&digits)),
            ] {
                assert_eq!(hash(&cell), Ok(Hash { digest, is_sha512 }), "{cell}");
                assert!(without_hashes(&format!("bad \"{cell}\"")).len() < 20);
            }
            for cell in
                [format!("{label}$salt${digits}"), format!("pbkdf2_sha256$1$s${digits}"), digits[2..].into()]
            {
                assert!(hash(&cell).is_err(), "{cell}");
            }
        }
        assert!(hash(&format!("sha512$${}", Digest::of("k"))).is_err());
    }

    #[test]
    fn lists_and_times_read_in_each_usual_type() {
        for cell in ["{a:b,c:d}", r#"["a:b", "c:d"]"#, "a:b c:d", r#"{"a":["b"],"c":["d"]}"#] {
            assert_eq!(list::<Name>(cell).unwrap().join(" "), "a:b c:d", "{cell}");
        }
        assert!(list::<Name>(r#"["a", "b"#).is_err() && list::<Name>(r#"{"a": false}"#).is_err());
        let expected = Ok("2027-01-31T14:30:00Z".parse().ok());
        for cell in [
            "2027-01-31 15:30:00+01",
            "2027-01-31 14:30:00.000000",
            "1801405800",
            "1801405800.0",
            "1801405800000",
        ] {
            assert_eq!(time(cell), expected, "{cell}");
        }
        assert_eq!((time("infinity"), time("soon").is_err()), (Ok(None), true));
    }
}
