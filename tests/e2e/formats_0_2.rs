//! Every versioned format that 0.2 writes opens whole. `formats/0.2` was made by `write_sample`, and is never rewritten.

use std::fs;
use std::path::Path;

use crate::support::*;

const SPOOL_KEY: &str = "a sample spool key, which protects nothing";
const VOUCHED: &str = "X-API-Key: vouched-secret";
const FILES: [&str; 4] = ["records.json", "records.toml", "store.db", "backup.db"];

/// A box that keeps every kind of file. `sample` names the servers that those files came from.
fn site(sample: &Value) -> Site {
    let site = Site::new(
        "spool.key_file = 'sample.key'
         limits.agent = { per = 'credential', rate = '1000/s' }
         routes = [{ path = '/logout', tokens = {}, logout = true }]
         [auth_store]
         token_file = 'gateway.token'
         max_stale = '36000d'
         verify = { path = '/check', tenant = 'acme', remember = '36000d' }",
    );
    let site = site.following(sample["store"].as_str().unwrap());
    site.set("/routes/0", json!({ "tokens": {}, "limits": ["agent"], "spool": true }));
    let issuer = json!({ "jwks_url": sample["jwks"], "ca_file": "ca.pem", "max_stale": "36000d" });
    site.set("", json!({ "issuers": { "sso": issuer } }));
    site.write("sample.key", SPOOL_KEY);
    site.write("gateway.token", "not-the-token-of-any-store");
    site
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().flatten().filter(|file| file.path().is_file()) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

fn write_sample(into: &Folder) {
    let folder = Folder::new();
    folder.use_release("0.2");
    let mut store = Store::start_in(folder, "database = 'sqlite:store.db'");
    store.bulk(2);
    store.revoke("bulk1");
    store.call("POST /revoked-tokens", json!({ "jti": "revoked" }), 201);
    store.write("limits.toml", "[limits.agent]\nper = 'credential'\nrate = '700/s'");
    store.ok("limits push limits.toml");

    let (issuer, signer) = (Cloud::start(), Signer::new("ES256", "a"));
    let set = jwks(&[&signer]);
    issuer.answer_with(move |_| reply(200, set.clone()));
    let token = |jti| signer.header(json!({ "jti": jti, "exp": epoch() + 36_000 * 86_400 }));
    let mut sample = json!({ "store": store.url(), "jwks": issuer.url() });
    sample["tokens"] = json!(["good", "revoked", "logged-out"].map(token));
    let site = site(&sample);
    sample["cloud"] = json!(site.cloud.url());
    into.write("sample.json", format!("{sample:#}\n"));
    site.write("gateway.token", store.enrol(&["acme"]));
    site.use_release("0.2");
    write_state(site, &sample, into);

    store.ok("store backup backup.db");
    store.process.signal(rustix::process::Signal::TERM);
    store.process.wait();
    rusqlite::Connection::open(store.path("store.db"))
        .unwrap()
        .execute_batch("PRAGMA wal_checkpoint")
        .unwrap();
    for file in ["store.db", "backup.db"] {
        fs::copy(store.path(file), into.path(file)).unwrap();
    }
    for file in ["records.json", "records.toml"] {
        let site = Site::new(&format!("auth_store.file = '{file}'"));
        site.use_release("0.2");
        site.write("records.toml", "version = 1");
        site.ok("tenants set acme --status active");
        site.ok("keys create --id mill --tenant acme");
        site.ok("keys rotate mill --id mill-2");
        into.write(file, site.read(file));
    }
}

fn write_state(site: Site, sample: &Value, into: &Folder) {
    site.cloud.answer_with(|seen| match (&*seen.target, &*seen.body) {
        ("/check", _) if seen.header("x-api-key") != Some("vouched-secret") => reply(401, ""),
        (_, b"dead") => reply(422, "no such sensor"),
        _ => reply(207, "{}"),
    });
    let gateway = site.start();
    gateway.comes_to("X-API-Key: bulk0-secret", "207");
    assert_eq!(gateway.post(VOUCHED), "207");
    assert_eq!(gateway.ask("POST /logout", &[sample["tokens"][2].as_str().unwrap()]).status, 207);
    gateway.cloud.down();
    gateway.queues(&["X-API-Key: bulk0-secret"], "dead");
    gateway.cloud.up();
    gateway.wait_until_settled();
    gateway.cloud.down();
    gateway.queues(&["X-API-Key: bulk0-secret"], "queued");
    eventually("the routes are saved", || gateway.path("state/spool-routes.json").exists());

    // A spool that was set aside under another key, and copied back up to the moment of a power cut.
    let site = gateway.stop();
    site.write("sample.key", "another sample key, which protects nothing");
    let site = site.start().stop();
    let aside = fs::read(site.path("state/spool.db.other-key-1")).unwrap();
    let progress = site.path("state/spool.db.other-key-1.progress");
    site.write("progress", r#"{"at":0,"copied":0,"misses":0}"#);
    std::os::unix::fs::symlink(site.path("progress"), &progress).unwrap();
    site.write("sample.key", SPOOL_KEY);
    let site = site.start().stop();
    site.write("state/spool.db.other-key-1", aside);
    fs::rename(site.path("progress"), progress).unwrap();
    copy_files(&site.path("state"), &into.path("state"));
}

fn opens_whole(folder: &Path) {
    let sample: Value = serde_json::from_slice(&fs::read(folder.join("sample.json")).unwrap()).unwrap();
    state_opens_whole(folder, &sample);
    let site = Site::new("");
    FILES.iter().for_each(|file| site.write(file, fs::read(folder.join(file)).unwrap()));
    for file in ["records.json", "records.toml"] {
        site.configure(&format!("auth_store.file = '{file}'"));
        let keys = site.json("keys list");
        assert!(keys.as_array().unwrap().iter().any(|key| key["former_ids"] == json!(["mill"])), "{keys}");
    }
    let opened = Store::start(&format!("database = 'sqlite:{}'", site.path("store.db").display()));
    let restored = Store::start("");
    restored.ok(&format!("store restore {} --force", site.path("backup.db").display()));
    for store in [opened, restored] {
        let counts =
            ["/tenants", "/settings/api-keys", "/gateways", "/limits"].map(|path| store.items(path).len());
        assert_eq!(counts, [1, 2, 1, 1]);
        let gateway = store.site_named("new", &["acme"]).start();
        gateway.comes_to("X-API-Key: bulk0-secret", "207");
        assert_eq!(gateway.post("X-API-Key: bulk1-secret"), "401 revoked_key");
    }
}

fn state_opens_whole(folder: &Path, sample: &Value) {
    let site = site(sample);
    copy_files(&folder.join("state"), &site.path("state"));
    // The sample's ports may be another test's by now, so a dead proxy stands before them.
    site.configure("proxy.url = 'http://127.0.0.1:1'");
    site.set("/upstreams/cloud", json!({ "url": sample["cloud"] }));
    let gateway = site.start();
    let status = gateway.status();
    assert_eq!(status["limits"][0]["rate"], "700/s");
    assert!(status["agents"].as_array().unwrap().iter().any(|agent| agent["last_reading"].is_string()));
    assert_eq!([&status["spool"]["queued"], &status["spool"]["dead"]], [1, 1]);
    assert_holds(&gateway.ok("spool export --dead"), &["\"body\":\"dead\"", "no such sensor"]);

    let tokens = sample["tokens"].as_array().unwrap().iter().map(|token| token.as_str().unwrap());
    let credentials = tokens.chain(["X-API-Key: bulk0-secret", "X-API-Key: bulk1-secret", VOUCHED]);
    assert_eq!(
        credentials.map(|credential| gateway.post(credential)).collect::<Vec<_>>(),
        ["202", "401 revoked_token", "401 revoked_token", "202", "401 revoked_key", "202"]
    );
    gateway.set("/upstreams/cloud", json!({ "url": gateway.cloud.url() }));
    gateway.set("/proxy", json!({ "bypass": [format!("localhost:{}", gateway.cloud.port)] }));
    gateway.ok("reload");
    gateway.wait_until_settled();
    assert_eq!(gateway.cloud.stored(), ["queued", "{}", "{}", "{}"]);
    assert!(!gateway.process.output().contains("damaged"));
}

#[test]
fn the_kept_sample_opens_whole() {
    opens_whole(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e/formats/0.2"));
}

#[test]
#[ignore = "needs older releases"]
fn a_fresh_sample_opens_whole() {
    let folder = Folder::new();
    write_sample(&folder);
    opens_whole(&folder.path(""));
}
