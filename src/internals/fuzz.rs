//! Each target feeds bytes to something that Tollgate parses or decides, and checks what must
//! hold whatever they were.
#![allow(clippy::unwrap_used, clippy::expect_used, reason = "a panic is how a target reports")]

use std::collections::HashSet;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use jiff::tz::TimeZone;

use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::Site;
use crate::auth::identity::claims::{TokenHashes, VerifiedClaims};
use crate::auth::identity::credential::Places;
use crate::auth::identity::jwk::{Algorithm, KeySet};
use crate::auth::identity::jwt::Jwt;
use crate::auth::policy::bucket::{Allowance, Bucket};
use crate::auth::policy::limits_config::parse_central;
use crate::auth::records;
use crate::auth::records::fleet::Report;
use crate::auth::records::import::Import;
use crate::auth::records::import::table::Reader;
use crate::auth::records::words::keys::{Derived, KeyWords};
use crate::auth::records::words::own_key::OwnKey;
use crate::base::clock::Time;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::base::settings::units::{Network, Rate, Size};
use crate::cli::invite_code::InviteCode;
use crate::cli::presets::PRESETS;
use crate::gateway::config::spool::{Format, Joining};
use crate::gateway::proxy::relocate::Relocation;
use crate::gateway::replica::assembler::{PageAssembler, Update};
use crate::gateway::replica::page;
use crate::gateway::replica::tables::Tables;
use crate::gateway::spool::answer::{Answer, Rules, Verdict};
use crate::gateway::spool::merge::{self, Arrival, Member};
use crate::gateway::spool::request::QueuedRequest;
use crate::gateway::state::snapshot::Snapshot;
use crate::store;
use crate::store::mirror::cells::without_hashes;
use crate::store::mirror::kind::Kind;
use crate::store::mirror::row::{Columns, Row};

type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 17] = [
    ("paths", paths),
    ("credentials", credentials),
    ("claims", claims),
    ("jwks", jwks),
    ("feed", feed),
    ("rates", rates),
    ("config", config_files),
    ("import", import),
    ("mirror", mirror),
    ("fleet", fleet),
    ("answers", answers),
    ("places", places),
    ("merge_lines", |bytes| merging(Format::Lines, bytes)),
    ("merge_influx", |bytes| merging(Format::Influx, bytes)),
    ("merge_json", |bytes| merging(Format::Json, bytes)),
    ("merge_otlp", |bytes| merging(Format::Otlp, bytes)),
    ("merge_remote_write", |bytes| merging(Format::RemoteWrite, bytes)),
];

static SITE: LazyLock<Site> = LazyLock::new(|| Site::new().unwrap());

/// A path that passes selects the same route once a server has tidied it.
fn paths(bytes: &[u8]) {
    static CONFIGS: LazyLock<[Snapshot; PRESETS.len()]> =
        LazyLock::new(|| PRESETS.map(|(_, text)| SITE.load(text).unwrap()));
    let Ok(target) = http::Uri::try_from(bytes) else { return };
    let decoded = percent_decode_str(target.path()).decode_utf8_lossy();
    let segments: Vec<_> = decoded.split('/').filter_map(|segment| segment.split(';').next()).collect();
    let tidy: String =
        segments.iter().filter(|part| !part.is_empty()).map(|part| format!("/{part}")).collect();
    for snapshot in &*CONFIGS {
        let routes = &snapshot.config.routes;
        let select =
            |path: &str| routes.select(path, None, &http::Method::POST).map(|route| &route.pattern.text);
        match select(target.path()) {
            Ok(route) => {
                assert!(!segments.iter().any(|part| matches!(*part, "." | "..") || part.contains('\\')));
                assert_eq!(select(&tidy).unwrap_or(route), route);
            }
            Err(Refusal::BadPath { working: Some(advised), .. }) => {
                assert!(!matches!(select(&advised), Err(Refusal::BadPath { .. } | Refusal::NoRoute)));
            }
            Err(_) => {}
        }
    }
}

