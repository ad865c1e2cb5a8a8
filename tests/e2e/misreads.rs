//! What is easy to write and easy to misread: it works, draws a warning, or is refused with its cure.

use crate::support::*;

#[test]
fn a_status_is_read_in_any_letter_case() {
    let site = Site::new("");
    site.records(json!({ "tenants": [{ "id": "b", "status": "Active" }], "keys": [key("b", json!({ "tenant": "b" }))] }));
    assert_eq!(site.run("check").stderr, "");
    assert_eq!(site.json("tenants set c --status TRIALING")["status"], "trialing");
    assert_eq!(site.start().post("X-API-Key: b-secret"), "207");
}

#[test]
fn likely_mistakes_load_and_are_named_by_check_reload_and_status() {
    let site = Site::new(
        r"limits.agent = { per = 'credential', rate = '1/s', overrides = { pres = '2/s', lathe = '2/s' } }
          drain_timeout = '1,500s'
          state_dir = 'C:\tollgate\state'",
    );
    site.records(json!({
        "tenants": [{ "id": "b", "status": "aktive" }],
        "keys": [
            key("cased", json!({ "tenant": "Acme" })),
            key("joined", json!({ "scopes": ["ingest,agent"] })),
            key("misspelt", json!({ "scopes": ["injest"] })),
            key("past", json!({ "expires_at": "2020-01-31" })),
            key("sensor", json!({ "role": "sensor" })),
        ],
    }));
    let gateway = site.start();
    for command in ["check", "reload", "status"] {
        let outcome = gateway.run(command);
        assert_eq!(outcome.code, 0);
        let warnings = [
            "`1,500s` is read as `1.500s`",
            "`state_dir` looks like a Windows path",
            "`aktive` counts as canceled; did you mean `active`?",
            "tenant `Acme` does not exist: cased; did you mean `acme`?",
            "`ingest,agent` as a single scope: joined",
            "no route uses: misspelt; did you mean `ingest`?",
            "in the past: past",
            "role `sensor` and no user: sensor",
            "name no key or tenant: pres.",
        ];
        assert_holds(&(outcome.stdout + &outcome.stderr), &warnings);
    }
    assert_eq!(gateway.post("X-API-Key: cased-secret"), "403 wrong_tenant");
    gateway.ok("keys set sensor --no-role");
    gateway.comes_to("X-API-Key: sensor-secret", "207");
}

#[test]
fn commands_warn_as_they_write() {
    let site = Site::new("");
    site.write("keys.csv", format!("id,sha256,role\nnew,{},sensor\n", sha256("new")));
    for (command, warning) in [
        ("keys create --scope injest", "did you mean `ingest`?"),
        ("keys create --expires 2020-01-31", "in the past"),
        ("keys rotate press --overlap 1,500s", "is read as `1.500s`"),
        ("keys import keys.csv", "`role` column"),
        ("tenants set acme --status aktive", "counts as canceled"),
    ] {
        let outcome = site.run(command);
        assert_eq!(outcome.code, 0);
        assert_holds(&outcome.stderr, &["Warning", warning]);
    }
}

#[test]
fn a_refusal_names_its_cause_and_its_cure() {
    let site = Site::new("");
    let usual = site.read("tollgate.toml");
    for (line, cure) in [
        ("path = “/a”", "smart quotes"),
        ("path\u{a0}= '/a'", "no-break space"),
        ("path = '/a'\nkeys = true", "write `keys = {}`"),
        ("[[listeners]]\ncert_file = \"C:\\Users\\me\\server.pem\"", "Windows path"),
    ] {
        site.write("tollgate.toml", format!("{usual}\n[[routes]]\n{line}\n"));
        assert_holds(&site.fails("check", 2), &[cure]);
    }
    site.write("tollgate.toml", usual);
    site.write("keys.xlsx", b"PK\x03\x04\x14\x00");
    assert_holds(&site.fails("keys import keys.xlsx", 2), &["save it as CSV"]);
}

#[test]
#[ignore = "needs OpenSSL"]
fn the_commands_given_convert_der_and_pfx() {
    for (file, make, cure) in [
        ("server.pem", "x509 -outform der -in server.pem", "x509"),
        ("server.key", "ec -outform der -in server.key", "pkey"),
        ("server.pem", "pkcs12 -export -passout pass: -in server.pem -inkey server.key", "pkcs12"),
    ] {
        let site = Site::new("");
        site.shell(&format!("openssl {make} -out OLD; cp OLD {file}"));
        let complaint = site.fails("check", 2);
        let start = format!("openssl {cure}");
        let command = complaint.split('`').find(|part| part.starts_with(&start)).unwrap();
        let password = if cure == "pkcs12" { "-passin pass:" } else { "" };
        site.shell(&format!("{command} {password}; mv NEW {file}"));
        site.ok("check");
    }
}
