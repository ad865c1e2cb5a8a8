//! What a release stored opens, whole, in every later one. The samples in `formats/` are never rewritten.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::*;

fn sample(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e/formats").join(name)
}

fn copy_state(version: &str, site: &Site) {
    fs::create_dir(site.path("state")).unwrap();
    for file in fs::read_dir(sample(version)).unwrap().flatten() {
        fs::copy(file.path(), site.path("state").join(file.file_name())).unwrap();
    }
}

#[test]
fn a_version_1_records_file_state_dir_and_spool_open_whole() {
    let tokens: Value = serde_json::from_slice(&fs::read(sample("v1/tokens.json")).unwrap()).unwrap();
    for from_feed in [false, true] {
        let mut site = Site::new(
            "spool.key_file = 'sample.key'\nissuers.sso = { jwks_url = 'http://127.0.0.1:1/jwks', max_stale = '36000d' }",
        );
        site.set("/routes/0", json!({ "tokens": {} }));
        site.write("sample.key", "a sample spool key, which protects nothing");
        site.write("records.json", fs::read(sample("v1/records.json")).unwrap());
        copy_state("v1", &site);
        if from_feed {
            site = site.following("http://127.0.0.1:1");
            site.configure("auth_store.max_stale = '36000d'");
        }
        let gateway = site.start();
        eventually("the queued request is delivered", || gateway.spooled().len() == 1);
        assert_eq!(gateway.cloud.bodies(), ["queued"]);
        assert_holds(&gateway.ok("spool export --dead"), &["\"body\":\"dead\"", "422"]);
        assert_eq!([gateway.post(KEY), gateway.post(OTHER_KEY)], ["207", "401 revoked_key"]);
        let verdicts = ["good", "revoked", "logged-out"]
            .map(|name| gateway.post(&bearer(tokens[name].as_str().unwrap())));
        assert_eq!(verdicts, ["207", "401 revoked_token", "401 revoked_token"]);
        assert!(!gateway.process.output().contains("damaged"));
    }
}

#[test]
fn a_version_1_store_opens_whole() {
    let folder = Folder::new();
    fs::copy(sample("v1/store.db"), folder.path("store.db")).unwrap();
    let store = Store::start(&format!("database = 'sqlite:{}'", folder.path("store.db").display()));
    assert_eq!(
        ["/tenants", "/settings/api-keys", "/gateways", "/audit"].map(|path| store.items(path).len()),
        [1, 2, 1, 4]
    );
    let gateway = store.site(&["acme"]).start();
    gateway.comes_to(KEY, "207");
    assert_eq!(gateway.post(OTHER_KEY), "401 revoked_key");
}

#[test]
fn a_version_2_state_dir_opens_whole() {
    let site = Site::before("http://127.0.0.1:9", "limits.agent = { per = 'credential', rate = '1/s' }")
        .following("http://127.0.0.1:1");
    site.configure("auth_store = { max_stale = '36000d', verify = { path = '/check', tenant = 'acme', remember = '36000d' } }");
    site.set("/routes/0", json!({ "limits": ["agent"], "spool": true }));
    copy_state("v2", &site);
    let gateway = site.start();
    assert_eq!([gateway.post(KEY), gateway.post("X-API-Key: vouched-secret")], ["202"; 2]);
    assert_eq!(gateway.status()["limits"][0]["rate"], "7/s");
    assert!(!gateway.process.output().contains("damaged"));
}

#[test]
fn a_version_2_records_file_and_store_open_whole() {
    let site = Site::new("");
    site.write("records.json", fs::read(sample("v2/records.json")).unwrap());
    assert_eq!(site.json("keys list")[1]["former_ids"], json!(["press"]));

    fs::copy(sample("v2/store.db"), site.path("store.db")).unwrap();
    let store = Store::start(&format!("database = 'sqlite:{}'", site.path("store.db").display()));
    assert_eq!(
        ["/settings/api-keys", "/limits", "/limits/history"].map(|path| store.items(path).len()),
        [2, 1, 1]
    );
    assert_eq!(store.gateway("box")["report"]["limits"]["revision"], 1);
}
