//! Makes sure that the path which is authorised is the path which the cloud acts on.
//!
//! The path goes on unchanged, and clouds tidy paths in different ways. So every way of tidying it,
//! in every order, must arrive at the same route.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

use super::pattern::{Matching, Pattern};
use crate::base::refusal::Refusal;

/// Bounds the work that one path can cause, in bytes over all of its spellings.
const MAX_WORK: usize = 48 * 1024;
const MAX_SPELLINGS: usize = 96;
const EXACT: Matching = Matching { any_case: false, any_trailing_slash: false };
const LOOSE: Matching = Matching { any_case: true, any_trailing_slash: true };
const ESCAPED: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'%').add(b'?').add(b'<').add(b'>').add(b'`');

type Step = fn(&[u8]) -> Vec<u8>;
const STEPS: [Step; 5] = [decode, drop_parameters, merge_slashes, drop_trailing_slash, fold_lookalikes];

/// The first of `routes` that the path matches.
pub fn resolve<'a, R: AsRef<Pattern>>(routes: &'a [R], path: &str) -> Result<Option<&'a R>, Refusal> {
    judge(routes, path.as_bytes())
        .map_err(|why| Refusal::BadPath { why, working: working_spelling(routes, path) })
}

fn judge<'a, R: AsRef<Pattern>>(routes: &'a [R], path: &[u8]) -> Result<Option<&'a R>, &'static str> {
    let selected = find(routes, path, EXACT);
    let selects_another = |spelling: &[u8], matching| {
        find(routes, spelling, matching).map(std::ptr::from_ref) != selected.map(std::ptr::from_ref)
    };
    let differs = if is_plain(path) {
        check_characters(path)?;
        selects_another(path, LOOSE)
    } else {
        let spellings = spellings(path)?;
        spellings.iter().try_for_each(|spelling| check_characters(spelling))?;
        let same_case = Matching { any_case: false, ..LOOSE };
        spellings
            .iter()
            .any(|spelling| selects_another(spelling, LOOSE) || selects_another(spelling, same_case))
    };
    if differs { Err("could be read as another route") } else { Ok(selected) }
}

fn find<'a, R: AsRef<Pattern>>(routes: &'a [R], path: &[u8], matching: Matching) -> Option<&'a R> {
    routes.iter().find(|route| route.as_ref().matches(path, matching))
}

/// Whether no step would change it.
fn is_plain(path: &[u8]) -> bool {
    path.iter().all(|&byte| byte.is_ascii() && byte != b'%' && byte != b';')
        && !path.ends_with(b"/")
        && !path.windows(2).any(|pair| pair == b"//")
}

fn spellings(path: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    let mut all = vec![path.to_vec()];
    let mut next = 0;
    while let Some(spelling) = all.get(next) {
        for tidied in STEPS.map(|step| step(spelling)) {
            if !all.contains(&tidied) {
                all.push(tidied);
            }
        }
        if all.len() > MAX_SPELLINGS || all.len() * path.len() > MAX_WORK {
            return Err("has too many possible readings");
        }
        next += 1;
    }
    Ok(all)
}

fn check_characters(path: &[u8]) -> Result<(), &'static str> {
    if path.iter().all(|byte| matches!(byte, b'a'..=b'z' | b'/'..=b'9' | b'-')) {
        return Ok(());
    }
    if path.contains(&b'\\') {
        return Err("holds a backslash");
    }
    let is_hidden = |pair: &[u8]| {
        matches!(pair, [0xc0 | 0xc1, 0x80..=0xbf] | [0xe0 | 0xc2, 0x80..=0x9f] | [0xf0, 0x80..=0x8f])
    };
    if path.iter().any(u8::is_ascii_control) || !path.is_ascii() && path.windows(2).any(is_hidden) {
        return Err("holds a control character or an overlong encoding");
    }
    if path.split(|&byte| byte == b'/').any(|segment| matches!(segment.trim_ascii(), b"." | b"..")) {
        return Err("holds a dot segment");
    }
    Ok(())
}

/// One round of percent-decoding, with the `%uXXXX` form that some servers take.
fn decode(path: &[u8]) -> Vec<u8> {
    let wide = |digits: &[u8]| {
        let mut code = [0; 2];
        hex::decode_to_slice(digits, &mut code).ok()?;
        char::from_u32(u16::from_be_bytes(code).into())
    };
    let mut decoded = Vec::with_capacity(path.len());
    let mut start = 0;
    let mut at = 0;
    while let Some(window) = path.get(at..at + 6) {
        match if window[..2].eq_ignore_ascii_case(b"%u") { wide(&window[2..]) } else { None } {
            Some(character) => {
                decoded.extend(percent_decode(&path[start..at]));
                decoded.extend(character.encode_utf8(&mut [0; 4]).bytes());
                at += 6;
                start = at;
            }
            None => at += 1,
        }
    }
    decoded.extend(percent_decode(&path[start..]));
    decoded
}

fn drop_parameters(path: &[u8]) -> Vec<u8> {
    let segments = path.split(|&byte| byte == b'/');
    segments
        .map(|segment| segment.split(|&byte| byte == b';').next().unwrap_or_default())
        .collect::<Vec<_>>()
        .join(&b'/')
}

fn merge_slashes(path: &[u8]) -> Vec<u8> {
    let mut merged = path.to_vec();
    merged.dedup_by(|next, last| *next == b'/' && *last == b'/');
    merged
}

fn drop_trailing_slash(path: &[u8]) -> Vec<u8> {
    path.strip_suffix(b"/").filter(|rest| !rest.is_empty()).unwrap_or(path).to_vec()
}

/// Characters that turn into ASCII when a server changes their case or width.
fn fold_lookalikes(path: &[u8]) -> Vec<u8> {
    let fold = |character| match character {
        'ſ' => 's',
        'ı' | 'İ' => 'i',
        '\u{212a}' => 'k',
        '\u{2024}' => '.',
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(character) - 0xfee0).unwrap_or(character),
        other => other,
    };
    let mut folded = Vec::with_capacity(path.len());
    for chunk in path.utf8_chunks() {
        folded.extend(chunk.valid().chars().map(fold).collect::<String>().bytes());
        folded.extend(chunk.invalid());
    }
    folded
}

/// The spelling that the sender most likely meant, provided that it would be accepted.
fn working_spelling(routes: &[impl AsRef<Pattern>], path: &str) -> Option<String> {
    if path.len() > 512 {
        return None;
    }
    let mut tidy = path.as_bytes().to_vec();
    for _ in 0..3 {
        tidy = STEPS.iter().fold(tidy, |path, step| step(&path));
    }
    let mut kept = vec![&b""[..]];
    for segment in
        tidy.split(|&byte| byte == b'/' || byte == b'\\').filter(|segment| !matches!(*segment, b"" | b"."))
    {
        match segment {
            b".." => kept.truncate(kept.len().max(2) - 1),
            _ => kept.push(segment),
        }
    }
    let tidy = if kept.len() == 1 { b"/".to_vec() } else { kept.join(&b'/') };
    let spelled = percent_encode(&find(routes, &tidy, LOOSE)?.as_ref().spell(&tidy), ESCAPED).to_string();
    matches!(judge(routes, spelled.as_bytes()), Ok(Some(_))).then_some(spelled)
}
