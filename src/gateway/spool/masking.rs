//! Blotting a secret out of a text, in whatever escaping the text has it.

use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use super::request::{QueuedRequest, header_text, is_secret};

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

impl QueuedRequest {
    /// The bytes with the caller's credential blotted out.
    pub fn masked(&self, bytes: &[u8]) -> String {
        mask(&String::from_utf8_lossy(bytes), &self.places.spellings(&self.headers, self.target.query()))
    }
}

/// Adds a request and its answer to `shown`.
pub fn show(request: &QueuedRequest, answer: Option<Vec<u8>>, shown: &mut Value) {
    let masked = |text: &str| request.masked(text.as_bytes());
    let parameter = |pair: &str| {
        pair.split_once('=')
            .filter(|(name, _)| is_secret(name))
            .map_or(pair.into(), |(name, _)| format!("{name}={MASK}"))
    };
    let query = request
        .target
        .query()
        .map(|query| format!("?{}", query.split('&').map(parameter).collect::<Vec<String>>().join("&")));
    let header = |(name, value): (&http::HeaderName, _)| {
        json!([
            name.as_str(),
            if is_secret(name.as_str()) { MASK.into() } else { masked(&header_text(value)) }
        ])
    };
    shown["method"] = json!(request.method.as_str());
    shown["target"] = json!(masked(&format!("{}{}", request.target.path(), query.unwrap_or_default())));
    shown["headers"] = request.headers.iter().map(header).collect();
    match str::from_utf8(&request.body) {
        Ok(text) => shown["body"] = json!(masked(text)),
        Err(_) => {
            shown["body_base64"] = json!(base64::engine::general_purpose::STANDARD.encode(&request.body))
        }
    }
    shown["answer"] = json!(answer.map(|answer| masked(&String::from_utf8_lossy(&answer))));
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
