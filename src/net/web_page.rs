//! Telling a web page from an API's answer. It goes by the body, since many servers label a plain
//! "OK" as HTML, and some label a page as text.

use encoding_rs::{Encoding, UTF_8};

use crate::net::client::without_bom;

/// What a page may start with. Tags such as `<p>` are left out, since a script may answer `<p>OK</p>`.
const TAGS: [&str; 17] = [
    "<table",
    "<html",
    "<head",
    "<body",
    "<title",
    "<meta",
    "<script",
    "<noscript",
    "<style",
    "<link",
    "<frameset",
    "<iframe",
    "<form",
    "<div",
    "<center",
    "<h1",
    "<h2",
];

pub fn is_page(body: &[u8]) -> bool {
    if let Some((encoding, _)) = Encoding::for_bom(body).filter(|(encoding, _)| *encoding != UTF_8) {
        return is_page(encoding.decode(body).0.as_bytes());
    }
    let mut rest = without_bom(body).trim_ascii_start();
    // Comments and an XML declaration may come first.
    while let Some(end) = [(&b"<!--"[..], &b"-->"[..]), (b"<?", b">")]
        .into_iter()
        .find_map(|(start, end)| rest.starts_with(start).then_some(end))
    {
        let Some(at) = rest.windows(end.len()).position(|window| window == end) else { return false };
        rest = rest[at + end.len()..].trim_ascii_start();
    }
    let start = String::from_utf8_lossy(&rest[..rest.len().min(64)]).to_ascii_lowercase();
    let is_html = start.strip_prefix("<!doctype").is_some_and(|kind| kind.trim_start().starts_with("html"));
    // PHP says so with status 200.
    let is_a_crash =
        start.starts_with("<br") && ["fatal error", "parse error"].iter().any(|words| start.contains(words));
    is_html
        || is_a_crash
        || TAGS.iter().any(|tag| {
            rest.split_at_checked(tag.len()).is_some_and(|(start, after)| {
                start.eq_ignore_ascii_case(tag.as_bytes())
                    && after.first().is_some_and(|next| *next == b'>' || next.is_ascii_whitespace())
            })
        })
}

/// Whether a page says that it stands in for the service. This decides only where a route has
/// never had a success to compare it with.
pub fn announces_an_outage(page: &[u8]) -> bool {
    let text = String::from_utf8_lossy(page).to_lowercase();
    [
        "maintenance",
        "back soon",
        "be back",
        "right back",
        "unavailable",
        "temporarily",
        "try again",
        "blocked",
        "access denied",
        "captive",
    ]
    .iter()
    .any(|words| text.contains(words))
}