/// Lines are `Authorization` and `X-API-Key` values in turn. Nothing verifies without the secret.
fn credentials(bytes: &[u8]) {
    static KEYS: LazyLock<KeySet> =
        LazyLock::new(|| KeySet::from_secret(&b"unknown to it".repeat(5)).unwrap());
    let values =
        bytes.split(|&byte| byte == b'\n').take(8).filter_map(|line| HeaderValue::from_bytes(line).ok());
    let headers: HeaderMap =
        [AUTHORIZATION, http::HeaderName::from_static("x-api-key")].into_iter().cycle().zip(values).collect();
    let Ok(Some(found)) = Places::usual().find(&headers, None, 512) else { return };
    assert!((1..=512).contains(&found.text.len()) && *found.text == *found.text.trim_ascii());
    let mut keys = headers.get_all("x-api-key").iter().map(|key| key.as_bytes().trim_ascii());
    assert!(keys.all(|key| key.is_empty() || *key == *found.text));
    if let Ok(jwt) = Jwt::parse(&found.text) {
        assert!(jwt.signer(&KEYS).is_none());
        assert!(jwt.hashes().spellings.contains(&found.hash), "revoking it by its hash would miss");
    }
}

/// Claims that make a caller have an expiry, the issuer and the audience, and go into headers whole.
fn claims(bytes: &[u8]) {
    static CONFIG: LazyLock<Snapshot> = LazyLock::new(|| SITE.load(super::CONFIG).unwrap());
    let Ok(claims) = serde_json::from_slice::<Value>(bytes) else { return };
    let verified = VerifiedClaims {
        claims: claims.clone(),
        hashes: TokenHashes::of_opaque(Digest::of("")),
        awaits_mfa: false,
        is_jwt: true,
    };
    let Ok(caller) = CONFIG.issuers.all[0].rules.caller(verified) else { return };
    assert!(claims["exp"].is_number() && caller.expires_at.is_some());
    assert_eq!(claims["iss"], "https://sso.example.com");
    assert!(claims["aud"] == "ingest" || claims["aud"].as_array().unwrap().contains(&"ingest".into()));
    let [tenant, ..] = caller.grant.headers();
    let sent =
        tenant.as_ref().map(|value| percent_decode_str(value.to_str().unwrap()).decode_utf8().unwrap());
    assert_eq!(sent.as_deref(), caller.grant.tenant.as_deref());
}

/// No set supplies an HMAC secret.
fn jwks(bytes: &[u8]) {
    let Ok(keys) = KeySet::parse(&String::from_utf8_lossy(bytes)) else { return };
    for algorithm in ["HS256", "HS384", "HS512"].into_iter().filter_map(Algorithm::parse) {
        assert_eq!(keys.candidates(None, algorithm).count(), 0);
    }
    for algorithm in ["RS256", "ES256", "ES384", "ES512", "EdDSA"].into_iter().filter_map(Algorithm::parse) {
        assert!(keys.candidates(None, algorithm).all(|key| !key.verifies("e30.e30", "AAAA", algorithm)));
    }
}

/// One page a line. After any run of them, no id has two hashes, and the copy would be equal.
fn feed(bytes: &[u8]) {
    let mut assembler = PageAssembler::default();
    let mut tables = Arc::<Tables>::default();
    for line in bytes.split(|&byte| byte == b'\n').take(8) {
        match page::parse(line).and_then(|page| assembler.take(page, &tables, 100)) {
            Ok(Update::Everything(new)) => tables = new,
            Ok(Update::Changes(changes)) => drop(tables.apply(changes)),
            Ok(Update::Partial | Update::Unchanged) => {}
            Err(_) => assembler.interrupted(),
        }
    }
    let ids: Vec<_> = tables.callers().map(|caller| caller.key_id.clone()).collect();
    assert_eq!(ids.iter().collect::<HashSet<_>>().len(), ids.len());
    let stored = |tables: &Tables| -> HashSet<_> {
        tables.contents().map(|change| serde_json::to_string(&change).unwrap()).collect()
    };
    let restored = Tables::default();
    restored.apply(stored(&tables).iter().map(|change| serde_json::from_str(change).unwrap()).collect());
    assert_eq!(restored.key_count(), ids.len() as u64);
}

