//! Values as vendors' databases hold them. No error quotes a cell, since any may hold a hash. No I/O.

use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::tz::TimeZone;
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

/// Padding is ASCII. Any other difference makes another id, and a byte that is not text makes none.
pub fn name(cell: &str) -> Read<Name> {
    let name = cell.trim_ascii().parse().ok().filter(|_| !cell.contains(char::REPLACEMENT_CHARACTER));
    name.ok_or("is too long, is not text, or holds a control character or an unusual space at one end")
}

pub fn flag(cell: &str) -> Read<bool> {
    cells::flag(cell.trim_ascii())
        .or(Err("is neither true nor false (for a time, write `revoked_at IS NOT NULL`)"))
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum When {
    At(Time),
    /// Such as 0, -1 or year 1, which programs write for a time that was never set.
    Unset,
    Never,
}

impl When {
    pub fn end(self) -> Option<Time> {
        if let Self::At(time) = self { Some(time) } else { None }
    }
}

/// `zone` is for times that have none.
pub fn time(cell: &str, zone: &TimeZone) -> Read<When> {
    const NOT_A_TIME: &str = "is not a time";
    let cell = cell.trim_ascii();
    if ["0000-00-00", "0001-01-01", "0001-12-31"].iter().any(|zero| cell.starts_with(zero)) {
        return Ok(When::Unset);
    }
    // The last day of 9999, in whatever zone the database shows it.
    if ["9999-12-3", "10000-01-01"].iter().any(|end| cell.starts_with(end)) {
        return Ok(When::Never);
    }
    match cell.parse::<f64>() {
        Ok(number) => time_from_number(number).ok_or(NOT_A_TIME),
        Err(_) => Ok(cells::date_in(cell, None, zone).or(Err(NOT_A_TIME))?.map_or(When::Never, When::At)),
    }
}

/// Each unit is taken only in the range where it gives a likely time and no other unit does.
fn time_from_number(number: f64) -> Option<When> {
    const JULIAN_DAY_OF_1970: f64 = 2_440_587.5;
    let millis = match number {
        0.0 | -1.0 => return Some(When::Unset),
        // Year 1, in seconds and in milliseconds.
        -62_135_596_800.0 | -62_135_596_800_000.0 => return Some(When::Unset),
        // The end of year 9999 in seconds and in milliseconds, and the largest integers.
        2.534e11..2.535e11 | 2.534e14..2.535e14 | 9e18..=f64::INFINITY => return Some(When::Never),
        JULIAN_DAY_OF_1970..5_373_485.0 => ((number - JULIAN_DAY_OF_1970) * 86_400.0).round() * 1e3,
        1e8..1e11 => number * 1e3,
        1e12..1e14 => number,
        1e15..1e17 => number / 1e3,
        1e18..9e18 => number / 1e6,
        _ => return None,
    };
    Some(When::At(Time::from_millis(millis as i64)))
}

pub fn lacks_a_zone(cell: &str) -> bool {
    time(cell, &TimeZone::UTC) != time(cell, &TimeZone::fixed(jiff::tz::offset(1)))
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
    fn lists_read_in_each_usual_type() {
        for cell in ["{a:b,c:d}", r#"["a:b", "c:d"]"#, "a:b c:d", r#"{"a":["b"],"c":["d"]}"#] {
            assert_eq!(list::<Name>(cell).unwrap().join(" "), "a:b c:d", "{cell}");
        }
        assert!(list::<Name>(r#"["a", "b"#).is_err() && list::<Name>(r#"{"a": false}"#).is_err());
    }

    #[test]
    fn a_time_is_what_it_plainly_means_or_is_reported() {
        let berlin = TimeZone::fixed(jiff::tz::offset(1));
        let cases: [(_, &[_]); 4] = [
            (
                Ok(When::At("2027-01-31T14:30:00Z".parse().unwrap())),
                &[
                    "2027-01-31 16:30:00+02",
                    "2027-01-31 15:30:00.000000",
                    "2027-01-31 14:30:00 UTC",
                    "31.01.2027 15:30",
                    "1801405800",
                    "1801405800.0",
                    "1801405800000",
                    "1801405800000000000",
                    "2461437.1041666665",
                ],
            ),
            (Ok(When::Unset), &["0", "-1", "0001-01-01 00:00:00+00:00", "0000-00-00 00:00:00"]),
            (Ok(When::Never), &["infinity", "253402300799", "9223372036854775807"]),
            (Err("is not a time"), &["soon", "3600", "20270131", "-5", "NaN", "638000000000000000"]),
        ];
        for (expected, spellings) in cases {
            spellings.iter().for_each(|cell| assert_eq!(time(cell, &berlin), expected, "{cell}"));
        }
        assert!(lacks_a_zone("2027-01-31 15:30:00") && !lacks_a_zone("2027-01-31 15:30:00+00"));
    }
}
