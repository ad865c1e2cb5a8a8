//! A doubt about the config stops start-up, with a message that says where and why.

use crate::support::*;

#[test]
fn all_errors_are_reported_together_with_line_text_and_spelling() {
    let site = Site::new("");
    site.write(
        "tollgate.toml",
        r#"worker = 2
[[listeners]]
address = "127.0.0.1:0"
cert_fle = "server.pem"
key_file = "server.key"
[auth_store]
file = "records.json"
[upstreams.cloud]
url = "http://api.example.com"
timeout = "soon"
[limits.agent]
per = "tennant"
rate = "10/s"
[limits.burst]
per = "gateway"
rate = "1/s"
[[routes]]
path = "/a"
keys = { scop = "ingest" }
limits = ["agent", "bursts"]
[[routes]]
path = "/b"
"#,
    );
    for command in ["check", "run"] {
        let report = site.fails(command, 2);
        assert_holds(
            &report,
            &[
                "has 8 errors",
                "tollgate.toml:4:1",
                "4 | cert_fle = \"server.pem\"",
                "`soon` is not",
                "plain http://",
                "lets nobody in",
            ],
        );
        ["workers", "cert_file", "tenant", "scope", "burst"]
            .iter()
            .for_each(|word| assert_holds(&report, &[&format!("did you mean `{word}`?")]));
    }
}

#[test]
fn each_doubtful_config_names_its_cause() {
    let cases = [
        (r#"routes = [{ path = "/api/v1/ingest", public = true }]"#, "already claims POST /api/v1/ingest"),
        (
            r#"routes = [{ path = "/m/{a}", methods = ["GET"], keys = {} }, { path = "/m/{b}", methods = ["HEAD"], keys = {} }]"#,
            "claims HEAD",
        ),
        (r#"routes = [{ path = "/API/v1/ingest/", methods = ["GET"], public = true }]"#, "only in case"),
        (r#"routes = [{ path = "/x", public = true, keys = {} }]"#, "choose one"),
        (r#"routes = [{ path = "/x/*", public = true }]"#, "{*rest}"),
        (r#"routes = [{ path = "/x", methods = ["PSOT"], public = true }]"#, "unknown method"),
        (r#"routes = [{ path = "/x", methods = [], public = true }]"#, "allows nothing"),
        (r#"routes = [{ path = "/x", public = true, upstream = "clod" }]"#, "did you mean `cloud`"),
        (
            "routes = [{ path = '/x', public = true, limits = ['a'] }]\nlimits.a = { per = 'tenant', rate = '1/s' }",
            "knows no credential",
        ),
        ("limits.a = { per = 'gateway', rate = '0/s' }", "not a rate"),
        ("limits.a = { per = 'address', rate = '1/s', tiers = { free = '1/s' } }", "`tiers` needs"),
        ("upstreams.other.url = 'http://localhost:1'", "needs an `upstream`"),
        ("upstreams.cloud.ca_file = 'server.key'", "holds no certificate"),
        ("listeners = [{ address = '127.0.0.1:0' }]", "plaintext = true"),
        ("auth_store.file = 'absent.toml'", "absent.toml"),
        ("issuers.a = { issuer = 'x' }", "needs one of"),
        ("issuers.a = { discovery = true, jwks_url = 'https://localhost' }", "choose one of"),
        ("issuers.a = { jwks_url = 'http://sso.example.com' }", "plain http://"),
        ("issuers.a = { jwks_file = 'records.json' }", "no usable signing key"),
        (
            "issuers = { a.jwks_url = 'https://localhost', b.jwks_url = 'https://localhost' }",
            "each needs `tenants`",
        ),
        (r#"routes = [{ path = "/x", tokens = { issuers = ["sso"] } }]"#, "no [issuers.sso]"),
        (r#"routes = [{ path = "/x", tokens = { roles = [] } }]"#, "admits nobody"),
        (r#"routes = [{ path = "/x", keys = {}, logout = true }]"#, "`logout` needs"),
        ("admin.address = '0.0.0.0:0'", "needs a `token_file`"),
        ("proxy = { url = 'http://localhost:1', username = 'box' }", "go together"),
        ("spool.status = 500", "status of success"),
        ("workers = 0", "above zero"),
        ("input.max_head = '10'", "from 1KiB"),
    ];
    for (extra, cause) in cases {
        assert_holds(&Site::new(extra).fails("check", 2), &[cause]);
    }
    assert_holds(&Folder::new().fails("check", 2), &["tollgate init"]);
}

#[test]
fn errors_quote_no_secret() {
    let site = Site::new(
        "upstreams.cloud = { url = 'https://me:hunter2@example.com', token = 'hunter2' }\nauth_store.file = 'r.toml'",
    );
    site.write("r.toml", "[[keys]]\nid = 'a'\ntenant = 'b'\nsha256 = 'hunter2'\n");
    let report = site.fails("check", 2);
    assert_holds(&report, &["user name or password", "r.toml:4", "64 hex digits"]);
    assert!(!report.contains("hunter2"), "{report}");
}

#[test]
fn records_files_are_strict() {
    let site = Site::new("");
    let cases = [
        (key("press", json!({ "sha256": sha256("other") })), "already a key with the id `press`"),
        (key("twin", json!({ "sha256": sha256("press-secret") })), "same hash"),
        (key("typo", json!({ "revokd": true })), "did you mean `revoked`?"),
        (key("vague", json!({ "expires_at": "2027-01-01T10:00:00" })), "a time with a zone"),
    ];
    for (record, cause) in cases {
        site.records(json!({ "keys": [record] }));
        assert_holds(&site.fails("check", 2), &[cause]);
    }
}

#[test]
fn the_shipped_schema_is_current_and_every_key_is_documented() {
    let (folder, shipped) = (Folder::new(), |name: &str| {
        std::fs::read_to_string(format!("{}/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    });
    assert!(
        folder.ok("schema") == shipped("config/tollgate.schema.json").trim(),
        "run: tollgate schema > config/tollgate.schema.json"
    );
    let docs = ["configuration", "tokens", "store", "key-sources"]
        .map(|page| shipped(&format!("docs/{page}.md")))
        .concat();
    let mut schemas: Vec<Value> =
        ["schema", "schema --store"].map(|command| serde_json::from_str(&folder.ok(command)).unwrap()).into();
    while let Some(schema) = schemas.pop() {
        for key in schema["properties"].as_object().into_iter().flatten().map(|(key, _)| key) {
            assert!(
                ["`", "`[", "`[["].iter().any(|start| docs.contains(&format!("{start}{key}"))),
                "`{key}` is not documented"
            );
        }
        schemas.extend(
            schema
                .as_object()
                .into_iter()
                .flat_map(|inner| inner.values())
                .chain(schema.as_array().into_iter().flatten())
                .cloned(),
        );
    }
}