/// Under any rate the first request passes, and the wait that a refusal names is enough.
fn rates(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    if let Ok(rate) = text.parse::<Rate>() {
        let bucket = Bucket::new();
        let now = Duration::from_secs(1);
        for burst in [None, 1.try_into().ok(), u32::MAX.try_into().ok()] {
            let allowance = Allowance::new(rate, burst);
            assert!(Bucket::new().take(&allowance, now).is_ok());
            if let Err(wait) = bucket.take(&allowance, now) {
                assert!(bucket.peek(&allowance, now + wait).is_ok());
            }
        }
    }
    if let Ok(time) = text.parse::<Time>() {
        assert_eq!(time.to_string().parse(), Ok(time));
    }
    if let Ok(network) = text.parse::<Network>() {
        assert_eq!(serde_json::from_value(serde_json::to_value(network).unwrap()).ok(), Some(network));
    }
    let _ = serde_json::from_value::<Size>(text.into());
}

/// The text as a gateway's config, a store's, and a records file, which must survive being written out.
fn config_files(bytes: &[u8]) {
    let Ok(text) = crate::base::files::decode(bytes.to_vec()) else { return };
    // It reads the files that it names, and devices have no end.
    if text.contains("dev") || text.contains("proc") {
        return;
    }
    let path = SITE.write("fuzzed.toml", &text).unwrap();
    let _ = Snapshot::load(&path, &Arc::default());
    let _ = store::config::load(&path);
    for name in ["records.toml", "records.json"] {
        if let Ok(read) = records::file::parse(Path::new(name), &text) {
            let again = records::file::parse(Path::new("again.json"), &serde_json::to_string(&read).unwrap());
            assert_eq!(again.unwrap(), read);
        }
    }
}

/// Importing a file a second time changes nothing.
fn import(bytes: &[u8]) {
    let tenants = HashSet::from(["acme".parse().unwrap()]);
    let plan = |existing: &[OwnKey]| {
        let rows = Reader::default().read(bytes.to_vec(), || {}).ok()?;
        let import = Import { rows, prune: true, ..Import::default() };
        Some(import.plan(existing, tenants.clone(), Time::PLAUSIBLE).ok()?.keys)
    };
    if let Some(keys) = plan(&[]) {
        assert_eq!(plan(&keys), Some(Vec::new()));
    }
}

/// One cell a line. A key is either readable or reported, and no report holds its hash.
fn mirror(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let cells: Vec<_> = text.lines().map(|cell| Some(cell.into())).collect();
    let names = ["hash", "tenant", "id", "scopes", "expires_at", "revoked", "networks"].map(String::from);
    let columns = Columns::check(Kind::Keys, &names).unwrap();
    let row =
        Row { columns: &columns, cells: &cells, zone: &TimeZone::UTC, checksum: 0, number: 1, problem: None }
            .key();
    let hash = row.cells.sha256;
    let Derived { records, problems } = KeyWords { rows: vec![row], ..KeyWords::default() }.derive();
    assert_eq!(problems.is_empty(), records.values().any(|key| !key.unreadable));
    if let Some(hash) = hash {
        assert!(!without_hashes(&format!("{text} {hash}")).contains(&hash.to_string()));
    }
}

/// The text as central limits, as a box's report, and as the code that enrols a box.
fn fleet(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    if parse_central(Path::new("limits.toml"), &text).is_ok() {
        let tables: toml::Table = text.trim_start_matches('\u{feff}').parse().unwrap();
        assert!(tables.keys().all(|name| name == "limits"), "a store could set more than limits");
    }
    if let Ok(mut report) = serde_json::from_str::<Report>(&text) {
        report.cut_short();
        assert!(serde_json::to_string(&report).unwrap().len() < 80_000);
    }
    if let Ok(code) = InviteCode::decode(&text) {
        assert_eq!(InviteCode::decode(&code.encode()).unwrap().secret, code.secret);
    }
}

/// A first line, then header lines, an empty line and a body.
fn message(bytes: &[u8]) -> Option<(&str, HeaderMap, &[u8])> {
    let end = bytes.windows(2).position(|pair| pair == b"\n\n")?;
    let mut lines = str::from_utf8(&bytes[..end]).ok()?.lines();
    let first = lines.next()?;
    let pairs = lines.take(16).filter_map(|line| line.split_once(": "));
    let headers = pairs.filter_map(|(name, value)| Some((name.parse().ok()?, value.parse().ok()?)));
    Some((first, headers.collect(), &bytes[end + 2..]))
}

