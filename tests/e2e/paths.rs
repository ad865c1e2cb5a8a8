//! The path that is authorised is the path that the cloud acts on.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::support::*;

#[test]
fn harmless_spellings_go_on_unchanged() {
    let gateway = Site::new(r#"routes = [{ path = "/api/v1/sensor-data/{*rest}", keys = {} }, { path = "/slashed/", keys = {} }]"#).start();
    let tails =
        ["aGk//x", "a%2Fb", "a%20b/?q=..%2f&x=%00//", "a;v=1/b", "..a/b..", "100%25", "%C3%A4/%E4", "UPPER/"];
    for target in
        tails.map(|tail| format!("/api/v1/sensor-data/{tail}")).into_iter().chain(["/slashed/".into()])
    {
        assert_eq!(gateway.ask(&format!("GET {target}"), &[KEY]).verdict(), "207", "{target}");
        assert_eq!(gateway.cloud.last().target, target);
    }
}

#[test]
fn a_near_miss_is_told_the_spelling_that_works() {
    let gateway = Site::new("").start();
    let misses = [
        "//api/v1/ingest",
        "/api/v1/ingest/",
        "/API/v1/Ingest",
        "/api/v1/%69ngest",
        "/api/v1/ingest;x=1",
        "/api%2Fv1//INGEST;a/",
        "/api/v1/./ingest",
        "/open/../api/v1/ingest",
        "/api/v1/%2569ngest",
        "/api/v1/inge%C5%BFt",
    ];
    for path in misses {
        let answer = gateway.refuses(request(&format!("POST {path}"), &[KEY], "{}"), "400 bad_path");
        assert_holds(&answer.text(), &["use /api/v1/ingest instead"]);
    }
}

#[test]
fn dots_backslashes_and_control_characters_are_refused_in_any_encoding() {
    let gateway = Site::new("").start();
    let tails = [
        "..",
        ".",
        "%2e%2E/x",
        ".%2e",
        "%252e%252e/x",
        "..;/x",
        "..%3Bx/y",
        "a%2f..%2fb",
        "%c0%ae%c0%ae/x",
        "%u002e%u002e/x",
        "%EF%BC%8E%EF%BC%8E/x",
        "..%20/x",
        "a\\b",
        "a%5Cb",
        "a%255cb",
        "a%00",
        "a%0d%0a",
        "a%7f",
    ];
    for tail in tails {
        gateway.refuses(request(&format!("GET /open/{tail}"), &[], ""), "400 bad_path");
    }
}

#[test]
fn the_most_specific_path_wins_whatever_the_order() {
    let gateway = Site::new(
        r#"routes = [
            { path = "/m/{*rest}", public = true },
            { path = "/m/{id}", methods = ["GET"], keys = {} },
            { path = "/m/{other}", methods = ["DELETE"], keys = { scope = "admin" } },
            { path = "/m/all", keys = { scope = "admin" } },
        ]"#,
    )
    .start();
    assert_eq!(gateway.ask("GET /m/7/photo", &[]).status, 207);
    assert_eq!(gateway.ask("GET /m/7", &[]).status, 401);
    assert_eq!(gateway.ask("GET /m/all", &[KEY]).status, 403);
    assert_eq!(gateway.ask("DELETE /m/7", &[KEY]).status, 403);
    assert_eq!(gateway.ask("PUT /m/7", &[KEY]).header("Allow"), Some("GET, HEAD, DELETE"));
    assert_eq!(gateway.connect().send(request("HEAD /m/7", &[KEY], "")).head().unwrap().status, 207);
}

/// One of the things that a cloud might do to a path, written apart from the gateway's own code.
fn tidy(path: &str, step: u8) -> String {
    let segments = || path.split('/').skip(1);
    let join = |segments: Vec<&str>| format!("/{}", segments.join("/"));
    match step {
        0 => percent_encoding::percent_decode_str(path).decode_utf8_lossy().into(),
        1 => path.to_lowercase(),
        2 => path.replace("//", "/"),
        3 => path.strip_suffix('/').unwrap_or(path).into(),
        4 => join(segments().map(|segment| segment.split(';').next().unwrap()).collect()),
        5 => path.replace('\\', "/"),
        _ => join(segments().fold(Vec::new(), |mut kept, segment| {
            match segment {
                "." => {}
                ".." => drop(kept.pop()),
                _ => kept.push(segment),
            }
            kept
        })),
    }
}

fn is_guarded(path: &str) -> bool {
    match path.split('/').skip(1).collect::<Vec<_>>()[..] {
        ["admin"] | ["files", "secret"] => true,
        ["users", id, "keys"] => !id.is_empty(),
        _ => false,
    }
}

#[test]
fn no_spelling_reaches_the_cloud_under_a_weaker_rule() {
    let gateway = Site::new(
        r#"routes = [
            { path = "/{*rest}", public = true }, { path = "/files/{name}", public = true },
            { path = "/admin", keys = {} }, { path = "/files/secret", keys = {} }, { path = "/users/{id}/keys", keys = {} },
        ]"#,
    )
    .start();
    let insertions = [
        "/", "//", ";", ";a=b", "/.", "/x/..", "%2f", "%3b", "%252f", "\\", "/;", "/%2e", "/x/..;", "x",
        "%20", "%2F;",
    ];
    let disguise = move |(path, edits): (&str, Vec<(prop::sample::Index, usize)>)| {
        edits.into_iter().fold(path.to_owned(), |mut path, (place, kind)| {
            let at = 1 + place.index(path.len() - 1);
            let boundary = path[at..].find('/').map_or(path.len(), |next| at + next);
            match insertions.get(kind) {
                Some(text) => path.insert_str(boundary, text),
                None if kind % 2 == 0 => {
                    path.replace_range(at..=at, &format!("%{:02x}", path.as_bytes()[at]))
                }
                None => path.replace_range(at..=at, &path[at..=at].to_uppercase()),
            }
            path
        })
    };
    let bases =
        prop::sample::select(vec!["/admin", "/files/secret", "/users/7/keys", "/files/other", "/users/7"]);
    let paths =
        (bases, prop::collection::vec((any::<prop::sample::Index>(), 0..24usize), 0..5)).prop_map(disguise);
    let client = std::cell::RefCell::new(gateway.connect());
    let config =
        Config { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&paths, |path| {
        if client.borrow_mut().ask(request(&format!("GET {path}"), &[], "")).status == 207 {
            prop_assert_eq!(&gateway.cloud.last().target, &path);
            let (mut readings, mut unexplored) = (std::collections::HashSet::new(), vec![path]);
            while let Some(reading) = unexplored.pop() {
                prop_assert!(!is_guarded(&reading), "a cloud could read it as {}", reading);
                unexplored.extend(
                    (0..7).map(|step| tidy(&reading, step)).filter(|next| readings.insert(next.clone())),
                );
            }
        }
        Ok(())
    });
    outcome.unwrap();
    assert!((300..2700).contains(&gateway.cloud.count()), "the cases must mix passes and refusals");
}
