//! Blotting a secret out of a text, in whatever escaping the text has it.

use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};

pub const MASK: &str = "********";

pub fn mask(text: &str, secrets: &[String]) -> String {
    let mut text = text.to_owned();
    for secret in secrets.iter().filter(|secret| !secret.is_empty()) {
        for spelling in [secret.clone(), STANDARD_NO_PAD.encode(secret), URL_SAFE_NO_PAD.encode(secret)] {
            let mut from = 0;
            while let Some(found) = find(&text, from, &spelling) {
                from = found.start + MASK.len();
                text.replace_range(found, MASK);
            }
        }
    }
    text
}

fn find(text: &str, from: usize, secret: &str) -> Option<Range<usize>> {
    let first = secret.chars().next()?;
    text[from..].match_indices([first, '\\', '%', '&']).find_map(|(at, _)| {
        let rest = secret.chars().try_fold(&text[from + at..], after)?;
        Some(from + at..text.len() - rest.len())
    })
}

/// What follows `wanted` at the start of the text, as JSON, URLs or HTML may write it.
fn after(text: &str, wanted: char) -> Option<&str> {
    let code = u32::from(wanted);
    let named = [('&', "amp"), ('<', "lt"), ('>', "gt"), ('"', "quot"), ('\'', "apos")];
    let starts_with = |form: &str| {
        text.split_at_checked(form.len())
            .filter(|(start, _)| start.eq_ignore_ascii_case(form))
            .map(|(_, rest)| rest)
    };
    let unescaped = text.trim_start_matches('\\');
    let escaped = match text.chars().next()? {
        // JSON inside JSON doubles the backslashes.
        '\\' => unescaped.strip_prefix(wanted).or_else(|| {
            let (start, rest) = unescaped.split_at_checked(5)?;
            start.eq_ignore_ascii_case(&format!("u{code:04x}")).then_some(rest)
        }),
        '%' => starts_with(&format!("%25{code:02x}")).or_else(|| starts_with(&format!("%{code:02x}"))),
        '&' => [format!("&#{code};"), format!("&#{code:03};"), format!("&#x{code:x};")]
            .into_iter()
            .chain(named.iter().filter(|(own, _)| *own == wanted).map(|(_, name)| format!("&{name};")))
            .find_map(|form| starts_with(&form)),
        _ => None,
    };
    escaped.or_else(|| text.strip_prefix(wanted))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_found_in_each_usual_escaping() {
        for echo in [
            "Zq/9+x&=",
            r"Zq\/9+x\u0026\u003D",
            r"Zq\\\/9\\u002bx&=",
            "Zq%2F9%2bx%26%3D",
            "Zq%252F9%252Bx%2526%253D",
            "Zq&#x2F;9&#43;x&amp;=",
            "WnEvOSt4Jj0",
        ] {
            assert_eq!(
                mask(&format!("é {echo}, {echo}"), &["Zq/9+x&=".into()]),
                "é ********, ********",
                "{echo}"
            );
        }
    }
}