/// Only a success counts as delivered, no wait is endless, and a redirect is rewritten only to the gateway.
fn answers(bytes: &[u8]) {
    let Some((first, headers, body)) = message(bytes) else { return };
    let Some((Ok(status), Ok(target))) =
        first.split_once(' ').map(|(status, target)| (status.parse(), target.parse()))
    else {
        return;
    };
    let request = QueuedRequest {
        method: http::Method::POST,
        target,
        headers: headers.clone(),
        body: bytes::Bytes::from_static(b"{}"),
        places: Places::usual().clone(),
        is_anonymous: false,
        forwards_credential: true,
    };
    let answer = Answer { status, headers: &headers, trailers: None, body, is_whole: true };
    let meaning = answer.meaning(&request, Rules::default(), Time::PLAUSIBLE);
    assert!(meaning.verdict != Verdict::Delivered || status.is_success());
    assert!(meaning.retry_after <= Some(Duration::from_secs(3600)));

    let cloud = &"https://cloud.example/prod".parse().unwrap();
    let mut rewritten = headers.clone();
    Relocation { cloud, cloud_host: "cloud.example", gateway: "https://box:8443", rewrite: None }
        .apply(&mut rewritten);
    let location = rewritten.get("location").filter(|new| Some(*new) != headers.get("location"));
    assert!(location.is_none_or(|new| new.as_bytes().starts_with(b"https://box:8443/")));
}

/// Wherever a key arrives, stripping leaves none, and replacing leaves only the new one.
fn places(bytes: &[u8]) {
    let settings = r#"{ "headers": ["X-Agent-Token"], "schemes": ["Token", "Basic"], "query": ["p"] }"#;
    let places: Places = serde_json::from_str(settings).unwrap();
    let Some((first, mut headers, _)) = message(bytes) else { return };
    let Ok(mut target) = first.parse::<http::uri::PathAndQuery>() else { return };
    let mut stripped = headers.clone();
    places.strip_headers(&mut stripped);
    assert!(matches!(places.find(&stripped, places.strip_query(&target).query(), 512), Ok(None)));
    if places.replace(&mut headers, &mut target, "new").is_ok() {
        assert_eq!(*places.find(&headers, target.query(), 512).unwrap().unwrap().text, *b"new");
    }
}

/// A first line with the target, headers, and bodies with `|` between them. What is merged parses again, as exactly
/// the members' items.
fn merging(format: Format, bytes: &[u8]) {
    let Some((target, headers, bodies)) = message(bytes) else { return };
    let joining = Joining { format, at: "/r".into() };
    let member = |request: &QueuedRequest| {
        Member::of(request, Arrival { time: Some(Time::PLAUSIBLE), id: "id" }, &joining)
    };
    let request = |body: &[u8]| QueuedRequest {
        headers: headers.clone(),
        ..QueuedRequest::post(target, body.to_vec().into())
    };
    let mut members =
        Vec::from_iter(bodies.split(|byte| *byte == b'|').take(8).filter_map(|body| member(&request(body))));
    let alike = members.iter().take_while(|own| own.is_like(&members[0])).count();
    members.truncate(alike);
    let size: usize = members.iter().map(|own| own.size(true) + 1).sum();
    if let Some(merged) = merge::join(&members, format, "id").filter(|_| size < merge::MAX_MEMBER / 2) {
        assert_eq!(member(&merged).map(|whole| whole.count()), Some(members.iter().map(Member::count).sum()));
    }
}

#[cfg(test)]
mod tests {
    /// The seeds include every input that has ever failed.
    #[test]
    fn every_seed_passes() {
        for (name, target) in super::TARGETS {
            let seeds = std::fs::read_dir(format!("{}/tests/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR")));
            let tried = seeds.unwrap().map(|seed| target(&std::fs::read(seed.unwrap().path()).unwrap()));
            assert!(tried.count() > 0, "{name} has no seed");
        }
    }
}
