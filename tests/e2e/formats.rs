//! What a release stored opens, whole, in every later one. The samples in `formats/` are never rewritten.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::*;

fn sample(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e/formats/v1").join(name)
}

#[test]
fn a_version_1_records_file_state_dir_and_spool_open_whole() {
    let tokens: Value = serde_json::from_slice(&fs::read(sample("tokens.json")).unwrap()).unwrap();
    for from_feed in [false, true] {
        let mut site = Site::new(
            "spool.key_file = 'sample.key'\nissuers.sso = { jwks_url = 'http://127.0.0.1:1/jwks', max_stale = '36000d' }",
        );
        site.set("/routes/0", json!({ "tokens": {} }));
        site.write("sample.key", "a sample spool key, which protects nothing");
        site.write("records.json", fs::read(sample("records.json")).unwrap());
        fs::create_dir(site.path("state")).unwrap();
        for file in fs::read_dir(sample("")).unwrap().flatten() {
            fs::copy(file.path(), site.path("state").join(file.file_name())).unwrap();
        }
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
    fs::copy(sample("store.db"), folder.path("store.db")).unwrap();
    let store = Store::start(&format!("database = 'sqlite:{}'", folder.path("store.db").display()));
    assert_eq!(
        ["/tenants", "/settings/api-keys", "/gateways", "/audit"].map(|path| store.items(path).len()),
        [1, 2, 1, 4]
    );
    let gateway = store.site(&["acme"]).start();
    gateway.comes_to(KEY, "207");
    assert_eq!(gateway.post(OTHER_KEY), "401 revoked_key");
}
