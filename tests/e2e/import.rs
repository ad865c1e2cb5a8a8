//! `keys import`, with files as people save them.

use crate::support::*;

fn site() -> Site {
    let site = Site::new("");
    site.records(json!({ "keys": null }));
    site
}

fn hashed(text: &str) -> String {
    text.replace("@A", &sha256("a").to_uppercase())
        .replace("@a", &sha256("a"))
        .replace("@b", &sha256("b"))
        .replace("@c", &sha256("c"))
}

#[test]
fn every_way_of_saving_gives_the_same_keys() {
    let plain = hashed(
        "id,name,sha256,scopes,expires_at,revoked\na,Fräse,@a,\"ingest,agent\",2027-01-31T00:00:00Z,false\nb,,@b,{},,true\n",
    );
    let excel = hashed(
        "Key export;;;;;\r\n;;;;;\r\nKey ID;NAME;Key Hash;Scopes;Expires At;Active\r\na;Fräse;@A;ingest agent;31.01.2027;WAHR\r\n\r\nb;;@b;none;;FALSCH\r\n;;;;;\r\n",
    );
    let psql = hashed(
        " id | name  | key_hash | scopes | expires_at | revoked_at\n----+---+---\n a | Fräse | \\x@a | {ingest,agent} | 2027-01-31 01:00:00+01 |\n b | | \\x@b | {} | infinity | 2026-01-01\n(2 rows)\n",
    );
    let json = hashed(
        r#"{"keys": [{"id": "a", "name": "Fräse", "sha256": "@a", "expires_at": "2027-01-31"}, {"ID": "b", "hash": "@b", "scopes": [], "revoked": 1, "name": null}]}"#,
    );
    let files: [Vec<u8>; 8] = [
        format!("\u{feff}{plain}").into(),
        format!("\u{feff}{}", excel.replace(';', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(&excel).0.into(),
        plain.replace('\n', "\r").into(),
        plain.into(),
        format!("sep=;\n{excel}").into(),
        psql.into(),
        json.into(),
    ];
    let expected = json!([
        { "id": "a", "name": "Fräse", "sha256": sha256("a"), "tenant": "acme", "scopes": ["ingest", "agent"], "expires_at": "2027-01-31T00:00:00Z" },
        { "id": "b", "sha256": sha256("b"), "tenant": "acme", "scopes": [], "revoked": true },
    ]);
    for (number, file) in files.into_iter().enumerate() {
        let site = site();
        site.write("keys.txt", file);
        site.ok("keys import keys.txt");
        assert_eq!(
            serde_json::from_str::<Value>(&site.read("records.json")).unwrap()["keys"],
            expected,
            "file {number}"
        );
    }
}

#[test]
fn errors_name_their_rows_and_nothing_is_imported() {
    let site = site();
    let before = site.read("records.json");
    let cases: [(&str, &[&str]); 6] = [
        (
            "Title\n\nhash,expires\n@a,2027-01-01\n\n@b,01/02/2027\nmy-raw-key,\n@c,,extra\n",
            &["row 6: the date `01/02/2027` is ambiguous", "row 7: the hash", "row 8: it has 3 cells"],
        ),
        (
            "hash,tenant\n@a,acme\n@a,acme\n@b,nobody\n",
            &["row 3: it has the same hash as row 2", "row 4: there is no tenant `nobody`"],
        ),
        ("hash,revokd\n@a,yes\n", &["did you mean `revoked`?"]),
        ("name,key\npress,my-raw-key\n", &["takes hashes"]),
        ("hash\n", &["no keys"]),
        (r#"[{"hash": "@a"}, {"name": "x"}]"#, &["row 2: there is no hash"]),
    ];
    for (file, causes) in cases {
        site.write("keys.csv", hashed(file));
        let report = site.fails("keys import keys.csv --prune", 2);
        assert_holds(&report, causes);
        assert!(!report.contains("my-raw-key") && site.read("records.json") == before);
    }
}

#[test]
fn dry_run_and_prune_work_alike_on_a_file_and_a_store() {
    let store = Store::start("");
    for flags in [String::new(), store.flags()] {
        let site = site();
        let import = |file: &str, options: &str| {
            site.write("keys.csv", hashed(file));
            let summary = site.json(&format!("keys import keys.csv --tenant acme {options} {flags}"));
            ["added", "changed", "unchanged", "pruned"].map(|count| summary[count].as_u64().unwrap())
        };
        let revoked = || {
            site.json(&format!("keys list {flags}"))
                .as_array()
                .unwrap()
                .iter()
                .map(|key| key["revoked"] == true)
                .collect::<Vec<_>>()
        };
        site.ok(&format!("tenants set other --status active {flags}"));
        assert_eq!(import("id,hash\na,@a\nb,@b\n", ""), [2, 0, 0, 0]);
        site.ok(&format!("keys create --id bystander --tenant other {flags}"));
        assert_eq!(import("hash,name\n@a,Press\n@c,\n", "--prune --dry-run"), [1, 1, 0, 1]);
        assert_eq!(revoked(), [false; 3]);
        assert_eq!(import("hash,name\n@a,Press\n@c,\n", "--prune"), [1, 1, 0, 1]);
        assert_eq!(import("id,hash,revoked\na,@a,no\nb,@b,no\n", ""), [0, 0, 2, 0]);
        assert_eq!(revoked(), [false, true, false, false], "no import lifts a revocation");
    }
}
