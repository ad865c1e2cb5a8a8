//! Slips that word processors, Windows and habit put into a TOML file.

use toml::de::DeValue;

use super::units::doubt_about_comma;
use crate::base::warning::{Code, Warning};

/// The likely cause of an error on this line, and its cure.
pub(super) fn hint(line: &str) -> Option<&'static str> {
    let plain: String = line.split_whitespace().collect();
    let is_set_to_a_flag =
        |key| ["true", "false"].iter().any(|flag| plain.contains(&format!("{key}={flag}")));
    let value = line.split_once(['"', '\'']).map_or("", |(_, value)| value);
    if line.contains(['“', '”', '„', '‘', '’', '«', '»']) {
        Some("this line has smart quotes, as word processors make them: type plain \" in their place")
    } else if line
        .contains(|c: char| !c.is_ascii() && c.is_whitespace() || ['\u{200b}', '\u{feff}'].contains(&c))
    {
        Some(
            "this line has a no-break space or a like character, as copied from a web page: type its spaces again",
        )
    } else if is_set_to_a_flag("keys") || is_set_to_a_flag("tokens") {
        Some(
            "write `keys = {}` to let any valid key in, or `tokens = {}` for any token; leave the line out to let none in",
        )
    } else if has_a_drive_letter(value) {
        Some(
            "this is a Windows path: copy the file to this computer, and write a path such as \"certs/server.pem\"",
        )
    } else {
        None
    }
}

/// Values that load, but as something else than was meant. `name` is the key of `value`.
pub(super) fn doubts(name: &str, value: &DeValue<'_>, found: &mut Vec<Warning>) {
    match value {
        DeValue::Table(table) => {
            for (key, item) in table.iter() {
                doubts(key.get_ref(), item.get_ref(), found);
            }
        }
        DeValue::Array(items) => {
            for item in items.iter() {
                doubts(name, item.get_ref(), found);
            }
        }
        DeValue::String(text) => found.extend(doubt(name, text)),
        _ => {}
    }
}

fn doubt(name: &str, text: &str) -> Option<Warning> {
    let is_path = name.ends_with("file") || name.ends_with("_dir") || text.starts_with("sqlite:");
    let path = text.trim_start_matches("sqlite:");
    if is_path && (has_a_drive_letter(path) || path.contains(|c: char| c == '\\' || c.is_control())) {
        return Some(
            Warning::new(
                Code::WindowsPath,
                format!("`{name}` looks like a Windows path."),
                "It is taken as one odd name in the config's own folder.",
                "Write a Linux path, with forward slashes.",
            )
            .about(name),
        );
    }
    let state = format!("In `{name}`, {}.", doubt_about_comma(text)?);
    Some(
        Warning::new(
            Code::DecimalComma,
            state,
            "A comma is a decimal mark.",
            "Write the number without one.",
        )
        .about(name),
    )
}

fn has_a_drive_letter(path: &str) -> bool {
    matches!(path.as_bytes(), [letter, b':', b'\\' | b'/' | ..b' ', ..] if letter.is_ascii_alphabetic())
}
